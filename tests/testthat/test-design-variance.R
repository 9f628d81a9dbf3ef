lonely_design <- function() {
  data <- transform(designs$stratified$variables, stratum = as.integer(region))
  data$stratum[which(!data$in_register)[1]] <- 9
  survey::svydesign(~1, strata = ~stratum, weights = weights(designs$stratified), data = data)
}

expect_plain_variance <- function(design) {
  plain <- plain_imputation(education ~ sex + age, design)
  plain$w[plain$w == 0] <- Inf
  expected <- plain_errors(plain_linearization, plain, people$sex)
  testthat::expect_equal(tabulated(impute(design = design), ~ sex + education)$se, expected, tolerance = 1e-6)
}

test_that("lonely sampling units follow survey's option", {
  expect_cause(impute(design = lonely_design()), "design", "only one")
  for (rule in c("adjust", "average", "remove", "certainty")) {
    withr::with_options(list(survey.lonely.psu = rule), expect_plain_variance(lonely_design()))
  }
})

test_that("a subset keeps the randomness of its size", {
  expect_plain_variance(subset(designs$clustered, area %% 5 > 0))
})

test_that("certainty strata add no variance", {
  expect_plain_variance(withr::with_seed(1, draw_stratified(rates = c(1, 0.1, 0.1))))
})
