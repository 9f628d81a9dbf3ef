# The errors of tables from a fit with steps. A cell's mean squared error has two parts:
#
# - The mean square of what the fit's replicates do to the cell's expected value. A replicate changes the weights of the
#   sample at random, and with them the coefficients, the donors' chances and the respondents' own residuals. A step
#   with random effects brings the errors that it simulated instead.
# - A multiple of the variance of independent draws, which the core computes from the completions. What the draws of
#   whole households add to a table of persons is simulated instead, since their members lie in different cells.
#
# Once some step has random effects, all tables are judged under the models. The weights then change without a finite
# population correction, and the scatter of the true values stands in for the respondents' own residuals.

# The numbers of the steps with random effects.
mixed_steps <- function(steps) {
  which(vapply(steps, has_effects, logical(1)))
}

# A table's standard errors have a simulation error of at most 5%, and of 1% in a small fit. The number of replicates
# follows from the work that one of them takes in the `population` and the `sample`, which does not depend on the table.
replicates_for <- function(fit, population, sample) {
  completions <- function(profiles, draws) {
    sizes <- lapply(profiles$kinds, \(kinds) 1 + (kinds$levels - 1) * is.na(kinds$codes))
    sum(pmin(Reduce(`*`, sizes), draws))
  }
  work <- length(fit$sample$weights) * (length(fit$steps) + 1) + length(fit$multipliers$root) / 10
  if (work < 2e5) {
    work <- work + completions(population$profiles, population$fewer) +
      completions(sample$profiles, sample$profiles$draws)
  }
  replicates_per_block * min(max(round(2.5e6 / work), 13), 313)
}

# For each table its `uncertainty`, and the standard errors of its bias as `bias_se`. Those always come from the
# design's own multipliers, and take random effects as given.
step_errors <- function(fit, tables, options) {
  mixed <- if (uses_replicates(options)) mixed_steps(fit$steps)
  fit$steps[mixed] <- lapply(fit$steps[mixed], with_replicates, fit$sample, fit$common$basis)
  simulated <- lapply(fit$steps[mixed], table_replicates, fit, options)
  blocks <- if (length(mixed) > 0L) replace(vector("list", length(fit$steps)), mixed, lapply(simulated, `[[`, "blocks"))
  count <- tables[[1]]$details$units$replicates
  own_count <- min(count, vapply(simulated, `[[`, numeric(1), "count"))
  kept <- vapply(tables, \(table) kept_replicates(table$layout, own_count, options), numeric(1))
  is_together <- options$variance == "linearization" && is.null(blocks)
  estimands <- c(list(bias_estimand(fit, tables)), if (is_together) list(table_estimand(fit, tables, options, kept)))
  found <- replicated_steps(fit, tables, estimands, fit$multipliers, count)$estimands
  uncertainties <- if (options$variance == "bootstrap") {
    bootstrap_steps(fit, tables, options, blocks)
  } else {
    if (!is_together) {
      estimand <- table_estimand(fit, tables, options, kept, is_modelled = TRUE)
      multipliers <- under_model(fit$multipliers, fit$sample)
      found <- c(found, replicated_steps(fit, tables, list(estimand), multipliers, own_count, blocks)$estimands)
    }
    of_table <- function(table, own, shared) {
      step_uncertainty(table, fit, own_count, own$mean_squares, matrix(own$errors, table$layout$cells), shared)
    }
    Map(of_table, tables, found[[2]], household_scatter(fit, tables, own_count, kept, fit$multipliers$seed))
  }
  errors <- function(table, uncertainty, bias) {
    new_errors(
      "step", list(uncertainty = uncertainty, bias_se = sqrt(without_rounding_errors(bias$mean_squares, table)))
    )
  }
  Map(errors, tables, uncertainties, found[[1]])
}

#' @export
cell_uncertainty.vcensus_step_errors <- function(errors, table) { # nolint: object_name_linter.
  errors$uncertainty
}

# For each table, the `mean_squares` and the `errors` that one draw of the households' steps gives in so many
# `replicates`, of which some are `kept`. They are NULL if no household draws a value.
household_scatter <- function(fit, tables, replicates, kept, seed) {
  records <- tables[[1]]$details$units$households
  if (is.null(records)) {
    return(list(NULL))
  }
  estimand <- new_estimand(tables, kept, records, households = records$household)
  multipliers <- new_multipliers(length(fit$sample$weights), seed)
  replicated_steps(fit, tables, list(estimand), multipliers, replicates)$estimands[[1]]
}

