# Tables of a mass imputation with several steps or with donors.
#
# 1. `step_tabulation()` finds each table's categories among the steps' values.
# 2. `step-units.R` describes the population and the sample to the core, which sums over their completions. That gives
#    the expected totals, their bias and the covariances of the draws.
# 3. `step-errors.R` gets the errors of those sums in the fit's replicates, and `step-checks.R` flags the cells.

# The tabulations of all `requests`, with their totals and their details from `new_step_details()`.
count_step_tables <- function(fit, requests, options) {
  tables <- lapply(unname(requests), step_tabulation, fit)
  units <- counted_units(fit, tables, options)
  set_phase("Counting the cells")
  expected <- expected_sums(units, units$population, uses_replicates(options))
  biases <- expected_sums(units, weighted_sample(units$sample, units$sample$bias), FALSE)
  count <- function(table, expected, bias) {
    file <- tally_categories(table$coded, table$drawn$category, fit$count)
    details <- new_step_details(fit, table, units, expected, bias, file$sizes, options)
    with_totals(table, if (options$correct_bias) expected$totals - bias$totals else file$totals, details)
  }
  Map(count, tables, expected, biases)
}

# - `units` come from `counted_units()`, and `statistics` are those of the table that have any error.
# - `expected` and `bias` are the sums of the population and of the sample, from `expected_sums()`.
# - `known` and `sampled` have, for each cell, the units that are known to lie there, and those of them from the survey.
# - `flags` are the reasons to doubt the cells that need no standard error, and `cases` serve the tests of fit.
# - `design_effects` has that of the true values' scatter in each tier, which is zero without random effects.
new_step_details <- function(fit, table, units, expected, bias, sizes, options) {
  is_checked <- options$variance != "none"
  counts <- known_counts(fit, table, units)
  list(
    units = units, statistics = tier_statistics(table, imputed_tiers(table, step_names(fit$steps))),
    expected = expected, bias = bias, known = counts$known, sampled = counts$sampled,
    flags = c(
      impossible_step_cells(fit, table, sizes), list(not_applicable = exempt_cells(fit, table)),
      doubted_cells(fit, table, expected, counts$sampled, options)
    ),
    cases = if (is_checked && !options$correct_bias) lapply(table$drawn$used, step_cases, fit, table),
    design_effects = if (uses_replicates(options)) step_design_effects(fit, table)
  )
}

describe_step_cells <- function(fit, table, options) {
  details <- table$details
  # Declared tables do not shape donors, so a tier with donated values is tested like any other.
  is_modelled <- \(tier) !any(vapply(fit$steps[steps_of_tier(tier, fit)], takes_donors, logical(1)))
  table$tiers <- lapply(table$tiers, \(tier) replace(tier, "is_declared", tier$is_declared && is_modelled(tier)))
  evidence <- new_bias_evidence(
    details$bias$totals, details$expected$totals, table$bias_se, details$sampled,
    sum_by_cell(in_denominator(table), details$bias$imputed), sum_by_cell(table, details$expected$imputed) > 0
  )
  bias <- imputation_bias(
    table, evidence, fit$degrees, options, \(tier) fails_step_tests(table, tier), \(request) step_cure(request, fit)
  )
  new_cell_description(
    imputation_method(options), as.integer(details$sampled),
    c(details$flags, list(significant_bias = bias$significant, failed_fit = bias$failed)),
    columns = list(bias = bias$estimate, bias_se = bias$se), observed = details$known,
    is_exact = exact_cells(table, step_names(fit$steps), if (!options$correct_bias) details$expected$imputed)
  )
}

steps_of_tier <- function(tier, fit) {
  steps_using(fit$steps, request_columns(tier$request))
}

# For each cell, the number of units that are `known` to lie there, and those of them that were `sampled` for it.
known_counts <- function(fit, table, units) {
  count <- function(targets, rows, counts) {
    steps <- fit$steps[steps_using(fit$steps, targets)]
    for (step in steps) {
      counts <- counts * !is.na(known_values(step, rows))
    }
    categories <- table$coded$categories
    coded <- list(domain = select_codes(table$coded$domain, rows), values = list(NULL), categories = categories)
    totals <- tally_categories(coded, select_codes(table$drawn$category, rows), counts)$totals
    sum_by_inner_cell(table, totals[(table$map$domain - 1L) * categories + table$map$category])
  }
  surveyed <- function(targets) {
    used <- if (length(targets) > 0L) steps_using(fit$steps, targets) else TRUE
    as.double(Reduce(`|`, lapply(fit$steps[used], \(step) step$values$answered)))
  }
  targets <- step_names(fit$steps)
  rows <- units$population$rows
  list(
    known = sums_by_targets(table, targets, \(own) count(own, rows, units$population$units %||% rep(1, length(rows)))),
    sampled = sums_by_targets(in_denominator(table), targets, \(own) count(own, fit$common$sampled$row, surveyed(own)))
  )
}
