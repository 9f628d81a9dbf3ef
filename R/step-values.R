# The values that the register and the survey give for the targets of a step.

# A value of a step is a distinct combination of its targets' known values.
#
# - `variables` describes each target, as `read_target()` or `read_number()` does. Any `observed` values come with their
#   `units`.
# - `codes` has each target's code in every value, and `table` is a data frame of the values in the user's types.
# - `kind` has the code of each value's kind, and the `first` value of each: see `step-kinds.R`.
# - `sampled` has the code of each sampled unit's value or NA, and `answered` says whether it comes from the survey.
# - `filled` has, for each target, the records for which `with_partial_answers()` imputed it.
new_step_values <- function(variables, codes, sampled, answered, filled, kind = NULL) {
  table <- new_frame(Map(\(x, codes) take_values(typed_values(x), codes), variables, codes))
  list(
    variables = variables, codes = codes, table = table, kind = kind %||% code_patterns(list(seq_len(nrow(table)))),
    sampled = sampled, answered = answered, filled = filled
  )
}

# Returns a step's `values`, and the code of each record's value where the register or the survey has made it `known`.
# `sampled` has the rows of all the fit's sampled units.
read_step_values <- function(request, sources, sampled, earlier, edits, stream) {
  read <- function(name) {
    has_answered <- is_known(sources$sample$data[[name]])[sources$sampled$unit]
    own <- replace(sources, "sampled", list(lapply(sources$sampled, `[`, has_answered)))
    is_number <- is_donated_number(request, name, own)
    variable <- if (is_number) read_number(name, own) else read_target(name, own, request$family)
    variable$units <- if (!is.null(variable$observed)) own$sampled$unit
    variable
  }
  variables <- lapply(rlang::set_names(request$names), read)
  rows <- sources$sampled$row
  before <- lapply(variables, \(variable) variable$known$codes[rows])
  if (length(variables) == 1L) {
    after <- before
    known <- variables[[1]]$known
    codes <- lapply(variables, \(variable) seq_len(known$levels))
  } else {
    after <- with_partial_answers(before, request, sources, earlier, edits, stream)
    by_target <- Map(\(variable, own) replace(variable$known$codes, rows, own), variables, after)
    present <- which(!is.na(by_target[[1]]))
    distinct <- code_patterns(lapply(by_target, `[`, present))
    known <- as_codes(replace(by_target[[1]], present, distinct$codes), distinct$levels)
    codes <- lapply(by_target, `[`, present[distinct$first])
  }
  filled <- Map(\(x, y) rows[is.na(x) & !is.na(y)], before, after)
  variables <- lapply(variables, \(variable) variable[names(variable) != "known"])
  answered <- !is.na(known$codes[sampled]) & !sources$in_register[sampled]
  list(values = new_step_values(variables, codes, known$codes[sampled], answered, filled), known = known)
}

# A labelled column holds numbers unless all its values have labels.
is_donated_number <- function(step, name, sources) {
  if (!takes_donors(step)) {
    return(FALSE)
  }
  observed <- take_values(sources$sample$data[[name]], sources$sampled$unit)
  listed <- if (any(sources$in_register)) sources$data[[name]]
  is_plain <- \(x) is.numeric(unclass(x)) && is.null(dim(x)) && (!is.object(x) || is_labelled(x))
  has_labels <- \(x) is_labelled(x) && all(labelled_values(x) %in% c(value_labels(x), NA))
  is_number <- is_plain(observed) && (is.null(listed) || is_plain(listed)) &&
    (step$family == "matching" || !has_labels(observed) && !has_labels(listed))
  if (step$family == "matching" && !is_number) {
    fail("type", c("Matching needs a number, and {.var {name}} is none.", i = "Use {.code model = \"hot_deck\"}."))
  }
  is_number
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
# agrees with it in its answers and in the model's fully known variables, as far as any does. `before` has the sampled
# units' codes in each target, and the result has them afterwards.
with_partial_answers <- function(before, step, sources, earlier, edits, stream) {
  after <- before
  answered <- code_patterns(lapply(before, \(codes) as.integer(is.na(codes))))
  count <- Reduce(`+`, lapply(before, Negate(is.na)))
  partial <- count > 0L & count < length(before)
  if (any(partial)) {
    check_partial_answers(step, edits, sum(partial))
    columns <- setdiff(intersect(all.vars(step$formula[[3]]), names(sources$data)), earlier)
    known_factors <- Map(as_category, take_rows(unclass(sources$data)[columns], sources$sampled$row), columns)
  }
  # These draws must not share their random numbers with those of any step.
  seed <- stream_seed(stream) + 2^48
  donors <- which(count == length(before))
  weight <- sources$sample$weights[sources$sampled$unit[donors]]
  for (units in split(which(partial), answered$codes[partial])) {
    given <- Filter(\(codes) !is.na(codes[units[1]]), before)
    keys <- lapply(c(known_factors, given), `[`, c(donors, units))
    pools <- donor_pools(keys, seq_along(donors), length(c(donors, units)))
    pool <- as_codes(pools$pool[-seq_along(donors)], pools$count)
    own <- pools$members$donor
    members <- list(group = pools$members$pool, weight = weight[own], code = donors[own])
    donor <- draw_donors(pool, rep(NA_integer_, length(units)), members, seq_along(units) - 1L, seed)
    after <- lapply(after, \(codes) replace(codes, units, ifelse(is.na(codes[units]), codes[donor], codes[units])))
  }
  after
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