# For each of the `estimands` and each table, the `mean_squares` of its cells' errors in so many `replicates`, and their
# `errors` in the kept ones. `blocks` has the simulated errors of each step with random effects. Without them, those
# steps count as given.
replicated_steps <- function(fit, tables, estimands, multipliers, replicates, blocks = NULL) {
  units <- tables[[1]]$details$units
  errors <- Map(\(step, own) c(step$influence, list(blocks = own)), fit$steps, blocks %||% list(NULL))
  call_core(
    "steps_errors", steps = units$steps, values = units$values, tables = units$tables, estimands = estimands,
    errors = errors, multipliers = multipliers, replicates = replicates, seed = multipliers$seed
  )
}

# A sum whose errors are wanted in the cells of some `tables`, each of which keeps so many replicates.
#
# - It runs over the records of the `population`, of the `sample` or of both. The sample has `residuals`.
# - If it `is_simulated`, it was computed from drawn completions and has their error too.
# - With a `scatter`, every unit also varies as so many independent draws would.
# - With the codes of the records' `households`, its errors are instead the scatter of their draws.
new_estimand <- function(tables, kept, population = NULL, sample = NULL, residuals = NULL, is_simulated = FALSE,
                         scatter = 0, households = NULL) {
  cells <- function(table, kept) {
    slopes <- slope_rows(table$layout, cell_slopes(table$layout, table$values))
    list(statistics = table$details$statistics, slopes = slopes, kept = kept)
  }
  list(
    cells = Map(cells, tables, kept), population = population, sample = sample, residuals = residuals,
    is_simulated = is_simulated, scatter = scatter, households = households
  )
}

bias_estimand <- function(fit, tables) {
  sample <- tables[[1]]$details$units$sample
  new_estimand(
    tables, 0, NULL, weighted_sample(sample, sample$bias), sample_residuals(fit, sample, sample$bias, 1), TRUE
  )
}

# The tables' own totals. If the fit `is_modelled` by random effects, its respondents' residuals do not count.
table_estimand <- function(fit, tables, options, kept, is_modelled = FALSE) {
  population <- tables[[1]]$details$units$population
  sample <- tables[[1]]$details$units$sample
  if (options$correct_bias) {
    residuals <- sample_residuals(fit, sample, sample$own - sample$bias, -1)
    return(new_estimand(tables, kept, population, weighted_sample(sample, -sample$bias), residuals, TRUE))
  }
  population$profiles$draws <- population$fewer
  if (is_modelled) {
    return(new_estimand(tables, kept, population))
  }
  new_estimand(tables, kept, population, weighted_sample(sample), sample_residuals(fit, sample, sample$own, 0))
}

# How a change in a unit's weight enters the estimand directly. Each entry of the `sample` adds its expected totals,
# times that change, times its number in `times`. The represented units are scaled to a known sum, so a change that all
# units share cancels. A second term takes out their weighted mean change, with the `sign` that the estimand needs, or
# zero.
sample_residuals <- function(fit, sample, times, sign) {
  units <- length(fit$sample$weights)
  sampled <- as_codes(fit$common$sampled$unit, units)
  represented <- if (sign != 0) sample$represented
  through <- \(weighted) c(do.call(rbind, lapply(sample$factors, \(x) sign * sum_by(sample$record, weighted, x))))
  through_means <- vapply(
    sample$weighted[seq_along(represented)], through, numeric(sample$record$levels * length(sample$factors))
  )
  list(
    unit = as_codes(sample$unit, units), record = sample$record, times = times, amounts = core_amounts(sample$factors),
    means = full_rows(t(vapply(represented, \(x) spread_to_sample(proportions(x), sampled), numeric(units)))),
    through_means = full_rows(matrix(through_means, sample$record$levels * length(sample$factors)))
  )
}

# What is left of an exact zero in a sum of large numbers is no variance.
without_rounding_errors <- function(variances, table) {
  replace(variances, which(variances < 1e-14 * abs(table$estimate) * pmax(abs(table$estimate) * 1e-6, 1)), 0)
}

