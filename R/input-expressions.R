# Expressions in formulas. Those such as `x > median(x)` depend on all units. They come out wrong on rows that stand for
# unequal numbers of units, as those of a frequency table do.

# Evaluates a quosure on some `columns`. A labelled column is what it is in haven, so `sex == 1` compares the code. Many
# functions refuse haven's class, and then get the bare codes.
evaluate_expression <- function(variable, columns) {
  expression <- rlang::quo_get_expr(variable)
  columns <- Map(expression_column, columns, names(columns), list(text_constants(variable, names(columns))))
  evaluate <- \(columns) eval(expression, columns, rlang::quo_get_env(variable))
  labelled <- vapply(columns, is_labelled, logical(1))
  on_codes <- \(error) evaluate(replace(columns, labelled, lapply(columns[labelled], labelled_values)))
  if (any(labelled) && requireNamespace("haven", quietly = TRUE)) {
    tryCatch(evaluate(columns), error = on_codes)
  } else {
    on_codes()
  }
}

# The value of a quosure, or NULL where it fails.
try_expression <- function(variable, columns) {
  tryCatch(suppressWarnings(evaluate_expression(variable, columns)), error = \(error) NULL)
}

# Declared missing values become NA. haven cannot compare a column with one of its labels, so where the expression has
# such a label among its `texts`, the column is a factor.
expression_column <- function(x, name, texts) {
  if (!is_labelled(x)) {
    return(plain_column(x, name))
  }
  labels <- value_labels(x)
  if (any(setdiff(texts, as.character(labels)) %in% names(labels))) {
    return(labelled_category(x))
  }
  `attributes<-`(labelled_values(x), attributes(x))
}

# The strings in a quosure, and in the vectors other than `columns` that it names.
text_constants <- function(variable, columns) {
  collect <- function(x) {
    if (rlang::is_symbol(x) && !as.character(x) %in% c(columns, "")) {
      x <- get0(as.character(x), rlang::quo_get_env(variable))
    } else if (is.call(x)) {
      # Strings that only name the results are not compared with anything.
      parts <- as.list(x)[-1]
      parts <- if (rlang::is_call(x, c("ifelse", "if_else"))) c(parts[1], Filter(is.call, parts[-1])) else parts
      return(unlist(lapply(parts[rlang::names2(parts) != "labels"], collect)))
    }
    if (!rlang::is_missing(x) && is.character(x)) x
  }
  collect(rlang::quo_get_expr(variable))
}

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
    if (length(used) > 0L && depends_on_repeats(rlang::quo_set_expr(variable, part), unclass(data)[used])) {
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
    value <- try_expression(variable, more)
    if (is.atomic(value)) as.vector(if (NROW(value) == nrow(more)) take_values(value, rows) else value)
  }
  plain <- with_more(NULL)
  first <- unclass(columns[[1]])[rows]
  tried <- c(1L, match(FALSE, first %in% first[1], nomatch = 1L))
  !all(vapply(tried, \(row) identical(with_more(rep(row, length(rows) + 1L)), plain), logical(1)))
}
