rule <- edit_rules(if (age == "young") !(education %in% c("medium", "top")))
lawful <- function(data) {
  transform(data, education = replace(education, age == "young" & education %in% c("medium", "top"), "high"))
}
population <- lawful(persons)
design <- with_columns(designs$stratified, lawful)

test_that("forbidden categories get no probability, no unit and no variance", {
  for (model in c("continuation_ratio", "multinomial")) {
    fit <- impute(education ~ sex + income, population, design, model = model, edits = rule)
    expect_identical(nrow(violations(rule, completed(fit))), 0L)
    young <- data.frame(sex = "male", income = 2, age = "young")
    expect_identical(c(predict(fit, young) == 0), c(FALSE, TRUE, FALSE, TRUE))
    for (variance in c("linearization", "bootstrap", if (model != "multinomial") "double_sum")) {
      cells <- tabulated(fit, ~ age + education, variance = variance, replicates = 20)
      forbidden <- cells$age == "young" & cells$education %in% c("medium", "top")
      expect_identical(cells$status == "structural_zero", forbidden)
      expect_identical(cells$estimate + cells$se == 0, forbidden)
    }
  }
})

test_that("a stage is fitted on the units that have a choice there", {
  fit <- impute(education ~ sex + income, population, design, edits = rule)
  reached <- subset(design, !in_register & age != "young" & education != "low")
  reference <- survey::svyglm(education == "medium" ~ sex + income, reached, family = quasibinomial(), epsilon = 1e-12)
  expect_equal(unname(coef(fit)[4:6]), unname(coef(reference)), tolerance = 1e-6)
  expect_equal(unname(vcov(fit)[4:6, 4:6]), unname(vcov(reference)), tolerance = 1e-6)
})

test_that("the three variances agree under rules", {
  fit <- impute(education ~ age + sex, population, design, edits = rule)
  se <- \(...) Filter(\(se) se > 0, tabulated(fit, ~ age + education, ...)$se)
  expect_ratio(se(variance = "bootstrap", replicates = 2000, seed = 1), se(), 0.08)
  expect_ratio(se(variance = "double_sum"), se(), 0.08)
})

test_that("known values that break a rule are refused", {
  expect_cause(impute(edits = rule), "edits", "age = young, education = (medium|top)")
})
