# The model bias of a mass-imputed table, and a check of the weights that estimate it.

imputation_bias <- function(table, fit, options, n_sample) {
  layout <- table$layout
  linear <- table$details$linear
  changes <- multiply_rows(table$statistics, linear$bias)
  # What is left of an exact zero after the iterations is no bias.
  changes[abs(changes) < 1e-8 * multiply_rows(abs_rows(table$statistics), abs(linear$expected))] <- 0
  bias <- drop(cell_changes(layout, cell_slopes(layout, table$values), changes))
  if (options$variance == "none") {
    return(list(estimate = bias, se = rep(NA_real_, layout$cells), significant = FALSE))
  }
  errors <- residual_errors(table, fit, linear$bias_loadings, 1 - represented_units(target_of(fit)$respondents))
  se <- sqrt(cell_variances(cell_uncertainty(errors, table), layout))
  expected <- sum_by_cell(table, linear$expected_respondents)
  # The standard errors of a declared table already hold the bias of shrinkage.
  is_tested <- !options$correct_bias && !is_declared_count(table$request, fit)
  significant <- is_tested & is_significant(bias, se, n_sample, expected, fit$degrees)
  if (any(significant)) {
    note("model_bias", layout$name, "The model is biased in {counted(sum(significant), 'cell')}. Declare the
         table in `tables`, or use `correct_bias = TRUE`.")
  }
  list(estimate = bias, se = se, significant = significant)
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
has_uneven_weights <- function(table, fit) {
  if (is.null(table$details$imputed_sizes)) {
    return(FALSE)
  }
  domain <- table$details$respondents$domain
  sizes <- table$details$imputed_sizes + sum_by(domain)
  weights <- represented_units(target_of(fit)$respondents)
  estimates <- sum_by(domain, weights)
  far <- estimates > 0 & abs(log(estimates / sizes)) > log(1.2)
  if (!any(far)) {
    return(FALSE)
  }
  # What a domain lacks may be heavy units that were not drawn, of which its own variance knows nothing.
  unseen <- pmax(sizes - estimates, 0) * sum(weights^2) / sum(weights)
  variances <- size_variances(target_of(fit), domain, which(far)) * pmax(sizes / estimates, 1)[far] + unseen[far]
  p_values <- 2 * stats::pt(-abs(estimates - sizes)[far] / sqrt(variances), max(fit$degrees, 1))
  uneven <- replace(far, far, p_values < 0.001 / sum(estimates > 0))
  flags <- sum_by_cell(table, uneven[table$map$domain]) > 0
  note("uneven_weights", table$layout$name[any(flags)], "In {counted(sum(flags), 'cell')} the weights are far from
       the size of the domain, which misleads `correct_bias` and the bootstrap. Adjust them for nonresponse.")
  flags
}

# The design variances of the estimated sizes of the `wanted` domains.
size_variances <- function(target, domain, wanted) {
  count <- domain$levels
  unit <- target$respondents$unit
  class <- spread_to_sample(as.integer(domain$codes), unit, 1L)
  direct <- unit_rows(identity_rows(count), class, spread_to_sample(represented_units(target$respondents), unit))
  totals <- new_linearized_totals(empty_rows(count, target$basis$shared$rows$width), direct)
  linearized_covariances(target$basis, totals, identity_rows(count), list(first = wanted, second = wanted))
}
