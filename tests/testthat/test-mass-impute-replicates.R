test_that("standard errors equal the formulas within their simulation error", {
  zone <- zoned_persons$zone
  weights <- withr::with_seed(1, runif(1500, 2, 6))
  unequal <- survey::svydesign(~1, weights = weights, data = people[1:1500 * 4, ])
  for (design in c(designs[c("stratified", "calibrated", "raked")], list(unequal))) {
    fit <- impute_declared(design, balance = FALSE)
    table <- census_table(fit, ~ zone + education)
    expect_ratio(table$se, plain_declared_errors(fit, design, zone), within = 0.05)
    expect_equal(unname(sqrt(diag(vcov(table)))), table$se)
  }
  totals <- tabulated(fit, ~ zone + education, total = ~income)
  expect_ratio(totals$se, plain_declared_errors(fit, design, zone, persons$income), within = 0.05)
})

test_that("balanced counts lose the noise of the draws, and other tables keep it", {
  fit <- impute_declared()
  plain <- \(domain, noise) plain_declared_errors(fit, designs$stratified, domain, noise = noise)
  # Rounding leaves a variance of about one.
  expect_ratio(tabulated(fit, ~ zone + education)$se, sqrt(plain(zoned_persons$zone, 0)^2 + 0.6), within = 0.08)
  expect_ratio(tabulated(fit, ~ I(income > 3) + education)$se, plain(factor(persons$income > 3), 1), within = 0.05)
  expect_identical(tabulated(fit, ~ zone + sex)$se, numeric(2 * nlevels(zoned_persons$zone)))
})

test_that("shares and means follow from the covariances of the totals", {
  fit <- impute_declared(designs$clustered)
  counts <- census_table(fit, ~ age + education)
  share <- survey::svycontrast(counts, quote(`young:low` / (`young:low` + `middle:low` + `old:low`)))
  expect_equal(tabulated(fit, ~ age + education, within = ~education)$se[1], survey::SE(share)[[1]], tolerance = 0.02)
  sizes <- c(table(persons$age))
  expect_equal(tabulated(fit, ~ age + education, within = ~age)$se, counts$se / unname(sizes), tolerance = 1e-6)
  constant <- tabulated(fit, ~ age + education, total = ~ I(0 * income + 2), denominator = ~1)
  expect_lt(max(constant$se), 1e-6)
})

test_that("separate calls agree, and the replicates of margins add up", {
  fit <- impute_declared()
  for (variance in c("linearization", "bootstrap")) {
    whole <- quietly(census_table(fit, ~ region + I(income > 3) + education, margins = TRUE, variance = variance))
    margin <- whole$region != "Total" & whole[[2]] == "Total" & whole$education != "Total"
    expect_equal(whole$se[margin], tabulated(fit, ~ region + education, variance = variance)$se, tolerance = 1e-6)
  }
  tables <- census_table(fit, variance = "bootstrap", replicates = 30, margins = TRUE)
  national <- replicates(tables[[1]])[, "Total:Total:Total:low"]
  finest <- with(tables[[2]], zone != "Total" & sex != "Total" & education == "low")
  expect_equal(rowSums(replicates(tables[[2]])[, finest]), national, tolerance = 1e-6)
  expect_gt(sd(national), 20)
})

test_that("the replicates follow from the fit's seed, and their number from its size", {
  fit <- function(seed) {
    quietly(mass_impute(education ~ sex, persons, designs$stratified, ~person, tables = ~ age + education, seed = seed))
  }
  tables <- lapply(list(fit(1), fit(1), fit(2)), census_table)
  expect_identical(tables[[1]], tables[[2]])
  expect_false(identical(tables[[1]]$se, tables[[3]]$se))
  expect_ratio(tables[[1]]$se, tables[[3]]$se, within = 0.04)
  expect_output(print(tables[[1]]), "linearization \\(5,008 replicates of the fit\\)")
  expect_lt(max(summary(tables[[1]])$monte_carlo_error / tables[[1]]$se), 0.01)
  large <- target_of(fit(1))
  large$patterns$count <- 5e6
  expect_identical(default_replicate_count(large), 208)
})

test_that("the bootstrap agrees with the linearisation, and the double sum is refused", {
  for (design in designs[c("stratified", "clustered")]) {
    fit <- impute_declared(design)
    table <- \(...) quietly(census_table(fit, declared[[2]], ..., replicates = 400, seed = 2))
    resampled <- table(variance = "bootstrap")
    expect_ratio(median(resampled$se / table()$se), 1, within = 0.03)
    expect_ratio(median(apply(replicates(resampled), 2, sd) / resampled$se), 1, within = 0.06)
    widths <- \(type) c(confint(resampled, type = type) %*% c(-1, 1))
    expect_ratio(median(widths("percentile") / widths("normal")), 1, within = 0.04)
    corrected <- table(variance = "bootstrap", correct_bias = TRUE)$se / table(correct_bias = TRUE)$se
    expect_ratio(median(corrected, na.rm = TRUE), 1, within = 0.06)
  }
  expect_cause(census_table(fit, ~education, variance = "double_sum"), "argument", "shrinkage")
})

