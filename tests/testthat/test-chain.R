# A register with holes in `x`, and a survey of `y`, which depends on it.
chain_world <- function(n = 6000, seed = 1) {
  withr::local_seed(seed)
  world <- data.frame(id = seq_len(n), k = factor(sample(c("a", "b"), n, TRUE)), amount = rexp(n))
  world$x <- factor(runif(n) < c(0.3, 0.6)[world$k], labels = c("no", "yes"))
  world$y <- factor(runif(n) < c(0.25, 0.7)[world$x], labels = c("low", "high"))
  world$home <- (world$id + 1L) %/% 2L
  world
}

world <- chain_world()
holed <- withr::with_seed(2, transform(world[c("id", "k", "amount", "x")], x = replace(x, runif(6000) < 0.4, NA)))
design <- survey::svydesign(~1, fpc = ~n, data = cbind(world[withr::with_seed(3, sample(6000, 900)), ], n = 6000))
filled <- calibrated_impute(holed, formulas = x ~ k, seed = 1)
fit <- quietly(mass_impute(y ~ x + k, filled, design, ~id, seed = 1))
tabled <- \(...) quietly(census_table(..., seed = 1))

test_that("a later fit keeps the errors of an earlier one", {
  for (formula in list(~x, ~ k + x)) {
    earlier <- tabled(filled, formula, margins = TRUE)
    later <- tabled(fit, formula, margins = TRUE)
    expect_equal(later[c("estimate", "se", "status")], earlier[c("estimate", "se", "status")])
    expect_equal(vcov(later), vcov(earlier))
  }
  for (measure in list(list(total = ~amount), list(within = ~k), list(total = ~amount, denominator = ~1))) {
    se <- \(x) do.call(tabled, c(list(x, ~ k + x), measure))$se
    expect_equal(se(fit), se(filled))
  }
  expect_equal(tabled(fit, ~k, subset = ~ x == "yes")$se, tabled(filled, ~ k + x)$se[3:4])
  expect_equal(tabled(fit, ~k)$se, c(0, 0))
  expect_setequal(tabled(fit, ~x, variance = "none")$reason, "no_variance")
})

test_that("the names of a list of tables change nothing in them", {
  formulas <- list(first = ~ x + y, ~ k + y, first = ~x)
  named <- tabled(fit, formulas)
  expect_named(named, names(formulas))
  expect_equal(unname(c(named)), c(tabled(fit, unname(formulas))))
})

test_that("an earlier error is spread over a later target by its shares", {
  holed$x[design$variables$id] <- design$variables$x
  filled <- calibrated_impute(holed, formulas = x ~ k, seed = 1)
  fit <- mass_impute(y ~ x, filled, design, ~id, seed = 1)
  file <- completed(fit)
  shares <- proportions(xtabs(~ x + y, file), 1)
  earlier <- vcov(tabled(filled, ~x))
  carried <- attr(tabled(fit, ~y), "parts")$uncertainty$variances[, 1]
  expect_equal(carried, diag(t(shares) %*% earlier %*% shares), ignore_attr = TRUE)

  table <- tabled(fit, ~ x + y)
  expect_equal(table$estimate, c(xtabs(~ x + y, file)))
  expect_equal(sqrt(diag(vcov(table))), SE(table))
  steps <- summary(table)$steps
  expect_identical(steps$step, c("1: calibrated_impute", "2: mass_impute"))
  expect_equal(sum(steps$share), 1)
  expect_true(all(steps$share > 0.05))
  resampled <- tabled(fit, ~ x + y, variance = "bootstrap")
  expect_equal(apply(replicates(resampled), 2, sd), SE(resampled), tolerance = 0.15)
  expect_equal(confint(resampled, type = "percentile"), confint(resampled), tolerance = 0.02)
})

test_that("respondents with an imputed covariate are left out of the model, and keep their answers", {
  observed <- design$variables[!is.na(holed$x[design$variables$id]), ]
  expect_equal(coef(fit), -coef(glm(y ~ x + k, binomial, observed)), tolerance = 1e-6, ignore_attr = TRUE)
  file <- completed(fit)
  expect_identical(file$y[design$variables$id], design$variables$y)
  expect_identical(file$y_imp, !file$id %in% design$variables$id)
  expect_identical(file$x_imp, is.na(holed$x))

  sparse <- calibrated_impute(transform(holed, x = replace(x, id %% 4 > 0, NA)), formulas = x ~ k, seed = 1)
  weak <- quietly(mass_impute(y ~ x, sparse, design, ~id, seed = 1))
  expect_setequal(tabled(weak, ~ x + y)$reason, "imputed_covariate")
  expect_false("imputed_covariate" %in% tabled(weak, ~y)$reason)
})

