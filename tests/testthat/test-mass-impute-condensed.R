test_that("condensed records give the tables of the whole population", {
  population <- transform(persons, band = as.double(age), area = area %% 2)
  fit <- impute(education ~ band + area, population, designs$calibrated, by = ~sex)
  expect_lt(nrow(fit$condensed$data), 100)
  whole <- replace(fit, "condensed", list(NULL))
  requests <- list(
    list(~ sex + area + education), list(~ I(education == "top"), within = ~band), list(~1, total = ~band),
    list(~education, correct_bias = TRUE), list(~ band + education, variance = "double_sum"),
    list(~ sex + education, variance = "bootstrap", replicates = 10, seed = 1), list(~ I(band > mean(band)) + education)
  )
  for (request in requests) {
    expect_equal(do.call(tabulated, c(list(fit), request)), do.call(tabulated, c(list(whole), request)))
  }
})

test_that("tables that share a pass over the population equal those made alone", {
  fit <- impute(education ~ sex, design = designs$calibrated)
  limit <- median(persons$income)
  outside <- list(~ I(income > limit) + education, ~ sex + I(income > limit) + education, ~ I(income > limit))
  inside <- list(~education, ~ sex + education, ~sex)
  calls <- list(
    list(outside), list(outside, correct_bias = TRUE), list(outside, variance = "double_sum"),
    list(outside, within = ~sex, margins = TRUE), list(inside, total = ~income, denominator = ~1),
    list(inside, total = ~income, correct_bias = TRUE), list(outside, total = ~income, variance = "double_sum"),
    list(outside, total = ~income, variance = "bootstrap", replicates = 10, seed = 1)
  )
  whole <- replace(fit, "condensed", list(NULL))
  cells <- \(fit, call) lapply(quietly(do.call(census_table, c(list(fit), call))), as.data.frame)
  for (call in calls) {
    expect_equal(cells(fit, call), cells(whole, call))
  }
  requests <- lapply(outside, \(formula) list(variables = formula_variables(formula), values = list(NULL)))
  expect_lt(nrow(share_records(fit, requests)[[1]]$data), 100)
})

test_that("an expression is shared only where its constants are the same", {
  fit <- impute(education ~ sex)
  tables <- lapply(quantile(persons$income, 1:4 / 5), \(limit) ~ I(income > limit) + education)[c(1, 1, 1, 2:4)]
  alone <- lapply(tables, \(table) coef(quietly(census_table(fit, table))))
  expect_equal(lapply(quietly(census_table(fit, tables)), coef), alone, ignore_attr = TRUE)
  expect_cause(census_table(fit, rep(list(~ I(education == "top" & income > 0)), 3)), "formula", "mixes")
})
