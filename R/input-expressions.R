# Expressions such as `x > median(x)` depend on all units. They come out wrong on rows that stand for
# unequal numbers of units, as those of a frequency table do.

# A variable's value for every row. Where rows are counted, it must hold for each of their units.
evaluate_for_units <- function(variable, data, source) {
  value <- evaluate_variable(variable, data, source)
  if (!rlang::quo_is_symbol(variable) && rows_are_counted(source)) {
    check_unitwise(variable, data, source, "The rows of {.arg {source}} stand for many units each.")
  }
  value
}

check_drawn_expression <- function(variable, data, source) {
  check_unitwise(variable, data, source, "An imputed or weighted variable is not known for every unit.")
}

check_unitwise <- function(variable, data, source, reason) {
  if (is.null(variable)) {
    return(invisible())
  }
  columns <- used_columns(variable, data, source)
  for (part in inner_calls(rlang::quo_get_expr(variable))) {
    used <- intersect(all.vars(part), columns)
    mask <- Map(plain_column, unclass(data)[used], used)
    if (length(used) > 0L && depends_on_repeats(rlang::quo_set_expr(variable, part), mask)) {
      fail("formula", c(
        "{.code {variable_name(variable)}} depends on other units than the one it describes.",
        x = reason,
        i = "Write {.code {deparse1(part)}} with numbers instead."
      ))
    }
  }
}

# A call and all the calls in it, the innermost first.
inner_calls <- function(expression) {
  if (is.call(expression)) c(unlist(lapply(as.list(expression)[-1], inner_calls)), expression)
}

# Whether repeating a row changes a value. Two rows that differ are tried, since one may be the median.
depends_on_repeats <- function(variable, columns) {
  rows <- seq_len(NROW(columns[[1]]))
  with_more <- function(extra) {
    more <- take_rows(columns, c(rows, extra))
    value <- tryCatch(suppressWarnings(rlang::eval_tidy(variable, more)), error = \(error) NULL)
    if (is.atomic(value)) as.vector(if (NROW(value) == nrow(more)) take_values(value, rows) else value)
  }
  plain <- with_more(NULL)
  first <- unclass(columns[[1]])[rows]
  tried <- c(1L, match(FALSE, first %in% first[1], nomatch = 1L))
  !all(vapply(tried, \(row) identical(with_more(rep(row, length(rows) + 1L)), plain), logical(1)))
}
