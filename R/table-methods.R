#' The result of `census_table()`
#'
#' A table holds every cell of its grid, the first variable changing fastest. It also works in
#' [survey::svycontrast()], with names as in `coef()`.
#'
#' `as.data.frame()` gives the table's variables, and then:
#'
#' - `estimate`, its standard error `se`, and `cv`, which is `se / abs(estimate)`.
#' - `n_sample`, the number of sampled units outside the register that fall in the cell.
#' - `status`, the first that applies of: `structural_zero` (no unit can fall in the cell);
#'   `no_sample` (no sampled unit does, so the standard error may understate the error: where it is
#'   zero, it prints as a dash and `cv` is `NA`);
#'   `model_bias` (the bias is significant, or the cell breaks an assumption that [diagnostics()] names);
#'   `imprecise` (`cv` is `max_cv` or more); and `ok`.
#' - After [mass_impute()], `bias` and `bias_se`: the imputed cell's estimated model bias.
#'
#' A variable that has one of these names gets the suffix `.1`. A ratio is `NA` where its
#' denominator is zero. `$`, `[`, `subset()`, `with()`, `head()`, `split()`, `cbind()` and `rbind()`
#' work on that data frame, and give plain columns and data frames. Assigning to a cell or a column turns
#' the table into that data frame.
#'
#' `summary()` counts the cells by status. For the bootstrap it holds `monte_carlo_error`, the
#' standard deviation of each cell's standard error over repeated bootstraps. After [mass_impute()] it
#' holds `condition`, each cell's predicted less its observed sample count, which the double sum takes to be zero.
#'
#' @param x,object A table.
#' @param ... Not used. For `tidy()` it must be empty.
#' @param row.names,optional Not used.
#' @param conf.int,conf.level,type Whether to add an interval, at what level, and of which
#'   [type][confint.vcensus_table].
#' @return `coef()`, `SE()` and `cv()` give named vectors, `vcov()` the covariance matrix (computed
#'   when asked for), `as.table()` an array of estimates, `tidy()` a data frame with broom's column
#'   names, and `replicates()` a matrix of replicates by cells.
#' @examples
#' fit <- mass_impute(education ~ sex + age, town$population, town$design, ~person, seed = 1)
#' tab <- census_table(fit, ~ sex + education, variance = "bootstrap", seed = 1)
#' as.data.frame(tab)
#' as.table(tab)
#' survey::svycontrast(tab, c("female:high" = 1, "male:high" = -1))
#' dim(replicates(tab))
#' @name vcensus_table
NULL

named_column <- function(x, column) {
  rlang::set_names(check_format(x)$cells[[column]], cell_names(x$layout))
}

#' @rdname vcensus_table
#' @export
coef.vcensus_table <- function(object, ...) {
  named_column(object, "estimate")
}

#' @rdname vcensus_table
#' @importFrom survey SE
#' @export
SE.vcensus_table <- function(object, ...) { # nolint: object_name_linter.
  named_column(object, "se")
}

#' @rdname vcensus_table
#' @importFrom survey cv
#' @export
cv.vcensus_table <- function(object, ...) {
  named_column(object, "cv")
}

#' @rdname vcensus_table
#' @export
vcov.vcensus_table <- function(object, ...) {
  layout <- check_format(object)$layout
  if (object$uncertainty$kind == "none") {
    fail("argument", "The table was made with {.code variance = \"none\"}.")
  }
  check_size(layout$cells, "cells in a covariance matrix", "The result", "Make a smaller table.")
  covariance <- cell_covariance(object$uncertainty, layout)
  dimnames(covariance) <- rep(list(cell_names(layout)), 2L)
  covariance
}

#' @rdname vcensus_table
#' @export
as.table.vcensus_table <- function(x, ...) {
  levels <- check_format(x)$layout$levels
  if (length(levels) == 0L) {
    return(as.table(coef(x)))
  }
  as.table(array(x$cells$estimate, unname(lengths(levels)), levels))
}

#' @importFrom generics tidy
#' @export
generics::tidy

#' @rdname vcensus_table
#' @export
tidy.vcensus_table <- function(x, conf.int = FALSE, conf.level = 0.95, ..., type = NULL) { # nolint: object_name_linter.
  check_dots(...)
  check_flag(conf.int, "conf.int")
  check_number(conf.level, "conf.level", below = 1)
  columns <- check_format(x)$cells
  names(columns)[names(columns) == "se"] <- "std.error"
  if (conf.int) {
    columns[c("conf.low", "conf.high")] <- unname(confint(x, level = conf.level, type = type))
  }
  with_variables(columns, x$layout)
}

#' @rdname vcensus_table
#' @export
replicates <- function(x) {
  if (!inherits(x, "vcensus_table")) {
    fail("argument", "{.arg x} must be a table, not {.obj_type_friendly {x}}.")
  }
  if (check_format(x)$uncertainty$kind != "replicates") {
    fail("argument", "A table with {.code variance = \"{x$variance}\"} has no replicates.")
  }
  replicates <- x$uncertainty$replicates
  colnames(replicates) <- cell_names(x$layout)
  replicates
}
