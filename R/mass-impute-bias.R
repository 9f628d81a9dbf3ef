# The model bias of a mass-imputed table, and its tests.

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
