# A profile holds the records that have the same pattern of known covariates in every step, and the same known kinds.
# The core completes each profile once, however many units it has.

# Each profile has a code of one of the `patterns` and of one of the `kinds` in every step. A kind is NA where the step
# must be imputed. Here the profiles are some `rows` of the population, which know these `values` of each step.
new_profiles <- function(steps, rows, values) {
  list(
    patterns = lapply(steps, \(step) select_codes(step$records$pattern, rows)),
    kinds = Map(\(step, own) as_codes(kinds_of(step, own), step$values$kind$levels), steps, values)
  )
}

select_profiles <- function(profiles, kept) {
  lapply(profiles[c("patterns", "kinds")], \(by_step) lapply(by_step, select_codes, kept))
}

# The codes of the distinct ones among some `profiles`.
distinct_profiles <- function(profiles) {
  columns <- lapply(c(profiles$patterns, profiles$kinds), `[[`, "codes")
  code_patterns(columns[!is_repeated(columns)])
}

# The records as their registers know them, without the answers of the `sampled` rows. The result has each record's
# `profile`, and the `profiles`. `earlier` is the result for all `steps` but the last.
registered_profiles <- function(steps, sampled, earlier = NULL) {
  step <- steps[[length(steps)]]
  patterns <- lapply(steps, \(own) own$records$pattern$codes)
  has_register <- sum(sum_by(step$records$known)) > sum(step$values$answered)
  kinds <- if (has_register) replace(kinds_of(step), sampled[step$values$answered], NA)
  keys <- c(if (!tail(is_repeated(patterns), 1L)) tail(patterns, 1L), if (has_register) list(kinds))
  profile <- if (length(keys) > 0L) code_patterns(c(earlier$profile["codes"], keys)) else earlier$profile
  profiles <- if (!is.null(earlier)) select_profiles(earlier$profiles, earlier$profile$codes[profile$first])
  kinds <- as_codes(kinds[profile$first] %||% rep(NA_integer_, profile$levels), step$values$kind$levels)
  list(profile = profile, profiles = list(
    patterns = c(profiles$patterns, list(select_codes(step$records$pattern, profile$first))),
    kinds = c(profiles$kinds, list(kinds))
  ))
}

# The records' profiles with the answers of the survey. The `sampled` rows that gave any get profiles of their own,
# which follow the `registered`.
answered_profiles <- function(steps, sampled, registered) {
  own <- which(Reduce(`|`, lapply(steps, \(step) step$values$answered)))
  profiles <- new_profiles(steps, sampled[own], lapply(steps, \(step) step$values$sampled[own]))
  profile <- distinct_profiles(profiles)
  count <- registered$profile$levels
  append <- \(x, more) as_codes(c(x$codes, more$codes[profile$first]), x$levels)
  list(
    profile = as_codes(replace(registered$profile$codes, sampled[own], count + profile$codes), count + profile$levels),
    profiles = list(
      patterns = Map(append, registered$profiles$patterns, profiles$patterns),
      kinds = Map(append, registered$profiles$kinds, profiles$kinds)
    )
  )
}

# The distinct profiles of the `sampled` rows that gave some answers but still lack a step.
partly_answered <- function(steps, sampled) {
  values <- lapply(steps, \(step) step$values$sampled)
  own <- which(Reduce(`|`, lapply(values, is.na)) & Reduce(`|`, lapply(steps, \(step) step$values$answered)))
  profiles <- new_profiles(steps, sampled[own], lapply(values, `[`, own))
  select_profiles(profiles, distinct_profiles(profiles)$first)
}

known_values <- function(step, rows) {
  step$records$known$codes[rows]
}

# Whether each of the `profiles` must impute one of the steps with these `numbers`.
lacks_any <- function(profiles, numbers = TRUE) {
  Reduce(`|`, lapply(profiles$kinds[numbers], \(kinds) is.na(kinds$codes)))
}

# Whether each of the `profiles` has a value in a step and lacks one of its parents. That value is then evidence on the
# parent.
has_evidence <- function(profiles, steps) {
  flags <- FALSE
  for (index in seq_along(steps)) {
    parents <- peer_parents(steps[[index]], steps)
    if (length(parents) > 0L) {
      has_value <- !profiles$kinds[[index]]$codes %in% c(NA, absent_kind(steps[[index]]))
      flags <- flags | (has_value & lacks_any(profiles, parents))
    }
  }
  flags
}

# A person's values are no evidence on the household's steps, whose own models have what the registers know of members.
peer_parents <- function(step, steps) {
  Filter(\(parent) is_shared_step(steps[[parent]]) == is_shared_step(step), step$parents)
}
