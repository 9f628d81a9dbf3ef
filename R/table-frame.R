# A table in the everyday operations on data frames. Whatever selects, reorders or changes cells gives a plain data
# frame, because the result would not match the table's covariances.

# nolint start: object_name_linter.

#' @rdname vcensus_table
#' @export
as.data.frame.vcensus_table <- function(x, row.names = NULL, optional = FALSE, ...) {
  plain_frame(upgraded(x))
}

plain_frame <- function(x) {
  attributes(x) <- list(names = names(x), class = "data.frame", row.names = .row_names_info(x, 0L))
  x
}

#' @export
`[.vcensus_table` <- function(x, ...) {
  as.data.frame(x)[...]
}

#' @export
`[<-.vcensus_table` <- function(x, ..., value) {
  `[<-`(as.data.frame(x), ..., value = value)
}

#' @export
`[[<-.vcensus_table` <- function(x, ..., value) {
  `[[<-`(as.data.frame(x), ..., value = value)
}

#' @export
`$<-.vcensus_table` <- function(x, name, value) {
  `[[<-`(as.data.frame(x), name, value = value)
}

#' @export
`names<-.vcensus_table` <- function(x, value) {
  `names<-`(as.data.frame(x), value)
}

#' @export
`row.names<-.vcensus_table` <- function(x, value) {
  `row.names<-`(as.data.frame(x), value)
}

#' @export
cbind.vcensus_table <- function(...) {
  data.frame(..., check.names = FALSE)
}

#' @export
rbind.vcensus_table <- function(...) {
  do.call(rbind.data.frame, lapply(list(...), \(x) if (inherits(x, "vcensus_table")) as.data.frame(x) else x))
}

# dplyr and vctrs would otherwise copy the table's attributes to what they return.
#' @exportS3Method dplyr::dplyr_reconstruct
dplyr_reconstruct.vcensus_table <- function(data, template) {
  plain_frame(data)
}

#' @exportS3Method vctrs::vec_restore
vec_restore.vcensus_table <- function(x, to, ...) {
  vctrs::vec_restore(x, data.frame())
}

# A table of format 1 is no data frame, so it needs the methods below to behave as one.

#' @export
`$.vcensus_table` <- function(x, name) {
  as.data.frame(x)[[name]]
}

#' @export
`[[.vcensus_table` <- function(x, ...) {
  as.data.frame(x)[[...]]
}

#' @export
dim.vcensus_table <- function(x) {
  dim(as.data.frame(x))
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
# nolint end

# nolint start: object_name_linter.
#' @rdname vcensus_table
#' @importFrom stats ftable
#' @export
ftable.vcensus_table <- function(x, ...) {
  ftable(as.table(x), ...)
}

# `round()` and `signif()` apply to the numeric columns. Any other function would leave the standard errors wrong.
#' @export
Math.vcensus_table <- function(x, ...) {
  generic <- .Generic
  if (!generic %in% c("round", "signif")) {
    fail_arithmetic()
  }
  x <- as.data.frame(x)
  numbers <- vapply(x, is.double, logical(1))
  replace(x, numbers, lapply(x[numbers], generic, ...))
}

#' @export
Ops.vcensus_table <- function(e1, e2) {
  fail_arithmetic()
}

#' @export
Summary.vcensus_table <- function(..., na.rm = FALSE) {
  fail_arithmetic()
}

#' @export
t.vcensus_table <- function(x) {
  t(as.data.frame(x))
}
# nolint end

fail_arithmetic <- function() {
  fail("argument", c(
    "A table has labels and standard errors beside its estimates, so it cannot be computed with as a whole.",
    i = "Use {.fn as.table} or {.fn coef} for the estimates alone, and {.fn survey::svycontrast} to keep the errors."
  ))
}
