# Who has holes. The bootstrap copies records and deals out patterns of holes within response groups, whose records are
# about equally likely to have them, which makes it valid where values are missing at random.

# The codes of each record's response group, for the holes in the `kept` targets. There is one group unless the other
# variables clearly predict some target's holes.
response_groups <- function(fit, kept) {
  rows <- nrow(fit$data)
  predictors <- Filter(Negate(is.null), lapply(with_imputations(fit$data, fit$targets), coarse_category))
  chances <- lapply(
    kept, \(name) response_propensity(is_known(fit$data[[name]]), predictors[names(predictors) != name])
  )
  chances <- Filter(\(x) x$p_value < 0.01 / length(kept), chances)
  complete <- seq_len(rows) %in% observed_rows(fit$data, kept)
  if (length(chances) == 0L || sum(complete) < 2L) {
    return(as_codes(rep(1L, rows), 1L))
  }
  count <- max(2, floor(min(40, sum(complete) / 25)^(1 / length(chances))))
  group <- code_patterns(lapply(chances, \(x) quantile_groups(signif(x$chance, 6L), count)))
  note("not_mcar", "bootstrap", "Holes in the table variables depend on the other variables, so the bootstrap keeps them
       within groups of like records. It assumes that they do not depend on the missing values themselves.")
  with_donors(group, complete, Reduce(`*`, lapply(chances, `[[`, "chance")))
}

# A column as a factor, with numbers in tenths. It is NULL for a column with too many categories, such as an id.
coarse_category <- function(x) {
  if (is.null(dim(x)) && is.atomic(x) && !is.complex(x) && !is.raw(x)) {
    x <- as_model_value(suppressWarnings(plain_column(x, "")), "")
    x <- as_category(if (is.numeric(x) && length(unique(x)) > most_codes) quantile_groups(x, 10L) else x, "")
    if (length(used_levels(x)) <= 200L) with_levels(x, levels_by_frequency(x))
  }
}

# Each record's `chance` of being `observed` under a logistic model with the main effects of some `factors`, and the
# `p_value` of the likelihood-ratio test against one chance for all.
response_propensity <- function(observed, factors) {
  pattern <- code_patterns(factors, length(observed))
  term <- \(x) list(factors = list(c(as_codes(x[pattern$first]), contrast = TRUE)))
  terms <- c(list(list(factors = list())), lapply(unname(factors), term))
  rows <- call_core("model_rows", terms = core_terms(terms), patterns = seq_len(pattern$levels))
  counts <- rbind(sum_by(pattern, as.double(!observed)), sum_by(pattern, as.double(observed)))
  chance <- call_core("logit_probabilities", rows = rows, counts = c(counts), unit_weight = 1)[pattern$codes]
  log_likelihood <- \(chance) sum(stats::dbinom(observed, 1L, chance, log = TRUE))
  deviance <- 2 * (log_likelihood(chance) - log_likelihood(mean(observed)))
  list(chance = chance, p_value = stats::pchisq(deviance, max(rows$width - 1, 1), lower.tail = FALSE))
}

# A group with under five `complete` records joins the group with the nearest mean `chance` that has enough.
with_donors <- function(group, complete, chance) {
  donors <- sum_by(group, as.double(complete))
  means <- sum_by(group, chance) / sum_by(group)
  enough <- which(donors >= min(5, max(donors)))
  joined <- vapply(means, \(mean) which.min(abs(means[enough] - mean)), integer(1))
  as_codes(replace(joined, enough, seq_along(enough))[group$codes], length(enough))
}

# The bootstrap gives each record its group's share of holes. A cell's variance grows with its odds of a hole, so at 1.5
# times the odds that it gets there, its standard error should be a fifth larger.
has_excess_holes <- function(cell, has_hole, group, limit = 1.5) {
  sizes <- sum_by(cell)
  holes <- sum_by(cell, as.double(has_hole))
  shares <- sum_by(group, as.double(has_hole)) / sum_by(group)
  share <- pmin(divide_or_zero(sum_by(cell, shares[group$codes]), sizes), 1)
  p_values <- stats::p.adjust(replace(stats::pbinom(holes - 1, sizes, share, FALSE), sizes == 0, NA), "holm")
  sizes > 0 & p_values < 0.05 & holes * (1 - share) > limit * share * (sizes - holes)
}