test_that("households that share their value get the errors of a sample of households", {
  data <- household_population()
  homes <- transform(data[data$street %% 8 == 0, ], w = 8)
  fit <- \(design, target = "poor") {
    table <- reformulate(c("area", target))
    impute(reformulate("sex", target), data[c("person", "area", "sex")], design, tables = table)
  }
  shares <- \(fit) unlist(target_of(fit)$estimates$effects$estimates[c("cluster_shares", "household_shares")])
  by_home <- fit(survey::svydesign(~home, weights = ~w, data = homes))
  by_street <- fit(survey::svydesign(~ street + home, weights = ~w, data = homes))
  expect_lt(max(abs(shares(by_home) - c(1, 0)), abs(shares(by_street) - c(0, 1))), 0.1)
  expect_lt(max(shares(fit(survey::svydesign(~home, weights = ~w, data = homes), "keen"))), 0.05)

  # A fit to one member of each household has the same information, and counts a quarter as many units.
  heads <- \(x) x[x$person %% 4 == 0, ]
  design <- survey::svydesign(~1, weights = ~w, data = heads(homes))
  single <- impute(poor ~ 1, heads(data)[c("person", "area")], design, tables = ~ area + poor)
  for (other in list(by_home, by_street)) {
    expect_ratio(summary(other)$effects$sd, summary(single)$effects$sd, within = 0.15)
    expect_ratio(tabulated(other)$se, 4 * tabulated(single)$se, within = 0.15)
  }
})

test_that("replicate weights give the errors of their design, also where they delete random groups", {
  se <- \(design) tabulated(impute_declared(design), declared[[2]])$se
  expect_ratio(se(survey::as.svrepdesign(designs$clustered)), se(designs$clustered), within = 0.08)

  data <- household_population()
  homes <- transform(data[data$street %% 8 == 0, ], w = 8, group = home %% 97)
  se <- function(design) {
    tabulated(impute(poor ~ sex, data[c("person", "area", "sex")], design, tables = ~ area + poor))$se
  }
  grouped <- survey::as.svrepdesign(survey::svydesign(~group, weights = ~w, data = homes))
  expect_ratio(median(se(grouped) / se(survey::svydesign(~home, weights = ~w, data = homes))), 1, within = 0.15)
})

test_that("national counts gain from strata and calibration that go with the target", {
  data <- withr::with_seed(1, transform(people, hint = factor(as.integer(education) + rnorm(6000, sd = 0.7) > 2.5)))
  sample <- transform(data[1:1000 * 6, ], size = 6000)
  simple <- survey::svydesign(~1, fpc = ~size, data = sample)
  gaining <- list(
    survey::calibrate(simple, ~hint, colSums(model.matrix(~hint, data))),
    survey::svydesign(~1, strata = ~hint, fpc = ~size, data = transform(sample, size = c(table(data$hint))[hint]))
  )
  for (model in c("continuation_ratio", "multinomial")) {
    se <- function(design) {
      fit <- impute(education ~ 1, data[c("person", "region")], design, tables = ~ region + education, model = model)
      tabulated(fit, ~ I(education %in% c("low", "medium")))$se[1]
    }
    for (design in gaining) {
      direct <- \(design) survey::SE(survey::svytotal(~ I(education %in% c("low", "medium")), design))[[1]]
      # The scatter of the true values does not gain, so a sixth of the simple design's variance stays.
      expect_ratio(se(design), sqrt(5 / 6 * direct(design)^2 + direct(simple)^2 / 6), within = 0.06)
    }
  }
})

test_that("a design that is stratified by the target leaves national counts unbiased", {
  data <- household_population(count = 2000)
  data$poor <- withr::with_seed(1, factor(runif(8000) < plogis(-2 + rnorm(40, sd = 0.7)[data$area])))
  data$size <- c(table(data$poor))[data$poor]
  errors <- withr::with_seed(1, replicate(12, {
    rows <- unlist(Map(\(rows, rate) sample(rows, rate * length(rows)), split(1:8000, data$poor), c(0.05, 0.4)))
    design <- survey::svydesign(~1, strata = ~poor, fpc = ~size, data = data[rows, ])
    fit <- impute(poor ~ 1, data[c("person", "area")], design, tables = ~ area + poor)
    sum(completed(fit)$poor == "TRUE") - sum(data$poor == "TRUE")
  }))
  expect_lt(abs(mean(errors)), 3 * sd(errors) / sqrt(12))
})

test_that("the covariance of the fixed coefficients equals the formula", {
  fit <- impute_declared()
  x <- mixed_columns(fit)
  s <- mixed_sample(designs$stratified)
  q <- predict(fit)[s$rows, 1]
  spread <- \(w) crossprod(x[s$rows, ] * (w * q * (1 - q)), x[s$rows, ]) + diag(mixed_precisions(fit, x, "low"))
  expected <- (solve(spread(s$w)) %*% spread(s$w^2) %*% solve(spread(s$w)))[1:3, 1:3]
  expect_ratio(sqrt(diag(vcov(fit))[1:3]), sqrt(diag(expected)), within = 0.06)
  expect_lt(max(abs(cov2cor(vcov(fit)[1:3, 1:3]) - cov2cor(expected))), 0.08)
})
