table_2 <- matrix(c(0, 4, 6, 6, 2, 2, 0, 3, 7, 5, 2, 3, 8, 0, 2, 7, 3, 0, 5, 1, 4, 0, 2, 8) / 10, 8, byrow = TRUE)

plain_ipf <- function(p, totals) {
  for (round in 1:2000) {
    p <- proportions(proportions(p, 2) %*% diag(totals), 1)
  }
  p
}

test_that("the paper's Table 3 follows from its Table 2", {
  table_3 <- c(
    0, 308, 692, 798, 81, 121, 0, 223, 777, 717, 87, 196, 898, 0, 102, 885, 115, 0, 702, 43, 255, 0, 143, 857
  )
  expect_equal(round(1000 * adjust_probabilities(table_2, c(4, 1, 3))), matrix(table_3, 8, byrow = TRUE))
})

test_that("the adjustments equal equation (6) with R's densities, followed by plain fitting", {
  k <- matrix(c(4, 1, 3), 8, 3, byrow = TRUE)
  others <- matrix(colSums(table_2), 8, 3, byrow = TRUE) - table_2
  ratios <- list(
    ipf = 1, poisson = dpois(k, others) / dpois(k - 1, others),
    binomial = dbinom(k, 7, others / 7) / dbinom(k - 1, 7, others / 7)
  )
  for (method in names(ratios)) {
    expected <- plain_ipf(table_2 / (table_2 + (1 - table_2) * ratios[[method]]), k[1, ])
    expect_equal(adjust_probabilities(table_2, k[1, ], method), expected, tolerance = 1e-9)
  }
})

test_that("totals are matched by name, and tight ones force exact zeros", {
  p <- rbind(c(a = 0.5, b = 0.5, c = 0), c(1, 0, 0), c(0.2, 0.3, 0.5))
  expect_equal(unname(adjust_probabilities(p, c(c = 1, a = 1, b = 1))), diag(3)[c(2, 1, 3), ], tolerance = 0)
  expect_snapshot(error = TRUE, {
    adjust_probabilities(p, c(0, 1, 2))
    adjust_probabilities(p, c(1, 1, 2))
    adjust_probabilities(p - 0.1, c(1, 1, 1))
  })
})

test_that("rounding keeps both margins in every draw, and is unbiased", {
  p <- adjust_probabilities(table_2, c(4, 1, 3))
  draws <- vapply(1:3000, \(seed) round_controlled(p, seed = seed), p)
  expect_true(all(draws %in% 0:1) && all(apply(draws, c(1, 3), sum) == 1) && all(colSums(draws) == c(4, 1, 3)))
  expect_true(all(abs(rowMeans(draws, dims = 2) - p) <= 4 * sqrt(p * (1 - p) / 3000)))
})

test_that("any matrix is rounded to neighbouring whole numbers, margins included", {
  withr::local_seed(1)
  for (case in 1:100) {
    shape <- sample(12, 2, replace = TRUE)
    x <- matrix(round(rnorm(prod(shape), sd = 5), sample(c(1, 8), 1)), shape[1])
    rounded <- round_controlled(x)
    expect_true(all(rounded == round(rounded)) && all(abs(addmargins(rounded - x)) < 1 - 1e-9))
  }
})
