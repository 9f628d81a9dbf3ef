# Tables of a mass-imputed population. One regression has exact formulas, and all other fits go to `step-table.R`.

# nolint start: object_name_linter.
#' @export
variance_methods.vcensus_mass_imputation <- function(fit) {
  has_double_sum <- is_one_regression(fit$steps) && target_of(fit)$family != "multinomial"
  c("linearization", if (has_double_sum) "double_sum", "bootstrap")
}

#' @export
fit_for_tables.vcensus_mass_imputation <- function(fit, requests, options) {
  fit$clusters <- if (options$variance != "none") sample_clusters(fit$sample$design)
  if (!is_one_regression(fit$steps)) {
    seed <- fit$steps[[1]]$stream$seed
    fit$multipliers <- if (options$variance != "none") design_multipliers(fit$sample, fit$common$basis, seed)
    return(fit)
  }
  if (options$variance == "double_sum" && options$correct_bias) {
    fail("argument", c(
      "The double sum is a variance of the imputed table, not of the corrected one.",
      i = "Use {.val linearization} or {.val bootstrap} with {.arg correct_bias}."
    ))
  }
  if (options$variance == "double_sum" && length(fit$tables) > 0L) {
    fail("argument", c(
      "The double sum lacks the error of shrinkage, so it does not suit a fit with declared tables.",
      i = "Use {.val linearization} or {.val bootstrap}."
    ))
  }
  target <- target_of(fit)
  if (has_effects(target)) {
    fit <- for_simulated_tables(fit, requests, options)
  }
  fit$shared_records <- share_records(fit, requests)
  fit$scales <- residual_scales(target$respondents)
  fit$stage_covariance <- if (options$variance == "double_sum") stage_covariance(target)
  fit
}

#' @export
table_records.vcensus_mass_imputation <- function(fit) {
  drawn <- unlist(lapply(fit$steps, \(step) step$values$variables), recursive = FALSE)
  new_table_records(
    fit$data, source_of(fit, "population"), drawn = drawn, evaluated = fit$evaluated,
    category = if (is_one_regression(fit$steps)) target_of(fit)$draws
  )
}

#' @export
count_tables.vcensus_mass_imputation <- function(fit, requests, options) {
  if (is_one_regression(fit$steps)) NextMethod() else count_step_tables(fit, requests, options)
}

#' @export
tabulate_request.vcensus_mass_imputation <- function(fit, request) {
  new_tabulation(request, table_records(condensed_for(fit, request)))
}

#' @export
weighted_records.vcensus_mass_imputation <- function(fit, request) {
  records <- table_records(fit)
  table <- if (is_one_regression(fit$steps)) new_tabulation(request, records) else step_tabulation(request, fit)
  list(table = table, category = records$category %||% table$drawn$category, weight = fit$count)
}

#' @export
estimate_totals.vcensus_mass_imputation <- function(fit, table, options) {
  fit <- condensed_for(fit, table$request)
  target <- target_of(fit)
  coded <- table$coded
  table <- with_declared_tiers(
    table, fit, step_names(fit$steps), target$model, \(levels, tier) rounding_variance(levels, target$balance)
  )
  completed <- tally_categories(coded, target$draws, fit$count)
  sizes <- completed$sizes[table$map$domain]
  statistics <- tier_statistics(table, imputed_tiers(table, step_names(fit$steps)))
  sums <- if (has_effects(target)) {
    effects_sums(fit, table, statistics, options)
  } else {
    plain_sums(fit, table, sizes, options)
  }
  linear <- sums$linear
  known <- tally_categories(coded, target$records$known, fit$count)
  totals <- if (options$correct_bias) known$totals + linear$expected - linear$bias else completed$totals
  table <- with_totals(table, totals, new_regression_details(
    linear = linear, scatter = sums$scatter, statistics = statistics,
    respondents = coded_rows(coded, target$respondents$row$codes),
    impossible = c(impossible_imputations(table, target, sizes), list(not_applicable = exempt_cells(fit, table))),
    known = known$totals, imputed_sizes = completed$sizes - known$sizes,
    thin = rests_on_thin_model(table, fit, options)
  ))
  # A programme holds dozens of tables at once, and with random effects only the statistics in the details are used.
  if (has_effects(target)) table[names(table) != "statistics"] else table
}

#' @export
estimate_errors.vcensus_mass_imputation <- function(fit, tables, options) {
  if (!is_one_regression(fit$steps)) {
    return(step_errors(fit, tables, options))
  }
  if (has_effects(target_of(fit)) && !options$correct_bias) {
    return(simulated_imputations(fit, tables, options))
  }
  switch(options$variance,
    linearization = lapply(tables, linearized_imputation, fit, options),
    double_sum = lapply(tables, double_sum_errors, fit),
    bootstrap = bootstrap_imputation(fit, tables, options)
  )
}

