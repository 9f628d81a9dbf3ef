# What a table asks for, and how its cells follow from totals.
#
# An estimator computes totals. Statistics are linear combinations of them: first the numerator of
# every cell, then any denominators. A cell is a statistic, or the ratio of two.

# A request has the table's `name`, its `variables`, the one or two `values` that are summed, the names of the variables
# `within` which shares are taken, and the `measure` in words.
table_request <- function(formula, total, denominator, within) {
  if (!is.null(denominator) && !is.null(within)) {
    fail("argument", "Give {.arg denominator} or {.arg within}, not both.")
  }
  variables <- formula_variables(formula, "formula")
  groups <- if (!is.null(within)) formula_variables(within, "within")
  values <- list(value_expression(total, "total"))
  if (!is.null(denominator)) {
    values <- c(values, list(value_expression(denominator, "denominator")))
  }
  list(
    name = deparse1(formula),
    variables = c(variables, groups[setdiff(names(groups), names(variables))]),
    values = values,
    within = if (!is.null(within)) as.character(names(groups)),
    measure = describe_measure(values, within)
  )
}

# The names of all columns that a request uses.
request_columns <- function(request) {
  unique(unlist(lapply(c(request$variables, request$values), all.vars)))
}

counts_units <- function(request) {
  all(vapply(request$values, is.null, logical(1)))
}

# The value that is summed, or NULL for a count.
value_expression <- function(formula, name) {
  value <- formula_expression(formula, name)
  if (is.null(value) || identical(formula[[2]], 1)) {
    return(NULL)
  }
  if (rlang::is_call(formula[[2]], "+")) {
    fail("formula", c("{.arg {name}} takes one value.", i = "To sum a sum, wrap it in {.fn I}."))
  }
  value
}

describe_measure <- function(values, within) {
  sums <- vapply(values, \(x) if (is.null(x)) "count" else paste("total of", variable_name(x)), "")
  if (is.null(within)) {
    return(paste(sums, collapse = " / "))
  }
  paste0("share of ", sums, if (!is.numeric(within[[2]])) paste(" within", deparse1(within[[2]])))
}

# A layout has the request's `name` and `measure`, the `levels` of each variable and the number of `cells`. For a ratio,
# `denominator` gives the statistic that divides each cell, and `shares` says that it is a sum of the numerators.
table_layout <- function(request, levels) {
  cells <- prod(lengths(levels))
  check_size(cells, "cells", paste("The table", request$name), "Use fewer variables or fewer levels.")
  layout <- list(name = request$name, measure = request$measure, levels = levels, cells = as.integer(cells))
  if (length(request$values) == 2L) {
    layout$denominator <- layout$cells + seq_len(cells)
  } else if (!is.null(request$within)) {
    groups <- grid_cells(level_grid(levels)[request$within], cells)
    layout$denominator <- layout$cells + as.integer(groups$codes)
    layout$shares <- TRUE
  }
  layout
}

# Every combination of the levels, the first variable changing fastest.
level_grid <- function(levels) {
  cells <- prod(lengths(levels))
  repeats <- cumprod(c(1, lengths(levels)))[seq_along(levels)]
  column <- \(labels, each) new_factor(rep_len(rep(seq_along(labels), each = each), cells), labels)
  new_frame(Map(column, levels, repeats), cells)
}

cell_names <- function(layout) {
  if (length(layout$levels) == 0L) "total" else make.unique(cross_labels(layout$levels))
}

# The sparse matrix of statistics by totals, where each total belongs to a `cell` and a `value`, with a `weight`.
layout_statistics <- function(layout, cell, value, weight) {
  rows <- cell + (value - 1L) * layout$cells
  totals <- seq_along(cell)
  if (isTRUE(layout$shares)) {
    rows <- c(rows, layout$denominator[cell])
    totals <- c(totals, totals)
  }
  sparse_rows(rows, totals, weight, max(layout$cells, layout$denominator), length(cell))
}

# The cells from the statistics: a matrix with a column for each set of them.
cell_values <- function(layout, statistics) {
  numerators <- statistics[seq_len(layout$cells), , drop = FALSE]
  if (is.null(layout$denominator)) {
    return(numerators)
  }
  denominators <- statistics[layout$denominator, , drop = FALSE]
  replace(numerators / denominators, denominators == 0, NA)
}

# The derivatives of the cells by their numerators and by their denominators.
cell_slopes <- function(layout, statistics) {
  if (is.null(layout$denominator)) {
    return(list(numerator = rep(1, layout$cells)))
  }
  denominators <- statistics[layout$denominator]
  inverse <- ifelse(denominators == 0, NA, 1 / denominators)
  list(numerator = inverse, denominator = -statistics[seq_len(layout$cells)] * inverse^2)
}

# The `slopes` as a sparse matrix of cells by statistics. An undefined ratio has zeros.
slope_rows <- function(layout, slopes) {
  cells <- seq_len(layout$cells)
  statistics <- c(cells, layout$denominator)
  values <- c(slopes$numerator, slopes$denominator)
  sparse_rows(
    rep_len(cells, length(values)), statistics, replace(values, is.na(values), 0), layout$cells, max(statistics)
  )
}

# The change in the cells from small changes in the statistics, a matrix with a column for each set.
cell_changes <- function(layout, slopes, changes) {
  result <- slopes$numerator * changes[seq_len(layout$cells), , drop = FALSE]
  if (is.null(layout$denominator)) {
    return(result)
  }
  result + slopes$denominator * changes[layout$denominator, , drop = FALSE]
}
