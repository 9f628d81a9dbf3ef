# Rows in messages. A frequency table is rearranged on the way in, but an error names the user's rows.
#
# Functions that read records take their `source`: the name of the argument that they came from, such as "design".

# A source whose records each stand for many units. They come from the rows `origin` of the user's data, which is NULL
# for a database, whose rows have no numbers.
counted_source <- function(name, origin) {
  structure(name, class = "vcensus_counted_source", origin = origin)
}

# The source of the records in `x`, which is a fit or its inputs. An `origin` in a database is not the user's row.
source_of <- function(x, name) {
  if (is.null(x$frequencies)) name else counted_source(name, if (is.null(x$frequencies$link)) x$frequencies$origin)
}

rows_are_counted <- function(source) {
  inherits(source, "vcensus_counted_source")
}

# The user's numbers for some records of a `source`, or NULL if they have none.
given_rows <- function(rows, source) {
  if (rows_are_counted(source)) unique(attr(source, "origin")[rows]) else rows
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
