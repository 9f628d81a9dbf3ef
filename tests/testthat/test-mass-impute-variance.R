for (name in names(designs)) {
  test_that(paste("both analytical variances equal their formulas:", name), {
    formula <- education ~ sex * age + round(income)
    fit <- impute(formula, design = designs[[name]])
    plain <- plain_imputation(formula, designs[[name]])
    se <- \(...) tabulated(fit, ~ region + education, ...)$se
    expect_equal(se(), plain_errors(plain_linearization, plain, people$region), tolerance = 1e-6)
    expect_equal(se(total = ~income), plain_errors(plain_linearization, plain, people$region, people$income),
                 tolerance = 1e-6)
    expect_equal(se(variance = "double_sum"), plain_errors(plain_double_sum, plain, people$region), tolerance = 1e-6)
  })
}

test_that("PPS, two-phase and replicate designs go through survey", {
  withr::local_seed(2)
  chance <- 0.1 + 0.2 * (people$age == "old")
  drawn <- cbind(people, chance)[runif(6000) < chance, ]
  first <- transform(people[sample(6000, 3000), ], size = 6000, second = seq_len(3000) <= 1000)
  others <- list(
    survey::svydesign(~1, fpc = ~chance, data = drawn, pps = "brewer"),
    survey::svydesign(~1, probs = ~chance, data = drawn, pps = survey::poisson_sampling(drawn$chance)),
    survey::as.svrepdesign(designs$clustered),
    survey::twophase(list(~1, ~1), fpc = list(~size, NULL), subset = ~second, data = first)
  )
  for (design in others) {
    fit <- impute(design = design)
    design$variables <- model.frame(design)
    expected <- plain_errors(plain_linearization, plain_imputation(education ~ sex + age, design), people$region)
    expect_equal(tabulated(fit, ~ region + education)$se, expected, tolerance = 1e-6)
  }
})

test_that("the bias and the corrected estimate equal their formulas", {
  plain <- plain_imputation(education ~ sex + age, designs$clustered)
  fit <- impute(design = designs$clustered)
  h <- people$region == "east"
  scale <- sum(plain$outside) / sum(plain$w[plain$respondent])
  w <- plain$w * scale
  residuals <- plain_residuals(plain, h, 2)
  imputed <- tabulated(fit, ~ region + education)[5, ]
  expect_equal(imputed$bias, -sum((w - 1) * residuals))

  corrected <- tabulated(fit, ~ region + education, correct_bias = TRUE)[5, ]
  register <- sum(h & persons$education == "medium", na.rm = TRUE)
  expect_equal(corrected$estimate, register + sum(plain$outside * h * plain$p[, 2]) + sum(w * residuals))
  gap <- h * plain$outside
  gap[plain$rows] <- gap[plain$rows] * (1 - w)
  centred <- residuals - plain$respondent * sum(w * residuals) / sum(plain$outside)
  expect_equal(corrected$se^2, c(plain$variance(scale * centred + plain_influence(plain, gap, 2))), tolerance = 1e-6)
})

test_that("the bootstrap agrees with linearisation", {
  for (design in designs[c("stratified", "clustered", "calibrated")]) {
    fit <- impute(design = design)
    for (correct in c(FALSE, TRUE)) {
      se <- \(...) tabulated(fit, ~ sex + education, correct_bias = correct, ...)$se
      expect_ratio(se(variance = "bootstrap", replicates = 500, populations = 4, seed = 1), se(), 0.1)
    }
  }
})

test_that("a saturated model has the same variance in both families", {
  se <- \(model) tabulated(impute(education ~ sex * age, model = model), ~ region + education)$se
  expect_equal(se("multinomial"), se("continuation_ratio"), tolerance = 1e-7)
})

test_that("a table variable that the model lacks is flagged", {
  fit <- impute(education ~ 1)
  table <- expect_noted(census_table(fit, ~ I(income > 3.5) + education), "model_bias")
  expect_true("model_bias" %in% as.data.frame(table)$status)
  expect_false("model_bias" %in% tabulated(impute(education ~ sex), ~ sex + education)$status)
})

test_that("a domain without sampled units keeps a variance in the bootstrap", {
  fit <- impute(design = designs$clustered)
  lost <- setdiff(people$area, designs$clustered$variables$area)[1:20]
  formula <- ~ I(area %in% lost) + education
  table <- expect_noted(census_table(fit, formula, variance = "bootstrap", seed = 1), "no_pseudo_population")
  expect_equal(as.data.frame(table)$se[c(2, 4)], tabulated(fit, formula)$se[c(2, 4)])
  expect_equal(as.character(as.data.frame(table)$status[2]), "no_sample")
})
