# The variances of a mass-imputed table.

# Linearised errors whose direct part is the residuals h (y - p), times `scale` per respondent.
linearized_imputation <- function(table, fit, loadings, scale, extra = NULL, basis = fit$basis) {
  count <- table$statistics$width
  direct <- if (is.null(scale)) no_unit_rows(count) else table$linear$residuals
  if (!is.null(scale)) {
    direct$scale[fit$respondents$unit$codes] <- scale
  }
  totals <- list(loadings = loadings, direct = direct, extra = extra %||% empty_rows(count, count))
  linearized_uncertainty(table$layout, table$values, basis, totals, table$statistics, fit$degrees)
}

imputation_uncertainty <- function(table, fit, options, stage_covariance = NULL) {
  linear <- table$linear
  if (is.null(stage_covariance)) {
    scale <- if (options$correct_bias) represented_units(fit) else 1
    return(linearized_imputation(table, fit, linear$loadings, scale, linear$extra))
  }
  note_double_sum(table, fit)
  basis <- given_covariance_basis(no_unit_rows(nrow(stage_covariance)), stage_covariance)
  linearized_imputation(table, fit, linear$loadings, NULL, linear$extra, basis)
}

coefficient_covariance <- function(fit) {
  if (length(fit$estimates$coefficients) == 0L) {
    return(matrix(0, 0L, 0L))
  }
  shared_covariance(fit$basis, fit$estimates$inverse_information)
}

# The double sum takes the stages to be uncorrelated. A last row and column match the loadings.
stage_covariance <- function(fit) {
  covariance <- coefficient_covariance(fit)
  count <- nrow(covariance)
  stage <- rep_len(seq_along(stage_labels(fit)), count)
  padded <- matrix(0, count + 1L, count + 1L)
  padded[seq_len(count), seq_len(count)] <- covariance * outer(stage, stage, `==`)
  padded
}

note_double_sum <- function(table, fit) {
  factored <- length(table$linear$factored_domains)
  if (factored > 0L) {
    note("factored_double_sum", table$layout$name, "In {counted(factored, 'domain')} with over 1,000
         covariate patterns, the products of two covariances were left out.")
  }
  observed <- sum_by_cell(table, table$linear$respondents)
  gaps <- sum_by_cell(table, table$linear$expected_respondents) - observed
  fraction <- length(fit$respondents$weight) / fit$sample$sizes[["outside"]]
  if (fraction > 0.2 && sum(gaps^2) > 0.1 * sum(observed)) {
    note("condition_2", table$layout$name, "Condition (2) does not hold and the sampling fraction is
         large, so the double sum may be too small. Linearisation does not need that condition.")
  }
}

bootstrap_imputation <- function(fit, tables, options) {
  for (table in tables) {
    check_replicate_size(table$layout, replicate_count(options$plan))
  }
  rows <- fit$respondents$row$codes
  errors <- call_core(
    "imputation_bootstrap",
    specification = fit$specification, !!!fit$estimates[c("coefficients", "penalised", "unseen")],
    population = lapply(fit$population[c("pattern", "known")], \(x) as_codes(x$codes[rows], x$levels)),
    respondents = utils::modifyList(fit$respondents, list(row = as_codes(seq_along(rows), length(rows)))),
    tables = lapply(unname(tables), `[[`, "core"), corrected = options$correct_bias,
    frame = resampling_frame(fit$sample), plan = options$plan
  )
  succeeded <- lengths(errors) > 0L
  population <- surviving_populations(succeeded, options$plan, "Their calibration or model had no solution.")
  lapply(seq_along(tables), function(index) {
    errors <- do.call(cbind, lapply(errors[succeeded], `[[`, index))
    replicated_imputation(tables[[index]], errors, population, fit, options)
  })
}

replicated_imputation <- function(table, errors, population, fit, options) {
  uncertainty <- imputation_replicates(table, multiply_rows(table$statistics, errors), population, fit$degrees)

  totals <- table$totals
  sampled <- tabulate(table$core$domain$codes, table$core$domain$levels) > 0L
  absent <- sum_by_cell(table, sampled[totals$domain]) == 0 &
    sum_by_cell(table, table$linear$expected != 0) > 0
  if (any(absent)) {
    note("no_pseudo_population", table$layout$name, "{counted(sum(absent), 'cell')} in domains without
         sampled units cannot be resampled, and got the linearised variance.")
    uncertainty$replicates[, absent] <- rep(table$estimate[absent], each = length(population))
    linearized <- cell_variances(imputation_uncertainty(table, fit, options), table$layout)
    uncertainty$added <- ifelse(absent, linearized, 0)
  }
  uncertainty
}
