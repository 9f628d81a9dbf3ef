# A table as a data frame of its cells, and the everyday operations that go through that.

#' @rdname vcensus_table
#' @export
as.data.frame.vcensus_table <- function(x, row.names = NULL, optional = FALSE, ...) { # nolint: object_name_linter.
  with_variables(check_format(x)$cells, x$layout)
}

with_variables <- function(columns, layout) {
  variables <- level_grid(layout$levels)
  names(variables) <- make.unique(c(names(columns), names(variables)))[-seq_along(columns)]
  new_frame(c(variables, columns), layout$cells)
}

# A column, or else one of the parts that `new_table()` made. The package itself always gets the part,
# because a user's variable may be called `method` too.
table_element <- function(x, name, caller) {
  parts <- unclass(x)
  is_column <- rlang::is_string(name, c(names(parts$cells), names(parts$layout$levels)))
  is_own <- is_column && name %in% names(parts) && identical(topenv(caller), topenv())
  if (is_column && !is_own) as.data.frame(x)[[name]] else parts[[name]]
}

#' @export
`$.vcensus_table` <- function(x, name) {
  table_element(x, name, parent.frame())
}

#' @export
`[[.vcensus_table` <- function(x, i, ...) {
  table_element(x, i, parent.frame())
}

#' @export
`[.vcensus_table` <- function(x, ...) {
  as.data.frame(x)[...]
}

#' @export
dim.vcensus_table <- function(x) {
  c(x$layout$cells, length(x$layout$levels) + length(x$cells))
}

# The condition must be evaluated where the user wrote it.
#' @export
subset.vcensus_table <- function(x, ...) {
  eval(rlang::call2(subset, as.data.frame(x), !!!rlang::enexprs(...)), parent.frame())
}

#' @export
with.vcensus_table <- function(data, expr, ...) {
  eval(substitute(expr), as.data.frame(data), parent.frame())
}

#' @importFrom utils head
#' @export
head.vcensus_table <- function(x, ...) {
  head(as.data.frame(x), ...)
}

#' @importFrom utils tail
#' @export
tail.vcensus_table <- function(x, ...) {
  tail(as.data.frame(x), ...)
}

#' @export
split.vcensus_table <- function(x, ...) {
  split(as.data.frame(x), ...)
}

#' @export
as.matrix.vcensus_table <- function(x, ...) {
  as.matrix(as.data.frame(x), ...)
}

#' @export
cbind.vcensus_table <- function(...) {
  data.frame(..., check.names = FALSE)
}

#' @export
rbind.vcensus_table <- function(...) {
  do.call(rbind.data.frame, lapply(list(...), \(x) if (inherits(x, "vcensus_table")) as.data.frame(x) else x))
}
