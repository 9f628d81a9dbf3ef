test_that("any formula gives the fit that model.matrix() would", {
  data <- subset(cbind(designs$stratified$variables, w = weights(designs$stratified)), !in_register)
  models <- list(
    ~1, ~ 0 + age + sex, ~ age:sex, ~ age / income, ~ sex * poly(income, 2), ~ splines::ns(income, 3):sex + sex,
    ~ (sex + age + region)^2, ~ log(income) + I(income > 3), ~ cut(income, c(0, 2, 4, Inf)), ~ 0 + income:age
  )
  for (model in models) {
    reference <- glm(update(model, education == "low" ~ .), quasibinomial(), data, w, control = list(epsilon = 1e-10))
    fit <- impute(update(model, education ~ .))
    expect_equal(predict(fit)[, "low"], unname(suppressWarnings(predict(reference, people, "response"))),
                 tolerance = 1e-6)
    expect_equal(names(coef(fit))[seq_along(coef(reference))], paste0("low:", names(coef(reference))))
  }
})

test_that("faulty formulas are named", {
  expect_cause(impute(education ~ height), "column", "height")
  expect_cause(impute(education ~ sex + offset(income)), "formula")
  expect_cause(impute(~sex), "formula")
  expect_cause(impute(education ~ income, within(persons, income[3] <- Inf)), "missing", "row 3")
  expect_cause(impute(education ~ poly(income, 2), within(persons, income[3] <- NA)), "missing", "row 3")
})