test_that("a chain is printed, and its diagnostics name their steps", {
  expect_output(print(fit), "Chain:\n  1: calibrated_impute\\(\\) of x\n  2: mass_impute\\(\\) of y")
  expect_output(print(fit), "0 from the register, 900 from the survey")
  expect_output(print(summary(tabled(fit, ~ x + y))), "share of the variance")
  expect_identical(diagnostics(fit)$step[diagnostics(fit)$kind == "set_aside"], "2: mass_impute")
  expect_named(diagnostics(tabled(fit, ~y)), c("kind", "where", "message", "step"))
  expect_named(diagnostics(filled), c("kind", "where", "message"))
})

test_that("doubts are inherited, each margin by itself", {
  careless <- calibrated_impute(holed, formulas = x ~ 1, seed = 1)
  later <- quietly(mass_impute(y ~ k, careless, design, ~id, seed = 1))
  earlier <- tabled(careless, ~ k + x, margins = TRUE)
  table <- tabled(later, ~ k + x, margins = TRUE)
  expect_true(any(earlier$status == "model_bias") && any(earlier$status == "ok"))
  expect_identical(table$reason %in% "earlier_doubt", earlier$status == "model_bias")
  expect_setequal(as.character(tabled(later, ~ k + x + y)$status), "model_bias")
  expect_setequal(as.character(tabled(later, ~ k + y)$status), "ok")
})

test_that("a completed file is noticed", {
  plain <- quietly(mass_impute(y ~ k, completed(filled), design, ~id, seed = 1))
  table <- tabled(plain, ~ k + x, margins = TRUE)
  expect_identical(table$reason %in% "imputed_input", table$x != "Total")
  expect_match(diagnostics(table)$message, "Pass the fit")
  expect_setequal(as.character(tabled(plain, ~ k + y)$status), "ok")
  weighted <- quietly(calibrated_weight(y ~ k, completed(filled), design, ~id))
  expect_setequal(tabled(weighted, ~ x + y)$reason, "imputed_input")
})

test_that("every estimator takes a fit, in any order", {
  withr::local_seed(1)
  noisy <- \(x, rate) factor(ifelse(runif(length(x)) < rate, 3L - as.integer(x), x), labels = levels(x))
  data <- cbind(holed, home = world$home)
  data[c("first", "second", "third")] <- lapply(rep(0.1, 3), noisy, x = world$y)
  steps <- list(
    calibrated = \(x) calibrated_impute(x, formulas = x ~ k, seed = 1),
    milc = \(x) milc(true ~ first + second + third, x, covariates = ~k, seed = 1),
    mass = \(x) mass_impute(y ~ k, x, design, ~id, household = ~home, seed = 1)
  )
  for (order in list(1:3, 3:1, c(2, 3, 1))) {
    fits <- quietly(Reduce(\(x, step) step(x), steps[order], data, accumulate = TRUE))[-1]
    last <- fits[[3]]
    expect_true(all(c("x_imp", "true_imp", "y_imp") %in% names(completed(last))))
    for (index in 1:2) {
      formula <- list(~x, ~true, ~y)[[order[index]]]
      own <- tabled(last, formula)
      expect_equal(own$estimate, c(xtabs(formula, completed(last))), ignore_attr = TRUE)
      # One file of a latent class model has twice the variance of the mean of many.
      alone <- if (order[index] == 2L) with_more_imputations(fits[[index]], 40L) else fits[[index]]
      expect_equal(own$se, tabled(alone, formula)$se * if (order[index] == 2L) sqrt(2) else 1, tolerance = 0.2)
    }
    expect_identical(nrow(summary(tabled(last, ~ x + true + y, margins = TRUE))$steps), 3L)
  }
  weighted <- quietly(calibrated_weight(y ~ x, filled, design, ~id))
  expect_equal(tabled(weighted, ~x)$se, tabled(filled, ~x)$se, tolerance = 1e-4)
  expect_true(all(tabled(fit, ~x, quantile = ~amount)$se > 0))
})

