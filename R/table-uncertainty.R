# How a table knows the covariances of its cells. Three kinds are here: none, linearised, and replicates. Two more are
# in `table-simulated.R` and `table-condensed.R`.

# Every kind has `intervals` among its `fields`: see `interval_rules()`.
new_uncertainty <- function(kind, fields) {
  structure(fields, class = paste0("vcensus_uncertainty_", kind))
}

has_covariances <- function(uncertainty) {
  !inherits(uncertainty, "vcensus_uncertainty_none")
}

# The intervals that only a bootstrap gives, each with the reason for refusing it.
without_bootstrap <- function(reason = "It needs bootstrap replicates: use `variance = \"bootstrap\"`.") {
  rlang::rep_named(c("percentile", "bc", "bca"), reason)
}

no_uncertainty <- function() {
  reason <- "The table was made with `variance = \"none\"`."
  new_uncertainty("none", list(intervals = interval_rules(NA, refused = rlang::rep_named(interval_types, reason))))
}

# Which intervals suit a table: the `default`, the `degrees` of freedom, and the reasons why others are `refused`.
# With `pool_logs`, the log interval comes from the logarithms of the replicates.
interval_rules <- function(degrees, default = "normal", refused = character(), pool_logs = FALSE) {
  list(degrees = degrees, default = default, refused = refused, pool_logs = pool_logs)
}

# The rules for a table of counts. No limit lies below the `least` that the sources have observed. If the estimator
# gives a `unit_weight`, the default is the gamma interval above the `register`'s own count.
with_count_rules <- function(rules, description, cells) {
  rules$least <- rep_len(description$observed, cells)
  if (!is.null(description$unit_weight)) {
    rules$gamma <- list(register = rules$least - description$n_sample, unit_weight = description$unit_weight)
    rules$default <- "gamma"
  }
  rules
}

# The `statistics` sum the linearised `totals`, and `slopes` are the derivatives of the cells by the statistics.
linearized_uncertainty <- function(basis, totals, statistics, slopes, intervals) {
  new_uncertainty("linearized", list(
    basis = basis, totals = totals, statistics = statistics, slopes = slopes, intervals = intervals
  ))
}

# The variance is the sum over the rows of `replicates` of `scale` times the squared distance from `centre`, plus what
# is `added`. Bootstrap replicates may have BCa's `acceleration`, and counts the `most` that an interval may reach.
replicate_uncertainty <- function(replicates, centre, scale, intervals, added = 0, acceleration = NULL, most = NULL) {
  new_uncertainty("replicates", list(
    replicates = unname(replicates), centre = centre, scale = rep_len(scale, nrow(replicates)), added = added,
    intervals = intervals, acceleration = acceleration, most = most
  ))
}

# Bootstrap replicates from one or more pseudo-populations. The variance is pooled within them.
# Each population's replicates are moved by `estimate` minus its row of `parameters`, the
# population's own values; without those, their mean is moved to the estimate.
bootstrap_uncertainty <- function(replicates, population, estimate, intervals, parameters = NULL) {
  populations <- sort(unique(population))
  group <- match(population, populations)
  means <- group_means(replicates, group)
  offset <- if (is.null(parameters)) 0 else colMeans(means - parameters[populations, , drop = FALSE], na.rm = TRUE)
  centre <- estimate + replace(offset, is.na(offset), 0)
  shifted <- replicates - means[group, , drop = FALSE] + rep(centre, each = nrow(replicates))
  replicate_uncertainty(shifted, centre, 1 / (length(group) - length(populations)), intervals)
}

# Column means in each group of rows, without the missing values.
group_means <- function(x, group) {
  rowsum(x, group, na.rm = TRUE) / rowsum(1 - is.na(x), group)
}

