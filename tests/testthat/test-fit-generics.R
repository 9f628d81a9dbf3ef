test_that("the model generics work on a fit, or say what to use", {
  fit <- impute()
  expect_identical(deparse(formula(fit)), "education ~ sex + age")
  expect_identical(nobs(fit), sum(!designs$stratified$variables$in_register))
  expect_equal(
    tidy(fit), data.frame(term = names(coef(fit)), estimate = coef(fit), std.error = sqrt(diag(vcov(fit)))),
    ignore_attr = TRUE
  )
  expect_cause(update(fit, . ~ . + income), "argument", "again")
  expect_equal(nobs(correct()), sum(!is.na(reports$job_survey)))
  expect_cause(formula(correct()), "argument", "summary")
  expect_cause(
    tidy(calibrated_weight(education ~ sex, persons, designs$stratified, ~person)), "argument", "census_table"
  )
})

test_that("a table can be rounded and laid out, and refuses arithmetic", {
  table <- census_table(impute(), ~ sex + education)
  expect_identical(round(table, 1)$se, round(table$se, 1))
  expect_identical(class(round(table)), "data.frame")
  expect_equal(c(ftable(table)), table$estimate)
  for (call in alist(100 * table, sqrt(table), sum(table))) {
    expect_cause(eval(call), "argument", "as.table")
  }
})

test_that("options that have no effect, or the wrong unit, are reported", {
  expect_noted(census_table(impute(), ~education, max_cv = 20), "max_cv")
  expect_noted(census_table(impute(), ~education, replicates = 500), "unused_argument")
  expect_no_warning(census_table(impute(), ~education, max_cv = Inf, replicates = 5, variance = "bootstrap"))
})

test_that("reweight() is calibrated_weight(), also through survey's generic, and passes survey's calls on", {
  expected <- weights(calibrated_weight(education ~ sex, persons, designs$stratified, ~person))
  expect_identical(weights(reweight(education ~ sex, persons, design = designs$stratified, id = ~person)), expected)
  skip_if_not(has_survey_reweight())
  theirs <- getExportedValue("survey", "reweight")
  expect_identical(weights(theirs(education ~ sex, persons, designs$stratified, id = ~person)), expected)
  registerS3method("reweight", "vcensus_probe", \(design, ...) list(...), asNamespace("survey"))
  probe <- structure(list(), class = c("vcensus_probe", "dualframe"))
  expect_identical(reweight(probe, theta = 0.5), list(theta = 0.5))
})

test_that("sources that are not in memory are refused with the way in", {
  arrow <- structure(list(), class = c("Dataset", "ArrowObject"))
  expect_cause(impute(population = arrow), "argument", "to_duckdb")
  expect_cause(
    impute(design = structure(designs$stratified, class = c("tbl_lazy_svy", "survey.design2"))), "design", "collect"
  )
})

test_that("several lonely units under \"adjust\" stay in the core, and a number of stages counts", {
  withr::local_options(survey.lonely.psu = "adjust")
  data <- transform(designs$stratified$variables, h = replace(as.integer(region), 1:3, 4:6))
  design <- survey::svydesign(
    ~1, strata = ~h, fpc = ~size, data = transform(data, size = replace(size, 1:3, c(2, 2, 9)))
  )
  se <- function(design) {
    basis <- linearization_basis(
      read_design(design), unit_rows(identity_rows(1), rep(1, nrow(design)), weights(design) * design$variables$income)
    )
    expect_null(basis$survey)
    sqrt(c(shared_covariance(basis, 1L)))
  }
  expect_equal(se(design), c(survey::SE(survey::svytotal(~income, design))))
  for (stages in 1:2) {
    withr::local_options(survey.ultimate.cluster = stages, survey.use_rcpp = FALSE)
    expect_equal(se(designs$two_stage), c(survey::SE(survey::svytotal(~income, designs$two_stage))))
  }
})
