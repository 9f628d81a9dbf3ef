# The test of an undeclared table of a dual-system estimate.

# Whether coverage differs between the cells of an undeclared `tier` of a table, by more than the fit allows for.
fails_coverage_test <- function(fit, table, tier, rows) {
  follows <- \(x, codes) code_patterns(list(codes$codes[rows], x))$levels == length(unique(codes$codes[rows]))
  is_modelled <- follows(coarsened(table$coded$domain, tier$domain)$codes, fit$class) ||
    length(tier$request$grouped) == 0L && follows_from(tier$request, fit$parts$sets)
  if (is_modelled || is.null(fit$surveyed)) {
    return(FALSE)
  }
  listed <- tier_factors(table, tier, table$factors)
  surveyed <- Map(surveyed_factor, tier$request$variables, table$factors[names(listed)], list(fit$surveyed))
  factors <- tier_factors(table, tier, Filter(Negate(is.null), surveyed))
  untested <- names(Filter(\(x) !follows(x, fit$parts$listed), listed[setdiff(names(listed), names(factors))]))
  for (name in untested) {
    note("untested", "coverage survey", "It lacks {.var {name}}, so it is assumed without a test that coverage does not
         differ by that within post-strata.")
  }
  areas <- factors[!vapply(listed[names(factors)], follows, logical(1), fit$class)]
  rows <- surveyed_rows(fit)
  length(factors) > 0L && rejects(coverage_p_values(rows, factors)) ||
    length(areas) > 0L && area_p_value(code_patterns(areas), rows) < 0.05
}

# A table's variable in the `surveyed` rows, or NULL if it cannot be had there with the levels of the `listed` one.
surveyed_factor <- function(variable, listed, surveyed) {
  x <- tryCatch(category_variable(variable, surveyed, "design"), vcensus_error = \(error) NULL)
  if (!is.null(x) && any(used_levels(x) %in% levels(listed))) x
}

# The design's rows that have a weight, with the `synthetic` population that the fit gives them.
surveyed_rows <- function(fit) {
  rows <- sampled_rows(fit$captures, fit$parts$sampled, fit$sample)
  synthetic <- rows$census * part_ratios(fit)[rows$part]
  rows$synthetic <- ifelse(is.na(synthetic), rows$population, synthetic)
  rows
}

coverage_p_values <- function(rows, factors) {
  weighted_p_values(
    rows$weight * (rows$population - rows$synthetic), factors, rows$synthetic * rows$weight^2,
    as_codes(rows$cluster, max(rows$cluster))
  )
}

# An area has few sampling units, so an F test with one pooled variance has far more power than the general test.
area_p_value <- function(cell, rows) {
  areas <- direct_areas(cell, rows)
  degrees <- c(sum(areas$sampled) - 1, code_patterns(list(cell$codes, rows$cluster))$levels - cell$levels)
  statistic <- sum((areas$direct^2 / areas$noise)[areas$sampled]) / degrees[1]
  if (all(degrees > 0)) stats::pf(statistic, degrees[1], degrees[2], lower.tail = FALSE) else 1
}
