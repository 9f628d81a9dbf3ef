world <- household_world(4000)
design <- sample_homes(world, 800)

test_that("a small revision changes few values, whatever the model", {
  withr::local_seed(1)
  leavers <- sample(setdiff(world$home, design$variables$home), 40)
  revised <- world[sample(which(!world$home %in% leavers)), ]
  revised$sex[1:20] <- "f"
  calls <- list(
    list(formula = poverty ~ sex + band),
    list(formula = poverty ~ band, tables = ~ town + sex + poverty, model = "multinomial"),
    list(formula = rent ~ town, model = "hot_deck"),
    list(formula = rent ~ town + age, model = "matching"),
    list(
      formula = c(per_household(list(poverty ~ size, rent ~ poverty)), activity ~ sex + poverty, hours ~ sex),
      household = ~home, applies = list(activity = ~ age >= 15, hours = ~ activity == "working"),
      model = list(hours = "hot_deck", rent = "hot_deck"), tables = list(~ band + poverty, ~ town + activity)
    )
  )
  for (call in calls) {
    impute <- \(data, ...) quietly(do.call(mass_impute, c(call, list(known_part(data), design, ~person, ...))))
    first <- impute(world, seed = 1)
    old <- completed(first)
    expect_identical(completed(impute(world, seed = 2, previous = first)), old)
    second <- impute(revised, seed = 1, previous = first)
    expect_false("unbalanced_revision" %in% diagnostics(second)$kind)
    new <- completed(second)
    for (name in intersect(world_targets, names(new))) {
      before <- old[[name]][match(new$person, old$person)]
      expect_lt(mean(paste(before) != paste(new[[name]])), 0.02)
    }
    shuffled <- completed(impute(revised[order(revised$person), ], seed = 1, previous = first))
    expect_identical(shuffled, new[order(new$person), ])
  }
})

test_that("revised values have the new chances, also with the same seed", {
  population <- data.frame(id = 1:40400, g = factor(c("a", "b")))
  draw <- function(shares) {
    y <- rep(rep(seq_along(shares), 100 * shares), each = 2)
    sample <- data.frame(id = 1:200, y = factor(y, 1:4), amount = y * 1000 + 1:200 %% 101)
    survey::svydesign(~1, weights = rep(202, 200), data = sample)
  }
  old <- c(0.5, 0.3, 0.2, 0)
  new <- c(0.3, 0.4, 0, 0.3)
  for (formula in list(y ~ g, amount ~ g)) {
    impute <- \(shares, ...) quietly(mass_impute(
      formula, population, draw(shares), ~id, model = if (formula[[2]] == "amount") "hot_deck", seed = 1, ...
    ))
    first <- impute(old)
    files <- lapply(list(first, impute(new, previous = first)), \(fit) completed(fit)[-(1:200), all.vars(formula)[1]])
    chances <- lapply(list(old, new), \(shares) paste(draw(shares)$variables[[all.vars(formula)[1]]]))
    values <- unique(unlist(chances))
    chances <- lapply(chances, \(x) proportions(table(factor(x, values))))
    counts <- table(factor(files[[2]], values))
    expect_true(all(counts[chances[[2]] == 0] == 0))
    expect_gt(chisq.test(counts[chances[[2]] > 0], p = chances[[2]][chances[[2]] > 0])$p.value, 0.001)
    expect_equal(mean(paste(files[[1]]) == paste(files[[2]])), sum(pmin(chances[[1]], chances[[2]])), tolerance = 0.02)
  }
})

test_that("a revision stays balanced, or says that it is not", {
  impute <- \(data, ...) quietly(mass_impute(poverty ~ band, known_part(data), design, ~person, seed = 1, ...))
  revised <- world[world$home %in% design$variables$home | world$person %% 100 > 0, ]
  second <- impute(revised, tables = ~ town + poverty, previous = impute(world, tables = ~ town + poverty))
  file <- completed(second)
  imputed <- file$poverty_imp
  gaps <- rowsum(((file$poverty == "poor") - predict(second)[, "poor"])[imputed], file$town[imputed])
  expect_lt(sqrt(mean(gaps^2)), 4)
  loose <- impute(revised, tables = ~ town + poverty, previous = impute(world))
  expect_true("unbalanced_revision" %in% diagnostics(loose)$kind)
  expect_true(all(census_table(loose)$se > census_table(second)$se))
})

test_that("`previous` refuses what it cannot keep", {
  impute <- \(formula, data = known_part(world), ...) quietly(mass_impute(formula, data, design, ~person, ...))
  first <- impute(poverty ~ sex)
  expect_error(impute(poverty ~ sex, previous = completed(first)), "must be a fit", class = "vcensus_error_argument")
  expect_error(impute(rent ~ sex, model = "hot_deck", previous = first), "none of these", class = "vcensus_error")
  both <- impute(list(poverty ~ sex, rent ~ sex), model = list(rent = "hot_deck"), previous = first)
  expect_identical(diagnostics(both)$where[diagnostics(both)$kind == "not_in_previous"], "rent")
  expect_identical(completed(both)$poverty, completed(first)$poverty)
  first$data$person <- -first$data$person
  expect_error(impute(poverty ~ sex, previous = first), "none of the ids", class = "vcensus_error_id")
  counts <- aggregate(list(n = world$person), world["sex"], length)
  expect_error(mass_impute(poverty ~ sex, counts, design, count = ~n, previous = first), "a row for each unit")
})
