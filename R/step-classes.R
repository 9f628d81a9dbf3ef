# A class holds the records that have the same pattern of known covariates in every step, and the same known kinds. The
# core completes each class once, however many units it has.

# Each class has a code of one of the `patterns` and of one of the `kinds` in every step. A kind is NA where the step
# must be imputed. Here the classes are some `rows` of the population, which know these `values` of each step.
new_classes <- function(steps, rows, values) {
  list(
    patterns = lapply(steps, \(step) select_codes(step$records$pattern, rows)),
    kinds = Map(\(step, own) as_codes(kinds_of(step, own), step$values$kind$levels), steps, values)
  )
}

select_classes <- function(classes, kept) {
  lapply(classes[c("patterns", "kinds")], \(by_step) lapply(by_step, select_codes, kept))
}

# The codes of the distinct ones among some `classes`.
distinct_classes <- function(classes) {
  columns <- lapply(c(classes$patterns, classes$kinds), `[[`, "codes")
  code_patterns(columns[!is_repeated(columns)])
}

# The records as their registers know them, without the answers of the `sampled` rows. The result has each record's
# `class`, and the `classes`. `earlier` is the result for all `steps` but the last.
registered_classes <- function(steps, sampled, earlier = NULL) {
  step <- steps[[length(steps)]]
  patterns <- lapply(steps, \(own) own$records$pattern$codes)
  has_register <- sum(sum_by(step$records$known)) > sum(step$values$answered)
  kinds <- if (has_register) replace(kinds_of(step), sampled[step$values$answered], NA)
  keys <- c(if (!tail(is_repeated(patterns), 1L)) tail(patterns, 1L), if (has_register) list(kinds))
  class <- if (length(keys) > 0L) code_patterns(c(earlier$class["codes"], keys)) else earlier$class
  classes <- if (!is.null(earlier)) select_classes(earlier$classes, earlier$class$codes[class$first])
  kinds <- as_codes(kinds[class$first] %||% rep(NA_integer_, class$levels), step$values$kind$levels)
  list(class = class, classes = list(
    patterns = c(classes$patterns, list(select_codes(step$records$pattern, class$first))),
    kinds = c(classes$kinds, list(kinds))
  ))
}

# The same with the answers. The `sampled` rows that gave any get classes of their own, which follow the `registered`.
answered_classes <- function(steps, sampled, registered) {
  own <- which(Reduce(`|`, lapply(steps, \(step) step$values$answered)))
  classes <- new_classes(steps, sampled[own], lapply(steps, \(step) step$values$sampled[own]))
  class <- distinct_classes(classes)
  count <- registered$class$levels
  append <- \(x, more) as_codes(c(x$codes, more$codes[class$first]), x$levels)
  list(
    class = as_codes(replace(registered$class$codes, sampled[own], count + class$codes), count + class$levels),
    classes = Map(\(by_step, more) Map(append, by_step, more), registered$classes, classes)
  )
}

# The distinct classes of the `sampled` rows that gave some answers but still lack a step.
partly_answered <- function(steps, sampled) {
  values <- lapply(steps, \(step) step$values$sampled)
  own <- which(Reduce(`|`, lapply(values, is.na)) & Reduce(`|`, lapply(steps, \(step) step$values$answered)))
  classes <- new_classes(steps, sampled[own], lapply(values, `[`, own))
  select_classes(classes, distinct_classes(classes)$first)
}

known_values <- function(step, rows) {
  step$records$known$codes[rows]
}

# Whether each of the `classes` must impute one of the steps with these `numbers`.
lacks_any <- function(classes, numbers = TRUE) {
  Reduce(`|`, lapply(classes$kinds[numbers], \(kinds) is.na(kinds$codes)))
}

# Whether each of the `classes` has a value in a step and lacks one of its parents. That value is then evidence on the
# parent.
has_evidence <- function(classes, steps) {
  of_step <- function(step, kinds) {
    parents <- peer_parents(step, steps)
    if (length(parents) > 0L) !kinds$codes %in% c(NA, absent_kind(step)) & lacks_any(classes, parents)
  }
  Reduce(`|`, Filter(length, Map(of_step, steps, classes$kinds)), FALSE)
}

# A person's values are no evidence on the household's steps, whose own models have what the registers know of members.
peer_parents <- function(step, steps) {
  Filter(\(parent) is_shared_step(steps[[parent]]) == is_shared_step(step), step$parents)
}
