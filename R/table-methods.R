#' The result of `census_table()`
#'
#' A table is a data frame with a row for every cell of its grid, the first variable changing fastest. It also carries
#' the covariances of its cells, so it works in `vcov()`, `confint()` and [survey::svycontrast()], with the cells named
#' as in `coef()`. Anything that selects, reorders, renames or changes cells, in base R or in dplyr, gives a plain data
#' frame without them. So do `round()` and `signif()`. For arithmetic, take the estimates with `as.table()` or `coef()`.
#'
#' @section Columns:
#' The table's variables come first, and then:
#'
#' - `estimate`, its standard error `se`, and `cv`, which is `se / abs(estimate)`. A ratio is `NA` where its
#'   denominator is zero.
#' - `n_sample`, the number of sampled units outside the register that fall in the cell. Where the denominator is
#'   a condition, it counts those who meet that.
#' - `status`, which says whether the cell can be published. [vcensus-status] explains every status and reason.
#' - After [mass_impute()], `bias` and `bias_se`: the imputed cell's estimated model bias, and its standard error.
#'   The bias comes from the cell's own respondents, so it is noisy in a small cell. In a declared table it does not
#'   change the status, because `se` there includes the error of shrinkage.
#' - `reason`, the cause of the status, or `NA` for `ok`. It is printed only if some cell has the status `model_bias`.
#'
#' A variable that has one of these names gets the suffix `.1`. A variable called `reason` keeps its name, and the last
#' column gets the suffix instead.
#'
#' Where a cell without sampled units has a standard error of zero, that prints as a dash and `cv` is `NA`.
#'
#' @section The test of a table:
#' A table that was not declared to the estimator is tested against the sample: as a whole, and in its margins of one
#' and two variables. The statistic is Pearson's, on the weighted residuals. It keeps only the products of different
#' sampling units, so its mean is zero where the model holds. Its variance allows for weights, clusters and the margins
#' that the model fits. The test is at 3%, after Bonferroni's correction for the margins. It can miss a bias that is
#' small beside the error of a direct estimate, so declare every table that you publish. Tables made with `variance =
#' "none"` are not tested, and only their exact counts are `ok`.
#'
#' @section What a table holds:
#' A table holds figures by cell, and nothing by respondent, record or donor. **A fit is as confidential as its
#' inputs**, because it keeps the population and the sample. Only [cell_key()] protects a table's cells.
#'
#' Standard errors are always kept as computed. So are the covariances of a linearised or jackknifed table of up to
#' 1,200 cells. That number is 64 for a design that only the survey package knows, and down to 300 for a jackknife of
#' many units. A larger table keeps its correlations in 208 to 1,008 random combinations of the sample, so the standard
#' error of a contrast has a simulation error of 2% to 5%. For an exact one, make the table that has it as a cell. A
#' jackknife's own replicates would each reveal a sampling unit, so `replicates()` gives random mixtures of them that
#' have the same covariances.
#'
#' @section Summary:
#' `summary()` counts the cells by status. For the bootstrap and for a mass imputation with declared tables it holds
#' `monte_carlo_error`, the standard deviation of each cell's standard error over seeds. After [mass_impute()] it
#' holds `condition`, each cell's predicted less its observed sample count, which the double sum takes to be zero.
#'
#' @param x,object A table.
#' @param ... For `ftable()`, its options such as `row.vars`. Else not used. For `tidy()` it must be empty.
#' @param row.names,optional Not used.
#' @param conf.int,conf.level,type Whether to add an interval, at what level, and of which
#'   [type][confint.vcensus_table].
#' @return `coef()`, `SE()` and `cv()` give named vectors, `vcov()` the covariance matrix,
#'   `as.table()` an array of estimates, `tidy()` a data frame with broom's column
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
  table <- table_parts(x)
  rlang::set_names(table$cells[[column]], cell_names(table$layout))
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
  table <- table_parts(object)
  layout <- table$layout
  if (!has_covariances(table$uncertainty)) {
    fail("argument", "The table was made with {.code variance = \"none\"}.")
  }
  check_size(layout$cells, "cells in a covariance matrix", "The result", "Make a smaller table.")
  covariance <- cell_covariance(table$uncertainty, layout)
  covariance[is.nan(covariance)] <- NA
  dimnames(covariance) <- rep(list(cell_names(layout)), 2L)
  covariance
}

#' @rdname vcensus_table
#' @export
as.table.vcensus_table <- function(x, ...) {
  table <- table_parts(x)
  levels <- table$layout$levels
  if (length(levels) == 0L) {
    return(as.table(coef(x)))
  }
  as.table(array(table$cells$estimate, unname(lengths(levels)), levels))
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
  table <- table_parts(x)
  columns <- table$cells
  names(columns)[names(columns) == "se"] <- "std.error"
  if (conf.int) {
    columns[c("conf.low", "conf.high")] <- unname(confint(x, level = conf.level, type = type))
  }
  with_variables(columns, table$layout)
}

#' @rdname vcensus_table
#' @export
replicates <- function(x) {
  check_table(x)
  table <- table_parts(x)
  check_no_quantiles(table)
  check_unprotected(table, "replicates")
  replicates <- if (is.null(
    table$uncertainty$deletions
  )) table$uncertainty$replicates else mixed_deletions(table$uncertainty)
  if (is.null(replicates)) {
    fail("argument", "A table with {.code variance = \"{table$variance}\"} has no replicates.")
  }
  colnames(replicates) <- cell_names(table$layout)
  replicates
}
