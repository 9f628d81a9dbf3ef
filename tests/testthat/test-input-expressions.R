rounded <- \(data) transform(data, income = round(income))
units <- rounded(town$population)[c("person", "sex", "age", "income")]
counts <- as_counts(units[-1])
design <- with_columns(town$design, rounded)
summaries <- list(
  ~ I(income > median(income)), ~ I(income > mean(income)), ~ I(rank(income) > 1000),
  ~ cut(income, quantile(income, 0:2 / 2), include.lowest = TRUE)
)

test_that("summaries over units work on unit rows, and are refused on counted rows", {
  for (estimator in list(mass_impute, reweight)) {
    by_unit <- quietly(estimator(education ~ sex, units, design, ~person))
    counted <- quietly(estimator(education ~ sex, counts, design, count = ~n))
    estimate <- \(fit, formula) tabulated(fit, formula, variance = "linearization")$estimate
    for (formula in summaries) {
      expect_length(estimate(by_unit, formula), length(unique(eval(formula[[2]], units))))
      expect_cause(estimate(counted, formula), "formula", "other units")
    }
    expect_cause(census_table(counted, ~sex, total = ~ I(income / sum(income))), "formula", "other units")
    expect_cause(estimator(update(summaries[[1]], education ~ .), counts, design, count = ~n), "formula", "other units")
    expect_length(estimate(counted, ~ cut(income, 3) + I(income > 100)), 6)
  }
  counted <- quietly(mass_impute(education ~ poly(income, 2) + log1p(income), counts, design, count = ~n))
  expect_equal(tabulated(counted, ~ cut(income, 3))$estimate, c(table(cut(units$income, 3))), ignore_attr = TRUE)
})

test_that("summaries of a target are refused", {
  fits <- list(
    quietly(mass_impute(education ~ sex, units, design, ~person)),
    quietly(calibrated_weight(education ~ sex, units, design, ~person)),
    correct(latent = education ~ home_register + home_survey, edits = NULL)
  )
  for (fit in fits) {
    expect_cause(census_table(fit, ~ I(rank(education) > 1000)), "formula", "other units")
    expect_cause(census_table(fit, ~1, total = ~ I(as.integer(education) - mean(as.integer(education)))), "formula")
    expect_identical(nrow(tabulated(fit, ~ I(as.integer(education) > 1), variance = "none")), 2L)
  }
})

test_that("a model keeps the constants in its formula", {
  limit <- 100
  fit <- quietly(mass_impute(education ~ I(income > limit), units, design, ~person))
  before <- predict(fit)
  limit <- 1e6
  expect_identical(predict(fit), before)
})

test_that("expressions may take elements of lists and hold functions", {
  limits <- list(low = 100)
  fit <- quietly(mass_impute(education ~ I(income > limits$low), counts, design, count = ~n))
  found <- tabulated(fit, ~ sapply(income, \(each) each > limits$low))
  expect_equal(found$estimate, as.vector(table(units$income > 100)))
})

test_that("a random effect is refused", {
  expect_cause(mass_impute(education ~ age + (1 | income), units, design, ~person), "formula", "Random effects")
})
