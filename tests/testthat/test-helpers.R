test_that("expect_ratio() fails on empty, missing, mismatched or distant values", {
  expect_success(expect_ratio(c(1.05, 0.96), 1, 0.1))
  for (actual in list(numeric(), NULL, NA, NaN, -1, 1.2, 0.8)) {
    expect_failure(expect_ratio(actual, 1, 0.1))
  }
  expect_failure(expect_ratio(1, numeric(), 0.1))
  expect_failure(expect_ratio(rep(1, 4), c(1, 1), 0.1))
})
