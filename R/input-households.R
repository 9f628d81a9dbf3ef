# The columns of a population that say who lives with whom.

household_columns <- function(household, template, count) {
  if (is.null(household)) {
    return(NULL)
  }
  if (!is.null(count)) {
    fail("argument", c(
      "{.arg household} cannot be used with {.arg count}.",
      x = "A frequency table does not say which persons live together.",
      i = "Give a row for each person and {.arg id}, in a data frame or a database. For tables of households alone, give
           a frequency table of households and leave out {.arg household}."
    ))
  }
  columns <- formula_columns(household, "household")
  if (length(columns) == 0L) {
    fail("formula", "{.arg household} must name at least one column.")
  }
  check_columns(columns, template, "population")
  columns
}

# The codes of each row's household, in the order of the ids in some `columns`.
code_households <- function(columns, population) {
  ids <- Map(as_id, unclass(population)[columns], columns)
  is_missing <- \(x) if (is.character(x)) is.na(x) | !nzchar(x) else is.na(x)
  missing <- which(Reduce(`|`, lapply(ids, is_missing)))
  if (length(missing) > 0L) {
    fail_missing_households(columns, length(missing), missing)
  }
  is_inexact <- \(x) if (is.double(x) && !inherits(x, "integer64")) abs(x) >= 2^53 else FALSE
  check_id_faults(list(inexact = which(Reduce(`|`, lapply(ids, is_inexact)))), ids, "population", identity)
  key <- \(x) if (is.character(x) || inherits(x, "integer64")) as_category(x, "") else unclass(x)
  patterns <- code_patterns(lapply(ids, key))
  as_codes(patterns$codes, patterns$levels)
}

fail_missing_households <- function(columns, count, rows = NULL, fault = "missing") {
  fail("id", c(
    "The household {.var {paste(columns, collapse = ' + ')}} is {fault} in {counted(count, 'row')} of
     {.arg population}.",
    x = if (!is.null(rows)) "See {name_rows(rows)}.",
    i = "Give everybody who lives in no household an id of their own, or leave those persons out."
  ))
}
