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
