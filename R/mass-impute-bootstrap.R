# The bootstrap of a mass imputation with one target.

bootstrap_imputation <- function(fit, tables, options) {
  check_replicate_sizes(tables, replicate_count(options$plan))
  if (has_effects(target_of(fit))) bootstrap_residuals(fit, tables, options) else bootstrap_refits(fit, tables, options)
}

# The core gives a list of vectors for each replicate, or NULL where it failed. This returns the flags of those that
# `succeeded`, their `population`, and their `totals`: a function that stacks the vectors at some places of that list.
surviving_replicates <- function(replicates, plan) {
  succeeded <- lengths(replicates) > 0L
  totals <- \(places) do.call(cbind, lapply(replicates[succeeded], \(x) as.double(unlist(x[places]))))
  population <- surviving_populations(succeeded, plan, "Their calibration or model had no solution.")
  list(succeeded = succeeded, population = population, totals = totals)
}

# A pseudo-population holds only copies of the respondents, so the core gets their records as the population. A table
# with both balanced and other tiers is replicated in both ways.
bootstrap_refits <- function(fit, tables, options) {
  target <- among_respondents(target_of(fit))
  is_balanced <- \(table) counts_units(table$request) & vapply(table$tiers, is_balanced_tier, logical(1))
  ways <- lapply(unname(tables), \(table) unique(is_balanced(table)))
  owner <- rep(seq_along(tables), lengths(ways))
  found <- surviving_replicates(plan = options$plan, call_core(
    "imputation_bootstrap", !!!core_imputation(target, NULL),
    penalised = target$estimates$penalised, unseen = target$estimates$unseen,
    tables = lapply(unname(tables)[owner], \(table) core_table(table$details$respondents)), balanced = unlist(ways),
    corrected = options$correct_bias, frame = resampling_frame(fit$sample), plan = options$plan
  ))
  errors <- function(table, index) {
    statistics <- lapply(ways[[index]], \(way) tier_statistics(table, which(is_balanced(table) == way)))
    imputation_errors(
      found$totals(owner == index), found$population, fit$degrees, join_rows(statistics),
      unsampled_gap(table, fit, options)
    )
  }
  Map(errors, tables, seq_along(tables))
}

# A domain without respondents is absent from every pseudo-population.
unsampled_gap <- function(table, fit, options) {
  list(
    sampled = (sum_by(table$details$respondents$domain) > 0)[table$map$domain],
    imputed = table$details$linear$expected != 0, linearized = linearized_imputation(table, fit, options)
  )
}

# A corrected table from a model with random effects takes the probabilities as given, so only its weighted residuals
# are resampled.
bootstrap_residuals <- function(fit, tables, options) {
  residuals <- lapply(unname(tables), scaled_residuals, fit$scales$represented)
  matrices <- lapply(residuals, \(own) as_columns(own$rows))
  totals <- function(multipliers) {
    total <- \(own, rows) as.vector(rows %*% sum_by(as_codes(own$class, ncol(rows)), own$scale, multipliers))
    if (!is.null(multipliers)) Map(total, residuals, matrices)
  }
  plan <- options$plan
  scheme <- list(wanted = seq_len(replicate_count(plan)), frame = resampling_frame(fit$sample), plan = plan)
  resampled <- replicate_in_batches(scheme, \(part) call_core("resample_multipliers", !!!part), totals)
  found <- surviving_replicates(resampled$replicates, plan)
  errors <- function(table, index) {
    imputation_errors(found$totals(index), found$population, fit$degrees, table$details$statistics)
  }
  Map(errors, tables, seq_along(tables))
}
