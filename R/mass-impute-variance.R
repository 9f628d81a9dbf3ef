# The analytical errors of a mass-imputed table's totals.

linearized_imputation <- function(table, fit, options) {
  linear <- table$details$linear
  scale <- if (options$correct_bias) fit$scales$represented else 1
  errors <- residual_errors(table, fit, linear$loadings, scale)
  if (options$correct_bias) errors else with_scatter(errors, table$details$scatter)
}

# Linearised errors with these `loadings` on the basis. Each respondent also contributes its scaled residuals.
residual_errors <- function(table, fit, loadings, scale) {
  target <- target_of(fit)
  totals <- new_linearized_totals(loadings, scaled_residuals(table, scale))
  linearized_errors(target$basis, totals, fit$degrees, table$details$statistics)
}

# Each sampled unit's residuals h (y - p) times its `scale`, as unit rows.
scaled_residuals <- function(table, scale) {
  residuals <- table$details$linear$residuals
  if (identical(scale, 1)) residuals else replace(residuals, "scale", list(residuals$scale * scale))
}

# For each sampled unit, the scale of its residuals in a corrected total, in the bias and in the test of fit.
residual_scales <- function(respondents) {
  represented <- spread_to_sample(represented_units(respondents), respondents$unit)
  list(represented = represented, bias = 1 - represented, test = spread_to_sample(respondents$weight, respondents$unit))
}

double_sum_errors <- function(table, fit) {
  note_double_sum(table, fit)
  linear <- table$details$linear
  basis <- given_covariance_basis(no_unit_rows(nrow(fit$stage_covariance)), fit$stage_covariance)
  totals <- new_linearized_totals(linear$loadings, no_unit_rows(nrow(table$map)))
  with_scatter(linearized_errors(basis, totals, fit$degrees, table$details$statistics), table$details$scatter)
}

# The products of two covariances, as parts of the scatter. They are summed within domains only, so each tier needs
# those of its own domains. `linear` has the ones of the inner domains.
double_sum_products <- function(fit, table, options, linear) {
  part <- function(tier_numbers) {
    tier <- table$tiers[[tier_numbers[1]]]
    own <- if (tier_numbers[1] == 1L) linear else linearize_table(fit, table, options, tier)
    factored <- length(own$factored_domains)
    note("factored_double_sum", table$layout$name[factored > 0L], "In {counted(factored, 'domain')} with over 1,000
         covariate patterns, the products of two covariances were left out.")
    new_scatter_part(own$products, tier, tier_numbers)
  }
  if (options$variance == "double_sum") lapply(tiers_by_domain(table, target_of(fit)), part)
}

coefficient_covariance <- function(target) {
  if (length(target$estimates$coefficients) == 0L) {
    return(matrix(0, 0L, 0L))
  }
  shared_covariance(target$basis, length(target$estimates$coefficients))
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
  observed <- sum_by_inner_cell(table, linear$respondents)
  gaps <- sum_by_inner_cell(table, linear$expected_respondents) - observed
  if (sampling_fraction(target_of(fit)$respondents, fit$sample) > 0.2 && sum(gaps^2) > 0.1 * sum(observed)) {
    note("condition_2", table$layout$name, "Condition (2) does not hold and the sampling fraction is
         large, so the double sum may be too small. Linearisation does not need that condition.")
  }
}
