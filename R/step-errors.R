# The errors of tables from a fit with steps. A cell's mean squared error has two parts:
#
# - The mean square of what the fit's replicates do to the cell's expected value. A replicate changes the weights of the
#   sample at random, and with them the coefficients, the donors' chances and the respondents' own residuals. A step with
#   random effects brings the errors that it simulated instead.
# - A multiple of the variance of independent draws, which the core computes from the completions.
#
# Once some step has random effects, all tables are judged under the models. The weights then change without a finite
# population correction, and the scatter of the true values stands in for the respondents' own residuals.

# The numbers of the steps with random effects.
mixed_steps <- function(steps) {
  which(vapply(steps, has_effects, logical(1)))
}

# A table's standard errors have a simulation error of at most 5%, and of 1% in a small fit. The number of replicates
# follows from the work that one of them takes, which does not depend on the table.
step_replicate_count <- function(fit, units) {
  completions <- function(classes) {
    sizes <- lapply(classes$kinds, \(kinds) 1 + (kinds$levels - 1) * is.na(kinds$codes))
    sum(pmin(Reduce(`*`, sizes), classes$draws))
  }
  work <- length(fit$sample$weights) * (length(fit$steps) + 1) + length(fit$multipliers$root) / 10 +
    min(completions(units$population$classes), 1e9) + completions(units$sample$classes)
  replicates_per_block * min(max(round(2.5e6 / work), 13), 313)
}

# For each table, the `mean_squares` of its cells' errors in so many `replicates`, and their `errors` in the `kept` ones.
#
# - `estimand` is "file", "corrected" or "bias".
# - `blocks` has the simulated errors of each step with random effects. Without them those steps count as given.
# - With a `scatter`, every unit also varies as so many independent draws would.
replicated_steps <- function(fit, tables, estimand, multipliers, replicates, kept, blocks = NULL, scatter = 0) {
  units <- tables[[1]]$details$units
  sample <- units$sample
  cells <- function(table, kept) {
    slopes <- slope_rows(table$layout, cell_slopes(table$layout, table$values))
    list(statistics = table$details$statistics, slopes = slopes, kept = kept)
  }
  errors <- \(step, blocks) c(step$influence, list(blocks = blocks))
  sign <- switch(estimand, file = 0, corrected = -1, bias = 1)
  has_residuals <- is.null(blocks) && scatter == 0
  call_core(
    "steps_errors", steps = units$steps, values = units$values, tables = units$tables,
    cells = Map(cells, tables, kept), errors = Map(errors, fit$steps, blocks %||% list(NULL)), multipliers = multipliers,
    population = if (estimand != "bias") units$population,
    sample = if (has_residuals) weighted_sample(sample, sign * sample$bias),
    residuals = if (has_residuals) sample_residuals(sample, estimand, multipliers$units),
    is_simulated = estimand != "file", scatter = scatter, replicates = replicates, seed = multipliers$seed
  )
}

# How the `sample`'s records follow the changes in the weights of so many `units`. The represented units are scaled to a
# known sum, so the weighted mean of all changes comes off each unit's own.
sample_residuals <- function(sample, estimand, units) {
  records <- seq_along(sample$unit)
  own <- switch(estimand, file = sample$own, corrected = sample$own - sample$bias, bias = sample$bias)
  through_means <- if (estimand != "file") lapply(sample$weighted, `*`, if (estimand == "bias") 1 else -1)
  means <- sample$represented[seq_along(through_means)]
  entries <- do.call(rbind, c(list(own), through_means))
  places <- do.call(rbind, c(list(sample$unit), as.list(units + seq_along(means))))
  list(
    rows = list(starts = c(0L, records * nrow(entries)), columns = c(places), values = c(entries), width = units + length(means)),
    means = list(
      starts = c(0L, cumsum(vapply(means, \(x) length(x$unit), integer(1)))),
      columns = as.integer(unlist(lapply(means, `[[`, "unit"))),
      values = as.double(unlist(lapply(means, \(x) proportions(x$weight)))), width = units
    ),
    amounts = core_amounts(sample$factors)
  )
}

# The standard error of a bias always comes from the design's own multipliers, and takes random effects as given.
with_bias_errors <- function(tables, fit, options) {
  set_phase("Checking the models")
  count <- step_replicate_count(fit, tables[[1]]$details$units)
  found <- replicated_steps(fit, tables, "bias", fit$multipliers, count, 0)$tables
  with_se <- function(table, own) {
    table$details$bias_se <- sqrt(without_rounding_errors(own$mean_squares, table))
    table
  }
  Map(with_se, tables, found)
}

# What is left of an exact zero in a sum of large numbers is no variance.
without_rounding_errors <- function(variances, table) {
  replace(variances, which(variances < 1e-14 * abs(table$estimate) * pmax(abs(table$estimate) * 1e-6, 1)), 0)
}

