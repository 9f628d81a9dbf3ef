# The uncertainty of a table whose errors come partly from the replicates of its fit, and partly from formulas.

# - `count` is the number of replicates, and `mean_squares` has that of each cell's errors in them.
# - `added` has the rest of each cell's variance.
# - `changes` has the cells' errors, with a column for each of the first replicates. `rest` is an uncertainty whose
#   variances, times the `factors`, are the `added` ones. These three serve `vcov()`, so a table that is too large for
#   that does not keep them.
# - `replicates` are the bootstrap's, with a row each, or NULL.
simulated_uncertainty <- function(count, mean_squares, added, changes, rest, factors, degrees, replicates = NULL) {
  reason <- "Imputation replicates are centred on the estimate, so they hold no bias to correct."
  refused <- if (is.null(replicates)) without_bootstrap() else c(bc = reason, bca = reason)
  variances <- mean_squares + added
  new_uncertainty("simulated", list(
    count = count, mean_squares = mean_squares, added = added,
    covariances = if (!is.null(rest)) list(changes = compact_columns(changes), rest = rest, factors = factors),
    replicates = replicates, intervals = interval_rules(degrees, refused = refused),
    # The replicates lack what rounding and clusters add to the scatter, so percentile intervals are stretched to match.
    stretch = if (!is.null(replicates)) {
      sqrt(divide_or_zero(variances, rowSums((t(replicates) - colMeans(replicates))^2) / (count - 1)))
    }
  ))
}

# A matrix with the same products of rows. A small table so needs only as many columns as it has cells.
compact_columns <- function(x) {
  if (nrow(x) > min(ncol(x), 200L) || anyNA(x)) {
    return(x)
  }
  decomposition <- qr(t(x), LAPACK = TRUE)
  t(qr.R(decomposition))[order(decomposition$pivot), , drop = FALSE]
}

keeps_covariances <- function(layout) {
  layout$cells <= size_limits[["cells in a covariance matrix"]]
}

# How many of a table's `count` replicates are needed cell by cell. Beyond a few million numbers, the correlations in
# `vcov()` come from only some of them.
kept_replicates <- function(layout, count, options) {
  if (options$variance == "bootstrap") count else keeps_covariances(layout) * min(count, 5e6 %/% layout$cells)
}

# nolint start: object_name_linter.
#' @export
cell_uncertainty.vcensus_uncertainty_simulated <- function(errors, table) {
  errors
}

#' @export
cell_variances.vcensus_uncertainty_simulated <- function(uncertainty, layout) {
  uncertainty$mean_squares + uncertainty$added
}

#' @export
cell_covariance.vcensus_uncertainty_simulated <- function(uncertainty, layout) {
  parts <- uncertainty$covariances
  if (is.null(parts)) {
    fail("size", c(
      "The table has too many domains and categories of the target to keep their covariances.",
      i = "Make a smaller table."
    ))
  }
  changes <- parts$changes * sqrt(divide_or_zero(uncertainty$mean_squares, rowSums(parts$changes^2)))
  tcrossprod(changes) + cell_covariance(parts$rest, layout) * tcrossprod(sqrt(rep_len(parts$factors, layout$cells)))
}

#' @export
monte_carlo_errors.vcensus_uncertainty_simulated <- function(uncertainty) {
  divide_or_zero(uncertainty$mean_squares, sqrt(2 * uncertainty$count * (uncertainty$mean_squares + uncertainty$added)))
}
# nolint end
