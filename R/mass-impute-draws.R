# Drawing the imputations. Both functions return the population as it is afterwards: the `data`, `count` and
# `frequencies` of the fit, and the `records`, `respondents` and `draws` of the target. For balanced draws, `balance`
# has the coded `margins` and their `weights`. Else it is NULL.

draw_imputations <- function(target, sources, balance, stream) {
  draw <- if (is.null(sources$count)) draw_units else draw_counts
  draw(target, sources, balance, stream_seed(stream))
}

draw_units <- function(target, sources, balance, seed) {
  codes <- call_core(
    "imputation_draw_units", !!!core_imputation(target, NULL),
    rank = sources$rank, balance = core_balance(balance), seed = seed, .phase = "Drawing the values"
  )
  list(
    data = sources$data, count = NULL, frequencies = NULL, records = target$records,
    respondents = target$respondents, draws = as_codes(codes, length(target$variable$categories))
  )
}

# A record that stands for many units is split into one record for each category that its units drew.
draw_counts <- function(target, sources, balance, seed) {
  pattern <- target$records$pattern
  known <- target$records$known
  open <- which(is.na(known$codes))
  if (!is.null(balance)) {
    open <- open[record_order(list(pattern$codes[open], sources$count[open]), take_rows(sources$data, open))]
  }
  counts <- call_core(
    "imputation_draw_counts", !!!core_imputation(target, sources$count),
    pattern = select_codes(pattern, open), sizes = sources$count[open], balance = core_balance(balance), seed = seed,
    .phase = "Drawing the values"
  )
  split <- split_by_draws(known, sources$count, open, matrix(counts, nrow = target$variable$modelled))
  rows <- split$rows
  frequencies <- sources$frequencies
  frequencies$origin <- frequencies$origin[rows]
  list(
    data = take_rows(sources$data, rows), count = split$count,
    frequencies = frequencies, records = new_target_records(select_codes(pattern, rows), select_codes(known, rows)),
    respondents = at_rows(target$respondents, match(target$respondents$row$codes, rows), length(rows)),
    draws = as_codes(split$draws, known$levels)
  )
}

# `drawn` has the counts of each category in the `open` records. Returns the original `rows` of the new records, their
# `count` and their categories as `draws`.
split_by_draws <- function(known, count, open, drawn) {
  closed <- which(!is.na(known$codes))
  places <- which(drawn > 0, arr.ind = TRUE)
  rows <- c(closed, open[places[, 2]])
  sorted <- order(rows)
  list(
    rows = rows[sorted], count = c(count[closed], drawn[places])[sorted],
    draws = c(known$codes[closed], places[, 1])[sorted]
  )
}

# The same respondents, as the `rows` of a population with `count` records.
at_rows <- function(respondents, rows, count) {
  new_respondents(respondents$unit, as_codes(rows, count), respondents$weight, respondents$uplift)
}

# The target with the respondents' records as its whole population.
among_respondents <- function(target) {
  rows <- target$respondents$row$codes
  target$records <- lapply(target$records, select_codes, rows)
  target$respondents <- at_rows(target$respondents, seq_along(rows), length(rows))
  target
}
