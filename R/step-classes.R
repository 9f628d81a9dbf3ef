# A class holds the records that have the same pattern of known covariates in every step, and the same known kinds. The
# core completes each class once, however many units it has.

# The codes of the records' classes when one more step has these `patterns`. `class` has them so far, or is NULL.
refined_class <- function(class, step, patterns) {
  code_patterns(c(class["codes"], list(patterns$codes, kinds_of(step))))
}

record_classes <- function(steps) {
  Reduce(\(class, step) refined_class(class, step, step$records$pattern), steps, NULL)
}

# Some records as the classes of the core. Each has its `patterns` and its `kinds` in every step. Unless `values` says
# otherwise, those are the kinds of its known values.
new_classes <- function(steps, rows, values = lapply(steps, known_values, rows)) {
  list(
    patterns = lapply(steps, \(step) select_codes(step$records$pattern, rows)),
    kinds = Map(\(step, own) as_codes(kinds_of(step, own), step$values$kind$levels), steps, values)
  )
}

known_values <- function(step, rows) {
  step$records$known$codes[rows]
}

select_classes <- function(classes, kept) {
  lapply(classes, \(by_step) lapply(by_step, select_codes, kept))
}

# Whether each of the `classes` must impute one of the steps with these `numbers`.
lacks_any <- function(classes, numbers = TRUE) {
  Reduce(`|`, lapply(classes$kinds[numbers], \(kinds) is.na(kinds$codes)), FALSE)
}

# Whether each of the `classes` knows a step and lacks one of its parents. The known step is then evidence on that one.
has_evidence <- function(classes, steps) {
  of_step <- \(step, kinds) if (length(step$parents) > 0L) !is.na(kinds$codes) & lacks_any(classes, step$parents)
  Reduce(`|`, Filter(length, Map(of_step, steps, classes$kinds)), FALSE)
}

# The codes of the distinct ones among some `classes`.
distinct_classes <- function(classes) {
  columns <- lapply(c(classes$patterns, classes$kinds), `[[`, "codes")
  code_patterns(columns[!is_repeated(columns)])
}

# Whether each of some `rows` of the population has its value of a step from the survey.
is_surveyed <- function(step, rows) {
  flags <- logical(length(step$records$known$codes))
  flags[step$values$surveyed] <- TRUE
  flags[rows]
}
