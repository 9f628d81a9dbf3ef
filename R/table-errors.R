# The errors of a table's totals, as estimators give them, and how each kind becomes the uncertainty of the cells.
# Replicates are matrices with a row for each total and a column for each replicate.

new_errors <- function(kind, fields = list()) {
  structure(fields, class = paste0("vcensus_", kind, "_errors"))
}

cell_uncertainty <- function(errors, table) {
  UseMethod("cell_uncertainty")
}

no_errors <- function() {
  new_errors("no")
}

#' @export
cell_uncertainty.vcensus_no_errors <- function(errors, table) {
  no_uncertainty()
}

# `totals` are linearised on the `basis`: see `new_linearized_totals()`. The errors of the table's statistics are sums
# of them with the weights in `statistics`.
linearized_errors <- function(basis, totals, degrees, statistics) {
  new_errors("linearized", list(basis = basis, totals = totals, degrees = degrees, statistics = statistics))
}

#' @export
cell_uncertainty.vcensus_linearized_errors <- function(errors, table) {
  slopes <- cell_slopes(table$layout, table$values)
  intervals <- interval_rules(errors$degrees, refused = without_bootstrap())
  linearized_uncertainty(errors$basis, errors$totals, errors$statistics, slopes, intervals)
}

# The bootstrap of a design. Each of the `replicates` comes from a pseudo-`population`, whose own totals are a column
# of `parameters`. The `jackknifed` totals, made by the plan `jackknife`, give BCa's acceleration.
resampled_errors <- function(replicates, population, parameters, jackknifed, jackknife, intervals) {
  new_errors("resampled", list(
    replicates = replicates, population = population, parameters = parameters, jackknifed = jackknifed,
    jackknife = jackknife, intervals = intervals
  ))
}

#' @export
cell_uncertainty.vcensus_resampled_errors <- function(errors, table) {
  uncertainty <- bootstrap_uncertainty(
    replicated_cells(table, errors$replicates), errors$population, table$estimate, errors$intervals,
    replicated_cells(table, errors$parameters)
  )
  uncertainty$acceleration <- accelerations(replicated_cells(table, errors$jackknifed), errors$jackknife)
  uncertainty
}

# `totals()` gives the totals in the replicates with some numbers. Each replicate adds its squared distance from their
# mean, times its `scale`.
jackknife_errors <- function(totals, scale, intervals) {
  new_errors("jackknife", list(totals = totals, scale = scale, intervals = intervals, further = list()))
}

# Gives jackknife `errors` some `changes` of the totals that no deletion shows. Each adds its square times the `scale`.
with_further_changes <- function(errors, changes, scale) {
  errors$further <- c(errors$further, list(list(changes = changes, scale = scale)))
  errors
}

# The bootstrap of an imputation. Only the spread of the `replicates` within each pseudo-`population` counts.
# `statistics` sums their rows into the statistics of the table. A `gap` describes totals that the pseudo-populations
# lack: see `with_linearized_gap()`.
imputation_errors <- function(replicates, population, degrees, statistics, gap = NULL) {
  new_errors("imputation", list(
    replicates = replicates, population = population, degrees = degrees, statistics = statistics, gap = gap
  ))
}

# The errors of a ratio are linearised, because a pseudo-population's small domains are not the real ones.
#' @export
cell_uncertainty.vcensus_imputation_errors <- function(errors, table) {
  group <- match(errors$population, sort(unique(errors$population)))
  statistics <- multiply_rows(errors$statistics, errors$replicates)
  centred <- statistics - t(group_means(t(statistics), group))[, group, drop = FALSE]
  changes <- cell_changes(table$layout, cell_slopes(table$layout, table$values), centred)
  reason <- "Imputation replicates are centred on the estimate, so they hold no bias to correct."
  intervals <- interval_rules(errors$degrees, refused = c(bc = reason, bca = reason))
  uncertainty <- bootstrap_uncertainty(t(table$estimate + changes), errors$population, table$estimate, intervals)
  if (is.null(errors$gap)) uncertainty else with_linearized_gap(uncertainty, errors$gap, table)
}

# A cell gets the variance of the `linearized` errors if some of its totals are `imputed` and none is `sampled`.
with_linearized_gap <- function(uncertainty, gap, table) {
  absent <- sum_by_cell(table, gap$sampled) == 0 & sum_by_cell(table, gap$imputed) > 0
  if (any(absent)) {
    note("no_pseudo_population", table$layout$name, "{counted(sum(absent), 'cell')} in domains without
         sampled units cannot be resampled, and got the linearised variance.")
    uncertainty$replicates[, absent] <- rep(table$estimate[absent], each = nrow(uncertainty$replicates))
    uncertainty$added <- ifelse(absent, cell_variances(cell_uncertainty(gap$linearized, table), table$layout), 0)
  }
  uncertainty
}

# The spread between the imputations, whose totals the table has already. For a table of counts, `most` is the number
# of units that could fall in each cell.
between_errors <- function(most) {
  new_errors("between", list(most = most))
}

# This is equation (2.7) of Boeschoten and others (2022).
#' @export
cell_uncertainty.vcensus_between_errors <- function(errors, table) {
  m <- ncol(table$totals)
  counts <- table$request$measure == "count"
  reason <- "The few imputations are no sampling distribution: use a \"t\" or \"log\" interval."
  intervals <- interval_rules(m - 1, if (counts) "log" else "t", without_bootstrap(reason), counts)
  cells <- replicated_cells(table, table$totals)
  replicate_uncertainty(cells, table$estimate, (1 + 1 / m) / (m - 1), intervals, most = errors$most)
}

# The cells that replicates of the totals give, with a row for each replicate.
replicated_cells <- function(table, totals) {
  cells <- t(cell_values(table$layout, multiply_rows(table$statistics, totals)))
  replace(cells, is.nan(cells), NA)
}
