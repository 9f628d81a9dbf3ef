# Rows in messages. A frequency table is rearranged on the way in, but an error names the user's rows.

# Evaluates `code`, in which the records come from the rows `origin` of the user's data. NULL stands
# for a database, whose rows have no numbers.
with_origin <- function(origin, code) {
  withCallingHandlers(code, vcensus_rows = \(event) invokeRestart("vcensus_origin", origin[event$rows]))
}

# The same for the records of some `sources` or of a fit, if they are not the user's own rows.
with_origin_of <- function(x, code) {
  if (is.null(x$frequencies)) code else with_origin(x$frequencies$origin, code)
}

# The user's numbers for some records of a `source`.
given_rows <- function(rows, source) {
  if (!source %in% c("population", "data")) {
    return(rows)
  }
  withRestarts(vcensus_origin = unique, {
    rlang::signal("", "vcensus_rows", rows = rows)
    rows
  })
}

# Whether the records of a `source` are those of a frequency table.
rows_are_counted <- function(source) {
  asks_origin <- function() {
    rlang::signal("", "vcensus_rows", rows = integer())
    FALSE
  }
  source == "totals" || source %in% c("population", "data") && withRestarts(asks_origin(), vcensus_origin = \(x) TRUE)
}

count_rows <- function(rows, noun = "row") {
  if (is.null(rows)) paste0("some ", noun, "s") else counted(length(rows), noun)
}

# "row 3", "rows 3, 8"
name_rows <- function(rows) {
  paste(if (length(rows) == 1L) "row" else "rows", few(rows))
}

# Rows in words, such as "sex = male, age = 25".
describe_row <- function(data, rows) {
  if (length(data) == 0L) {
    return(rep("the whole population", length(rows)))
  }
  describe <- function(x, name) {
    x <- take_values(x, rows)
    paste(name, "=", if (is_labelled(x)) labelled_category(x) else as_label(x), recycle0 = TRUE)
  }
  do.call(paste, c(unname(Map(describe, data, names(data))), sep = ", "))
}

fail_missing <- function(name, rows, source, remedy = "Fill them in first.") {
  rows <- given_rows(rows, source)
  fail("missing", c(
    "{.var {name}} is missing or infinite in {count_rows(rows)} of {.arg {source}}.",
    x = if (!is.null(rows)) "See {name_rows(rows)}.",
    i = "{remedy}"
  ))
}
