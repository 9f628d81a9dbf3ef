# A table is a data frame of its cells. What it needs beyond them is in its attribute `parts`.

# - `layout` describes the grid of cells: see `table_layout()`.
# - `cells` is a data frame with the estimates and all the columns after them.
# - `uncertainty` gives the covariances and the intervals: see `table-uncertainty.R`.
# - `method` and `variance` name the estimator and its variance.
# - `checks` has the estimator's further values per cell, for `summary()`.
# - `assumed` is a sentence on the estimator's untestable assumptions, or NULL.
# - `protection` has the parameters of the noise, and is there only in a protected table: see `new_cell_key()`.
new_table <- function(layout, cells, uncertainty, method, variance, checks, assumed = NULL, protection = NULL) {
  parts <- list(
    layout = layout, cells = cells, uncertainty = uncertainty, method = method, variance = variance, checks = checks,
    assumed = assumed
  )
  parts$protection <- protection
  structure(
    with_variables(cells, layout),
    parts = parts, format_version = format_version, class = c("vcensus_table", "vcensus_result", "data.frame")
  )
}

# The table's variables, followed by some `columns`. A variable with the name of a column gets a suffix. The column
# `reason` gives way instead, because release 0.1.0 let a variable have that name.
with_variables <- function(columns, layout) {
  variables <- level_grid(layout$levels)
  firm <- setdiff(names(columns), "reason")
  names(variables) <- make.unique(c(firm, names(variables)))[-seq_along(firm)]
  all <- c(variables, columns)
  new_frame(rlang::set_names(all, make.unique(names(all))), layout$cells)
}

# The parts of a table of any format. Code that sets attributes by itself can change the cells and keep the class, and
# covariances that belong to other cells must never be used.
table_parts <- function(x) {
  x <- upgraded(x)
  if (!is_intact(x)) {
    fail("argument", c(
      "The cells of this table were changed, so they do not match its covariances.",
      i = "Use {.fn as.data.frame}, or make the table again."
    ))
  }
  attr(x, "parts", exact = TRUE)
}

is_intact <- function(x) {
  parts <- attr(x, "parts", exact = TRUE)
  !is.null(parts) && identical(as.data.frame(x), with_variables(parts$cells, parts$layout))
}

# DBI finds its methods for a data frame through S4.
methods::setOldClass(c("vcensus_table", "vcensus_result", "data.frame"))
