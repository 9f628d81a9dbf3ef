# From the counts in the sampled areas to an estimate of each row's population.
#
# With a in the census, b in the survey, m in both and the odds ratio t, that is a + (b - m) (1 + t (a - m) / (m + 1)).
# The last ratio estimates the odds that the survey misses somebody. An overcount first takes its share off a.

read_captures <- function(formulas, sample) {
  data <- sample$data
  # Rows outside a subset may hold anything.
  data <- take_rows(data, replace(seq_len(nrow(data)), sample$weights == 0, which.max(sample$weights)))
  captures <- Map(coverage_counts, formulas, names(formulas), list(data), "design")
  bad <- which(sample$weights > 0 & captures$matched > pmin(captures$census, captures$survey))
  if (length(bad) > 0L) {
    fail("count", c(
      "There are more matches than persons in {name_rows(bad)} of {.arg design}.",
      x = "Row {bad[1]} has {captures$matched[bad[1]]} matches, with {captures$census[bad[1]]} in the census and
           {captures$survey[bad[1]]} in the survey."
    ))
  }
  c(captures, list(weight = sample$weights))
}

# The odds are too low by the chance of having no match. Where that is not rare, rows share their odds: first within
# their primary sampling unit, and then within their whole post-stratum. The result has the codes of each row's `pool`,
# and flags the `whole` post-strata.
pool_thin_rows <- function(captures, sample, labels) {
  pool <- as_codes(seq_along(captures$weight), length(captures$weight))
  thin <- thin_post_strata(captures, pool)
  if (!any(thin)) {
    return(list(pool = pool, whole = thin))
  }
  post_stratum <- captures$class$codes
  cluster <- sample_clusters(sample$design)$codes %||% pool$codes
  pool <- code_patterns(list(post_stratum, ifelse(thin[post_stratum] %in% TRUE, cluster, -pool$codes)))
  whole <- thin & thin_post_strata(captures, pool)
  note("pooled_rows", labels[thin & !whole], "Many rows have no match, so they were pooled in their sampling units.")
  note("pooled_rows", labels[whole], "Many sampling units have no match, so the survey's coverage was estimated from
       the whole post-stratum.")
  list(pool = pool[c("codes", "levels")], whole = whole)
}

# Flags the post-strata in which over 2% of the inhabited pools have no match, unless there are hardly any such pools.
thin_post_strata <- function(captures, pool) {
  post_stratum <- as_codes(captures$class$codes[match(seq_len(pool$levels), pool$codes)], captures$class$levels)
  inhabited <- sum_by(pool, captures$census + captures$survey) > 0
  unmatched <- sum_by(post_stratum, as.double(inhabited & sum_by(pool, captures$matched) == 0))
  thin <- unmatched > 0.02 * sum_by(post_stratum, as.double(inhabited))
  thin & sum(unmatched[thin]) >= 10
}

# `dependence` and `overcount` have a value for each post-stratum.
row_populations <- function(captures, pooling, dependence, overcount) {
  post_stratum <- captures$class
  of_rows <- \(x) replace(x[post_stratum$codes], is.na(post_stratum$codes), 0)
  counted <- captures$census * (1 - of_rows(overcount))
  matched <- captures$matched
  found <- captures$survey - matched
  pooled <- \(x) sum_by(pooling$pool, x)[pooling$pool$codes]
  missed <- found * pooled(counted - matched) / (pooled(matched) + 1)
  if (any(pooling$whole)) {
    missed <- ifelse(of_rows(pooling$whole) == 1, missed_in_post_stratum(captures, counted, of_rows), missed)
  }
  counted + found + of_rows(dependence) * missed
}

# The persons that both lists missed, with the odds of the whole post-stratum. The second term has a weighted sum of
# zero, and makes replicates vary as if the odds were estimated again in each.
missed_in_post_stratum <- function(captures, counted, of_rows) {
  total <- \(x) of_rows(sum_by(captures$class, x, captures$weight))
  matched <- captures$matched
  found <- captures$survey - matched
  matches <- total(matched) + divide_or_zero(total(rep(1, length(found))), of_rows(sum_by(captures$class)))
  influence <- counted - matched * divide_or_zero(total(counted), total(matched))
  influence <- influence * (total(matched) > 0)
  divide_or_zero(found * total(counted - matched) + total(found) * influence, matches)
}

coverage_ratios <- function(captures) {
  ratios <- call_core("coverage_ratios", captures = core_captures(captures))
  replace(ratios, is.nan(ratios), NA)
}
