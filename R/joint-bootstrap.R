# The bootstrap of a joint imputation replicates the linearised contributions of the sampled units, with the multipliers
# of the pseudo-population bootstrap. Imputing again would not do: a pseudo-population lacks most combinations of
# several targets, and its nearest donors are copies of each other.

bootstrap_jointly <- function(fit, tables, options) {
  plan <- options$plan
  check_replicate_sizes(tables, replicate_count(plan))
  sample <- fit$sample
  sample$scale <- sample$sizes[["outside"]] / sum(adjusted_weights(sample))
  frame <- resampling_frame(sample[!names(sample) %in% c("sizes", "response")])
  is_mixed <- !is.null(fit$replicates)
  sums <- lapply(tables, \(table) table$details$linear$of_estimate)
  sums <- if (is_mixed) lapply(sums, without_residuals) else sums
  blocks <- c(list(fit$basis$shared), lapply(unname(sums), `[[`, "direct"))
  replicates <- replicate_contributions(blocks, frame, plan, unseen_variation(sample, frame, is_mixed))
  found <- surviving_replicates(replicates, plan)
  shared <- found$totals(1L)
  if (!is.null(fit$basis$transform)) {
    shared[seq_len(rows_height(fit$basis$transform)), ] <- multiply_rows(fit$basis$transform, shared)
  }
  errors <- function(table, sum, index) {
    totals <- multiply_rows(sum$loadings, shared) + as.matrix(Matrix::crossprod(sum$sources, found$totals(index + 1L)))
    if (is_mixed) {
      totals <- totals + mixed_step_errors(table, fit, TRUE)[, which(found$succeeded), drop = FALSE]
    }
    scatter <- table$details$linear$scatter
    noise <- if (!is.null(scatter)) {
      draws <- with_seed(plan$seed, scatter_noise(table, scatter$noise, ncol(totals)), kind = "Wichmann-Hill")
      list(errors = scatter_errors(scatter, fit$degrees), statistics = scatter$noise$statistics, draws = draws)
    }
    imputation_errors(totals, found$population, fit$degrees, table$details$statistics, scatter = noise)
  }
  Map(errors, tables, sums, seq_along(tables))
}

# For each replicate, the change in the column totals of each of some `blocks` of unit rows. `noise()` draws a further
# change in the units' multipliers.
replicate_contributions <- function(blocks, frame, plan, noise) {
  matrices <- lapply(blocks, \(block) as_columns(block$rows))
  reduce <- function(multipliers) {
    if (!is.null(multipliers)) {
      change <- multipliers - 1 + noise()
      total <- \(block, rows) as.vector(rows %*% sum_by(as_codes(block$class, ncol(rows)), block$scale, change))
      Map(total, blocks, matrices)
    }
  }
  scheme <- list(wanted = seq_len(replicate_count(plan)), frame = frame, plan = plan)
  resample <- \(part) call_core("resample_multipliers", !!!part)
  with_seed(plan$seed, replicate_in_batches(scheme, resample, reduce))$replicates
}

# Resampling without replacement takes the sampling fraction out of every variance. This returns a function that draws
# what should stay: the share of nonresponse or, for a fit that `is_mixed`, all of it.
unseen_variation <- function(sample, frame, is_mixed) {
  if (is_mixed) {
    return(\() (stats::rnorm(frame$psu$levels) / sqrt(frame$copies))[frame$psu$codes])
  }
  deviations <- sqrt(response_factors(sample) %||% 0)
  rank <- order(order(sample$order))
  \() if (any(deviations > 0)) deviations * stats::rnorm(length(rank))[rank] else 0
}

# Normal draws with about the correlations of the scatter: those of one multinomial draw in each domain, and an
# independent part for the spread of the values.
scatter_noise <- function(table, noise, replicates) {
  map <- table$map
  first <- seq_len(nrow(map)) - (map$value - 1L) * max(map$category)
  draws <- \(variances) sqrt(variances) * matrix(stats::rnorm(length(variances) * replicates), ncol = replicates)
  counts <- draws(noise$counts)
  share <- divide_or_zero(noise$counts, sum_by(as_codes(map$domain, max(map$domain)), noise$counts)[map$domain])
  counts <- (counts - share * rowsum(counts, map$domain)[map$domain, , drop = FALSE])[first, , drop = FALSE]
  means <- divide_or_zero(table$details$linear$expected, noise$counts[first])
  means * counts + draws(pmax(noise$squares - means^2 * noise$counts[first], 0))
}
