# A kind is a set of a step's values that no later model, declared table or rule tells apart. The kinds of a regression
# are its categories. For a donated number they keep the combinations of targets few, however many values it has.

# The planned `steps`, with the values of those that take donors sorted into kinds. A record that stands for many units
# cannot draw a donor for each, so there every value stays a kind of its own. Variables may use `other` columns than the
# population's.
with_kinds <- function(steps, formulas, edits, linked, other = NULL) {
  tables <- lapply(steps, \(step) step$values$table)
  regions <- bind_targets(edits, tables, linked$data, source_of(linked, "population"))$regions
  variables <- unlist(c(lapply(steps, \(step) step$terms$variables), lapply(formulas, formula_variables, "tables")))
  variables <- c(variables, unlist(lapply(steps, \(step) required_parts(step$applies$condition))))
  columns <- c(names(linked$data), step_names(steps), other)
  sort_into_kinds <- function(step) {
    count <- nrow(step$values$table)
    is_few <- count <= 100L && !any(vapply(step$values$variables, \(x) is.null(x$categories), logical(1)))
    if (takes_donors(step) && !is_few && is.null(linked$count)) {
      by_rules <- unlist(lapply(regions, \(region) lapply(region[names(region) %in% step$names], as.integer)), FALSE)
      by_variable <- \(variable) category_of_values(variable, step, columns) %||% seq_len(count)
      by_evidence <- evidence_keys(step, steps, linked$sampled$row)
      keys <- c(by_rules, lapply(using_targets(variables, step$names), by_variable), by_evidence)
      keys <- c(keys, if (!is.null(step$applies)) list(as.integer(seq_len(count) == count)))
      step$values$kind <- code_patterns(keys, count)
    }
    check_kinds(step, linked)
    step
  }
  lapply(steps, sort_into_kinds)
}

# The parts of a `condition` that `&` joins, as quosures.
required_parts <- function(condition) {
  x <- if (!is.null(condition)) without_brackets(rlang::quo_get_expr(condition))
  if (operator_of(x) != "&") {
    return(as.list(c(condition)))
  }
  unlist(lapply(as.list(x)[-1], \(part) required_parts(rlang::quo_set_expr(condition, part))))
}

check_kinds <- function(step, linked) {
  remedy <- if (is.null(linked$count)) {
    "A later model, a declared table or a rule tells them all apart. Group it there with `cut()`."
  } else {
    "Each unit draws its own donor, which the counts of a frequency table or a database cannot hold. Give unit rows."
  }
  check_size(step$values$kind$levels, "categories", paste("The target", step_label(step)), remedy)
}

# A variable's category for each of a step's values. It is NULL for a number, and if the variable uses other `columns`.
category_of_values <- function(variable, step, columns) {
  if (all(intersect(all.vars(variable), columns) %in% step$names)) {
    x <- unchecked_value(variable, step$values$table)
    if (is.factor(x)) x
  }
}

# A variable as a model sees it, without the checks for missing values.
unchecked_value <- function(variable, data) {
  name <- variable_name(variable)
  as_model_value(plain_column(evaluate_variable(variable, data, "population"), name), name)
}

# Where a step is known and a parent is not, the parent's draw depends on how likely the known value is. For a number
# that is the chance of its band, of which there are up to ten with equal numbers of donors.
evidence_keys <- function(step, steps, sampled) {
  known <- step$records$known$codes
  known[known %in% absent_value(step)] <- NA
  lacks <- \(parent) anyNA(replace(parent$records$known$codes, sampled[parent$values$answered], NA)[!is.na(known)])
  if (!any(vapply(steps[peer_parents(step, steps)], lacks, logical(1)))) {
    return(NULL)
  }
  donated <- known[step$sources$sampled$row]
  band <- \(variable, codes) if (is.null(variable$categories)) value_bands(codes, codes[donated]) else codes
  Map(band, step$values$variables, step$values$codes)
}

# The band of each number in `x`, where the bands hold equal shares of the `donated` numbers.
value_bands <- function(x, donated = x) {
  quantile_groups(x, max(2, min(10, floor(sqrt(length(donated)) / 4))), donated)
}

# The kinds of some `values` of a step, which by default are the known ones of all records.
kinds_of <- function(step, values = step$records$known$codes) {
  if (has_own_kinds(step)) values else step$values$kind$codes[values]
}

# Whether each value is a kind of its own, with the same code.
has_own_kinds <- function(step) {
  identical(step$values$kind$codes, seq_len(nrow(step$values$table)))
}

# A data frame with one value of each kind.
kind_values <- function(step) {
  take_rows(step$values$table, step$values$kind$first)
}

# The rules, where each target may have the values in its one of the data frames `tables`.
bind_targets <- function(edits, tables, data, source, strict = TRUE) {
  bind_edits(edits, data, source, open_values(edits, tables), strict)
}

open_values <- function(edits, tables) {
  open <- unlist(lapply(unname(tables), as.list), recursive = FALSE)
  as.list(open)[names(open) %in% edit_variables(edits)]
}

# The rules on the kinds of all steps, or NULL if there are none. What is known must be able to pass them.
check_known_targets <- function(edits, steps, linked) {
  if (length(edits) == 0L) {
    return(NULL)
  }
  source <- source_of(linked, "population")
  rules <- bind_targets(edits, lapply(steps, kind_values), linked$data, source, strict = FALSE)
  kinds <- \(step) rlang::rep_named(step$names, list(kinds_of(step)))
  describe <- function(names, row) {
    value <- \(step) as.list(take_rows(step$values$table, step$records$known$codes[row]))
    known <- unlist(lapply(steps, value), recursive = FALSE)
    given <- take_rows(unclass(linked$data)[setdiff(names, names(known))], row)
    describe_row(c(given, known[intersect(names, names(known))]), 1L)
  }
  check_records(rules, unlist(lapply(steps, kinds), recursive = FALSE), nrow(linked$data), source, describe)
  rules
}
