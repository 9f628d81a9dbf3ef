test_that("no fit or table carries the variables of the function that made it", {
  make <- function() {
    secret <- income <- "confidential microdata"
    limit <- 3
    is_high <- \(x) x > limit
    is_rich <- \(x) is_high(x)
    data <- transform(designs$stratified$variables, second = seq_along(person) %% 3 > 0, a = 9, b = 8, m = 7)
    design <- survey::svydesign(~1, strata = ~region, fpc = ~size, data = data)
    phases <- survey::twophase(list(~1, ~1), subset = ~second, probs = list(~ I(1 / 5 + 0 * a), NULL), data = data)
    fits <- quietly(list(
      mass_impute(
        education ~ is_rich(income), persons, design, ~person, by = ~sex, tables = ~ age + I(income > limit) + education
      ),
      mass_impute(education ~ income, persons, phases, ~person),
      calibrated_weight(education ~ sex, persons, survey::calibrate(design, ~1, 6000), ~person),
      dual_system(design, ~a, ~b, ~m, ~sex, transform(people, a = 9), tables = ~age),
      calibrated_impute(model.frame(~ sex + education, persons, na.action = na.pass), tables = ~ sex + education),
      milc(both_latent[[1]], reports, covariates = ~ age + is_high(size), errors = ~area, tables = ~ area + job)
    ))
    c(fits, quietly(lapply(fits[1:3], census_table, ~education, variance = "linearization")))
  }
  results <- make()
  for (result in results) {
    expect_length(grepRaw("confidential microdata", serialize(result, NULL), fixed = TRUE), 0)
  }
  fit <- unserialize(serialize(results[[1]], NULL))
  expect_equal(predict(fit, persons[1:5, ]), predict(results[[1]])[1:5, ])
  expect_identical(nrow(census_table(fit)), 24L)
})

test_that("a term means the same for new rows, or is refused", {
  rows <- order(-persons$income)[1:4]
  for (term in c("I(income - mean(income))", "poly(income / max(income), 2)", "scale(income)")) {
    fit <- impute(reformulate(term, "education"))
    expect_equal(predict(fit, persons[rows, ]), predict(fit)[rows, ])
  }
  for (formula in c(education ~ rank(income), education ~ as.numeric(scale(income)), education ~ ave(income, age))) {
    fit <- impute(formula)
    expect_cause(predict(fit, persons[rows, ]), "formula", "other rows")
    expect_equal(predict(fit, persons), predict(fit))
  }
  model <- correct(covariates = ~ age + I(size - mean(size)))
  expect_equal(predict(model, reports[1:3, ]), predict(model)[1:3, ])
  expect_cause(predict(correct(covariates = ~ age + rank(size)), reports[1:3, ]), "formula", "other rows")
})

test_that("an id can be taken out of the dot, and a formula may be long", {
  expect_no_warning(mass_impute(education ~ . - person, town$population, town$design, ~person))
  expect_length(formula_variables(reformulate(paste0("x", 1:900)), "latent"), 900)
})
