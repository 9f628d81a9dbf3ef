# Every cell of the table in `help("vcensus-arguments")` is tried on every kind of population.

skip_on_cran()
skip_if_not_installed("RSQLite")
skip_if_not_installed("dbplyr")

# The table as the installed help has it, by argument and estimator.
documented <- local({
  page <- tools::Rd_db("vcensus")[["vcensus-arguments.Rd"]]
  is_tagged <- \(tag) \(x) identical(attr(x, "Rd_tag"), tag)
  table <- Find(is_tagged("\\tabular"), unlist(page, recursive = FALSE))[[2]]
  as_text <- \(x) switch(attr(x, "Rd_tag"), "\\tab" = "|", "\\cr" = " ;", paste(unlist(x), collapse = ""))
  text <- vapply(table, as_text, "")
  rows <- strsplit(trimws(paste(text, collapse = "")), ";")[[1]]
  cells <- do.call(rbind, lapply(strsplit(rows, "|", fixed = TRUE), trimws))
  dimnames(cells) <- list(cells[, 1], sub("()", "", cells[1, ], fixed = TRUE))
  cells <- cells[-1, -1]
  cells[rowSums(cells != "") > 0, ]
})

truth <- withr::with_seed(1, {
  truth <- household_world(400)[c("person", "home", "town", "sex", "band", "poverty")]
  blurred <- \(x) replace(x, sample(length(x), 60), sample(x, 60))
  truth <- transform(
    truth, weight = as.numeric(town), key = runif(nrow(truth)), source = runif(nrow(truth)) < 0.3,
    first = blurred(poverty), second = blurred(poverty), listed = 1, recounted = 1 + (home %% 10 == 0), matched = 1
  )
  truth[truth$town == "6", c("poverty", "first", "second")] <- "other"
  truth
})
design <- sample_homes(truth)
units <- transform(truth, poverty = replace(poverty, !source, NA), listed = NULL)
units$source <- ifelse(units$source, "register", "none")
counted <- c("town", "sex", "band", "weight", "source", "poverty", "first", "second")
design$variables$source <- units$source[match(design$variables$person, units$person)]
coverage <- quietly(dual_system(design, ~listed, ~recounted, ~matched, ~sex, table(units[c("sex", "town")])))

# The population in each kind, with the arguments that this kind needs.
populations <- local({
  counts <- units[!duplicated(units[counted]), counted]
  counts$listed <- tabulate(match(do.call(paste, units[counted]), do.call(paste, counts)))
  holed <- transform(units, band = replace(band, person %% 20 == 0, NA))
  earlier <- quietly(mass_impute(band ~ sex, holed, design, ~person, seed = 1))
  list(U = units, F = counts, D = as_database_table(units, local_sqlite(teardown_env())), C = earlier)
})

# Each estimator's least call. A kind of population that it cannot take is passed as another estimator would take it.
least_arguments <- function(estimator, kind) {
  population <- populations[[kind]]
  count <- if (kind == "F") list(count = ~listed)
  linked <- c(
    list(poverty ~ sex, population, design), count %||% list(id = ~person),
    if (kind == "F") list(register = ~ source == "register"),
    if (kind %in% c("F", "D")) list(keep = ~ town + band + weight + source)
  )
  switch(estimator,
    mass_impute = ,
    calibrated_weight = linked,
    dual_system = list(design, ~listed, ~recounted, ~matched, by = ~sex, totals = population),
    adjust_coverage = c(list(coverage, population, id = ~person), count),
    calibrated_impute = c(list(population, formulas = poverty ~ sex, iterations = 2), count),
    milc = c(list(poverty ~ first + second, population, covariates = ~ sex + town, m = 2), count)
  )
}

fit_with <- function(estimator, kind, ...) {
  arguments <- least_arguments(estimator, kind)
  arguments[...names()] <- list(...)
  do.call(estimator, arguments)
}

# Tries one row of the table.
try_row <- function(row, estimator, kind) {
  fit <- \(...) fit_with(estimator, kind, ...)
  cells <- if (estimator == "dual_system" || estimator == "adjust_coverage") ~ sex + town else ~ sex + poverty
  table <- \(..., x = fit(), formula = cells) census_table(x, formula, ..., replicates = 4)
  towns <- list(town = data.frame(code = 1:6, parent = c("east", "west")))
  switch(row,
    "The population alone" = table(),
    tables = table(x = fit(tables = update(cells, ~ . + town))),
    hierarchies = table(x = fit(tables = ~ town + poverty, hierarchies = towns), formula = ~ town + poverty),
    edits = table(x = fit(edits = edit_rules(if (town == "6") poverty != "poor"))),
    register = table(x = fit(register = ~ source == "register")),
    by = table(x = fit(by = ~town)),
    balance = table(x = fit(balance = TRUE)),
    household = table(x = fit(household = ~home)),
    applies = table(x = fit(applies = list(poverty = ~ weight > 0))),
    unmatched = table(x = fit(unmatched = "drop")),
    previous = table(x = fit(previous = fit_with("mass_impute", "U"))),
    errors = table(x = fit(errors = ~sex)),
    margins = table(margins = TRUE, hierarchies = towns, formula = update(cells, ~ . + town)),
    total = table(total = ~weight),
    denominator = table(denominator = ~weight),
    within = table(within = ~sex),
    subset = table(subset = ~ weight > 2),
    quantile = table(quantile = ~weight),
    correct_bias = table(correct_bias = TRUE),
    protect = table(protect = cell_key(~key)),
    "per_household()" = table(x = fit(household = ~home), formula = per_household(~ size + town)),
    "completed()" = completed(fit()),
    "write_completed()" = dplyr::collect(write_completed(fit(), populations$D, "filled", overwrite = TRUE)),
    stop("The test lacks the row ", row)
  )
}

outcome <- function(...) {
  tryCatch(
    if (nrow(quietly(try_row(...))) > 0L) "works" else "empty",
    vcensus_error_internal = conditionMessage, vcensus_error = \(error) "refused", error = conditionMessage
  )
}

for (estimator in colnames(documented)) {
  test_that(paste(estimator, "works or refuses as the help says"), {
    cases <- expand.grid(row = rownames(documented), kind = names(populations), stringsAsFactors = FALSE)
    expected <- ifelse(mapply(grepl, cases$kind, documented[cases$row, estimator]), "works", "refused")
    found <- mapply(outcome, cases$row, estimator, cases$kind)
    expect_identical(paste(cases$row, cases$kind, found)[found != expected], character())
  })
}

test_that("the table has all six estimators and its rows", {
  expect_identical(dim(documented), c(23L, 6L))
})
