test_that("a cell gets the first reason that applies, and that reason's status", {
  reasons <- first_reasons(list(
    high_cv = c(TRUE, TRUE, TRUE, NA), edit_rule = c(TRUE, FALSE, FALSE, FALSE), uneven_response = FALSE,
    significant_bias = c(TRUE, TRUE, FALSE, FALSE)
  ))
  expect_identical(reasons, c("edit_rule", "significant_bias", "high_cv", NA))
  expect_identical(as.character(status_of(reasons)), c("structural_zero", "model_bias", "imprecise", "ok"))
})

test_that("an empty domain is told from a forbidden cell", {
  is_allowed <- \(data) !(data$age == "young" & data$education %in% "top")
  population <- transform(persons[is_allowed(people), ], age = factor(age, c("unborn", levels(age))))
  design <- subset(designs$stratified, is_allowed(designs$stratified$variables))
  rules <- edit_rules(if (age == "young") education != "top")
  fits <- list(
    impute(education ~ sex, population, design, edits = rules),
    quietly(calibrated_impute(population[c("age", "education")], edits = rules, iterations = 1, seed = 1))
  )
  for (fit in fits) {
    table <- tabulated(fit, ~ age + education, variance = "none")
    expected <- ifelse(table$age == "unborn", "empty_domain", ifelse(is_allowed(table), "no_variance", "edit_rule"))
    expect_identical(table$reason, expected)
  }
})

test_that("statuses do not depend on a fit's diagnostics", {
  fit <- quietly(calibrated_weight(education ~ sex, persons, designs$stratified, ~person))
  fit$diagnostics <- data.frame(kind = "uneven_response", where = "model", message = "")
  expect_true(all(tabulated(fit, ~education, variance = "linearization")$status == "ok"))
})

test_that("a biased cell prints its reason", {
  table <- quietly(census_table(impute(education ~ 1, persons[names(persons) != "education"]), ~ age + education))
  expect_setequal(table$reason[table$status == "model_bias"], c("significant_bias", "failed_fit"))
  expect_output(print(table), "significant_bias")
})

test_that("the help page explains exactly the statuses, reasons and kinds of diagnostic that exist", {
  source <- test_path("../../man/vcensus-status.Rd")
  page <- if (file.exists(source)) tools::parse_Rd(source) else tools::Rd_db("vcensus")[["vcensus-status.Rd"]]
  sections <- strsplit(paste(as.character(page), collapse = ""), "\\section", fixed = TRUE)[[1]][-1]
  found <- \(text, pattern) unlist(regmatches(text, gregexpr(pattern, text, perl = TRUE)))
  explained <- \(text) found(text, "\\\\item\\s*\\\\code\\{\\K\\w+(?=\\}: )")
  expect_identical(found(sections[1], "\\\\cr\\s*\\\\code\\{\\K\\w+"), cell_statuses)
  expect_identical(explained(sections[2]), c(names(cell_reasons), "not_recorded"))

  code <- vapply(Filter(is.function, as.list(asNamespace("vcensus"))), deparse1, "", collapse = "")
  kinds <- found(code, "\\bnote(_for)?\\(\\s*\"\\K\\w+")
  as_reasons <- found(sub("announce.*", "", sections[3]), "\\\\code\\{\\K\\w+")
  expect_true(all(as_reasons %in% names(cell_reasons)))
  expect_setequal(c(as_reasons, explained(sections[3])), kinds)
})

test_that("an exact count needs no sample and no variance, and an estimate without a variance is not ok", {
  population <- transform(persons, known = in_register & person %% 50 == 0)
  for (formula in list(education ~ sex, list(education ~ sex, job ~ sex))) {
    fit <- impute_workers(formula, population)
    table <- tabulated(fit, ~ known + education, margins = TRUE)
    is_exact <- table$known == "TRUE" | table$education == "Total"
    expect_setequal(table$status[is_exact], "ok")
    bare <- tabulated(fit, ~ known + education, margins = TRUE, variance = "none")
    expect_identical(bare$reason, ifelse(is_exact, NA, "no_variance"))
  }
})

test_that("a class of a dual system without matches is flagged in every cell that holds it", {
  areas <- expand.grid(sex = c("f", "m", "x"), area = 1:40, census = 50, size = 400)
  areas$survey <- c(48, 48, 0)[areas$sex]
  areas$matched <- c(44, 0, 0)[areas$sex] + (areas$sex == "f") * areas$area %% 3
  design <- survey::svydesign(~area, fpc = ~size, data = areas)
  totals <- c(f = 20000, m = 20000, x = 20000)
  fit <- expect_noted(dual_system(design, ~census, ~survey, ~matched, ~sex, totals), "no_matches")
  expect_identical(tabulated(fit, ~sex, margins = TRUE, seed = 1)$reason, c(NA, rep("no_matches", 3)))
})

test_that("a register column under a similar name is reported", {
  population <- rlang::set_names(persons, sub("education", "EDUCATION", names(persons)))
  expect_noted(mass_impute(education ~ sex, population, designs$stratified, ~person), "similar_column")
  expect_noted(calibrated_weight(education ~ sex, population, designs$stratified, ~person), "similar_column")
})

test_that("a table can be written to a database", {
  skip_if_not_installed("RSQLite")
  connection <- withr::local_db_connection(DBI::dbConnect(RSQLite::SQLite()))
  table <- census_table(impute(), ~education)
  DBI::dbWriteTable(connection, "cells", table)
  expect_equal(DBI::dbReadTable(connection, "cells")$se, table$se)
})
