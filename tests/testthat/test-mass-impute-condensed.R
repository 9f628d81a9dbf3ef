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
