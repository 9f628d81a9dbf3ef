# The degree goes with sex in opposite ways for the young and the old, and is missing mostly for young men.
graduates <- withr::with_seed(1, {
  data <- data.frame(sex = gl(2, 1, 4000, c("female", "male")), age = gl(2, 2, 4000, c("young", "old")))
  transform(data, degree = factor(runif(4000) < ifelse(unclass(sex) == unclass(age), 0.3, 0.6)))
})
hole_chance <- with(graduates, c(0.05, 0.6, 0.05, 0.15)[interaction(sex, age)])
lacking <- withr::with_seed(2, transform(graduates, degree = replace(degree, runif(4000) < hole_chance, NA)))
three_way <- ~ sex + age + degree
fill_degrees <- \(data = lacking, ...) quietly(calibrated_impute(data, ..., iterations = 2, seed = 1))

test_that("a three-way table fails its test unless it is declared", {
  expect_true(all(tabulated(fill_degrees(), three_way, replicates = 2)$reason == "failed_fit"))
  table <- quietly(census_table(fill_degrees(tables = three_way), seed = 1))
  expect_true(all(table$status == "ok" & abs(table$estimate - c(xtabs(three_way, graduates))) < 3 * table$se))
  expect_cause(fill_degrees(cbind(lacking, x = 1:4000 / 7), tables = ~ x + degree), "type", "continuous")
})

test_that("the bootstrap gives each group the error of its own share of holes", {
  table <- tabulated(fill_degrees(tables = three_way), three_way, replicates = 400, seed = 1)
  group <- interaction(lacking$sex, lacking$age)
  holes <- tapply(is.na(lacking$degree), group, sum)
  p <- tapply(lacking$degree == "TRUE", group, mean, na.rm = TRUE)
  # The true values and the draws each scatter, and the share is estimated from the observed records.
  expected <- sqrt(p * (1 - p) * (2 * holes + holes^2 / (1000 - holes)))
  expect_ratio(table$se[5:8], expected, within = 0.12)
})

test_that("totals from a table bring their covariance", {
  persons <- cbind(graduates, person = 1:4000)
  design <- survey::svydesign(~1, weights = rep(2, 2000), data = withr::with_seed(3, persons[sample(4000, 2000), ]))
  estimate <- function(model) {
    census_table(calibrated_weight(model, persons[-3], design, ~person), ~ sex + degree, variance = "linearization")
  }
  data <- withr::with_seed(4, transform(graduates, degree = replace(degree, runif(4000) < 0.6, NA)))
  totals <- estimate(degree ~ sex)
  table <- quietly(census_table(fill_degrees(data, totals = totals), ~ sex + degree, replicates = 400, seed = 1))
  expect_lte(max(abs(table$estimate - totals$estimate)), 0.5)
  expect_ratio(table$se, totals$se, within = 0.12)
  expect_false("model_bias" %in% table$status)

  fit <- fill_degrees(data, totals = list(estimate(degree ~ 1)))
  expect_true("rescaled_totals" %in% diagnostics(fit)$kind)
  expect_equal(c(table(completed(fit)$sex)), c(female = 2000, male = 2000))
  expect_cause(fill_degrees(data[1:1000, ], totals = totals), "totals", "1,000 rows")
  shares <- census_table(
    calibrated_weight(degree ~ 1, persons[-3], design, ~person), ~degree, within = ~1, variance = "none"
  )
  expect_cause(fill_degrees(data, totals = shares), "totals", "counts")
})

test_that("estimated totals below the observed counts make room for them", {
  expect_equal(
    suppressWarnings(whole_needs(cbind(c(-4, 10.6, 3.4), c(0.5, 0.5, 0)), "y")), cbind(c(0, 8, 2), c(1, 0, 0))
  )
})
