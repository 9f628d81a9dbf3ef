# Predictive mean matching. A weighted linear regression predicts the number, and a unit draws among the donors whose
# predictions lie in the same bin as its own. The bins grow with the sample, because no replication is valid for a fixed
# number of nearest donors (Yang and Kim, 2020).

# There are at most 500 bins in all, since finer ones only cost time.
donors_per_bin <- function(donors) {
  ceiling(max(5, donors^0.4, donors / 500))
}

# Fits the regression on the step's `contexts`, and bins the predictions within the classes that the `fixed` factors
# make.
#
# - `bin` has the factor of each context's bin.
# - `terms`, `pattern` and `coefficients` give each context's prediction.
# - `columns` names the coefficients of each of the `groups`, and `widths` has their number in each term.
# - `rows`, `residuals` and `predictions` are those of the `donors`, and `inverse` is the inverse information.
match_predictions <- function(step, contexts, fixed, donors, is_imputed) {
  sources <- contexts$sources
  source <- source_of(sources, "population")
  terms <- fix_bases(contexts$terms, sources$data, sources$sampled$row, source)
  coded <- code_model(terms, sources$data, source, fixed)
  sampled <- coded$pattern$codes[sources$sampled$row]
  needed <- \() coded$pattern$codes[is_imputed]
  check_model_size(terms, coded$values)
  values <- keep_sampled_levels(coded$values, sampled, needed)
  group <- model_groups(tail(coded$extra, length(contexts$groups)), sampled, needed)
  check_model_size(terms, values, max(length(group$labels), 1L))
  within <- if (!is.null(group)) list(c(group$codes, contrast = FALSE))
  columns <- model_column_names(terms, values)
  widths <- term_widths(terms, values)
  terms <- lapply(coded_terms(terms, values), \(term) list(factors = c(term$factors, within)))

  rows <- as_columns(call_core("model_rows", terms = core_terms(terms), patterns = sampled))
  y <- as_numbers(step$atoms[[1]], step$names, "design")[donors$atom]
  inverse <- generalised_inverse(as.matrix(Matrix::tcrossprod(scale_columns(rows, sqrt(donors$weight)))))
  coefficients <- drop(inverse %*% as.vector(rows %*% (donors$weight * y)))
  predictions <- call_core(
    "model_predictors", terms = core_terms(terms), patterns = coded$pattern$levels, coefficients = coefficients
  )
  bin <- prediction_bins(predictions, code_patterns(coded$extra, coded$pattern$levels), sampled)
  list(
    bin = list(prediction = new_factor(bin[coded$pattern$codes], as.character(seq_len(max(bin))))), terms = terms,
    pattern = coded$pattern[c("codes", "levels")], coefficients = coefficients, rows = rows, inverse = inverse,
    residuals = y - predictions[sampled], predictions = predictions[sampled], columns = columns, widths = widths,
    groups = group$labels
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

# The bin of each prediction within its `class`. The `sampled` ones are those of the donors.
prediction_bins <- function(predictions, class, sampled) {
  size <- donors_per_bin(length(sampled))
  # Equal predictions must share a bin, whatever the rounding errors.
  grain <- max(1e-10 * abs(predictions[sampled]), 1e-300)
  donors <- split(round(predictions[sampled] / grain), code_factor(select_codes(class, sampled)))
  bin_of <- \(x, donors) findInterval(x, grain * bin_breaks(donors, size)) + 1L
  if (class$levels == 1L) {
    return(bin_of(predictions, donors[[1]]))
  }
  unsplit(Map(bin_of, split(predictions, code_factor(class)), donors), code_factor(class))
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

# What the variances need of the regression. A change in the coefficients moves a unit against the donors of its pool,
# by the difference between its row of the model matrix and their `mean_rows`. The `slopes` turn the pools' means of
# anything into its derivatives by the prediction: they fit a line through the neighbouring bins.
matching_slopes <- function(matched, pools, classes) {
  members <- pools$members
  shares <- sparse_matrix(members$donor, members$pool, members$share, length(pools$donors$unit), pools$count)
  means <- as.vector(matched$predictions %*% shares)
  own <- sort(unique(pools$pool[pools$donors$row]))
  class <- code_patterns(head(as.list(classes), -1L), nrow(classes))$codes[match(own, pools$pool)]
  line <- function(index, bins) {
    near <- bins[abs(seq_along(bins) - index) <= ceiling(length(bins) / 8)]
    centred <- means[near] - mean(means[near])
    cbind(near, bins[index], divide_or_zero(centred, rep(sum(centred^2), length(near))))
  }
  entries <- do.call(rbind, unlist(lapply(split(own, class), \(bins) lapply(seq_along(bins), line, bins)), FALSE))
  c(matched[c("terms", "pattern", "coefficients", "columns", "widths", "groups", "inverse")], list(
    scores = scale_columns(matched$rows, matched$residuals), mean_rows = matched$rows %*% shares,
    slopes = sparse_matrix(entries[, 1], entries[, 2], entries[, 3], pools$count, pools$count)
  ))
}
