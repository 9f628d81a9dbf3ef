# The errors of a mass-imputed table's totals.

linearized_imputations <- function(fit, tables, options) {
  if (has_effects(target_of(fit)) && !options$correct_bias) {
    return(linearized_shrinkage(fit, tables))
  }
  lapply(tables, linearized_imputation, fit, options)
}

linearized_imputation <- function(table, fit, options) {
  linear <- table$details$linear
  target <- target_of(fit)
  scale <- if (options$correct_bias) represented_units(target$respondents) else 1
  residual_errors(table, fit, linear$loadings, scale, linear$extra)
}

# Linearised errors with these `loadings` on the scores. Each respondent also contributes its scaled residuals.
residual_errors <- function(table, fit, loadings, scale, extra = NULL) {
  target <- target_of(fit)
  totals <- new_linearized_totals(loadings, scaled_residuals(table, target, scale), extra)
  linearized_errors(target$basis, totals, fit$degrees)
}

# Each respondent's residuals h (y - p) times its `scale`, as unit rows.
scaled_residuals <- function(table, target, scale) {
  residuals <- table$details$linear$residuals
  residuals$scale[target$respondents$unit$codes] <- scale
  residuals
}

double_sum_errors <- function(table, fit) {
  note_double_sum(table, fit)
  linear <- table$details$linear
  basis <- given_covariance_basis(no_unit_rows(nrow(fit$stage_covariance)), fit$stage_covariance)
  totals <- new_linearized_totals(linear$loadings, no_unit_rows(nrow(table$map)), linear$extra)
  linearized_errors(basis, totals, fit$degrees)
}

coefficient_covariance <- function(target) {
  if (length(target$estimates$coefficients) == 0L) {
    return(matrix(0, 0L, 0L))
  }
  shared_covariance(target$basis, target$estimates$inverse_information)
}

# The covariance of the coefficients as the double sum takes it, with zeros between stages. Loadings have one column
# more than there are coefficients, for the sum of the weights, so the matrix gets a last row and column of zeros.
stage_covariance <- function(target) {
  covariance <- coefficient_covariance(target)
  count <- nrow(covariance)
  stage <- rep_len(seq_along(stage_labels(target)), count)
  padded <- matrix(0, count + 1L, count + 1L)
  padded[seq_len(count), seq_len(count)] <- covariance * outer(stage, stage, `==`)
  padded
}

note_double_sum <- function(table, fit) {
  linear <- table$details$linear
  factored <- length(linear$factored_domains)
  if (factored > 0L) {
    note("factored_double_sum", table$layout$name, "In {counted(factored, 'domain')} with over 1,000
         covariate patterns, the products of two covariances were left out.")
  }
  observed <- sum_by_cell(table, linear$respondents)
  gaps <- sum_by_cell(table, linear$expected_respondents) - observed
  if (sampling_fraction(target_of(fit)$respondents, fit$sample) > 0.2 && sum(gaps^2) > 0.1 * sum(observed)) {
    note("condition_2", table$layout$name, "Condition (2) does not hold and the sampling fraction is
         large, so the double sum may be too small. Linearisation does not need that condition.")
  }
}

bootstrap_imputation <- function(fit, tables, options) {
  for (table in tables) {
    check_replicate_size(table$layout, replicate_count(options$plan))
  }
  refits <- !has_effects(target_of(fit))
  replicates <- if (refits) bootstrap_refits(fit, tables, options) else bootstrap_shrinkage(fit, tables, options)
  succeeded <- lengths(replicates) > 0L
  population <- surviving_populations(succeeded, options$plan, "Their calibration or model had no solution.")
  lapply(seq_along(tables), function(index) {
    totals <- do.call(cbind, lapply(replicates[succeeded], `[[`, index))
    imputation_errors(totals, population, fit$degrees, if (refits) unsampled_gap(tables[[index]], fit, options))
  })
}

# A pseudo-population holds only copies of the respondents, so the core gets their records as the population.
bootstrap_refits <- function(fit, tables, options) {
  target <- among_respondents(target_of(fit))
  call_core(
    "imputation_bootstrap", !!!core_imputation(target, NULL),
    penalised = target$estimates$penalised, unseen = target$estimates$unseen,
    tables = lapply(unname(tables), \(table) core_table(table$details$respondents)),
    balanced = vapply(tables, \(table) counts_units(table$request) && is_balanced(table$request, target), logical(1)),
    corrected = options$correct_bias, frame = resampling_frame(fit$sample), plan = options$plan
  )
}

# A domain without respondents is absent from every pseudo-population.
unsampled_gap <- function(table, fit, options) {
  list(
    sampled = (sum_by(table$details$respondents$domain) > 0)[table$map$domain],
    imputed = table$details$linear$expected != 0, linearized = linearized_imputation(table, fit, options)
  )
}