# The bootstrap gives the weights the changes of its resamples. Imputing again would not do: a pseudo-population lacks
# most combinations of several targets, and its nearest donors are copies of each other.
bootstrap_steps <- function(fit, tables, options, blocks) {
  plan <- options$plan
  count <- replicate_count(plan)
  check_replicate_sizes(tables, count)
  multipliers <- bootstrap_multipliers(fit$sample, plan, !is.null(blocks))
  estimand <- table_estimand(fit, tables, options, count, !is.null(blocks))
  found <- replicated_steps(fit, tables, list(estimand), multipliers, count, blocks)
  succeeded <- !seq_len(count) %in% found$failed
  population <- surviving_populations(succeeded, plan, calibration_failure)
  group <- match(population, unique(population))
  centred <- function(errors) {
    errors <- matrix(errors, ncol = count)[, succeeded, drop = FALSE]
    errors - t(group_means(t(errors), group))[, group, drop = FALSE]
  }
  is_balanced <- !any(vapply(fit$steps, \(step) is.null(step$balance), logical(1)))
  times <- max(1 + (!is.null(blocks)) - is_balanced, 0.01)
  scatter <- if (!options$correct_bias) {
    estimand <- new_estimand(tables, count, tables[[1]]$details$units$population, scatter = times)
    replicated_steps(fit, tables, list(estimand), new_multipliers(multipliers$units, plan$seed), count)$estimands[[1]]
  }
  of_table <- function(table, own, scatter, shared) {
    changes <- centred(own$errors)
    replicates <- table$estimate + changes + if (is.null(scatter)) 0 else centred(scatter$errors)
    if (!is.null(shared)) {
      shared$errors <- centred(shared$errors)
      replicates <- replicates + sqrt(times) * shared$errors
    }
    mean_squares <- rowSums(changes^2) / (length(group) - max(group))
    step_uncertainty(table, fit, length(group), mean_squares, changes, shared, t(replicates))
  }
  shared <- household_scatter(fit, tables, count, count, plan$seed)
  Map(of_table, tables, found$estimands[[1]], scatter %||% list(NULL), shared)
}

# The uncertainty of a table, whose cells have these `mean_squares` and `changes` in a `count` of replicates. `shared`
# comes from `household_scatter()`.
step_uncertainty <- function(table, fit, count, mean_squares, changes, shared, replicates = NULL) {
  layout <- table$layout
  covariance <- table$details$expected$covariance %||% empty_rows(nrow(table$map), nrow(table$map))
  draws <- list(covariance = covariance, statistics = table$details$statistics)
  draws <- cell_uncertainty(scatter_errors(draws, fit$degrees), table)
  variances <- without_rounding_errors(cell_variances(draws, layout), table)
  independent <- (variances + (shared$mean_squares %||% 0)) / draws$slopes$numerator^2
  factors <- step_scatter_factors(table, independent)
  if (!is.null(shared)) {
    mean_squares <- mean_squares + factors$shared * shared$mean_squares
    changes <- changes + sqrt(factors$shared) * c(shared$errors)
  }
  simulated_uncertainty(
    count, without_rounding_errors(mean_squares, table), factors$own * variances, changes,
    if (keeps_covariances(layout)) draws, factors$own, fit$degrees, replicates
  )
}

# For each cell, how many times the variance of independent draws its error holds. In a count, that variance is
# `independent`. The true values add their design effect, and the imputed ones add one. Balanced draws add only their
# rounding, except for the units with evidence, on which they are not balanced. The result has the factors of the
# units' `own` draws, and of those that are `shared` by a household.
step_scatter_factors <- function(table, independent) {
  if (is.null(table$details$design_effects)) {
    return(list(own = 0, shared = 0))
  }
  expected <- table$details$expected
  tier <- table$statistic_tier[seq_len(table$layout$cells)]
  rounding <- vapply(table$tiers, \(tier) tier$rounding %||% NA_real_, numeric(1))[tier]
  informed <- if (!is.null(expected$informed) && !all(is.na(rounding))) {
    divide_or_zero(sum_by_cell(table, expected$informed), sum_by_cell(table, expected$imputed))
  }
  # Rounding cannot add more than independent draws would, which matters in tiny domains.
  draws <- pmin((informed %||% 0) + rounding / (rounding + independent), 1)
  lapply(table$details$design_effects, \(effects) effects[tier] + replace(draws, is.na(draws), 1))
}

# The design effect of the true values' scatter in each tier: the largest among its steps with random effects. The
# result has that of the units' `own` steps, and that of the steps that are `shared` by a household.
step_design_effects <- function(fit, table) {
  mixed <- mixed_steps(fit$steps)
  in_households <- real_household_effects(fit, table)
  of_step <- function(step, tier) {
    domain <- tier$domain$codes[unclass(table$coded$domain$codes)[step$respondents$row$codes]]
    scatter_design_effect(step, domain) + in_households(step, tier)
  }
  of_tier <- function(tier, among) {
    max(length(mixed) > 0L, vapply(fit$steps[intersect(steps_of_tier(tier, fit), among)], of_step, numeric(1), tier))
  }
  shared <- if (!is.null(fit$households)) which(vapply(fit$steps, is_shared_step, logical(1)))
  among <- list(own = setdiff(mixed, shared), shared = intersect(mixed, shared))
  lapply(among, \(steps) vapply(table$tiers, of_tier, numeric(1), steps))
}
