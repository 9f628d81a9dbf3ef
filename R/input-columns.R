# Data frames, and the values that variables have in them.

check_data <- function(data, name) {
  if (is_database(data)) {
    fail("argument", c("{.arg {name}} cannot be a database table.", i = "Fetch it with {.fn dplyr::collect}."))
  }
  if (inherits(data, c("ArrowObject", "arrow_dplyr_query"))) {
    fail("argument", c(
      "{.arg {name}} cannot be an Arrow dataset or table.",
      i = "A population can be passed as {.code arrow::to_duckdb({name})}. Other data must be fetched with
           {.fn dplyr::collect}."
    ))
  }
  if (!is.data.frame(data)) {
    fail("argument", "{.arg {name}} must be a data frame, not {.obj_type_friendly {data}}.")
  }
  if (nrow(data) == 0L) {
    fail("empty", "{.arg {name}} has no rows.")
  }
}

# A data.table can be sorted or changed in place, which would corrupt a fit that shared its columns.
# A model frame loses its terms, which carry the environment of their formula.
own_copy <- function(data) {
  if (inherits(data, "data.table") && requireNamespace("data.table", quietly = TRUE)) {
    data.table::copy(data)
  } else if (!is.null(attr(data, "terms"))) {
    structure(data, terms = NULL)
  } else {
    data
  }
}

# Some rows of a data frame or list of columns, as a plain data frame with all column attributes.
take_rows <- function(data, rows) {
  new_frame(lapply(data, take_values, rows), length(rows))
}

take_values <- function(x, rows) {
  if (length(dim(x)) > 1L) {
    return(x[rows, , drop = FALSE])
  }
  if (!is_labelled(x)) {
    return(x[rows])
  }
  values <- unclass(x)[rows]
  attributes(values) <- attributes(x)[setdiff(names(attributes(x)), "names")]
  values
}

new_frame <- function(columns, rows = length(columns[[1]])) {
  structure(columns, class = "data.frame", row.names = .set_row_names(rows))
}

check_columns <- function(columns, data, source) {
  absent <- setdiff(columns, names(data))
  if (length(absent) > 0L) {
    fail("column", c(
      "{.arg {source}} has no column {.or {.var {absent}}}.",
      i = if (length(data) > 0L) "It has {few(names(data), 10L)}."
    ))
  }
  repeated <- intersect(columns, names(data)[duplicated(names(data))])
  if (length(repeated) > 0L) {
    fail("column", "{.arg {source}} has more than one column named {.var {repeated}}.")
  }
}

# The columns of `data` that a variable uses. Its other names must be found where it was written.
used_columns <- function(variable, data, source) {
  used <- free_names(rlang::quo_get_expr(variable))
  outside <- !rlang::quo_is_symbol(variable) & any(used %in% names(data)) &
    vapply(used, exists, logical(1), envir = rlang::quo_get_env(variable))
  columns <- used[used %in% names(data) | !outside]
  check_columns(columns, data, source)
  columns
}

# A column as a model sees it.
plain_column <- function(x, name) {
  if (is_labelled(x)) {
    labelled_covariate(x, name)
  } else if (inherits(x, "integer64")) {
    need_package("bit64", "to read 64-bit integers")
    as.double(x)
  } else {
    x
  }
}

# A column as arithmetic sees it, which for a labelled one is its codes.
expression_codes <- function(x, name) {
  if (is_labelled(x)) labelled_values(x) else plain_column(x, name)
}

# A variable's value for every row. A bare name gives the column as it is.
evaluate_variable <- function(variable, data, source) {
  columns <- used_columns(variable, data, source)
  if (rlang::quo_is_symbol(variable)) {
    return(data[[columns]])
  }
  name <- variable_name(variable)
  value <- tryCatch(
    evaluate_expression(variable, unclass(data)[columns]),
    error = \(error) fail("formula", "Cannot compute {.code {name}} in {.arg {source}}.", error)
  )
  oldClass(value) <- setdiff(oldClass(value), "AsIs")
  if (length(columns) == 0L && length(value) == 1L) {
    value <- rep(value, nrow(data))
  }
  if (NROW(value) != nrow(data)) {
    fail("formula", "{.code {name}} must give one value for each row of {.arg {source}}.")
  }
  value
}

category_variable <- function(variable, data, source) {
  name <- variable_name(variable)
  check_categories(as_category(evaluate_for_units(variable, data, source), name), name, source)
}

# As `category_variable()`, for so many `units`, but a continuous variable is an error. `subject` starts its message,
# which offers an `alternative` to grouping.
discrete_variable <- function(variable, data, source, units, subject, alternative) {
  name <- variable_name(variable)
  x <- evaluate_for_units(variable, data, source)
  if (is_continuous(x, units)) {
    fail("type", c(
      "{subject} the continuous variable {.var {name}}.",
      i = "Group it with {.fn cut}, or {alternative}. If its values are codes, make it a factor."
    ))
  }
  check_categories(as_category(x, name), name, source)
}

# Plain numbers count as measurements if they have many values with fractions, or whole values that few units share.
is_continuous <- function(x, units) {
  if (!is.numeric(x) || is.factor(x) || !is.null(dim(x)) || inherits(x, "integer64")) {
    return(FALSE)
  }
  x <- as.vector(unclass(x))
  values <- x[code_patterns(list(x))$first]
  if (all(values == round(values), na.rm = TRUE)) length(values) > max(200, units / 10) else length(values) > 50L
}

check_categories <- function(value, name, source) {
  if (anyNA(unclass(value))) {
    fail_missing(name, which(is.na(value)), source, "To make them a category, use `addNA()`.")
  }
  value
}

numeric_variable <- function(variable, data, source) {
  as_numbers(evaluate_for_units(variable, data, source), variable_name(variable), source)
}

as_numbers <- function(x, name, source) {
  x <- expression_codes(x, name)
  if (!(is.numeric(x) || is.logical(x)) || !is.null(dim(x))) {
    fail("type", "{.var {name}} in {.arg {source}} must be numeric, not {.obj_type_friendly {x}}.")
  }
  x <- as.double(x)
  if (!all_finite(x)) {
    fail_missing(name, which(!is.finite(x)), source)
  }
  check_magnitude(x, name, source)
}

# Variances take squares and fourth powers, which must neither overflow nor vanish.
check_magnitude <- function(x, name, source) {
  largest <- max(0, x, -min(0, x))
  if (largest > 1e30 || largest > 0 && largest < 1e-30) {
    fail("size", c("{.var {name}} in {.arg {source}} is of the order {signif(largest, 1L)}.", i = "Rescale it."))
  }
  x
}

all_finite <- function(x) {
  length(x) == 0L || (is.finite(min(x)) && is.finite(max(x)))
}

count_column <- function(count, data, source) {
  name <- formula_columns(count, "count")
  if (length(name) != 1L) {
    fail("formula", "{.arg count} must name one column.")
  }
  check_columns(name, data, source)
  name
}

count_variable <- function(count, data, source) {
  name <- count_column(count, data, source)
  whole_counts(data[[name]], name, source)
}

whole_counts <- function(x, name, source) {
  counts <- as_numbers(x, name, source)
  bad <- which(counts < 0 | counts != round(counts) | counts > 2^53)
  if (length(bad) > 0L) {
    fail("count", c(
      "{.var {name}} in {.arg {source}} must hold whole numbers of zero or more.",
      x = "It has {few(counts[bad])}, in {name_rows(bad)}."
    ))
  }
  counts
}
