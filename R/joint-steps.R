# A joint imputation is a mass imputation of several targets, or by donors. Each formula is a step, and the steps are
# imputed in order. This file reads what each step is about.

regression_families <- c("continuation_ratio", "multinomial")
imputation_families <- c(regression_families, "hot_deck", "matching")

takes_donors <- function(step) {
  !step$family %in% regression_families
}

# For each formula its target `names`, the `formula`, the model's `family` and the `register`.
plan_steps <- function(formula, model, register) {
  formulas <- if (rlang::is_bare_list(formula) && length(formula) > 0L) unname(formula) else list(formula)
  names <- lapply(formulas, target_names)
  all <- unlist(names)
  if (anyDuplicated(all)) {
    fail("formula", "{.arg formula} has two models for {.var {all[duplicated(all)]}}.")
  }
  # Release 0.1.0 took the list of its two models as the default.
  models <- by_step(if (!identical(model, regression_families)) model, names, "model")
  plan <- function(formula, own, model, register, index) {
    later <- intersect(all.vars(formula[[3]]), unlist(names[-seq_len(index)]))
    if (length(later) > 0L) {
      fail("formula", c("The model of {.var {own}} uses {.var {later}}, which is imputed later.", i = "Reorder them."))
    }
    family <- choose_option(model, "model", imputation_families)
    if (length(own) > 1L && family != "hot_deck") {
      fail("formula", c(
        "The left side of {.arg formula} must name one variable, unless {.arg model} is {.val hot_deck}.",
        i = "For several targets, give a list of formulas."
      ))
    }
    list(names = own, formula = formula, family = family, register = register)
  }
  Map(plan, formulas, names, models, by_step(register, names, "register"), seq_along(names))
}

# An `argument` that holds for all steps or is named by target, as a list with an element for each step.
by_step <- function(x, names, argument) {
  if (!rlang::is_bare_list(x) && is.null(names(x))) {
    return(rep(list(x), length(names)))
  }
  if (length(x) > 0L && (!rlang::is_named(x) || !all(names(x) %in% unlist(names)))) {
    fail("argument", "The names of {.arg {argument}} must be targets, which are {.var {unlist(names)}}.")
  }
  own <- function(names) {
    found <- unique(unname(as.list(x)[names(x) %in% names]))
    if (length(found) > 1L) {
      fail("argument", "{.arg {argument}} has different values for {.var {names}}, which are imputed together.")
    }
    found[1][[1]]
  }
  lapply(names, own)
}

step_names <- function(steps) {
  unlist(lapply(steps, `[[`, "names"))
}

step_label <- function(step) {
  paste(step$names, collapse = " + ")
}

# The numbers of the steps that have some of the `columns` as targets.
steps_using <- function(steps, columns) {
  which(vapply(steps, \(step) any(step$names %in% columns), logical(1)))
}

# Links the sources once for all steps. With ids the targets count as ordinary columns here, because each has its own
# register. Without ids a sampled unit's values in the register cannot be looked up, so the targets must share it.
link_steps <- function(steps, columns, population, design, id, count, keep) {
  targets <- step_names(steps)
  check_columns(targets, read_design(design)$data, "design")
  registers <- lapply(steps, `[[`, "register")
  lapply(registers, formula_expression, "register")
  if (is.null(count)) {
    columns <- c(columns, targets, unlist(lapply(registers, all.vars)))
    return(link_sources(character(), columns, population, design, id, NULL, NULL, keep))
  }
  listed <- intersect(targets, names(column_template(population, "population")))
  if (length(unique(lapply(registers, deparse1))) > 1L || !length(listed) %in% c(0L, length(targets))) {
    fail("argument", c(
      "With {.arg count}, the targets must all have the same register.",
      i = "Without ids, the values that a sampled unit has in a register cannot be found. Give unit rows and {.arg id}."
    ))
  }
  link_sources(targets, columns, population, design, id, registers[[1]], count, keep)
}

# The `linked` sources as one step sees them, with its own register and respondents. A register that was given for all
# steps does not apply to a target that the population lacks.
step_sources <- function(step, linked, is_shared) {
  is_listed <- any(step$names %in% names(linked$data))
  register <- if (is_listed || !is_shared) formula_expression(step$register, "register")
  linked$in_register <- register_rows(step$names, linked$data, register, source_of(linked, "population"))
  linked$sampled <- lapply(linked$sampled, `[`, !linked$in_register[linked$sampled$row])
  with_sample_parts(linked, step$names)
}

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

# The value of each of a target's codes, in the user's type.
typed_values <- function(variable) {
  variable[["values"]] %||% typed_levels(variable$categories, variable$template, variable$levels)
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
    keep_register_values(ifelse(is_known(listed), 1L, NA), sources, name)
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
