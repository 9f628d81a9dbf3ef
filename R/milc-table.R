# Tables pooled over the imputations of a latent class model.

# nolint start: object_name_linter.
#' @export
variance_methods.vcensus_milc <- function(fit) {
  "between"
}

#' @export
table_records.vcensus_milc <- function(fit) {
  new_table_records(fit$data, source_of(fit, "data"), drawn = fit$model$variables)
}

#' @export
estimate_totals.vcensus_milc <- function(fit, table, options) {
  is_tested <- \(tier) options$variance != "none" && !is_declared(tier$request, declared_sets(fit$tables))
  failed <- failed_tiers(table, \(tier) is_tested(tier) && fails_latent_test(fit, table, tier))
  observed <- sums_by_targets(table, names(fit$model$variables), \(used) exactly_observed(fit, table, used))
  table$coded <- coded_rows(table$coded, fit$order)
  check_table_size(table$layout, nrow(table$map) * 4 * length(fit$imputations), "cells times replicates")
  tallies <- call_core("latent_tally", !!!core_milc(fit), table = core_table(table$coded), complete = fit$complete)
  gather <- \(name) do.call(cbind, lapply(tallies, `[[`, name))
  responses <- fit$responses
  rule_class <- responses$rule_class$codes[responses$contexts][fit$pattern$codes]
  with_totals(table, gather("totals"), list(
    sampled = rowMeans(gather("sampled")), impossible = impossible_cells(table, rule_class, responses$allowed),
    failed = failed, observed = observed
  ))
}

#' @export
estimate_errors.vcensus_milc <- function(fit, tables, options) {
  lapply(tables, \(table) between_errors(domain_sizes(table)))
}

#' @export
describe_cells.vcensus_milc <- function(fit, table, options) {
  n_sample <- ceiling(sum_by_cell(in_denominator(table), table$details$sampled) - 1e-9)
  n_sample <- if (max(n_sample) <= .Machine$integer.max) as.integer(n_sample) else n_sample
  flags <- c(table$details$impossible, list(failed_fit = table$details$failed), model_doubts(fit, table))
  new_cell_description(
    "MILC", n_sample, flags, observed = table$details$observed,
    is_exact = exact_cells(table, names(fit$model$variables))
  )
}
# nolint end

# For a table of counts, the number of units that could fall in each cell.
domain_sizes <- function(table) {
  inner <- table$map$domain
  sizes <- sum_by(as_codes(inner, max(inner)), table$totals[, 1])
  of_tier <- function(tier) {
    pairs <- cell_domains(table, tier)
    sum_by(pairs$cell, sum_by(tier$domain, sizes)[pairs$domain])
  }
  by_tier(table, of_tier)
}

# Whether each of the fit's doubts concerns a variable of each cell. The imputations of a doubtful model agree too
# closely, whatever the truth, so its standard errors mislead.
model_doubts <- function(fit, table) {
  flags <- lapply(fit$doubts, \(variables) by_tier(table, \(tier) any(variables %in% request_columns(tier$request))))
  raised <- names(Filter(any, flags))
  note("model_bias", table$layout$name[length(raised) > 0L], "The fit's diagnostics have {few(raised)}, so neither the
       estimates nor their standard errors can be trusted.")
  flags
}

# Whether the model fails to fit the indicators of a tier's latent variables, by its other variables.
fails_latent_test <- function(fit, table, tier) {
  variables <- fit$model$variables[intersect(names(fit$model$variables), request_columns(tier$request))]
  if (length(variables) == 0L) {
    return(FALSE)
  }
  modelled <- c(names(fit$model$variables), indicator_names(fit$model$variables))
  factors <- table$factors[!vapply(table$request$variables, \(x) any(all.vars(x) %in% modelled), logical(1))]
  factors <- tier_factors(table, tier, factors)
  by_row <- order(fit$order)
  pattern <- fit$pattern$codes[by_row]
  test <- function(is_fitted, survey, outcomes, margins, population = NULL) {
    if (length(outcomes) > 0L) {
      cases <- test_cases(pattern, factors, is_fitted, fit$count[by_row], survey)
      test_outcomes(fit, fit$responses, cases, outcomes, margins, population)$p_value
    }
  }
  margins <- tested_margins(names(factors))
  population <- sum_by(fit$pattern, fit$count)
  registers <- if (length(factors) > 0L) register_outcomes(variables, fit$model, fit$responses, population)
  rejects(test(fit$complete | fit$cases == "all", fit$survey, latent_outcomes(variables), margins)) ||
    rejects(test(population > 0, NULL, registers, margins[-1], population))
}

# The number of units in each inner cell whose `used` latent variables are all known from exact indicators.
exactly_observed <- function(fit, table, used) {
  variables <- fit$model$variables
  is_exact <- \(variable) has_exact(variable$indicators)
  if (!all(vapply(variables[used], is_exact, logical(1)))) {
    return(0)
  }
  known <- exact_classes(variables[used], indicator_codes(variables[used], fit$data, "data"))
  class <- \(variable) new_factor(known[[variable$name]] %||% rep(1L, nrow(fit$data)), variable$categories)
  joint <- grid_cells(lapply(variables, class))
  sum_by_inner_cell(table, tally_categories(table$coded, joint, fit$count[order(fit$order)])$totals)
}
