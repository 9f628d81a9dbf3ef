# Predictive mean matching. A weighted linear regression predicts the number, and a unit draws among the donors whose
# predictions lie in the same bin as its own. The bins grow with the sample, because no replication is valid for a fixed
# number of nearest donors (Yang and Kim, 2020).

# There are at most 500 bins in all, since finer ones only cost time.
donors_per_bin <- function(donors) {
  ceiling(max(5, donors^0.4, donors / 500))
}

# Fits the regression, and returns what `hot_deck_donor_classes()` does. It adds the `regression` for `new_matching()`,
# and the `bins`. Those of each donor class begin after its entry in `starts`, and each takes the predictions below its
# `upper` limit. A prediction from its donor class's `lowest` to its `highest` has a donor's within a tenth of the
# residuals' spread.
match_predictions <- function(step, covariates, fixed, balanced) {
  sources <- covariates$sources
  source <- source_of(sources, "population")
  terms <- fix_bases(covariates$terms, sources$data, sources$sampled$row, source)
  coded <- code_model(terms, sources$data, source, c(fixed, balanced))
  count <- coded$pattern$levels
  fixed <- coded$extra[seq_along(fixed)]
  sampled <- coded$pattern$codes[sources$sampled$row]
  needed <- \() coded$pattern$codes[is.na(covariates$known$codes)]
  check_model_size(terms, coded$values)
  values <- keep_sampled_levels(coded$values, sampled, needed)
  group <- model_groups(tail(fixed, length(covariates$groups)), sampled, needed)
  check_model_size(terms, values, max(length(group$labels), 1L))
  within <- if (!is.null(group)) list(c(group$codes, contrast = FALSE))
  labels <- list(
    columns = model_column_names(terms, values), widths = term_widths(terms, values), groups = group$labels
  )
  terms <- lapply(coded_terms(terms, values), \(term) list(factors = c(term$factors, within)))
  answers <- take_values(step$values$table[[1]], covariates$known$codes[sources$sampled$row])
  y <- as_numbers(answers, step$names, "design")
  regression <- c(linear_regression(terms, sampled, y, sources), list(terms = terms, labels = labels))

  predictions <- call_core(
    "model_predictors", terms = core_terms(terms), patterns = count, coefficients = regression$coefficients
  )
  donor_class <- code_patterns(fixed, count)
  # Equal predictions must share a bin, whatever the rounding errors.
  grain <- max(1e-10 * abs(predictions[sampled]), 1e-300)
  by_donor_class <- split(round(predictions[sampled] / grain), code_factor(select_codes(donor_class, sampled)))
  breaks <- lapply(unname(by_donor_class), \(own) grain * bin_breaks(own, donors_per_bin(length(sampled))))
  starts <- c(0L, cumsum(lengths(breaks) + 1L))
  bin <- if (donor_class$levels == 1L) {
    findInterval(predictions, breaks[[1]])
  } else {
    unsplit(Map(findInterval, split(predictions, code_factor(donor_class)), breaks), code_factor(donor_class))
  }
  rank <- sequence(diff(starts))
  keys <- take_rows(fixed, rep(donor_class$first, diff(starts)))
  margin <- sqrt(mean((y - predictions[sampled])^2)) / 10 + 10 * grain
  limit <- function(extreme, none) {
    vapply(unname(by_donor_class), \(own) if (length(own) > 0L) grain * extreme(own) else none, 1)
  }
  bins <- list(
    starts = starts, upper = unlist(lapply(breaks, c, Inf)), lowest = limit(min, -Inf) - margin,
    highest = limit(max, Inf) + margin
  )
  found <- list(
    pattern = coded$pattern, donor_class = donor_class[c("codes", "levels")],
    bin = as_codes(starts[donor_class$codes] + bin + 1L, length(rank)),
    keys = new_frame(c(keys, list(prediction = new_factor(rank, as.character(seq_len(max(rank))))))),
    balanced = tail(coded$extra, length(balanced)), regression = regression, bins = bins
  )
  if (length(step$parents) == 0L && count > 5000L) with_merged_patterns(found, predictions) else found
}

# A continuous covariate gives every record a pattern of its own, though all in one bin draw alike. So this merges the
# patterns that `match_predictions()` has `found`, as far as they agree in their bin, in the balanced factors and in
# whether their `predictions` lie beyond every donor's. Each `merged` pattern has one of its records' `rows` of the
# model matrix, and each record keeps its own `pattern`.
with_merged_patterns <- function(found, predictions) {
  limit <- \(x) if (length(x) > 1L) x[found$donor_class$codes] else x
  is_beyond <- predictions < limit(found$bins$lowest) | predictions > limit(found$bins$highest)
  merged <- code_patterns(c(list(found$bin$codes, as.integer(is_beyond)), found$balanced))
  rows <- call_core("model_rows", terms = core_terms(found$regression$terms), patterns = merged$first)
  found$merged <- list(rows = rows, pattern = found$pattern[c("codes", "levels")])
  found$pattern <- select_codes(merged, found$pattern$codes)
  found[c("donor_class", "bin")] <- lapply(found[c("donor_class", "bin")], select_codes, merged$first)
  replace(found, "balanced", list(lapply(found$balanced, `[`, merged$first)))
}

