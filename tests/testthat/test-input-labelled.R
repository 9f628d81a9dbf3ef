skip_if_not_installed("haven")
coded <- transform(persons, code = haven::labelled(as.double(sex), c(female = 1, male = 2)))

test_that("an expression compares a labelled column's codes, or its labels", {
  fit <- impute(population = coded)
  women <- sum(persons$sex == "female")
  for (formula in c(~ I(code == 1), ~ I(code %in% 1), ~ I(code < 2), ~ I(code == "female"), ~ I(2 - code))) {
    expect_equal(tabulated(fit, ~1, total = formula)$estimate, women)
  }
  expect_identical(levels(tabulated(fit, ~ haven::as_factor(code))[[1]]), c("female", "male"))
  expect_equal(tabulated(fit, ~ ifelse(code == 1, "female", "male"))$estimate[1], women)
  expect_equal(unname(coef(impute(education ~ I(code == 2) + age, coded))), unname(coef(fit)))
  weighted <- calibrated_weight(education ~ I(code == 1), coded, designs$stratified, ~person)
  expect_equal(
    sum(weights(weighted)[designs$stratified$variables$sex == "female"]), sum(!coded$in_register & coded$code == 1)
  )
})

test_that("a basis of a labelled column is that of its codes", {
  coded$band <- haven::labelled(as.double(coded$age), c(young = 1, middle = 2, old = 3))
  expect_equal(predict(impute(education ~ poly(band, 2), coded)), predict(impute(education ~ age)))
})

test_that("a constant term is reported by every estimator", {
  kinds <- \(fit) diagnostics(quietly(fit))$kind
  expect_true("constant_term" %in% kinds(impute(education ~ I(code == 3) + age, coded)))
  expect_true(
    "constant_term" %in% kinds(calibrated_weight(education ~ I(code > 0), coded, designs$stratified, ~person))
  )
  expect_true(
    "constant_term" %in% kinds(calibrated_impute(coded[c("code", "education")], formulas = education ~ I(code > 0)))
  )
  expect_true("constant_term" %in% kinds(correct(covariates = ~ age + I(size > 99))))
})

test_that("codes that share a label stay as they were observed, and rules tell them apart", {
  shared <- function(data) {
    transform(data, education = haven::labelled(as.double(education), c(other = 1, b = 2, c = 3, other = 4)))
  }
  population <- shared(persons)
  file <- completed(impute(population = population, design = with_columns(designs$stratified, shared)))
  expect_identical(unclass(file$education)[!file$education_imp], as.double(people$education)[!file$education_imp])
  expect_s3_class(file$education, "haven_labelled")
  file <- completed(quietly(calibrated_impute(population[c("sex", "education")], seed = 1)))
  expect_identical(file$education[persons$in_register], population$education[persons$in_register])

  data <- data.frame(job = haven::labelled(c(1, 2, 3), c(other = 1, clerk = 2, other = 3)))
  expect_identical(violations("job != 3", data)$row, 3L)
  expect_identical(violations("job != 'other'", data)$row, c(1L, 3L))
})

test_that("an imputed column keeps its class", {
  values <- list(
    as.Date("2021-01-01") + 0:2, as.POSIXct("2021-01-01 10:00", "UTC") + 0:2, as.difftime(1:3, units = "days")
  )
  for (value in values) {
    data <- data.frame(sex = gl(2, 30), x = value[replace(rep(1:3, 20), c(3, 50), NA)])
    filled <- completed(quietly(calibrated_impute(data, seed = 1)))$x
    expect_identical(filled[-c(3, 50)], data$x[-c(3, 50)])
    expect_true(all(filled %in% value))
  }
  unknown <- \(data) transform(data, education = addNA(replace(education, 1:50, NA)))
  file <- completed(
    impute(population = people["person"], formula = education ~ 1, design = with_columns(designs$stratified, unknown))
  )
  expect_identical(levels(file$education), c(levels(people$education), NA))
})
