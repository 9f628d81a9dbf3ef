# Whether the sample can support the standard errors of a mass-imputed table.

# Residuals are smaller than errors, so an analytical standard error is too small by about the share that the
# coefficients have in the respondents. A group is thin where that share is over 5%. Models with random effects do not
# take their variances from the residuals.
fewest_per_coefficient <- 20

# Flags the cells whose imputed units lie mostly in thin groups.
rests_on_thin_model <- function(table, fit, options) {
  target <- target_of(fit)
  thin <- target$thin
  is_analytical <- options$variance %in% c("linearization", "double_sum")
  if (!is_analytical || !any(thin) || !target$variable$name %in% request_columns(table$request)) {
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
# Random effects are shrunk, so a model that has them always has enough.
respondents_per_coefficient <- function(target, estimates) {
  rows <- target$respondents$row$codes
  groups <- max(length(target$model$groups), 1L)
  if (has_effects(target)) {
    return(rep(Inf, groups))
  }
  group <- unclass(target$patterns$group$codes)[respondent_patterns(target)$codes] %||% rep(1L, length(rows))
  group <- as_codes(group, groups)
  stages <- length(stage_labels(target))
  category <- target$records$known$codes[rows]
  reached <- if (target$model$family == "multinomial") stages else pmin.int(category, stages)
  weight <- target$respondents$weight
  effective <- sum_by(group, weight * reached)^2 / sum_by(group, weight^2 * reached)
  coefficients <- colSums(matrix(estimates$free, ncol = groups))
  ifelse(coefficients > 0, effective / coefficients, Inf)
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
  unit_domain <- spread_to_sample(as.integer(domain$codes), unit, 1L)
  direct <- unit_rows(identity_rows(count), unit_domain, spread_to_sample(represented_units(respondents), unit))
  totals <- new_linearized_totals(empty_rows(count, basis$shared$rows$width), direct)
  linearized_covariances(basis, totals, identity_rows(count), list(first = wanted, second = wanted))
}
