# The bootstrap of a mass imputation with one target.

bootstrap_imputation <- function(fit, tables, options) {
  check_replicate_sizes(tables, replicate_count(options$plan))
  if (has_effects(target_of(fit))) bootstrap_shrinkage(fit, tables, options) else bootstrap_refits(fit, tables, options)
}

# The core gives a list of vectors for each replicate, or NULL where it failed. This returns the `population` of those
# that succeeded, and their `totals`: a function that stacks the vectors at some places of that list. `select()` makes
# such a function for other replicates of the same resamples.
surviving_replicates <- function(replicates, plan) {
  succeeded <- lengths(replicates) > 0L
  select <- \(replicates) \(places) do.call(cbind, lapply(replicates[succeeded], \(x) as.double(unlist(x[places]))))
  population <- surviving_populations(succeeded, plan, "Their calibration or model had no solution.")
  list(population = population, totals = select(replicates), select = select)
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
      found$totals(owner == index), found$population, fit$degrees, Reduce(rows_beside, statistics),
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

# The core replicates two sets of totals for each table: its own, and those of its scatter.
bootstrap_shrinkage <- function(fit, tables, options) {
  linearized <- function(table) {
    count <- nrow(table$map)
    if (!options$correct_bias) {
      return(gradient_totals(table$details$linear$loadings))
    }
    new_linearized_totals(empty_rows(count, 0L), scaled_residuals(table, fit$scales$represented))
  }
  scatters <- lapply(tables, \(table) scatter_errors(table$details$scatter, fit$degrees))
  totals <- c(lapply(tables, linearized), lapply(scatters, `[[`, "totals"))
  replicates <- call_shrinkage_bootstrap(fit$shrinkage, 1L, totals, resampling_frame(fit$sample), options$plan)
  found <- surviving_replicates(replicates, options$plan)
  errors <- function(table, scatter, index) {
    draws <- if (scatter$statistics$width > 0L) {
      list(errors = scatter, statistics = scatter$statistics, draws = found$totals(length(tables) + index))
    }
    imputation_errors(found$totals(index), found$population, fit$degrees, table$details$statistics, scatter = draws)
  }
  Map(errors, tables, scatters, seq_along(tables))
}

gradient_totals <- function(gradients) {
  new_linearized_totals(gradients, no_unit_rows(rows_height(gradients)))
}

# Replicates of some linearised `totals`, whose loadings are gradients by the coefficients of the target with this
# `number`.
call_shrinkage_bootstrap <- function(model, number, totals, frame, plan) {
  call_core(
    "shrinkage_bootstrap", !!!core_mixed_fit(model$sampled[[number]]), number = number - 1L,
    tables = lapply(unname(totals), core_linearized), frame = frame, plan = plan
  )
}
