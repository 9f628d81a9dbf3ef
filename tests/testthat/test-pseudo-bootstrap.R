total_income <- \(weights, data) sum(weights * data$income)

test_that("the variance of a total is the textbook one", {
  for (design in designs[c("stratified", "clustered", "post_stratified")]) {
    result <- pseudo_bootstrap(design, total_income, replicates = 500, populations = 4, seed = 1)
    expect_equal(unname(coef(result)), unname(coef(survey::svytotal(~income, design))))
    expect_ratio(survey::SE(result), survey::SE(survey::svytotal(~income, design)), 0.06)
  }
})

test_that("strata of two units are not underestimated", {
  design <- survey::svydesign(~1, strata = ~pair, fpc = ~size, data = cbind(people[1:60, ], pair = 1:30, size = 40))
  result <- pseudo_bootstrap(design, total_income, replicates = 3000, seed = 1)
  expect_ratio(survey::SE(result), survey::SE(survey::svytotal(~income, design)), 0.05)
})

test_that("calibration is repeated in every replicate", {
  result <- pseudo_bootstrap(designs$calibrated, \(design) survey::svytotal(~income, design), replicates = 20)
  expect_equal(unname(survey::SE(result)), 0)
})

test_that("failed replicates are counted", {
  first <- \(weights, data) if (all(weights[1:2] == 0)) stop("nobody") else sum(weights * data$income)
  expect_noted(pseudo_bootstrap(designs$stratified, first, seed = 1), "failed_replicates")
  expect_cause(pseudo_bootstrap(designs$stratified, \(design) "text"), "statistic")
  expect_cause(pseudo_bootstrap(survey::as.svrepdesign(designs$clustered), total_income), "design")
})

test_that("leaving out a later stage is reported", {
  expect_noted(pseudo_bootstrap(designs$two_stage, total_income, replicates = 5), "later_stages")
})

test_that("certainty clusters need no stratum of their own", {
  data <- transform(people[people$area <= 36, ], first = ifelse(area <= 6, 1, 0.03), second = 0.5)
  se <- function(strata) {
    design <- survey::svydesign(~ area + person, strata = strata, fpc = ~ first + second, data = data, pps = "brewer")
    survey::SE(pseudo_bootstrap(design, total_income, replicates = 1000, seed = 1))
  }
  expect_ratio(se(NULL), se(~ I(area <= 6)), 0.08)
})
