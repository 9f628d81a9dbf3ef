# How the steps of a joint imputation depend on each other.
#
# A step's parents are the earlier steps that its model, its declared tables or the rules use. A kind is a set of a
# step's atoms that nothing later tells apart. The kinds of a regression are its categories. For a number they keep the
# possible combinations of targets few, however many values it has.

# Gives each step its `terms`, the `tabled` variables that its declared tables take from the targets, and its `parents`.
with_dependencies <- function(steps, data, excluded, formulas, edits) {
  targets <- step_names(steps)
  rule_steps <- steps_using(steps, edit_variables(edits))
  link <- function(step, index) {
    columns <- c(as.list(data)[!names(data) %in% targets], rlang::rep_named(step$earlier, list(logical())))
    step$terms <- model_terms(step$formula, columns, exclude = excluded)
    step$tables <- Filter(\(formula) any(step$names %in% all.vars(formula)), formulas)
    variables <- unlist(lapply(step$tables, formula_variables, "tables"))
    step$tabled <- lapply(using_targets(variables, step$earlier), fix_constants, targets)
    step$tabled <- step$tabled[!duplicated(names(step$tabled))]
    used <- unlist(lapply(c(step$terms$variables, step$tabled), all.vars))
    parents <- c(steps_using(steps, used), if (index %in% rule_steps) rule_steps)
    step$parents <- sort(unique(parents[parents < index]))
    step
  }
  Map(link, steps, seq_along(steps))
}

# Gives each step the `kind` of every atom, as codes with the `first` atom of each. Rows that stand for many units
# cannot draw a donor each, so there every atom is a kind.
with_kinds <- function(steps, formulas, edits, linked) {
  regions <- bind_targets(edits, lapply(steps, `[[`, "atoms"), linked$data, source_of(linked, "population"))$regions
  variables <- unlist(c(lapply(steps, \(step) step$terms$variables), lapply(formulas, formula_variables, "tables")))
  classify <- function(step) {
    count <- step$known$levels
    is_few <- count <= 100L && !any(vapply(step$variables, \(x) is.null(x$categories), logical(1)))
    keys <- if (!takes_donors(step) || is_few || !is.null(linked$count)) {
      list(seq_len(count))
    } else {
      by_rules <- unlist(lapply(regions, \(region) lapply(region[names(region) %in% step$names], as.integer)), FALSE)
      c(by_rules, lapply(variables, atom_key, step), evidence_keys(step, steps))
    }
    step$kind <- code_patterns(Filter(Negate(is.null), keys), count)
    check_kinds(step, linked)
    step
  }
  lapply(steps, classify)
}

check_kinds <- function(step, linked) {
  remedy <- if (is.null(linked$count)) {
    "A later model, a declared table or a rule tells them all apart. Group it there with `cut()`."
  } else {
    "Each unit draws its own donor, which the counts of a frequency table or a database cannot hold. Give unit rows."
  }
  check_size(step$kind$levels, "categories", paste("The target", step_label(step)), remedy)
}

# What a `variable` of a later model or a declared table tells apart in a step's atoms.
atom_key <- function(variable, step) {
  if (any(all.vars(variable) %in% step$names)) category_of_atoms(variable, step) %||% seq_len(step$known$levels)
}

# A variable's value for each atom, if it is a category that follows from the step's own targets.
category_of_atoms <- function(variable, step) {
  if (all(intersect(all.vars(variable), step$columns) %in% step$names)) {
    x <- unchecked_value(variable, step$atoms)
    if (is.factor(x)) x
  }
}

# Where a step is known and a parent is not, the parent's draw depends on how likely the known value is. For a number
# that is the chance of its band, of which there are up to ten with equal numbers of donors.
evidence_keys <- function(step, steps) {
  lacks <- \(parent) anyNA(replace(parent$known$codes, parent$surveyed, NA)[!is.na(step$known$codes)])
  if (!any(vapply(steps[step$parents], lacks, logical(1)))) {
    return(NULL)
  }
  donated <- step$known$codes[step$respondents$row]
  bands <- max(2, min(10, floor(sqrt(length(donated)) / 4)))
  band <- \(variable, codes) if (is.null(variable$categories)) quantile_groups(codes, bands, codes[donated]) else codes
  Map(band, step$variables, step$codes)
}

# One atom of each kind.
kind_atoms <- function(step) {
  take_rows(step$atoms, step$kind$first)
}

# The rules, where each target may have the values in its data frame of `atoms`.
bind_targets <- function(edits, atoms, data, source, strict = TRUE) {
  bind_edits(edits, data, source, open_values(edits, atoms), strict)
}

open_values <- function(edits, atoms) {
  open <- unlist(lapply(unname(atoms), as.list), recursive = FALSE)
  as.list(open)[names(open) %in% edit_variables(edits)]
}

# The rules on the kinds of all steps, or NULL if there are none. What is known must be able to pass them.
check_known_targets <- function(edits, steps, linked) {
  if (length(edits) == 0L) {
    return(NULL)
  }
  source <- source_of(linked, "population")
  rules <- bind_targets(edits, lapply(steps, kind_atoms), linked$data, source, strict = FALSE)
  kinds <- \(step) rlang::rep_named(step$names, list(step$kind$codes[step$known$codes]))
  describe <- function(names, row) {
    known <- unlist(lapply(steps, \(step) as.list(take_rows(step$atoms, step$known$codes[row]))), recursive = FALSE)
    given <- take_rows(unclass(linked$data)[setdiff(names, names(known))], row)
    record <- c(given, known[intersect(names, names(known))])
    describe_row(record, 1L)
  }
  check_records(rules, unlist(lapply(steps, kinds), recursive = FALSE), nrow(linked$data), source, describe)
  rules
}
