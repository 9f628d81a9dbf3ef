for (name in c("stratified", "clustered", "calibrated")) {
  test_that(paste("coefficients and covariances match svyglm stage by stage:", name), {
    design <- designs[[name]]
    fit <- impute(education ~ sex * (age + income), design = design)
    for (stage in 1:3) {
      reached <- subset(design, !in_register & as.integer(education) >= stage)
      reference <- suppressWarnings(survey::svyglm(
        stops ~ sex * (age + income), update(reached, stops = as.integer(education) == stage),
        family = quasibinomial(), control = list(epsilon = 1e-14)
      ))
      names <- paste0(levels(people$education)[stage], ":", names(coef(reference)))
      expect_equal(coef(fit)[names], coef(reference), tolerance = 1e-6, ignore_attr = TRUE)
      expect_equal(vcov(fit)[names, names], vcov(reference), tolerance = 1e-6, ignore_attr = TRUE)
    }
  })
}

test_that("the multinomial model matches nnet", {
  skip_if_not_installed("nnet")
  data <- subset(cbind(designs$stratified$variables, w = weights(designs$stratified)), !in_register)
  reference <- nnet::multinom(education ~ sex + income, data, weights = w, trace = FALSE, reltol = 1e-14)
  fit <- impute(education ~ sex + income, model = "multinomial")
  expect_equal(unname(coef(fit)), c(t(coef(reference))), tolerance = 1e-5)
  expect_equal(predict(fit, people[1:5, ]), predict(reference, people[1:5, ], "probs"),
               tolerance = 1e-5, ignore_attr = TRUE)
})

test_that("groups equal a model with all interactions", {
  grouped <- impute(education ~ age, by = ~sex)
  crossed <- impute(education ~ sex * age)
  expect_equal(predict(grouped), predict(crossed), tolerance = 1e-8)
  expect_equal(tabulated(grouped, ~ region + education), tabulated(crossed, ~ region + education), tolerance = 1e-6)
})

test_that("separation gets a penalty, and sane standard errors", {
  design <- with_columns(designs$stratified, \(x) within(x, education[age == "old" & education == "top"] <- "high"))
  fit <- expect_noted(mass_impute(education ~ age, persons, design, ~person), "penalty")
  expect_true(all(is.finite(vcov(fit))))
  for (variance in c("linearization", "double_sum", "bootstrap")) {
    table <- tabulated(fit, ~ age + education, variance = variance, seed = 1)
    expect_lt(max(table$se), 100)
    expect_lt(table$se[12], 10)
  }
})

test_that("collinear covariates are left out and reported", {
  fit <- expect_noted(mass_impute(education ~ income + I(2 * income), persons, designs$stratified, ~person), "aliased")
  expect_equal(sum(is.na(coef(fit))), 3)
  expect_equal(predict(fit), predict(impute(education ~ income)))
})

test_that("models that the sample cannot carry are refused", {
  expect_cause(impute(design = subset(designs$stratified, age != "old")), "level", "old")
  expect_cause(impute(education ~ sex, design = subset(designs$stratified, age != "old"), by = ~age), "level", "old")
  expect_cause(impute(education ~ factor(person)), "size", "6,000 levels")
  as_text <- \(x) transform(x, education = as.character(education))
  expect_cause(impute(population = as_text(persons), design = with_columns(designs$stratified, as_text)), "type")
})
