skip_on_cran()

first <- \(column, value) changing(column, \(x) replace(x, 1, value))
everywhere <- \(column, value) changing(column, \(x) replace(x, TRUE, value))
adding_level <- \(column) changing(column, \(x) replace(factor(x, c(levels(x), "d")), 1001:1020, "d"))
many_levels <- \(data) transform(data[rep_len(seq_len(nrow(data)), 1e5), ], age = factor(rep(1:50000, 2)))

for (estimator in c("mass_impute", "reweight")) {
  test_that(paste(estimator, "names what is wrong with its sources"), {
    expect_snapshot(error = TRUE, {
      world_table(estimator, \(data) data[-(1:12), ], identity)
      world_table(estimator, identity, changing("person", \(x) sprintf("%010.0f", x)))
      world_table(estimator, first("person", 2e5), identity)
      world_table(estimator, identity, first("person", 2e5))
      world_table(estimator, first("person", NA), identity)
      world_table(estimator, identity, first("person", NA))
      world_table(estimator, changing("person", \(x) x + 1e17))
      world_table(estimator, everywhere("education", "top"), identity)
      world_table(estimator, adding_level("age"), identity)
      world_table(estimator, identity, changing("education", toupper))
      world_table(estimator, \(data) transform(many_levels(data), person = 1e5 * seq_along(age)), identity)
    })
  })
}

for (estimator in c("mass_impute", "reweight", "dual_system")) {
  test_that(paste(estimator, "names what is wrong with its design"), {
    weighted <- \(weight) \(sample) `[[<-`(world_design(sample), "prob", 1 / c(weight, rep(3, 399)))
    expect_snapshot(error = TRUE, {
      world_table(estimator, design = weighted(-1))
      world_table(estimator, design = weighted(NA))
      world_table(estimator, design = weighted(Inf))
      world_table(estimator, design = identity)
      world_table(
        estimator,
        design = \(x) structure(world_design(x), class = c("analytic", "survey.design2", "survey.design"))
      )
    })
  })
}

for (estimator in c("mass_impute", "reweight", "calibrated_impute", "milc")) {
  test_that(paste(estimator, "names a missing or infinite covariate, and data without rows"), {
    expect_snapshot(error = TRUE, {
      world_table(estimator, changing("income", \(x) replace(x + 0.5, 1:2, NA)), identity)
      world_table(estimator, first("income", Inf), identity)
      world_table(estimator, \(data) data[0, ], if (estimator == "milc") \(data) data[0, , drop = FALSE] else identity)
    })
  })
}

test_that("the other estimators name what is wrong with totals, labels and sizes", {
  expect_snapshot(error = TRUE, {
    world_table("dual_system", first("census", NA), identity)
    world_table("dual_system", first("census", -1), identity)
    world_table("dual_system", first("age", NA), identity)
    world_table("dual_system", adding_level("age"), identity)
    world_table("dual_system", identity, changing("sex", \(x) paste0(x, " ")))
    world_table("calibrated_impute", identity, first("total", Inf))
    world_table("calibrated_impute", identity, first("total", -1))
    world_table("calibrated_impute", identity, changing("education", toupper))
    calibrated_impute(many_levels(world_sources$calibrated_impute$listed))
    world_table("milc", identity, changing("education", toupper))
    milc(truth ~ education + second, transform(many_levels(world), second = education), covariates = ~age)
    milc(
      job ~ job_register + job_survey, transform(reports, age = replace(as.character(age), is.na(job_survey), "x")),
      covariates = ~age
    )
    impute(
      population = transform(persons, education = as.character(education)),
      design = with_columns(designs$stratified, changing("education", as.character))
    )
    census_table(impute(), ~ person + income + education)
    census_table(impute(), ~education, total = ~ I(income * 1e-200))
  })
})

test_that("every estimator with rules refuses the same bad rules", {
  with_rules <- list(
    function(edits) {
      mass_impute(
        education ~ sex, world_sources$mass_impute$listed, world_design(world[1:400, ]), ~person, edits = edits
      )
    },
    \(edits) calibrated_impute(world_sources$calibrated_impute$listed, edits = edits),
    \(edits) milc(education ~ exact(education), world_sources$mass_impute$listed, edits = edits)
  )
  for (fit in with_rules) {
    expect_cause(fit("height > 2"), "column", "height")
    expect_cause(fit("education != 'tip'"), "level", "tip")
    expect_cause(fit("mean(income) > 2"), "edits", "one record")
    expect_cause(fit(c("education == 'top'", "education != 'top'")), "edits", "contradict")
    expect_cause(fit("if (sex == 'male') education != 'top'"), "edits", "See rows")
  }
})

test_that("separation, collinearity and odd weights work, and are reported", {
  kinds <- function(estimator, listed = identity, sampled = listed) {
    sources <- world_sources[[estimator]]
    fit <- quietly(world_fits[[estimator]](listed(sources$listed), sampled(sources$sampled), identity))
    errors <- tabulated(fit, ~ age + education, replicates = 5)$se
    expect_true(all(is.finite(errors)))
    diagnostics(fit)$kind
  }
  collinear <- \(data) if (is.null(data$income)) data else transform(data, income = 0.5 + (sex == "male"))
  expect_true("aliased" %in% kinds("mass_impute", collinear))
  expect_true("redundant_margin" %in% kinds("reweight", collinear))
  expect_true("aliased" %in% kinds("calibrated_impute", collinear))
  expect_true("aliased" %in% kinds("milc", collinear))

  separated <- \(data) transform(data, education = replace(education, education %in% "top" & age %in% "a", "basic"))
  expect_true("penalty" %in% kinds("mass_impute", separated))
  expect_noted(calibrated_impute(separated(world_sources$calibrated_impute$listed), seed = 1), "penalty")
  expect_noted(milc(level ~ exact(education), separated(world), covariates = ~age), "penalty")
  for (estimator in c("mass_impute", "reweight", "dual_system")) {
    expect_true("weight_total" %in% kinds(estimator, identity, changing("weight", \(x) x / 3)))
  }
})
