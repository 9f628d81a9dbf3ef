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

# Whether `name` means one of the parts that `new_table()` made, rather than a column. A user's variable
# may be called `method` too: then the user gets the column, and the package itself the part.
is_table_part <- function(x, name, caller) {
  if (!rlang::is_string(name)) {
    return(TRUE)
  }
  name %in% names(x) && (identical(topenv(caller), topenv()) || !name %in% names(unclass(x)$layout$levels))
}

table_element <- function(x, name, caller) {
  if (is_table_part(x, name, caller)) unclass(x)[[name]] else as.data.frame(x)[[name]]
}

# A table's cells must agree with its covariances, so assigning to a column gives a plain data frame.
replace_table_element <- function(x, name, value, caller) {
  if (is_table_part(x, name, caller)) {
    return(structure(`[[<-`(unclass(x), name, value), class = class(x)))
  }
  `[[<-`(as.data.frame(x), name, value = value)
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
`$<-.vcensus_table` <- function(x, name, value) { # nolint: object_name_linter.
  replace_table_element(x, name, value, parent.frame())
}

#' @export
`[[<-.vcensus_table` <- function(x, i, value) {
  replace_table_element(x, i, value, parent.frame())
}

#' @export
`[<-.vcensus_table` <- function(x, ..., value) {
  `[<-`(as.data.frame(x), ..., value = value)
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