# Deviations whose sums of squares are the variances. Where a cell is undefined in some replicates,
# its others count for more.
scaled_deviations <- function(uncertainty) {
  replicates <- uncertainty$replicates
  by_cell <- \(x) rep(x, each = nrow(replicates))
  deviations <- replicates - by_cell(uncertainty$centre)
  deviations[which(abs(deviations) < 1e-9 * by_cell(abs(uncertainty$centre)))] <- 0
  known <- colSums(!is.na(deviations))
  inflation <- ifelse(known > 1L | nrow(replicates) == 1L, sqrt(nrow(replicates) / known), NA)
  replace(deviations, is.na(deviations), 0) * sqrt(uncertainty$scale) * by_cell(inflation)
}

cell_variances <- function(uncertainty, layout) {
  UseMethod("cell_variances")
}

#' @export
cell_variances.vcensus_uncertainty_none <- function(uncertainty, layout) {
  rep(NA_real_, layout$cells)
}

#' @export
cell_variances.vcensus_uncertainty_replicates <- function(uncertainty, layout) {
  note_undefined_replicates(layout, sum(colSums(is.na(uncertainty$replicates)) > 0 & !is.na(uncertainty$centre)))
  colSums(scaled_deviations(uncertainty)^2) + uncertainty$added
}

note_undefined_replicates <- function(layout, cells) {
  note("undefined_replicates", layout$name[cells > 0L], "Some replicates have no value for {counted(cells, 'cell')},
       whose standard errors rest on the others.")
}

#' @export
cell_variances.vcensus_uncertainty_linearized <- function(uncertainty, layout) {
  covariances <- function(first, second) {
    pairs <- list(first = first, second = second)
    linearized_covariances(uncertainty$basis, uncertainty$totals, uncertainty$statistics, pairs)
  }
  cells <- seq_len(layout$cells)
  if (is.null(layout$denominator)) {
    return(covariances(cells, cells))
  }
  all <- seq_len(rows_height(uncertainty$statistics))
  found <- covariances(c(all, cells), c(all, layout$denominator))
  slopes <- uncertainty$slopes
  squares <- slopes$numerator^2 * found[cells] + slopes$denominator^2 * found[layout$denominator]
  variances <- squares + 2 * slopes$numerator * slopes$denominator * found[-all]
  # Only some of the designs that go through the survey package can make a variance truly negative.
  is_negative <- !is.null(uncertainty$basis$survey) & variances < -1e-9 * squares
  ifelse(variances < 1e-12 * squares & !is_negative, 0, variances)
}

cell_covariance <- function(uncertainty, layout) {
  UseMethod("cell_covariance")
}

#' @export
cell_covariance.vcensus_uncertainty_replicates <- function(uncertainty, layout) {
  covariance <- crossprod(scaled_deviations(uncertainty))
  diag(covariance) <- diag(covariance) + uncertainty$added
  covariance
}

#' @export
cell_covariance.vcensus_uncertainty_linearized <- function(uncertainty, layout) {
  covariance <- linearized_covariances(uncertainty$basis, uncertainty$totals, uncertainty$statistics)
  cell_changes(layout, uncertainty$slopes, t(cell_changes(layout, uncertainty$slopes, covariance)))
}

# How far each standard error may be from its value with endless replicates.
monte_carlo_errors <- function(uncertainty) {
  UseMethod("monte_carlo_errors")
}

#' @export
monte_carlo_errors.vcensus_uncertainty_replicates <- function(uncertainty) {
  squares <- scaled_deviations(uncertainty)^2
  variances <- colSums(squares)
  spread <- sqrt(pmax(colSums(squares^2) - variances^2 / nrow(squares), 0))
  divide_or_zero(spread, 2 * sqrt(variances + uncertainty$added))
}

check_replicate_sizes <- function(tables, replicates) {
  for (layout in lapply(tables, `[[`, "layout")) {
    size <- as.double(layout$cells) * replicates
    check_size(size, "cells times replicates", paste("The table", layout$name), "Use fewer of either.")
  }
}
