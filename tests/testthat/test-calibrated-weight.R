weigh <- function(formula = education ~ sex + age + income, population = persons, design = designs$stratified, ...) {
  quietly(calibrated_weight(formula, population, design, ~person, ...))
}
margins <- colSums(model.matrix(~ sex + age + income, subset(people, !in_register)))
registered <- c(table(persons$education))

calibrated <- function(design, ...) {
  survey::calibrate(subset(design, !in_register), ~ sex + age + income, margins, epsilon = 1e-12, ...)
}

test_that("weights, estimates and linearised errors match survey::calibrate", {
  methods <- list(
    list("linear", NULL), list("raking", NULL), list("logit", c(0.7, 1.3)), list("linear", c(0.918, 1.1)),
    list("raking", c(0.918, 1.1))
  )
  for (method in methods) {
    for (design in designs[c("stratified", if (is.null(method[[2]])) c("clustered", "two_stage"))]) {
      fit <- weigh(design = design, method = method[[1]], bounds = method[[2]])
      reference <- calibrated(design, calfun = method[[1]], bounds = method[[2]] %||% c(-Inf, Inf))
      expect_equal(weights(fit)[!design$variables$in_register], as.vector(weights(reference)), tolerance = 1e-8)
      table <- tabulated(fit, ~education, variance = "linearization")
      total <- survey::svytotal(~education, reference)
      expect_equal(table$estimate, unname(coef(total) + registered), tolerance = 1e-8)
      expect_equal(table$se, unname(survey::SE(total)), tolerance = 1e-8)
    }
  }
})

test_that("the jackknife matches survey's JKn", {
  data <- transform(designs$clustered$variables, areas = c(130, 100, 70)[region])
  lonely <- transform(data, region = ifelse(area == area[1], 9, region))
  for (rule in c("fail", "remove", "average", "adjust")) {
    withr::local_options(survey.lonely.psu = rule)
    design <- if (rule == "fail") {
      survey::svydesign(~area, strata = ~region, fpc = ~areas, data = data)
    } else {
      survey::svydesign(~area, strata = ~region, weights = rep(4.3, nrow(data)), data = lonely)
    }
    reference <- survey::svytotal(~education, calibrated(survey::as.svrepdesign(design, type = "JKn")))
    table <- quietly(census_table(weigh(design = design), ~education, variance = "jackknife"))
    expect_equal(vcov(table), vcov(reference), tolerance = 1e-8, ignore_attr = TRUE)
  }
})

test_that("the three variances agree, for counts, means and shares", {
  for (design in designs[c("stratified", "clustered", "calibrated")]) {
    fit <- weigh(design = design)
    for (measure in list(list(), list(total = ~income, denominator = ~1), list(within = ~sex))) {
      se <- \(...) do.call(tabulated, c(list(fit, ~education, ...), measure))$se
      expect_ratio(se(replicates = 400, populations = 3, seed = 1), se(variance = "linearization"), 0.1)
      expect_ratio(se(variance = "jackknife"), se(variance = "linearization"), 0.1)
    }
  }
})

test_that("calibrated margins are exact in every replicate", {
  table <- census_table(weigh(), ~age, seed = 1)
  expect_equal(unname(coef(table)), as.vector(table(people$age)))
  expect_equal(unname(survey::SE(table)), c(0, 0, 0))
  expect_equal(confint(table, type = "bca")[, 1], coef(table))
})

test_that("several targets, numeric ones too, are tabulated together", {
  fit <- weigh(education + income ~ sex, transform(persons, income = replace(income, !in_register, NA)))
  data <- designs$stratified$variables
  expected <- xtabs(income ~ education, persons) + xtabs(weights(fit) * income ~ education, data)
  expect_equal(tabulated(fit, ~education, total = ~income, variance = "none")$estimate, as.vector(expected))
})

test_that("a cell that rests on the register alone is marked", {
  design <- with_columns(designs$stratified, \(x) within(x, education[age == "old" & education == "top"] <- "high"))
  table <- census_table(weigh(design = design), ~ age + education, max_cv = 0.05, seed = 1)
  cells <- as.data.frame(table)
  expect_equal(cells[12, c("cv", "n_sample")], data.frame(cv = NA_real_, n_sample = 0), ignore_attr = TRUE)
  expect_equal(as.character(cells$status), c(ifelse(cells$cv[-12] >= 0.05, "imprecise", "ok"), "no_sample"))
  expect_output(print(table), "- +- +0 no_sample")
})

test_that("margins that are missed or redundant are named", {
  expect_cause(weigh(bounds = c(0.999, 1.001)), "calibration", "instead of")
  partial <- subset(designs$stratified, age != "old" | sex != "male")
  expect_cause(weigh(education ~ sex * age, design = partial), "calibration", "sexmale:ageold")
  expect_cause(weigh(method = "logit"), "argument", "bounds")
  expect_noted(
    calibrated_weight(education ~ age + I(age == "old"), persons, designs$stratified, ~person), "redundant_margin"
  )
})

test_that("replicates that cannot be calibrated are counted", {
  rare <- designs$stratified$variables$person[!designs$stratified$variables$in_register][1:2]
  fit <- weigh(education ~ I(person %in% rare))
  expect_noted(census_table(fit, ~education, seed = 1), "failed_replicates")
})

test_that("replicate weights work in survey and give the table's errors", {
  fit <- weigh()
  design <- as_svrepdesign(fit, replicates = 50, seed = 1)
  table <- census_table(fit, ~education, replicates = 50, seed = 1)
  total <- survey::svytotal(~education, design)
  expect_equal(list(coef(total), vcov(total)), list(coef(table), vcov(table)), ignore_attr = TRUE)
  means <- survey::svyby(~income, ~education, design, survey::svymean)
  expected <- tabulated(fit, ~education, total = ~income, denominator = ~1, replicates = 50, seed = 1)
  expect_equal(unname(survey::SE(means)), expected$se)
  expect_true(all(survey::SE(survey::svyglm(income ~ education, design)) > 0))
  expect_equal(nrow(design$repweights$weights), sum(weights(fit) > 0) + 1)
})

test_that("a weighting prints and summarises", {
  expect_snapshot(summary(weigh()))
  expect_output(print(weigh()), "5 margins")
  expect_cause(completed(weigh()), "argument")
})

test_that("a category that only the register has is reported", {
  blank <- transform(town$population, education = rep(c("", "low", NA), c(100, 100, 3525)))
  fit <- expect_noted(calibrated_weight(education ~ sex, blank, town$design, ~person), "unsampled_category")
  expect_identical(diagnostics(fit)$where, "education = \"\"")
})