test_that("a table of households carries the errors of their persons", {
  homes <- transform(world, z = factor(home %% 3 == 0))
  sample <- survey::svydesign(~home, weights = rep(5, 1200), data = homes[homes$home %% 5 == 0, ])
  population <- calibrated_impute(cbind(holed, home = world$home), formulas = x ~ k, seed = 1)
  shared <- quietly(mass_impute(per_household(z ~ 1), population, sample, ~id, household = ~home, seed = 1))
  expect_setequal(as.character(tabled(shared, per_household(~z))$status), "ok")
  expect_setequal(tabled(shared, per_household(~ any(x == "yes") + z))$reason, "imputed_input")
  later <- quietly(mass_impute(y ~ k, shared, design, ~id, household = ~home, seed = 1))
  expect_equal(tabled(later, per_household(~z))$se, tabled(shared, per_household(~z))$se, tolerance = 0.15)
})

test_that("donated numbers and targets that do not apply are carried too", {
  people <- household_world(2000)
  sample <- sample_homes(people)
  first <- quietly(mass_impute(
    list(activity ~ sex + band, per_household(rent ~ town + size)), known_part(people), sample, ~person,
    household = ~home, model = list(rent = "hot_deck"), applies = list(activity = ~ age >= 15), seed = 1
  ))
  model <- per_household(poverty ~ log(rent))
  second <- quietly(mass_impute(model, first, sample, ~person, household = ~home, seed = 1))
  calls <- list(list(~ town + activity), list(~town, quantile = ~rent), list(per_household(~town), total = ~rent))
  for (call in calls) {
    tables <- lapply(list(first, second), \(x) do.call(tabled, c(list(x), call)))
    expect_equal(tables[[2]]$estimate, tables[[1]]$estimate)
    expect_equal(tables[[2]]$se, tables[[1]]$se, tolerance = 0.2)
  }
  expect_true(all(summary(tabled(second, per_household(~poverty)))$steps$share > 0))
})

test_that("an adjustment for coverage may come before or after an imputation", {
  withr::local_seed(1)
  areas <- data.frame(area = 1:60, k = c("a", "b"), census = rpois(60, 100))
  areas$matched <- rbinom(60, areas$census, 0.9)
  areas$survey <- areas$matched + rpois(60, 2)
  totals <- aggregate(list(census = world$id), world["k"], length)
  sampled <- survey::svydesign(~area, weights = rep(1, 60), data = areas)
  overcount <- data.frame(k = c("a", "b"), estimate = c(0.2, 0), se = 0)
  dual <- quietly(dual_system(sampled, ~census, ~survey, ~matched, ~k, totals, overcount = overcount))
  adjusted <- quietly(adjust_coverage(dual, filled, ~id, seed = 1))
  expect_false(all(design$variables$id %in% completed(adjusted)$id))
  after <- quietly(mass_impute(y ~ k, adjusted, design, ~id, seed = 1))
  before <- quietly(adjust_coverage(dual, fit, ~id, seed = 1))
  for (last in list(after, before)) {
    file <- completed(last)
    expect_identical(file$y[match(design$variables$id, file$id)], design$variables$y)
    expect_false(any(file$record_imp[file$id %in% world$id]))
    expect_identical(file$x_imp[!file$record_imp], is.na(holed$x)[file$id[!file$record_imp]])
    expect_equal(tabled(last, ~k)$estimate, tabled(dual, ~k)$estimate, tolerance = 0.001)
    expect_equal(tabled(last, ~k)$se, tabled(adjusted, ~k)$se, tolerance = 0.1)
    table <- tabled(last, ~ x + y)
    expect_equal(table$estimate, c(xtabs(~ x + y, file)))
    expect_true(all(summary(table)$steps$share > 0))
  }
  expect_true("restored_records" %in% diagnostics(after)$kind)
  expect_error(adjust_coverage(dual, after, ~id), "already", class = "vcensus_error_argument")
  plain <- quietly(mass_impute(y ~ k, completed(before)[c("id", "k", "record_imp")], design, ~id, seed = 1))
  expect_setequal(tabled(plain, ~k)$reason, "imputed_input")
})

test_that("a fit without unit rows is refused as an input", {
  weighted <- quietly(calibrated_weight(y ~ k, holed, design, ~id))
  expect_error(mass_impute(y ~ k, weighted, design, ~id), "completed file", class = "vcensus_error_argument")
  counts <- aggregate(list(n = world$id), world["k"], length)
  counted <- mass_impute(x ~ k, counts, design, count = ~n)
  expect_error(calibrated_impute(counted), "a row for each unit", class = "vcensus_error_argument")
  expect_error(mass_impute(y ~ k, filled, design, count = ~id), "a row for each unit", class = "vcensus_error_argument")
})
