counts <- as_counts(persons[c("sex", "age", "region", "education", "in_register")])

from_counts <- function(population = counts, design = designs$stratified, ...) {
  quietly(mass_impute(education ~ sex + age, population, design, count = ~n, register = ~in_register, ..., seed = 1))
}

test_that("a frequency table gives the coefficients and standard errors of unit rows", {
  for (design in designs[c("stratified", "clustered", "calibrated")]) {
    found <- source_results(counts, design, count = ~n, register = ~in_register)
    expect_equal(found, source_results(persons, design, ~person), tolerance = 1e-8)
  }
})

test_that("completed() is a frequency table that agrees with every table", {
  fit <- from_counts(tibble::as_tibble(counts))
  filled <- completed(fit)
  expect_s3_class(filled, "tbl_df")
  expect_false(anyDuplicated(filled[names(filled) != "n"]) > 0)
  expect_equal(xtabs(n ~ sex + age + region, filled), xtabs(n ~ sex + age + region, counts), ignore_attr = "call")
  expect_equal(c(xtabs(n ~ region + education, filled)), tabulated(fit, ~ region + education)$estimate)
})

test_that("the order of the rows, rows in parts and rows of zero change nothing", {
  parts <- rbind(transform(counts, n = n - 1), transform(counts, n = 1), transform(counts[1, ], n = 0, age = "none"))
  sample <- designs$stratified$variables
  reversed <- survey::svydesign(~1, strata = ~region, fpc = ~size, data = sample[rev(seq_len(nrow(sample))), ])
  table <- \(fit) tabulated(fit, ~ region + education, variance = "bootstrap", replicates = 10, seed = 1)
  expect_equal(table(from_counts(parts[rev(seq_len(nrow(parts))), ], reversed)), table(from_counts()))
})

test_that("empty rows need no valid values", {
  grid <- table(persons[c("sex", "age", "education", "in_register")], useNA = "ifany")
  grid <- as.data.frame(grid, responseName = "n")
  expect_equal(coef(from_counts(transform(grid, in_register = as.logical(in_register)))), coef(impute()))
})

test_that("counts may pass 2^31, as doubles or as integer64", {
  design <- survey::svydesign(~1, strata = ~region, fpc = ~ I(1e8 * size), data = designs$stratified$variables)
  large <- transform(counts, n = 1e8 * n)
  fit <- from_counts(large, design)
  expect_identical(sum(completed(fit)$n), 6e11)
  expect_identical(completed(from_counts(transform(large, n = bit64::as.integer64(n)), design))$n, completed(fit)$n)
  expected <- colSums(predict(fit) * completed(fit)$n * completed(fit)$education_imp)
  expect_equal(c(xtabs(n * education_imp ~ education, completed(fit))), expected, tolerance = 1e-4)
  weighted <- calibrated_weight(education ~ sex + age, large, design, count = ~n, register = ~in_register)
  for (fit in list(fit, weighted)) {
    errors <- \(variance) tabulated(fit, ~education, variance = variance, replicates = 400, seed = 1)$se
    expect_ratio(errors("bootstrap"), errors("linearization"), 0.15)
    expect_equal(tabulated(fit, ~1, variance = "none")$estimate, 6e11)
  }
})

test_that("bad counts name their cause, and the user's own rows", {
  expect_snapshot(error = TRUE, {
    from_counts(transform(counts, n = replace(n, 2:3, c(-1, 0.5))))
    from_counts(transform(counts, n = replace(n, 2, NA)))
    from_counts(transform(counts, n = 1))
    from_counts(transform(counts, height = 1))
    from_counts(id = ~person)
    mass_impute(education ~ sex, counts, designs$stratified, count = ~n)
    from_counts(rbind(counts, transform(counts[!counts$in_register, ][1, ], age = NA), make.row.names = FALSE))
    milc(
      both_latent, cbind(transform(reports, age = replace(age, 7, NA)), n = rep(0:1, c(3, 11997))),
      covariates = ~age, count = ~n
    )
  })
})
