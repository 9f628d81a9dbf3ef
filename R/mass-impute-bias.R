# The model bias of a mass-imputed table, and a check of the weights that estimate it.

# `errors` are those of the bias, or NULL without variances. `fails_test()` says whether the model fails its test in a
# tier.
imputation_bias <- function(table, errors, degrees, options, fails_test) {
  layout <- table$layout
  linear <- table$details$linear
  changes <- multiply_rows(table$details$statistics, linear$bias)
  # What is left of an exact zero after the iterations is no bias, and further down no standard error of it.
  changes[abs(changes) < 1e-8 * multiply_rows(abs_rows(table$details$statistics), abs(linear$expected))] <- 0
  bias <- drop(cell_changes(layout, cell_slopes(layout, table$values), changes))
  if (is.null(errors)) {
    return(list(estimate = bias, se = rep(NA_real_, layout$cells), significant = FALSE, failed = FALSE))
  }
  se <- standard_errors(cell_variances(cell_uncertainty(errors, table), layout))
  se[which(bias == 0 & se < 1e-6 * table$se)] <- 0
  observed <- sum_by_cell(table, linear$respondents)
  expected <- sum_by_cell(table, linear$expected_respondents)
  # The standard errors of a declared table already hold the bias of shrinkage.
  is_tested <- \(tier) !options$correct_bias && !tier$is_declared
  # In the model's own margins a bias is known so precisely that it can be significant and yet harm no interval.
  matters <- is.na(table$se) | abs(bias) > table$se / 10
  significant_in <- function(tier) {
    at <- tier$position
    is_tested(tier) & matters[at] & is_significant(bias[at], se[at], observed[at], expected[at], degrees)
  }
  significant <- by_tier(table, significant_in)
  fails <- \(tier) any(significant_in(tier)) || is_tested(tier) && fails_test(tier)
  failed <- failed_tiers(table, fails)
  # A table rests on the model wherever the model expects some imputed unit.
  is_imputed <- sum_by_cell(table, abs(linear$expected)) > 0
  list(estimate = bias, se = se, significant = significant, failed = failed & is_imputed)
}

fails_imputation_test <- function(table, tier, fit) {
  target <- target_of(fit)
  if (!target$variable$name %in% request_columns(tier$request)) {
    return(FALSE)
  }
  map <- table$map
  respondents <- table$details$respondents
  weight <- target$respondents$weight
  domain <- coarsened(respondents$domain, tier$domain)
  squares <- sum_by(domain, (weight * (respondents$values[[1]] %||% 1))^2)
  mean_squares <- divide_or_zero(squares, sum_by(domain))[tier$domain$codes[map$domain]]
  category <- as_codes(replace(map$category, map$value > 1L, NA), respondents$categories)
  residuals <- new_residuals(
    scaled_residuals(table, fit$scales$test), category, mean_squares * table$details$linear$expected_respondents,
    sum(squares) / length(weight), fit$clusters
  )
  grid <- level_grid(table$inner$levels[domain_names(table$request, target$variable$name)])
  domains <- tier_factors(table, tier, grid)
  factors <- lapply(domains, `[`, map$domain)
  # The counts of the whole population fit by construction.
  margins <- Filter(\(margin) length(margin) > 0L || !counts_units(table$request), tested_margins(names(factors)))
  rejects(misfit_p_values(residuals, factors, margins))
}

fewest_per_coefficient <- 20

# Residuals are smaller than errors, so an analytical standard error is too small by about the share that the
# coefficients have in the respondents. This flags the groups where that share is over 5%. Models with random effects
# do not take their variances from the residuals.
thin_groups <- function(target, options) {
  is_analytical <- options$variance %in% c("linearization", "double_sum") && !has_effects(target)
  if (is_analytical) respondents_per_coefficient(target) < fewest_per_coefficient
}