step_errors <- function(fit, tables, options) {
  mixed <- if (uses_replicates(options)) mixed_steps(fit$steps)
  fit$steps[mixed] <- lapply(fit$steps[mixed], with_replicates, fit$sample, fit$chain$basis)
  simulated <- lapply(fit$steps[mixed], table_replicates, fit, options)
  blocks <- if (length(mixed) > 0L) replace(vector("list", length(fit$steps)), mixed, lapply(simulated, `[[`, "blocks"))
  estimand <- if (options$correct_bias) "corrected" else "file"
  if (options$variance == "bootstrap") {
    return(bootstrap_steps(fit, tables, options, estimand, blocks))
  }
  multipliers <- if (length(mixed) > 0L) under_model(fit$multipliers, fit$sample) else fit$multipliers
  count <- step_replicate_count(fit, tables[[1]]$details$units)
  count <- min(count, vapply(simulated, `[[`, numeric(1), "count"))
  kept <- vapply(tables, \(table) kept_replicates(table$layout, count, options), numeric(1))
  found <- replicated_steps(fit, tables, estimand, multipliers, count, kept, blocks)$tables
  of_table <- \(table, own) step_uncertainty(table, fit, count, own$mean_squares, matrix(own$errors, table$layout$cells))
  Map(of_table, tables, found)
}

# The bootstrap gives the weights the changes of its resamples. Imputing again would not do: a pseudo-population lacks
# most combinations of several targets, and its nearest donors are copies of each other.
bootstrap_steps <- function(fit, tables, options, estimand, blocks) {
  plan <- options$plan
  count <- replicate_count(plan)
  check_replicate_sizes(tables, count)
  multipliers <- bootstrap_multipliers(fit$sample, plan, !is.null(blocks))
  found <- replicated_steps(fit, tables, estimand, multipliers, count, count, blocks)
  succeeded <- !seq_len(count) %in% found$failed
  population <- surviving_populations(succeeded, plan, calibration_failure)
  group <- match(population, unique(population))
  centred <- function(errors) {
    errors <- matrix(errors, ncol = count)[, succeeded, drop = FALSE]
    errors - t(group_means(t(errors), group))[, group, drop = FALSE]
  }
  is_balanced <- !any(vapply(fit$steps, \(step) is.null(step$balance), logical(1)))
  times <- (estimand == "file") * max(1 + (!is.null(blocks)) - is_balanced, 0.01)
  unchanged <- new_multipliers(multipliers$units, plan$seed)
  scatter <- if (times > 0) replicated_steps(fit, tables, estimand, unchanged, count, count, scatter = times)$tables
  of_table <- function(table, own, scatter) {
    changes <- centred(own$errors)
    replicates <- t(table$estimate + changes + if (is.null(scatter)) 0 else centred(scatter$errors))
    step_uncertainty(table, fit, length(group), rowSums(changes^2) / (length(group) - max(group)), changes, replicates)
  }
  Map(of_table, tables, found$tables, scatter %||% list(NULL))
}

# The uncertainty of a table, whose cells have these `mean_squares` and `changes` in a `count` of replicates.
step_uncertainty <- function(table, fit, count, mean_squares, changes, replicates = NULL) {
  layout <- table$layout
  covariance <- table$details$expected$covariance %||% empty_rows(nrow(table$map), nrow(table$map))
  draws <- list(covariance = covariance, statistics = table$details$statistics)
  draws <- cell_uncertainty(scatter_errors(draws, fit$degrees), table)
  variances <- without_rounding_errors(cell_variances(draws, layout), table)
  factors <- if (is.null(table$details$design_effects)) 0 else step_scatter_factors(table, variances / draws$slopes$numerator^2)
  simulated_uncertainty(
    count, without_rounding_errors(mean_squares, table), factors * variances, changes,
    if (keeps_covariances(layout)) draws, factors, fit$degrees, replicates
  )
}

# For each cell, how many times the variance of independent draws its error holds. In a count, that variance is
# `independent`. The true values add their design effect, and the imputed ones add one. Balanced draws add only their
# rounding, except for the units with evidence, on which they are not balanced.
step_scatter_factors <- function(table, independent) {
  expected <- table$details$expected
  tier <- table$statistic_tier[seq_len(table$layout$cells)]
  rounding <- vapply(table$tiers, \(tier) tier$rounding %||% NA_real_, numeric(1))[tier]
  informed <- if (!is.null(expected$informed) && !all(is.na(rounding))) {
    divide_or_zero(sum_by_cell(table, expected$informed), sum_by_cell(table, expected$imputed))
  }
  # Rounding cannot add more than independent draws would, which matters in tiny domains.
  draws <- pmin((informed %||% 0) + rounding / (rounding + independent), 1)
  table$details$design_effects[tier] + replace(draws, is.na(draws), 1)
}

# The design effect of the true values' scatter in each tier: the largest among its steps with random effects.
step_design_effects <- function(fit, table) {
  mixed <- mixed_steps(fit$steps)
  of_step <- function(step, tier) {
    scatter_design_effect(step, tier$domain$codes[unclass(table$coded$domain$codes)[step$respondents$row$codes]])
  }
  of_tier <- function(tier) {
    max(length(mixed) > 0L, vapply(fit$steps[intersect(steps_of_tier(tier, fit), mixed)], of_step, numeric(1), tier))
  }
  vapply(table$tiers, of_tier, numeric(1))
}
