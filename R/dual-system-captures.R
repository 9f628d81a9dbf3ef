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
# their primary sampling unit, and then within their whole class. The result has the codes of each row's `pool`, and
# flags the `whole` classes.
pool_thin_rows <- function(captures, sample, labels) {
  pool <- as_codes(seq_along(captures$weight), length(captures$weight))
  thin <- thin_classes(captures, pool)
  if (!any(thin)) {
    return(list(pool = pool, whole = thin))
  }
  class <- captures$class$codes
  cluster <- sample_clusters(sample$design)$codes %||% pool$codes
  pool <- code_patterns(list(class, ifelse(thin[class] %in% TRUE, cluster, -pool$codes)))
  whole <- thin & thin_classes(captures, pool)
  note("pooled_rows", labels[thin & !whole], "Many rows have no match, so they were pooled in their sampling units.")
  note("pooled_rows", labels[whole], "Many sampling units have no match, so the survey's coverage was estimated from
       the whole class.")
  list(pool = pool[c("codes", "levels")], whole = whole)
}

# Flags the classes in which over 2% of the inhabited pools have no match, unless there are hardly any such pools.
thin_classes <- function(captures, pool) {
  class <- as_codes(captures$class$codes[match(seq_len(pool$levels), pool$codes)], captures$class$levels)
  inhabited <- sum_by(pool, captures$census + captures$survey) > 0
  unmatched <- sum_by(class, as.double(inhabited & sum_by(pool, captures$matched) == 0))
  thin <- unmatched > 0.02 * sum_by(class, as.double(inhabited))
  thin & sum(unmatched[thin]) >= 10
}

# `dependence` and `overcount` have a value for each class.
row_populations <- function(captures, pooling, dependence, overcount) {
  class <- captures$class
  of_class <- \(x) replace(x[class$codes], is.na(class$codes), 0)
  counted <- captures$census * (1 - of_class(overcount))
  matched <- captures$matched
  found <- captures$survey - matched
  pooled <- \(x) sum_by(pooling$pool, x)[pooling$pool$codes]
  missed <- found * pooled(counted - matched) / (pooled(matched) + 1)
  if (any(pooling$whole)) {
    missed <- ifelse(of_class(pooling$whole) == 1, missed_in_class(captures, counted, of_class), missed)
  }
  counted + found + of_class(dependence) * missed
}

# The persons that both lists missed, with the odds of the whole class. The second term has a weighted sum of zero, and
# makes replicates vary as if the odds were estimated again in each.
missed_in_class <- function(captures, counted, of_class) {
  total <- \(x) of_class(sum_by(captures$class, x, captures$weight))
  matched <- captures$matched
  found <- captures$survey - matched
  matches <- total(matched) + divide_or_zero(total(rep(1, length(found))), of_class(sum_by(captures$class)))
  influence <- counted - matched * divide_or_zero(total(counted), total(matched))
  influence <- influence * (total(matched) > 0)
  divide_or_zero(found * total(counted - matched) + total(found) * influence, matches)
}

class_ratios <- function(captures) {
  ratios <- call_core("coverage_ratios", captures = core_captures(captures))
  replace(ratios, is.nan(ratios), NA)
}
