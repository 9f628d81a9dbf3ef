# The errors of a mass-imputed table's totals.

linearized_imputation <- function(table, fit, options) {
  linear <- table$details$linear
  scale <- if (options$correct_bias) represented_units(target_of(fit)$respondents) else 1
  residual_errors(table, fit, linear$loadings, scale, linear$extra)
}

# Linearised errors with these `loadings` on the scores. Each respondent also contributes its residuals h (y - p),
# times its `scale`.
residual_errors <- function(table, fit, loadings, scale, extra = NULL) {
  target <- target_of(fit)
  direct <- table$details$linear$residuals
  direct$scale[target$respondents$unit$codes] <- scale
  linearized_errors(target$basis, new_linearized_totals(loadings, direct, extra), fit$degrees)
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

# A pseudo-population holds only copies of the respondents, so the core gets their records as the population.
bootstrap_imputation <- function(fit, tables, options) {
  for (table in tables) {
    check_replicate_size(table$layout, replicate_count(options$plan))
  }
  target <- target_of(fit)
  rows <- target$respondents$row$codes
  target$records <- lapply(target$records, select_codes, rows)
  target$respondents <- at_rows(target$respondents, seq_along(rows), length(rows))
  replicates <- call_core(
    "imputation_bootstrap", !!!core_imputation(target, NULL),
    penalised = target$estimates$penalised, unseen = target$estimates$unseen,
    tables = lapply(unname(tables), \(table) core_table(table$details$respondents)),
    corrected = options$correct_bias, frame = resampling_frame(fit$sample), plan = options$plan
  )
  succeeded <- lengths(replicates) > 0L
  population <- surviving_populations(succeeded, options$plan, "Their calibration or model had no solution.")
  lapply(seq_along(tables), function(index) {
    totals <- do.call(cbind, lapply(replicates[succeeded], `[[`, index))
    imputation_errors(totals, population, fit$degrees, unsampled_gap(tables[[index]], fit, options))
  })
}

# A domain without respondents is absent from every pseudo-population.
unsampled_gap <- function(table, fit, options) {
  list(
    sampled = (sum_by(table$details$respondents$domain) > 0)[table$map$domain],
    imputed = table$details$linear$expected != 0, linearized = linearized_imputation(table, fit, options)
  )
}