# Flags the cells whose imputed units lie mostly in thin groups.
rests_on_thin_model <- function(table, fit) {
  target <- target_of(fit)
  thin <- fit$thin_groups
  if (!any(thin) || !target$variable$name %in% request_columns(table$request)) {
    return(FALSE)
  }
  pattern <- target$records$pattern$codes
  in_thin <- thin[unclass(target$patterns$group$codes)[pattern] %||% 1L]
  votes <- is.na(target$records$known$codes) * ifelse(in_thin, 1, -1)
  flags <- sum_by_cell(table, sum_by(table$coded$domain, votes, fit$count)[table$map$domain]) > 0 &
    table$statistic_tier[seq_len(table$layout$cells)] %in% imputed_tiers(table, target$variable$name)
  note("few_per_coefficient", table$layout$name[any(flags)], "The model has under {fewest_per_coefficient} respondents
       for each coefficient, so the standard errors of {counted(sum(flags), 'cell')} are too small. Use fewer terms, or
       the bootstrap.")
  flags
}

# For each group, the effective number of respondents over the number of coefficients, both summed over the stages.
respondents_per_coefficient <- function(target) {
  rows <- target$respondents$row$codes
  groups <- max(length(target$model$groups), 1L)
  group <- unclass(target$patterns$group$codes)[target$records$pattern$codes[rows]] %||% rep(1L, length(rows))
  group <- as_codes(group, groups)
  stages <- length(stage_labels(target))
  category <- target$records$known$codes[rows]
  reached <- if (target$model$family == "multinomial") stages else pmin.int(category, stages)
  weight <- target$respondents$weight
  effective <- sum_by(group, weight * reached)^2 / sum_by(group, weight^2 * reached)
  coefficients <- colSums(matrix(target$estimates$free, ncol = groups))
  ifelse(coefficients > 0, effective / coefficients, Inf)
}

abs_rows <- function(rows) {
  rows$values <- abs(rows$values)
  rows
}

# A cell with fewer respondents than the model expects has too small a standard error under the
# hypothesis of no bias. It is scaled up as for a Poisson count.
is_significant <- function(bias, se, observed, expected, degrees) {
  tested <- which(observed > 0 & se > 0)
  statistic <- bias[tested] / (se[tested] * sqrt(pmax(expected[tested] / observed[tested], 1)))
  p_values <- stats::p.adjust(2 * stats::pt(-abs(statistic), max(degrees, 1)), "holm")
  seq_along(bias) %in% tested[p_values < 0.05]
}

# The corrected estimate and the bootstrap take a domain's respondents to stand for its units. This flags the
# cells of domains whose weights miss their size by a fifth and well beyond chance, as unadjusted nonresponse does.
# `domain` has each of the `respondents`' code, and `sizes` each domain's number of units outside the register.
has_uneven_weights <- function(table, respondents, domain, sizes, basis, degrees) {
  flags <- by_tier(table, function(tier) {
    uneven <- uneven_domains(respondents, coarsened(domain, tier$domain), sum_by(tier$domain, sizes), basis, degrees)
    sum_by(tier$cell, sum_by_inner_cell(table, uneven[tier$domain$codes[table$map$domain]])) > 0
  })
  note("uneven_weights", table$layout$name[any(flags)], "In {counted(sum(flags), 'cell')} the weights are far from
       the size of the domain, which misleads `correct_bias` and the bootstrap. Adjust them for nonresponse.")
  flags
}

uneven_domains <- function(respondents, domain, sizes, basis, degrees) {
  weights <- represented_units(respondents)
  estimates <- sum_by(domain, weights)
  far <- estimates > 0 & abs(log(estimates / sizes)) > log(1.2)
  if (!any(far)) {
    return(far)
  }
  # What a domain lacks may be heavy units that were not drawn, of which its own variance knows nothing.
  unseen <- pmax(sizes - estimates, 0) * sum(weights^2) / sum(weights)
  variances <- size_variances(respondents, basis, domain, which(far)) * pmax(sizes / estimates, 1)[far] + unseen[far]
  p_values <- 2 * stats::pt(-abs(estimates - sizes)[far] / sqrt(variances), max(degrees, 1))
  replace(far, far, p_values < 0.001 / sum(estimates > 0))
}

# The design variances of the estimated sizes of the `wanted` domains.
size_variances <- function(respondents, basis, domain, wanted) {
  count <- domain$levels
  unit <- respondents$unit
  class <- spread_to_sample(as.integer(domain$codes), unit, 1L)
  direct <- unit_rows(identity_rows(count), class, spread_to_sample(represented_units(respondents), unit))
  totals <- new_linearized_totals(empty_rows(count, basis$shared$rows$width), direct)
  linearized_covariances(basis, totals, identity_rows(count), list(first = wanted, second = wanted))
}
