# The model bias of a mass-imputed table, and its tests.

# A bias of half a standard error takes a 95% interval's coverage down to 92%.
harmful_bias <- 0.5

# - `bias` has that of each of a table's totals, and `totals` their expected size.
# - For each cell, `se` is the standard error of its bias, or NULL without variances. It has a number of `observed`
#   respondents against an `expected` one, and `is_imputed` says whether the model expects any imputed unit there.
new_bias_evidence <- function(bias, totals, se, observed, expected, is_imputed) {
  list(bias = bias, totals = totals, se = se, observed = observed, expected = expected, is_imputed = is_imputed)
}

# The `estimate` and `se` of each cell's bias, and the flags of the cells where it is `significant` and where the model
# has `failed`. `fails_test()` says whether the model fails its test in a tier, and `cure()` is as in `failed_tiers()`.
imputation_bias <- function(table, evidence, degrees, options, fails_test, cure = declaring_cure) {
  layout <- table$layout
  statistics <- table$details$statistics
  changes <- multiply_rows(statistics, evidence$bias)
  # What is left of an exact zero after the iterations is no bias, and further down no standard error of it.
  changes[abs(changes) < 1e-8 * multiply_rows(abs_rows(statistics), abs(evidence$totals))] <- 0
  bias <- drop(cell_changes(layout, cell_slopes(layout, table$values), changes))
  if (is.null(evidence$se)) {
    return(list(estimate = bias, se = rep(NA_real_, layout$cells), significant = FALSE, failed = FALSE))
  }
  se <- replace(evidence$se, is.na(bias), NA)
  se[which(bias == 0 & se < 1e-6 * table$se)] <- 0
  # The standard errors of a declared table already hold the bias of shrinkage.
  is_tested <- \(tier) !options$correct_bias && !tier$is_declared
  matters <- is.na(table$se) | abs(bias) > harmful_bias * table$se
  significant_in <- function(tier) {
    at <- tier$position
    is_detected <- is_significant(bias[at], se[at], evidence$observed[at], evidence$expected[at], degrees)
    is_tested(tier) & matters[at] & is_detected
  }
  fails <- function(tier) {
    at <- tier$position
    is_tested(tier) && may_be_harmful(bias[at], se[at], table$se[at]) && (any(significant_in(tier)) || fails_test(tier))
  }
  failed <- failed_tiers(table, fails, cure) & evidence$is_imputed
  list(estimate = bias, se = se, significant = by_tier(table, significant_in) & failed, failed = failed)
}

# A large sample detects a bias that harms no interval. This estimates the mean square of some cells' true `bias`, in
# units of their standard errors `se`, and says whether that may be harmful within twice its own standard error.
may_be_harmful <- function(bias, bias_se, se) {
  kept <- which(se > 0 & !is.na(bias_se))
  if (length(kept) == 0L || any(se == 0 & bias != 0, na.rm = TRUE)) {
    return(TRUE)
  }
  noise <- (bias_se[kept] / se[kept])^2
  squares <- (bias[kept] / se[kept])^2 - noise
  mean(squares) + 2 * sqrt(sum(2 * noise^2 + 4 * noise * pmax(squares, 0))) / length(kept) > harmful_bias^2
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
  is_counted <- counted_domains(table)[map$domain]
  category <- as_codes(replace(map$category, map$value > 1L | !is_counted, NA), respondents$categories)
  mean_squares <- mean_squares * is_counted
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
