# A protected table. It is built anew from the published counts, so that nothing of the ordinary table gets into it
# unless it is named here.

# What `finish_table()` gives, for a tabulation whose inner cells have these `keys`.
finish_protected <- function(table, description, options, keys, protect) {
  layout <- table$layout
  parameters <- protect$parameters
  published <- perturbed_counts(c(table$values), statistic_keys(table, keys), protect$ptable)
  estimate <- c(cell_values(layout, as.matrix(published)))
  undefined <- is.na(estimate)
  note("undefined", layout$name[any(undefined)], "The published denominator is zero in
       {counted(sum(undefined), 'cell')}, whose estimate is therefore NA.")

  # The size of a ratio is that of the smaller part of its denominator.
  counts <- published[seq_len(layout$cells)]
  size <- if (is.null(layout$denominator)) counts else pmin(counts, abs(published[layout$denominator] - counts))
  limit <- 10 * parameters$max_noise
  is_small <- size < limit
  has_errors <- has_covariances(table$uncertainty)
  se <- if (has_errors) protected_errors(table, published, size, is_small, parameters) else rep(NA_real_, layout$cells)
  cv <- se / estimate
  reason <- first_reasons(c(
    protected_flags(table, description, counts < limit, options$min_sample),
    list(invalid_variance = has_errors & is.na(se), high_cv = cv >= options$max_cv)
  ))
  cells <- list(
    estimate = estimate, se = se, cv = cv, n_sample = rep(NA_integer_, layout$cells), status = status_of(reason),
    reason = reason
  )
  # Whether a rate is a proportion was read from the records.
  layout$is_proportion <- if (isTRUE(layout$shares) && !any(estimate > 1, na.rm = TRUE)) TRUE
  uncertainty <- if (has_errors) protected_uncertainty(se^2, table$uncertainty$intervals$degrees) else no_uncertainty()
  new_table(
    layout, new_frame(cells), uncertainty, description$method, options$variance, list(),
    c(description$assumed, describe_protection(parameters)), parameters
  )
}

# The standard errors of the cells, with the noise. A raw one is nearly a function of the raw count, so it is coarsened.
# For a ratio R = Y / X the work is done on the variance of Y - R X, to which the noise adds its own times 1 + R^2.
protected_errors <- function(table, published, size, is_small, parameters) {
  layout <- table$layout
  variances <- table$se^2
  noise <- parameters$variance
  divisor <- 1
  if (!is.null(layout$denominator)) {
    divisor <- replace(published, published == 0, NA)[layout$denominator]
    variances <- variances * table$values[layout$denominator]^2
    noise <- noise * (1 + (published[seq_len(layout$cells)] / divisor)^2)
  }
  # A variance grows about as the count does, so one step of the standard error spans the whole range of the noise.
  step <- log1p(pmax(parameters$max_noise / pmax(size, 1), 0.01))
  se <- sqrt(noise) * exp(step * round(log1p(variances / noise) / 2 / step))
  factor_of <- \(cells) variance_factor(variances[cells], size[cells], is_small[cells])
  factors <- by_tier(table, \(tier) factor_of(tier$position))
  se[is_small] <- sqrt(factors * (size + 1) + noise)[is_small]
  # The share of a whole group has the same count above and below the line, whatever the data.
  is_whole <- function(tier) {
    isTRUE(layout$shares) && all(names(tier$request$variables) %in% c(tier$request$within, tier$request$hidden))
  }
  replace(se, by_tier(table, is_whole), 0) / divisor
}

# The mean variance per published unit in the small cells of a tier that have any, as a power of the root of two. Where
# those are under twenty, the next larger cells join them, so that the factor says little about any one.
variance_factor <- function(variances, size, is_small) {
  varying <- which(variances > 1e-6)
  if (length(varying) == 0L || !any(is_small)) {
    return(0)
  }
  pool <- varying[is_small[varying]]
  if (length(pool) < 20L) {
    pool <- head(varying[order(size[varying])], 20L)
  }
  2^(round(2 * log2(mean(variances[pool] / (size[pool] + 1)))) / 2)
}

# The estimator's flags, without those that tell an empty cell or one without respondents. Most doubts arise only where
# there are units, so a cell whose count `is_small` does not show its own, but has each that any cell of its tier has.
# In an estimated tier it may have no respondent, and so is never `ok`.
protected_flags <- function(table, description, is_small, min_sample) {
  is_estimated <- !description$is_exact
  flags <- c(description$flags, lapply(table$request$doubts, `&`, is_estimated))
  doubts <- flags[cell_reasons[names(flags)] == "model_bias"]
  doubts$no_variance <- !has_covariances(table$uncertainty) & (is_estimated | description$is_carried)
  shared <- function(flag) {
    flag <- rep_len(flag, length(is_small))
    ifelse(is_small, by_tier(table, \(tier) any(flag[tier$position], na.rm = TRUE)), flag)
  }
  doubts <- lapply(Filter(\(flag) any(flag, na.rm = TRUE), doubts), shared)
  doubts$significant_bias <- (doubts$significant_bias %||% FALSE) & !is_small
  is_thin <- is_estimated & description$n_sample < max(min_sample, 3) | (flags$few_respondents %||% FALSE)
  c(doubts, list(few_respondents = ifelse(is_small, shared(is_estimated), is_thin)))
}

# The `degrees` of freedom would tell the size of the sample, so they keep one digit.
protected_uncertainty <- function(variances, degrees) {
  reason <- "A protected table keeps no replicates and no raw counts."
  if (is.finite(degrees) && degrees >= 10) {
    degrees <- degrees - degrees %% 10^floor(log10(degrees))
  }
  intervals <- interval_rules(degrees, refused = c(without_bootstrap(reason), gamma = reason))
  intervals$least <- numeric(length(variances))
  new_uncertainty("protected", list(variances = variances, intervals = intervals))
}

# nolint start: object_name_linter, object_length_linter.
#' @export
cell_variances.vcensus_uncertainty_protected <- function(uncertainty, layout) {
  uncertainty$variances
}

#' @export
cell_covariance.vcensus_uncertainty_protected <- function(uncertainty, layout) {
  fail_withheld("covariances")
}

#' @export
monte_carlo_errors.vcensus_uncertainty_protected <- function(uncertainty) {
  rep(NA_real_, length(uncertainty$variances))
}
# nolint end

# Evaluates some protected `tables`. A note may count records or empty cells, so only the kinds that are known not to do
# so get through.
with_notes_withheld <- function(tables) {
  withCallingHandlers(tables, vcensus_note = function(event) {
    if (!all(event$rows$kind %in% c("model_bias", "undefined", "imputed_input", "chain_too_fine"))) {
      note("withheld", "protect", "Some notes may hold counts, and are withheld. Make the table without `protect` to
           read them.")
      invokeRestart("vcensus_noted")
    }
  })
}
