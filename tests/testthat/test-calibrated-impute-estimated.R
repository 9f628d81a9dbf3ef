# Two targets that mostly agree, so that the errors of their totals are strongly correlated.
twin_world <- with_seed(1, {
  all <- data.frame(id = 1:4000, g = factor(sample(2, 4000, TRUE)))
  all$a <- factor(runif(4000) < c(0.2, 0.7)[all$g])
  all$b <- factor(xor(all$a == "TRUE", runif(4000) < 0.05))
  all$c <- factor(sample(2, 4000, TRUE))
  hide <- \(x) replace(x, runif(4000) < 0.7, NA)
  list(
    known = all[1:2], holes = transform(all[-1], a = hide(a), b = hide(b), c = hide(c)),
    design = survey::svydesign(~1, fpc = ~size, data = cbind(all[sample(4000, 400), ], size = 4000))
  )
})

twin_impute <- function(totals, ...) {
  suppressWarnings(calibrated_impute(twin_world$holes, totals = totals, iterations = 3, seed = 1, ...))
}

twin_doubts <- function(fit, formula, ...) {
  suppressWarnings(census_table(fit, formula, replicates = 5, seed = 1, ...))$reason %in% "doubtful_totals"
}

with_status <- function(table, cells, status) {
  parts <- table_parts(table)
  parts$cells$status[cells] <- status
  do.call(new_table, parts)
}

twin_weighting <- calibrated_weight(a + b ~ g, twin_world$known, twin_world$design, ~id)

test_that("biased totals flag the cells that depend on them, and no others", {
  model <- mass_impute(a ~ 1, twin_world$known, twin_world$design, ~id, seed = 1)
  fit <- twin_impute(list(suppressWarnings(census_table(model, ~ g + a))), formulas = c ~ g)
  expect_true("doubtful_totals" %in% diagnostics(fit)$kind)
  expect_true(all(twin_doubts(fit, ~ g + a)))
  expect_true(all(twin_doubts(fit, ~b)))
  expect_false(any(twin_doubts(fit, ~ g + c)))
  expect_false(any(twin_doubts(fit, ~g)))

  tables <- census_table(twin_weighting, list(~ g + a, ~ g + b), seed = 1)
  fit <- twin_impute(list(with_status(tables[[1]], 1L, "model_bias"), tables[[2]]))
  cells <- suppressWarnings(census_table(fit, ~ g + a, margins = TRUE, replicates = 5, seed = 1))
  expect_identical(cells$reason %in% "doubtful_totals", cells$g != "2" & cells$a != "Total")
  expect_true("doubtful_totals" %in% diagnostics(cells)$kind)
  expect_true(all(twin_doubts(fit, ~ g + a, within = ~a)))
  expect_identical(twin_doubts(fit, ~ g + a, within = ~g), tables[[1]]$g == "1")
  expect_false(any(twin_doubts(fit, ~a, subset = ~ g == "2")))
  expect_true(all(twin_doubts(fit, ~1, subset = ~ a == "TRUE")))
  expect_true(all(twin_doubts(fit, ~1, total = ~ I(a == "TRUE"), denominator = ~1)))
  expect_false(any(twin_doubts(fit, ~ g + b)))
})

test_that("a total without sample flags only the cells that lie wholly in it", {
  totals <- with_status(census_table(twin_weighting, ~ g + a, seed = 1), 1L, "no_sample")
  fit <- twin_impute(list(totals))
  expect_identical(twin_doubts(fit, ~ g + a), c(TRUE, FALSE, FALSE, FALSE))
  expect_false(any(twin_doubts(fit, ~a)))
})

test_that("tables of one call enter the bootstrap with their joint errors", {
  imputation <- suppressWarnings(mass_impute(list(a ~ g, b ~ a), twin_world$known, twin_world$design, ~id, seed = 1))
  for (source in list(twin_weighting, imputation)) {
    tables <- census_table(source, list(~ g + a, ~b, ~ a + b), variance = "bootstrap", replicates = 400, seed = 1)
    fit <- twin_impute(tables[1:2])
    expect_false("independent_totals" %in% diagnostics(fit)$kind)
    # The crossed table knows the error of the difference between the two margins.
    difference <- function(table) {
      weights <- (table$a == "TRUE") - (table$b == "TRUE")
      sqrt(drop(weights %*% vcov(table) %*% weights))
    }
    final <- suppressWarnings(census_table(fit, ~ a + b, replicates = 200, seed = 1))
    expect_equal(difference(final), difference(tables[[3]]), tolerance = 0.15)
  }
})

test_that("joint draws keep each table's covariance, also with fewer replicates than cells", {
  with_seed(1, {
    root <- matrix(rnorm(36), 6L)
    target <- list(root = root, series = 1, loadings = replicate_loadings(root, matrix(rnorm(24), 4L)))
  })
  draws <- draw_total_errors(list(target, list(), target), resampling_plan(20000, 1, 1))
  expect_null(draws[[2]])
  expect_equal(cov(t(draws[[3]])), tcrossprod(root), tolerance = 0.03)
})

test_that("tables without common replicates get a note", {
  separate <- Map(\(formula, seed) census_table(twin_weighting, formula, seed = seed), list(~a, ~b), 1:2)
  linearized <- census_table(twin_weighting, list(~a, ~b), variance = "linearization")
  for (totals in list(separate, linearized)) {
    expect_true("independent_totals" %in% diagnostics(twin_impute(totals))$kind)
  }
  expect_false("independent_totals" %in% diagnostics(twin_impute(separate[1]))$kind)
})
