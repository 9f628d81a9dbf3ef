# The tables of one call share a pass over the population if they have the same variables outside the model. That pass
# condenses the records by the model's patterns and those variables.

# Fewer tables than this are quicker with a pass each.
fewest_sharing <- 3L

# A list of condensed records, each with the `outside` variables that it serves.
share_records <- function(fit, requests) {
  if (is.null(fit$condensed) || length(requests) < fewest_sharing || !is.null(requests[[1]]$quantile)) {
    return(list())
  }
  outside <- lapply(unname(requests), outside_variables, fit)
  share <- function(index) {
    sharing <- which(vapply(outside, identical, logical(1), outside[[index]]))
    if (sharing[1] == index && length(sharing) >= fewest_sharing && can_share(outside[[index]], fit)) {
      shared_records(fit, requests[[index]], outside[[index]])
    }
  }
  Filter(length, lapply(seq_along(outside), share))
}

# Shared records hold the moments of one summed value, and no expression that mixes the target with other columns.
can_share <- function(outside, fit) {
  keys <- c(outside$variables, outside$values)
  columns <- unlist(lapply(keys, \(key) all.vars(key$expression)))
  length(keys) > 0L && length(outside$values) < 2L && !any(columns %in% step_names(fit$steps))
}

# NULL where the records would not become five times fewer, or where some value is missing.
shared_records <- function(fit, request, outside) {
  target <- target_of(fit)
  place <- \(variable, keys) Position(\(key) identical(key, variable_key(variable, fit$data)), keys)
  read_all <- function(variables, keys, read) {
    variables <- Filter(\(variable) !is.null(variable) && !is.na(place(variable, keys)), variables)
    lapply(unname(variables), read, fit$data, source_of(fit, "population"))
  }
  factors <- read_all(request$variables, outside$variables, table_factor)
  value <- unlist(read_all(request$values, outside$values, table_number))
  if (anyNA(value) || any(vapply(factors, \(x) anyNA(unclass(x)), logical(1)))) {
    return(NULL)
  }
  group <- code_patterns(c(list(target$records$pattern$codes, target$draws$codes, target$records$known$codes), factors))
  if (5 * group$levels > nrow(fit$data)) {
    return(NULL)
  }
  sampled <- target$respondents$row$codes
  kept <- if (is.null(value)) {
    list(rows = group$first, count = sum_by(group), sampled = group$codes[sampled])
  } else {
    records_with_moments(group, value, sampled)
  }
  records <- lapply(target$records, select_codes, kept$rows)
  shared <- new_condensed_records(
    data = take_rows(fit$data, kept$rows), count = kept$count,
    records = new_target_records(records$pattern, records$known),
    respondents = at_rows(target$respondents, kept$sampled, length(kept$rows)),
    draws = select_codes(target$draws, kept$rows)
  )
  evaluated <- evaluated_variables(outside, lapply(factors, `[`, kept$rows), kept$value, shared$data)
  c(shared, list(outside = outside, evaluated = evaluated))
}

# A table needs only the sum of a `value` in each `group` and the sum of its squares. Two records, one standard
# deviation on either side of the mean, have the same. The `sampled` rows get records that stand for no unit, and keep
# their values.
records_with_moments <- function(group, value, sampled) {
  size <- sum_by(group)
  mean <- sum_by(group, value) / size
  deviation <- sqrt(sum_by(group, (value - mean[group$codes])^2) / size)
  list(
    rows = c(sampled, group$first, group$first), count = c(numeric(length(sampled)), size / 2, size / 2),
    value = c(value[sampled], mean - deviation, mean + deviation), sampled = seq_along(sampled)
  )
}

# A function for `new_table_records()`, which gives NULL for a variable that is not among the `outside` ones.
evaluated_variables <- function(outside, factors, value, data) {
  force(factors)
  function(variable, read) {
    is_summed <- identical(read, table_number)
    place <- Position(\(key) identical(key, variable_key(variable, data)), outside[[1L + is_summed]])
    if (!is.na(place)) if (is_summed) value else factors[[place]]
  }
}
