# A table of the model's own variables needs no pass over the population. For those, a fit of unit rows keeps a
# condensed version of its records.

# NULL where the records would not become 20 times fewer.
condense_records <- function(target, data) {
  pattern <- target$records$pattern
  size <- target$draws$levels
  if (is.null(pattern$first) || 20 * pattern$levels * size > nrow(data)) {
    return(NULL)
  }
  by_pattern <- list(domain = pattern, values = list(NULL), categories = size)
  known <- tally_categories(by_pattern, target$records$known, NULL)$totals
  counts <- c(known, tally_categories(by_pattern, target$draws, NULL)$totals - known)
  kept <- which(counts > 0)
  kept_category <- (kept - 1L) %% size + 1L
  kept_pattern <- (kept - 1L) %/% size %% pattern$levels + 1L

  rows <- target$respondents$row$codes
  place <- (pattern$codes[rows] - 1L) * size + target$records$known$codes[rows]
  columns <- bare_columns(c(target$model$terms$variables, target$model$by, target$model$effects$variables))
  new_condensed_records(
    data = take_rows(unclass(data)[columns], pattern$first[kept_pattern]), count = counts[kept],
    records = new_target_records(
      as_codes(kept_pattern, pattern$levels), as_codes(replace(kept_category, kept > length(known), NA), size)
    ),
    respondents = at_rows(target$respondents, cumsum(counts > 0)[place], length(kept)),
    draws = as_codes(kept_category, size)
  )
}

bare_columns <- function(variables) {
  unique(vapply(Filter(rlang::quo_is_symbol, variables), variable_name, character(1)))
}

# The fit with the fewest records that serve a request: its condensed ones, or those that the tables of a call share.
condensed_for <- function(fit, request) {
  outside <- outside_variables(request, fit)
  condensed <- if (all(lengths(outside) == 0L)) fit$condensed
  with_condensed(fit, condensed %||% Find(\(shared) identical(shared$outside, outside), fit$shared_records))
}

with_condensed <- function(fit, condensed) {
  if (!is.null(condensed)) {
    fit[c("data", "count")] <- condensed[c("data", "count")]
    fit$evaluated <- condensed$evaluated
    fit$steps[[1]][c("records", "respondents", "draws")] <- condensed[c("records", "respondents", "draws")]
  }
  fit
}

# The `variables` and summed `values` of a request that the condensed records lack. An expression such as
# `x > median(x)` may depend on all rows, so only bare columns will do.
outside_variables <- function(request, fit) {
  is_outside <- function(variable) {
    !is.null(variable) && !identical(all.vars(variable), step_names(fit$steps)) &&
      !(rlang::quo_is_symbol(variable) && variable_name(variable) %in% names(fit$condensed$data))
  }
  lapply(request[c("variables", "values")], \(x) unname(lapply(Filter(is_outside, x), variable_key, fit$data)))
}

# Two formulas mean the same by a variable if they spell it alike, and find the same objects for all but its columns.
variable_key <- function(variable, data) {
  env <- rlang::quo_get_env(variable)
  names <- setdiff(all.names(variable), intersect(all.vars(variable), names(data)))
  objects <- mget(names, env, ifnotfound = list(NULL), inherits = TRUE)
  list(expression = rlang::quo_get_expr(variable), objects = objects)
}