# The weighted regression of the respondents' numbers `y`, whose patterns are the `sampled` ones. Returns its
# `coefficients` and the `influence` on them, and the respondents' `rows` as columns, their `predictions` and their `y`.
linear_regression <- function(terms, sampled, y, sources) {
  unit <- as_codes(sources$sampled$unit, length(sources$sample$weights))
  weight <- sources$sample$weights[unit$codes]
  distinct <- code_patterns(list(sampled))
  own <- call_core("model_rows", terms = core_terms(terms), patterns = sampled[distinct$first])
  x <- as_columns(own)
  inverse <- generalised_inverse(as.matrix(Matrix::tcrossprod(scale_columns(x, sqrt(sum_by(distinct, weight))))))
  coefficients <- drop(inverse %*% as.vector(x %*% sum_by(distinct, weight, y)))
  predictions <- as.vector(coefficients %*% x)[distinct$codes]
  scores <- unit_rows(
    own, spread_to_sample(distinct$codes, unit, 1L), spread_to_sample(weight * (y - predictions), unit)
  )
  list(
    coefficients = coefficients, influence = new_influence(scores, dense_to_rows(inverse)),
    rows = x[, distinct$codes, drop = FALSE], predictions = predictions, y = y
  )
}

# The inverse of a matrix of cross-products, with zeros for the columns that depend on earlier ones.
generalised_inverse <- function(x) {
  scale <- divide_or_zero(rep(1, nrow(x)), sqrt(diag(x)))
  x <- x * tcrossprod(scale)
  found <- qr(x, tol = 1e-10)
  kept <- found$pivot[seq_len(found$rank)]
  inverse <- 0 * x
  inverse[kept, kept] <- if (length(kept) > 0L) solve(x[kept, kept], tol = 0)
  inverse * tcrossprod(scale)
}

# Breaks that leave at least `size` of the values `x` in every bin. Each lies midway between two values.
bin_breaks <- function(x, size) {
  runs <- rle(sort(x))
  passed <- cumsum(runs$lengths)
  next_end <- findInterval(c(0, passed) + size - 1, passed) + 1L
  ends <- integer()
  end <- next_end[1]
  while (end < length(passed) && length(x) - passed[end] >= size) {
    ends <- c(ends, end)
    end <- next_end[end + 1L]
  }
  (runs$values[ends] + runs$values[ends + 1L]) / 2
}

# What a step keeps of its `regression`. `bin` has each respondent's own bin, and `pool` and `members` are as in
# `new_donors()`.
#
# - `terms` and `coefficients` give a pattern's prediction. `labels` has the names of the `columns` in each of the
#   `groups`, and their number in each term as `widths`.
# - `starts`, `upper`, `lowest` and `highest` describe the bins: see `match_predictions()`.
# - `merged` comes from `with_merged_patterns()`, or is NULL.
# - An error in the coefficients moves a unit against the donors of its pool, by the difference between its row of the
#   model matrix and their `mean_rows`. `slope` has the derivative of each member's log chance by such a move.
new_matching <- function(regression, bins, pool, members, bin, merged) {
  shares <- sparse_matrix(members$donor, members$pool, members$share, length(bin), pool$levels)
  donor_class <- findInterval(bin - 1L, bins$starts)
  slopes <- pool_slopes(as.vector(regression$predictions %*% shares), pool$codes[bin], donor_class)
  c(regression[c("terms", "coefficients", "labels")], bins, list(
    merged = merged, mean_rows = as_sparse_rows(regression$rows %*% shares),
    slope = donor_slopes(slopes, members, regression$y)
  ))
}

# A matrix that turns the pools' means of anything into its derivatives by the prediction. For each pool it fits a line
# through the neighbouring ones, which have these `means` of the predictions. Each donor has its `own` pool and a
# `donor_class`.
pool_slopes <- function(means, own, donor_class) {
  line <- function(index, pools) {
    near <- pools[abs(seq_along(pools) - index) <= ceiling(length(pools) / 8)]
    centred <- means[near] - mean(means[near])
    cbind(near, pools[index], divide_or_zero(centred, rep(sum(centred^2), length(near))))
  }
  by_donor_class <- lapply(split(own, donor_class), \(pools) sort(unique(pools)))
  lines <- lapply(by_donor_class, \(pools) lapply(seq_along(pools), line, pools))
  entries <- do.call(rbind, unlist(lines, recursive = FALSE))
  sparse_matrix(entries[, 1], entries[, 2], entries[, 3], length(means), length(means))
}

# The derivative of each member's log chance by the prediction. It first follows that of the band in which the donor's
# number `y` lies. A multiple of the number is then added, so that the pool's mean gets exactly its own slope.
donor_slopes <- function(slopes, members, y) {
  pool <- as_codes(members$pool, ncol(slopes))
  mean_of <- \(x) sum_by(pool, members$share, x)[pool$codes]
  band <- value_bands(y)[members$donor]
  y <- y[members$donor]
  chances <- as.matrix(sparse_matrix(band, pool$codes, members$share, max(band), pool$levels))
  near <- ((slopes != 0) | Matrix::Diagonal(pool$levels)) * 1
  smoothed <- as.matrix(chances %*% near) / rep(Matrix::colSums(near), each = max(band))
  by_band <- divide_or_zero(as.matrix(chances %*% slopes), smoothed)[cbind(band, pool$codes)]
  centred <- y - mean_of(y)
  spread <- mean_of(centred^2)
  missing <- as.vector(sum_by(pool, members$share, y) %*% slopes)[pool$codes] - mean_of(by_band * centred)
  by_band - mean_of(by_band) + centred * divide_or_zero(missing, spread * (spread > 1e-20 * mean_of(y^2)))
}