#' @export
describe_cells.vcensus_mass_imputation <- function(fit, table, options) {
  if (!is_one_regression(fit$steps)) {
    return(describe_step_cells(fit, table, options))
  }
  linear <- table$details$linear
  n_sample <- sum_by_cell(in_denominator(table), linear$respondents)
  expected <- sum_by_cell(in_denominator(table), linear$expected_respondents)
  target <- target_of(fit)
  bias_se <- if (options$variance != "none") {
    errors <- residual_errors(table, fit, linear$bias_loadings, fit$scales$bias)
    standard_errors(cell_variances(cell_uncertainty(errors, table), table$layout))
  }
  is_imputed <- sum_by_cell(table, abs(linear$expected)) > 0
  evidence <- new_bias_evidence(linear$bias, linear$expected, bias_se, n_sample, expected, is_imputed)
  bias <- imputation_bias(table, evidence, fit$degrees, options, \(tier) fails_imputation_test(table, tier, fit))
  domain <- table$details$respondents$domain
  sizes <- table$details$imputed_sizes
  uneven <- if (options$correct_bias || options$variance == "bootstrap" && !has_effects(target)) {
    has_uneven_weights(table, target$respondents, domain, sizes + sum_by(domain), target$basis, fit$degrees)
  }
  doubts <- list(
    significant_bias = bias$significant, failed_fit = bias$failed, few_per_coefficient = table$details$thin,
    uneven_weights = uneven %||% FALSE
  )
  condition <- expected - n_sample
  new_cell_description(
    method = imputation_method(options),
    n_sample = as.integer(n_sample), flags = c(table$details$impossible, doubts),
    columns = list(bias = bias$estimate, bias_se = bias$se),
    checks = list(condition = zapsmall(c(condition, 1))[seq_along(condition)]),
    observed = sum_by_cell(table, table$details$known),
    is_exact = exact_cells(
      table, target$names, if (!options$correct_bias) table$details$imputed_sizes[table$map$domain]
    )
  )
}
# nolint end

# - `linear` has the core's sums, and `scatter` that of the totals. `statistics` are those of the table with any error.
# - `respondents` are the coded records of those, and `known` has the totals of all observed units.
# - `impossible` and `thin` flag the cells in which no unit can fall, and those from a model with too few respondents.
# - `imputed_sizes` has the imputed units in each domain.
new_regression_details <- function(linear, scatter, statistics, respondents, impossible, known, imputed_sizes, thin) {
  list(
    linear = linear, scatter = scatter, statistics = statistics, respondents = respondents, impossible = impossible,
    known = known, imputed_sizes = imputed_sizes, thin = thin
  )
}

imputation_method <- function(options) {
  if (options$correct_bias) "mass imputation, corrected for bias" else "mass imputation"
}

# The core's `linear` sums and loadings of a table, and the `scatter` of its totals, for a model without random effects.
# `sizes` has the number of units in each total's domain.
plain_sums <- function(fit, table, sizes, options) {
  target <- target_of(fit)
  check_table_size(table$layout, nrow(table$map)^2 / table$coded$domain$levels, "cells times categories")
  per_group <- length(target$estimates$coefficients) / max(length(target$model$groups), 1L)
  check_table_size(table$layout, sum(sizes > 0) * per_group, "cells times coefficients")
  linear <- linearize_table(fit, table, options)
  parts <- c(scatter_of_draws(table, target, linear$scatter), double_sum_products(fit, table, options, linear))
  linear[c("scatter", "products")] <- NULL
  list(linear = linear, scatter = joined_scatter(table, parts))
}

# The core's sums and loadings for a table, in the domains of one of its tiers.
linearize_table <- function(fit, table, options, tier = table$tiers[[1]]) {
  coded <- replace(table$coded, "domain", list(coarsened(table$coded$domain, tier$domain)))
  call_core(
    "imputation_linearize", !!!core_imputation(target_of(fit), fit$count), table = core_table(coded),
    sums_only = options$variance == "none", corrected = options$correct_bias, stage_covariance = fit$stage_covariance,
    balanced = any(vapply(table$tiers, is_balanced_tier, logical(1)))
  )
}

# The `totals` of the `coded` records that have a `category`, and the `sizes` of the domains in those records.
tally_categories <- function(coded, category, count) {
  call_core("imputation_tally", table = core_table(coded), category = category, count = count)
}

# `sizes` has the number of units in each total's domain.
impossible_imputations <- function(table, target, sizes) {
  restrictions <- target$patterns$restrictions
  if (is.null(restrictions)) {
    return(list(empty_domain = sum_by_cell(table, sizes) == 0))
  }
  impossible_cells(table, unclass(restrictions$class$codes)[target$records$pattern$codes], restrictions$categories)
}
