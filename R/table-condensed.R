# The covariances that a table keeps. Linearised errors have a row for each respondent and the jackknife has a replicate
# for each sampling unit, from which their records could be rebuilt. So a table keeps only figures by cell.

# - `variances` are those of the cells, and are always exact.
# - A small table has its whole `covariance` matrix. A larger one has a `sketch`, with the cells' errors in some random
#   combinations of all sampling units, and may have a `rest`, an uncertainty that adds to those. A table that is too
#   large for `vcov()` has neither.
# - `deletions` has the `rle()` of the scales of a jackknife's replicates, and their `centre`. Else it is NULL.
condensed_uncertainty <- function(variances, intervals, covariance = NULL, sketch = NULL, rest = NULL,
                                  deletions = NULL) {
  new_uncertainty("condensed", list(
    variances = variances, intervals = intervals, covariance = covariance, sketch = sketch, rest = rest,
    deletions = deletions
  ))
}

# A covariance matrix is exact up to this number of cells.
most_exact_cells <- 1200L

# The blocks of columns in the sketch of so many `cells`, where each takes some `work`. A contrast's standard error then
# has a simulation error of 2% to 5%.
sketch_blocks <- function(cells, work) {
  min(max(round(min(2.5e6 / work, 3e5 / cells)), 13), 63)
}

# The `uncertainty` of a finished `table` of some `fit`, without anything by respondent.
without_microdata <- function(uncertainty, table, fit) {
  if (!inherits(uncertainty, "vcensus_uncertainty_linearized")) {
    return(uncertainty)
  }
  layout <- table$layout
  basis <- uncertainty$basis
  kept <- \(...) condensed_uncertainty(table$se^2, uncertainty$intervals, ...)
  # The survey package takes long for the covariances of many totals.
  if (layout$cells <= if (is.null(basis$survey)) most_exact_cells else 64L) {
    return(kept(covariance = cell_covariance(uncertainty, layout)))
  }
  if (!keeps_covariances(layout)) {
    return(kept())
  }
  if (length(basis$shared$scale) == 0L) {
    return(kept(rest = uncertainty))
  }
  errors <- call_core(
    "resample_linearized", shared = basis$shared, transform = basis$transform, statistics = uncertainty$statistics,
    totals = core_linearized(uncertainty$totals), multipliers = design_multipliers(fit$sample, basis, 0),
    blocks = sketch_blocks(layout$cells, length(basis$shared$scale))
  )
  sketch <- cell_changes(layout, uncertainty$slopes, matrix(errors, rows_height(uncertainty$statistics)))
  scatter <- list(covariance = uncertainty$totals$extra, statistics = uncertainty$statistics)
  kept(
    sketch = sketch,
    rest = if (length(scatter$covariance$values) > 0L) cell_uncertainty(scatter_errors(scatter, NA), table)
  )
}

# nolint start: object_name_linter.
#' @export
cell_variances.vcensus_uncertainty_condensed <- function(uncertainty, layout) {
  uncertainty$variances
}

#' @export
cell_covariance.vcensus_uncertainty_condensed <- function(uncertainty, layout) {
  if (!is.null(uncertainty$covariance)) {
    return(uncertainty$covariance)
  }
  rest <- if (!is.null(uncertainty$rest)) cell_covariance(uncertainty$rest, layout)
  if (is.null(uncertainty$sketch)) rest else tcrossprod(scaled_sketch(uncertainty, rest)) + (rest %||% 0)
}
# nolint end

# The sketch, scaled so that it and the covariance matrix of the `rest` give each cell exactly its variance.
scaled_sketch <- function(uncertainty, rest = NULL) {
  variances <- pmax(uncertainty$variances - if (is.null(rest)) 0 else diag(rest), 0)
  uncertainty$sketch * sqrt(divide_or_zero(variances, rowSums(uncertainty$sketch^2)))
}

# Rows that stand in for a jackknife's replicates. With the same scales they give the same covariances, but each is a
# random mixture of all the true ones.
mixed_deletions <- function(uncertainty) {
  scales <- inverse.rle(uncertainty$deletions$scales)
  defined <- is.finite(uncertainty$variances)
  root <- if (is.null(uncertainty$covariance)) {
    if (is.null(uncertainty$sketch)) {
      fail("size", c("The table is too large to keep its jackknife replicates.", i = "Make a smaller table."))
    }
    scaled_sketch(uncertainty)[defined, , drop = FALSE]
  } else if (any(defined)) {
    matrix_power(uncertainty$covariance[defined, defined, drop = FALSE], 1 / 2)
  }
  deviations <- matrix(NA_real_, length(scales), length(defined))
  rank <- min(length(scales) - 1L, ncol(root), nrow(root))
  if (any(defined) && rank > 0L) {
    parts <- svd(root, nu = rank, nv = 0L)
    # The first column makes the others orthogonal to a constant, so that the rows have the centre as their mean.
    mixture <- qr.Q(qr(cbind(1 / sqrt(scales), standard_normals(length(scales), rank, 1))))[, -1L, drop = FALSE]
    deviations[, defined] <- mixture %*% (parts$d[seq_len(rank)] * t(parts$u)) / sqrt(scales)
  }
  deviations + rep(uncertainty$deletions$centre, each = length(scales))
}
