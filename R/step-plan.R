# A mass imputation is a list of steps, one for each formula, which are imputed in order. This file plans them: it finds
# what each step is about and which earlier steps it uses, before any model is fitted.

regression_families <- c("continuation_ratio", "multinomial")
imputation_families <- c(regression_families, "hot_deck", "matching")

takes_donors <- function(step) {
  !step$family %in% regression_families
}

# One categorical target with a regression is the case of Scholtus and Daalmans, which has exact formulas.
is_one_regression <- function(steps) {
  length(steps) == 1L && !takes_donors(steps[[1]]) && !is_shared_step(steps[[1]])
}

# For each formula its target `names`, the `formula`, the model's `family` and the `register`. Those of households,
# whose draw `is_shared` by the members, come first.
step_requests <- function(formula, model, register) {
  formulas <- if (rlang::is_bare_list(formula) && length(formula) > 0L) unname(formula) else list(formula)
  names <- lapply(formulas, target_names)
  all <- unlist(names)
  if (anyDuplicated(all)) {
    fail("formula", "{.arg formula} has two models for {.var {all[duplicated(all)]}}.")
  }
  check_size(length(formulas), "formulas", "The imputation", "Impute the others in a further call.")
  models <- by_step(listed_models(model, names), names, "model")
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
    list(names = own, formula = formula, family = family, register = register, is_shared = is_per_household(formula))
  }
  requests <- Map(plan, formulas, names, models, by_step(register, names, "register"), seq_along(names))
  requests[order(!vapply(requests, is_shared_step, logical(1)))]
}

