# A table of the model's own variables needs no pass over the population. For those, a fit keeps a
# condensed version of its records: one for each pattern, category, and whether that was imputed.

condense_records <- function(fit) {
  pattern <- fit$population$pattern
  size <- fit$category$levels
  if (is.null(pattern$first) || 20 * pattern$levels * size > nrow(fit$data)) {
    return(NULL)
  }
  by_pattern <- list(domain = pattern, values = list(list(amounts = NULL)), categories = size)
  tally <- \(x) call_core("imputation_tally", table = by_pattern, category = x, count = fit$population$count)$totals
  known <- tally(fit$population$known)
  counts <- c(known, tally(fit$category) - known)
  kept <- which(counts > 0)
  category <- (kept - 1L) %% size + 1L
  own <- (kept - 1L) %/% size %% pattern$levels + 1L

  rows <- fit$respondents$row$codes
  place <- (pattern$codes[rows] - 1L) * size + fit$population$known$codes[rows]
  columns <- bare_columns(c(fit$model$terms$variables, fit$model$by))
  list(
    data = take_rows(unclass(fit$data)[columns], pattern$first[own]), category = as_codes(category, size),
    population = list(
      pattern = as_codes(own, pattern$levels), known = as_codes(replace(category, kept > length(known), NA), size),
      count = counts[kept]
    ),
    respondents = replace(fit$respondents, "row", list(as_codes(cumsum(counts > 0)[place], length(kept))))
  )
}

bare_columns <- function(variables) {
  unique(vapply(Filter(rlang::quo_is_symbol, variables), variable_name, character(1)))
}

# The fit with its condensed records, if they serve all the requests. An expression such as
# `x > median(x)` may depend on all rows, so only bare columns will do.
condensed_for <- function(fit, requests) {
  serves <- function(variable) {
    is.null(variable) || identical(all.vars(variable), fit$target$name) ||
      rlang::quo_is_symbol(variable) && variable_name(variable) %in% names(fit$condensed$data)
  }
  served <- vapply(requests, \(request) all(vapply(c(request$variables, request$values), serves, TRUE)), TRUE)
  if (all(served) && !is.null(fit$condensed)) replace(fit, names(fit$condensed), fit$condensed) else fit
}
