# The values that the register and the survey give for the targets of a step.

# Gives a step its values.
#
# - `variables` describes each target, as `read_target()` or `read_number()` does. Any `observed` values come with their
#   `units`.
# - An atom is a distinct combination of the targets' known values. `codes` has each target's code in every atom, and
#   `atoms` its value in the user's type.
# - `known` has each record's atom, where the register or the survey gives it.
# - `respondents` are the `unit` and the `row` of those who gave all the targets. `surveyed` has the rows of all whose
#   atom comes from the survey, and `filled` the rows of each target that `with_partial_answers()` imputed.
read_step <- function(step, sources, edits, stream) {
  read <- function(name) {
    own <- replace(sources, "sampled", list(answering(sources, name)))
    variable <- if (is_donated_number(step, name, own)) read_number(name, own) else read_target(name, own, step$family)
    variable$units <- if (!is.null(variable$observed)) own$sampled$unit
    variable
  }
  responding <- drop_nonrespondents(sources, step$names, "They are imputed too.")
  variables <- lapply(rlang::set_names(step$names), read)
  known <- lapply(variables, \(variable) variable$known$codes)
  step$respondents <- responding$sampled
  completed <- with_partial_answers(known, step, sources, edits, stream)
  step$filled <- Map(\(x, y) sources$sampled$row[is.na(x) & !is.na(y)], completed$before, completed$after)
  if (length(unlist(step$filled)) > 0L) {
    known <- Map(\(codes, after) replace(codes, sources$sampled$row, after), known, completed$after)
  }
  step$surveyed <- sources$sampled$row[!is.na(completed$after[[1]])]
  if (length(known) == 1L) {
    step$known <- variables[[1]]$known
    step$codes <- rlang::set_names(list(seq_len(step$known$levels)), step$names)
  } else {
    rows <- which(!is.na(known[[1]]))
    atoms <- code_patterns(lapply(known, `[`, rows))
    step$known <- as_codes(replace(known[[1]], rows, atoms$codes), atoms$levels)
    step$codes <- lapply(known, `[`, rows[atoms$first])
  }
  step$variables <- lapply(variables, \(variable) variable[names(variable) != "known"])
  step$atoms <- new_frame(Map(\(x, codes) take_values(typed_values(x), codes), step$variables, step$codes))
  step
}

# The sampled units that have a value for one target.
answering <- function(sources, name) {
  lapply(sources$sampled, `[`, is_known(sources$sample$data[[name]])[sources$sampled$unit])
}

# A labelled column holds numbers unless all its values have labels.
is_donated_number <- function(step, name, sources) {
  observed <- take_values(sources$sample$data[[name]], sources$sampled$unit)
  listed <- if (any(sources$in_register)) sources$data[[name]]
  is_plain <- \(x) is.numeric(unclass(x)) && is.null(dim(x)) && (!is.object(x) || is_labelled(x))
  has_labels <- \(x) is_labelled(x) && all(labelled_values(x) %in% c(value_labels(x), NA))
  is_number <- is_plain(observed) && (is.null(listed) || is_plain(listed)) &&
    (step$family == "matching" || !has_labels(observed) && !has_labels(listed))
  if (step$family == "matching" && !is_number) {
    fail("type", c("Matching needs a number, and {.var {name}} is none.", i = "Use {.code model = \"hot_deck\"}."))
  }
  takes_donors(step) && is_number
}

# A numeric target from both sources: its distinct `values`, and their codes for the records where it is `known`.
read_number <- function(name, sources) {
  bare <- \(x) if (is_labelled(x)) labelled_values(x) else as.vector(x)
  listed <- sources$data[[name]]
  observed <- sources$sample$data[[name]]
  registered <- which(sources$in_register)
  if (!is.null(listed)) {
    keep_register_values(ifelse(is_known(listed), 1L, NA_integer_), sources, name)
  }
  numbers <- c(if (length(registered) > 0L) bare(listed)[registered], bare(observed)[sources$sampled$unit])
  if (!all_finite(numbers)) {
    fail("missing", "{.var {name}} has an infinite value in {.arg population} or {.arg design}.")
  }
  distinct <- code_patterns(list(check_magnitude(numbers, name, "design")))
  values <- numbers[distinct$first]
  labelled <- Find(is_labelled, list(listed, observed))
  if (!is.null(labelled)) {
    values <- `attributes<-`(as.vector(values, typeof(c(values[0], unclass(labelled)[0]))), attributes(labelled))
  }
  known <- replace(rep(NA_integer_, nrow(sources$data)), c(registered, sources$sampled$row), distinct$codes)
  list(name = name, values = values, known = as_codes(known, distinct$levels))
}

# A unit that answered only some of a hot deck's variables keeps those, and gets the others from one donor. That donor
# agrees with it in its answers and in the model's fully known variables, as far as any does. Returns the sampled units'
# `known` codes `before` and `after`.
with_partial_answers <- function(known, step, sources, edits, stream) {
  before <- after <- lapply(known, `[`, sources$sampled$row)
  answered <- code_patterns(lapply(before, \(codes) as.integer(is.na(codes))))
  count <- Reduce(`+`, lapply(before, Negate(is.na)))
  partial <- count > 0L & count < length(known)
  if (any(partial)) {
    check_partial_answers(step, edits, sum(partial))
    columns <- setdiff(intersect(all.vars(step$formula[[3]]), names(sources$data)), step$earlier)
    classes <- Map(as_category, take_rows(unclass(sources$data)[columns], sources$sampled$row), columns)
  }
  # These draws must not share their random numbers with those of any step.
  seed <- stream_seed(stream) + 2^48
  donors <- which(count == length(known))
  weight <- sources$sample$weights[sources$sampled$unit[donors]]
  for (units in split(which(partial), answered$codes[partial])) {
    given <- Filter(\(codes) !is.na(codes[units[1]]), before)
    pools <- donor_pools(lapply(c(classes, given), `[`, c(donors, units)), seq_along(donors), length(c(donors, units)))
    pool <- as_codes(pools$pool[-seq_along(donors)], pools$count)
    own <- pools$members$donor
    members <- list(group = pools$members$pool, weight = weight[own], code = donors[own])
    donor <- draw_donors(pool, rep(NA_integer_, length(units)), members, seq_along(units) - 1L, seed)
    after <- lapply(after, \(codes) replace(codes, units, ifelse(is.na(codes[units]), codes[donor], codes[units])))
  }
  list(before = before, after = after)
}

check_partial_answers <- function(step, edits, count) {
  if (any(step$names %in% edit_variables(edits))) {
    fail("edits", c(
      "{counted(count, 'sampled unit')} answered only some of {.var {step$names}}, which have rules and one donor.",
      i = "Give each of these targets a formula of its own."
    ))
  }
  note("partial_answers", step_label(step), "{counted(count, 'sampled unit')} answered only some of these. They keep
       their answers, get the others from a donor, and count as observed in the standard errors.")
}