# A vector with a model for each formula gives them in their order. Release 0.1.0 had the names of its two models as the
# default, so for one formula that vector still means the default.
listed_models <- function(model, names) {
  if (!is.character(model) || length(model) == 1L || !is.null(names(model))) {
    return(model)
  }
  if (identical(model, imputation_families) || identical(model, regression_families) && length(names) == 1L) {
    return(NULL)
  }
  if (length(model) != length(names)) {
    fail("argument", c(
      "{.arg model} has {counted(length(model), 'value')} for {counted(length(names), 'formula')}.",
      i = "Give one of {.or {.val {imputation_families}}}, one for each formula, or a list that is named by target."
    ))
  }
  rlang::set_names(as.list(model), vapply(names, `[`, character(1), 1L))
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

# Links the sources once for all steps. With ids, several targets count as ordinary columns here, because each has its
# own register. Without ids a sampled unit's values in the register cannot be looked up, so the targets must share it.
link_steps <- function(steps, columns, population, design, id, count, keep, household, unmatched) {
  targets <- step_names(steps)
  if (is_linked_directly(steps, household)) {
    return(link_sources(targets, columns, population, design, id, steps[[1]]$register, count, keep, NULL, unmatched))
  }
  check_columns(targets, read_design(design)$data, "design")
  registers <- lapply(steps, `[[`, "register")
  lapply(registers, formula_expression, "register")
  if (is.null(count)) {
    columns <- c(columns, targets, unlist(lapply(registers, all.vars)))
    return(link_sources(character(), columns, population, design, id, NULL, NULL, keep, household, unmatched))
  }
  listed <- intersect(targets, names(column_template(population, "population")))
  if (length(unique(lapply(registers, deparse1))) > 1L || !length(listed) %in% c(0L, length(targets))) {
    fail("argument", c(
      "With {.arg count}, the targets must all have the same register.",
      i = "Without ids, the values that a sampled unit has in a register cannot be found. Give unit rows and {.arg id}."
    ))
  }
  link_sources(targets, columns, population, design, id, registers[[1]], count, keep, household, unmatched)
}

# Whether the linked sources are those of the one step, without the sampled units in its register.
is_linked_directly <- function(steps, household) {
  is_one_regression(steps) && is.null(steps[[1]]$applies) && is.null(household)
}

# The `linked` sources as one step sees them, with its own register and respondents. `applies` has any flags from
# `read_applicability()`.
step_sources <- function(step, linked, is_common, applies = NULL) {
  linked$in_register <- step_register(step, linked, is_common, applies)
  linked$sampled <- lapply(linked$sampled, `[`, !linked$in_register[linked$sampled$row])
  if (!is.null(applies)) {
    linked <- without_exempt(linked, step$names, applies %in% FALSE)
  }
  with_sample_parts(linked, step$names)
}

# Flags the records in a step's register. One that `is_common` to all steps does not count for a target that the
# population lacks. A row of the register must have a value, unless `is_needed` has flags that are not true there.
step_register <- function(step, linked, is_common, is_needed = NULL) {
  source <- source_of(linked, "population")
  listed <- unclass(linked$data)[intersect(step$names, names(linked$data))]
  register <- if (length(listed) > 0L || !is_common) formula_expression(step$register, "register")
  data <- linked$data
  if (!is.null(register) && !is.null(is_needed)) {
    is_kept <- Reduce(`|`, lapply(listed, is_known), is_needed %in% TRUE)
    data <- new_frame(c(listed, list(`(register)` = register_flags(register, data, source) & is_kept)), nrow(data))
    register <- column_variable("(register)")
  }
  register_rows(step$names, data, register, source)
}

has_common_register <- function(requests) {
  length(requests) > 1L && length(unique(lapply(requests, `[[`, "register"))) == 1L
}

# What all steps of a fit share.
#
# - `linked` has the population and the sample: see `link_sources()`.
# - `columns` names the columns of the population that are no targets, and `groups` lists the variables of `by`.
# - `edits` are the user's rules. `rules` has them bound to the kinds of all steps, or is NULL.
# - `declared` has the fully known variables of the declared tables: see `read_declared()`.
# - `steps` come from `new_planned_step()`.
# - `household` names the columns of the households' ids, if any. `households` comes from `plan_households()`, and is
#   NULL unless some targets are theirs.
# - `revision` comes from `new_revision()`, and is NULL without a previous fit.
new_imputation_plan <- function(linked, columns, groups, edits, rules, declared, hierarchies, balance, steps,
                                household) {
  list(
    linked = linked, columns = columns, groups = groups, edits = edits, rules = rules, declared = declared,
    hierarchies = hierarchies, balance = balance, steps = steps, household = household, households = NULL,
    revision = NULL
  )
}

# - `names` are those of the targets, and `family` is the name of the model.
# - `sources` have the step's own register, respondents and nonrespondents.
# - `values` come from `new_step_values()`, and `records` has the code of each record's `known` value.
# - `terms` are those of the formula. `tables` are the declared tables that name a target of the step, and `tabled`
#   lists their variables that use earlier targets.
# - `parents` has the numbers of the earlier steps that the formula, those tables or the rules use.
# - `stream` comes from `new_stream()`, and `is_shared` says that the step is one of households.
# - `applies` comes from `new_applicability()` and `gaps` from `find_gaps()`. Either may be NULL.
# - `without_uncertain_respondents()` may give it respondents that are `set_aside`, or covariates that have `weakened`
#   it.
new_planned_step <- function(request, sources, values, known, links, stream, applies) {
  list(
    names = request$names, family = request$family, sources = sources, values = values,
    records = new_target_records(NULL, known), terms = links$terms, tables = links$tables, tabled = links$tabled,
    parents = links$parents, stream = stream, is_shared = request$is_shared, applies = applies, gaps = NULL,
    set_aside = NULL, weakened = NULL
  )
}

# `settings` has the arguments `id`, `by`, `edits`, `hierarchies`, `balance` and `seed` of `mass_impute()`, its declared
# tables as a list of `formulas`, the names of the columns in `household`, and the `absence_rules` that have become
# conditions.
plan_imputation <- function(requests, linked, settings) {
  is_alone <- is_one_regression(requests)
  if (!is_alone || settings$balance || length(settings$formulas) > 0L) {
    linked <- with_sorted_sample(linked)
  }
  if (!is.null(linked$household)) {
    linked$sample$household <- spread_to_sample(
      linked$household$codes[linked$sampled$row], as_codes(linked$sampled$unit, length(linked$sample$weights)), NA
    )
  }
  households <- if (!is.null(linked$household)) link_households(requests, linked, settings)
  shared <- if (!is.null(households)) plan_steps(households$requests, households$linked, households$settings)
  settings$formulas <- Filter(Negate(is_per_household), settings$formulas)
  formulas <- c(settings$formulas, households$settings$formulas)
  steps <- plan_steps(requests, linked, settings, lapply(shared, lifted_step, households, linked))
  # This only checks the labels in those rules.
  bind_targets(settings$absence_rules, lapply(steps, \(x) x$values$table), linked$data, source_of(linked, "population"))
  if (!is_alone) {
    steps <- with_kinds(steps, formulas, settings$edits, linked, names(households$linked$data))
  }
  settings$other_columns <- names(households$linked$data)
  plan <- plan_of_steps(steps, linked, settings)
  plan["households"] <- list(if (!is.null(households)) plan_households(households, shared, plan))
  plan
}

# Plans the `requests` that follow some `steps`, and returns all.
plan_steps <- function(requests, linked, settings, steps = list()) {
  excluded <- c(all.vars(settings$id), settings$household)
  for (index in setdiff(seq_along(requests), seq_along(steps))) {
    request <- requests[[index]]
    scope <- if (!is.null(request$applies)) read_applicability(request, steps, linked)
    sources <- if (is_linked_directly(requests, settings$household)) {
      linked
    } else {
      step_sources(request, linked, has_common_register(requests), scope$flags)
    }
    responding <- drop_nonrespondents(sources, request$names, "They are imputed too.")
    stream <- new_stream(settings$seed, index)
    read <- read_step_values(request, sources, linked$sampled$row, step_names(steps), settings$edits, stream)
    links <- step_links(
      requests, index, linked$data, c(excluded, all.vars(settings$by)), settings$formulas, settings$edits
    )
    step <- new_planned_step(request, responding, read$values, read$known, links, stream, scope$applies)
    step["gaps"] <- list(find_gaps(step, steps, c(excluded, step_names(requests))))
    step <- without_uncertain_respondents(step, linked, settings)
    if (!step$is_shared) {
      note_shared_target(step)
    }
    steps[[index]] <- if (is.null(scope)) step else with_absent_value(step, scope$flags, steps, linked)
  }
  steps
}

# The plan of some planned `steps` that have their kinds. `is_own` flags those that it fits itself.
plan_of_steps <- function(steps, linked, settings, is_own = !vapply(steps, is_shared_step, logical(1))) {
  targets <- step_names(steps)
  steps[is_own] <- lapply(steps[is_own], with_applicability_flags, steps, linked)
  most <- max(vapply(steps, \(step) step$values$kind$levels, numeric(1)))
  formulas <- Filter(Negate(is_member_table), settings$formulas)
  declared <- read_declared(formulas, targets, most, linked$data, source_of(linked, "population"), linked$count)
  groups <- if (!is.null(settings$by)) lapply(formula_variables(settings$by, "by"), fix_constants, names(linked$data))
  known <- c(targets, names(linked$data), names(declared$factors), linked$frequencies$dropped)
  new_imputation_plan(
    linked, setdiff(names(linked$data), targets), groups, settings$edits,
    if (!is_one_regression(steps)) check_known_targets(settings$edits, steps, linked), declared,
    as_hierarchies(settings$hierarchies, c(known, settings$other_columns)), settings$balance, steps, settings$household
  )
}

# Balanced draws pass a difference in the last digit of a probability on to other units. So the respondents get an order
# that ignores the order of the rows, which makes every sum over them the same to the last digit.
with_sorted_sample <- function(sources) {
  sources$sampled <- lapply(sources$sampled, `[`, order(sources$sample$order[sources$sampled$unit]))
  sources
}

# The `terms`, `tables`, `tabled` variables and `parents` of the step with this `index`. The `excluded` columns are no
# part of a `.` in its formula.
step_links <- function(requests, index, data, excluded, formulas, edits) {
  request <- requests[[index]]
  targets <- step_names(requests)
  earlier <- as.character(step_names(requests[seq_len(index - 1L)]))
  columns <- c(as.list(data)[!names(data) %in% targets], rlang::rep_named(earlier, list(logical())))
  terms <- model_terms(request$formula, columns, exclude = excluded)
  tables <- Filter(\(formula) any(request$names %in% all.vars(formula)), formulas)
  variables <- using_targets(unlist(lapply(tables, formula_variables, "tables")), earlier)
  tabled <- lapply(without_targets(variables, setdiff(targets, earlier)), fix_constants, targets)
  ruled <- steps_using(requests, edit_variables(edits))
  used <- unlist(lapply(c(terms$variables, variables, request$applies), all.vars))
  parents <- c(steps_using(requests, used), if (index %in% ruled) ruled)
  # A variable that joins an earlier target with this one cannot be a covariate, so that target takes its place.
  joined <- Filter(\(name) name %in% unlist(lapply(variables[!names(variables) %in% names(tabled)], all.vars)), earlier)
  tabled <- c(tabled, lapply(rlang::set_names(joined), \(name) column_variable(name)))
  list(
    terms = terms, tables = tables, tabled = tabled[!duplicated(names(tabled))],
    parents = sort(unique(parents[parents < index]))
  )
}
