# Tables from a register and a weighted sample.

# nolint start: object_name_linter.
#' @export
variance_methods.vcensus_reweighting <- function(fit) {
  c("bootstrap", "linearization", "jackknife")
}

#' @export
table_records.vcensus_reweighting <- function(fit) {
  new_table_records(fit$data, source_of(fit, "population"), fit$rows, observed = fit$targets)
}

#' @export
weighted_records.vcensus_reweighting <- function(fit, request) {
  list(table = tabulate_request(fit, request), weight = record_weights(fit))
}

#' @export
estimate_totals.vcensus_reweighting <- function(fit, table, options) {
  sampled <- seq_along(fit$weights)
  respondents <- coded_rows(table$coded, sampled)
  register <- record_totals(coded_rows(table$coded, -sampled), fit$count[fit$rows[-sampled]])
  details <- list(respondents = respondents, register = register, empty_domain = in_empty_domain(table))
  note_known_table(fit, table)
  with_totals(table, register + record_totals(respondents, fit$weights), details)
}

#' @export
estimate_errors.vcensus_reweighting <- function(fit, tables, options) {
  if (options$variance == "linearization") {
    lapply(tables, linearized_weighting, fit, weighting_basis(fit))
  } else {
    replicated_weighting(tables, fit, options)
  }
}

#' @export
describe_cells.vcensus_reweighting <- function(fit, table, options) {
  n_sample <- as.integer(with_margin_sums(in_denominator(table), sum_by(table$details$respondents$domain)))
  flags <- list(
    empty_domain = table$details$empty_domain, uneven_response = fit$uneven_response,
    few_respondents = n_sample < options$min_sample
  )
  new_cell_description(
    "weighting", n_sample, flags,
    observed = sum_by_cell(table, table$details$register) + n_sample,
    unit_weight = sum(fit$weights^2) / sum(fit$weights)
  )
}
# nolint end

# A table without a target can be counted exactly. Weighting gives those counts only for the margins of its model.
note_known_table <- function(fit, table) {
  if (any(names(fit$targets) %in% request_columns(table$request))) {
    return(invisible())
  }
  differs <- !is.null(table$request$quantile) || misses_known_totals(fit, table)
  note("known_table", table$layout$name[differs], "All its variables are known for the whole population, yet it is
       estimated from the sample. Count it in `population`, or put its variables in the weighting model.")
}

misses_known_totals <- function(fit, table) {
  inner <- replace(table$request, c("margins", "hierarchies"), list(FALSE, NULL))
  everybody <- new_table_records(fit$data, source_of(fit, "population"))
  exact <- record_totals(new_tabulation(inner, everybody)$coded, fit$count)
  gaps <- multiply_rows(table$statistics, record_totals(table$coded, record_weights(fit)) - exact)
  any(abs(gaps) > 1e-6 * max(abs(exact)))
}

# The units that each record which counts stands for: first the respondents, and then the register.
record_weights <- function(fit) {
  c(fit$weights, (fit$count %||% rep(1, nrow(fit$data)))[fit$rows[-seq_along(fit$weights)]])
}

# The design's variance applies to the residuals of the fit's own calibration.
weighting_basis <- function(fit) {
  weighting <- fit$weighting
  units <- weighting$unit
  calibration <- list(
    outer = unit_rows(weighting$rows, spread_to_sample(weighting$class$codes, units, 1L), weights(fit)),
    inner = spread_to_sample(divide_or_zero(weighting$start, fit$weights), units)
  )
  linearization_basis(fit$sample, no_unit_rows(0L, units$levels), list(calibration))
}

# Each respondent contributes its weighted values to the totals of its own cell.
linearized_weighting <- function(table, fit, basis) {
  coded <- table$details$respondents
  count <- nrow(table$totals)
  respondents <- seq_along(fit$weights)
  values <- lapply(coded$values, \(value) value %||% rep(1, length(respondents)))
  total <- (coded$domain$codes - 1L) * length(values) + rep(seq_along(values), each = length(respondents))
  rows <- sparse_rows(rep(respondents, length(values)), total, unlist(values), length(respondents), count)
  direct <- unit_rows(rows, spread_to_sample(respondents, fit$weighting$unit, 1L), weights(fit))
  totals <- new_linearized_totals(empty_rows(count, 0L), direct)
  linearized_errors(basis, totals, design_degrees(fit$sample), table$statistics)
}

# The core gives the respondents' totals of all tables in one vector.
replicated_weighting <- function(tables, fit, options) {
  coded <- lapply(unname(tables), \(table) core_table(table$details$respondents))
  replicator <- function(scheme) {
    call_core("weighting_replicate_totals", weighting = core_weighting(fit$weighting), tables = coded, !!!scheme)
  }
  sizes <- vapply(tables, \(table) nrow(table$totals), integer(1))
  reader <- function(table, start) {
    function(all) table$details$register + all[start + seq_len(nrow(table$totals)), , drop = FALSE]
  }
  replicated_errors(tables, Map(reader, tables, cumsum(sizes) - sizes), fit$sample, options, replicator)
}
