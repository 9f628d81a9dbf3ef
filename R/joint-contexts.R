# The rows on which a step's model is specified.
#
# A step without parents has the population's own records. For any other, a record's covariates are not all known, so it
# has a row for each context that can arise: a pattern of the known variables with a kind of each parent. The respondents
# follow as rows of their own.

# Returns the `sources` with those rows, the step's `terms`, `groups` and `declared` tables as they apply there, and the
# `known` atoms. With parents it also has the `refined` classes, the `keys` of the contexts, and the `originals` of the
# variables that became columns. `work` is the fit so far: see `start_joint()`.
step_contexts <- function(step, work) {
  declared <- declared_for_step(step, work$declared)
  sources <- fitting_sources(step, work)
  if (length(step$parents) == 0L) {
    return(list(sources = sources, terms = step$terms, groups = work$groups, declared = declared, known = step$known))
  }
  source <- source_of(sources, "population")
  variables <- c(step$terms$variables, work$groups)
  by_record <- record_categories(variables, work, length(step$terms$variables))
  raw <- intersect(unlist(lapply(variables[!names(variables) %in% names(by_record)], all.vars)), work$columns)
  inputs <- Map(\(x, name) as_model_value(expression_codes(x, name), name), unclass(sources$data)[raw], raw)
  rule_columns <- if (has_rules(step, work)) lapply(work$rules$columns, `[[`, "codes")
  keys <- c(by_record, unlist(lapply(inputs, matrix_columns), recursive = FALSE), declared$factors, rule_columns)
  pattern <- code_patterns(keys[!duplicated(keys)], nrow(sources$data))
  refined <- refined_classes(work, step, pattern$codes)
  contexts <- needed_contexts(step, work, refined$classes)

  respondents <- sources$sampled$row
  rows <- c(pattern$first[contexts$pattern], respondents)
  parents <- work$steps[step$parents]
  atoms <- Map(\(x, kind) x$kind$first[c(kind, x$kind$codes[x$known$codes[respondents]])], parents, contexts$kinds)
  columns <- union(raw, intersect(edit_variables(work$edits), work$columns))
  data <- c(take_rows(unclass(sources$data)[columns], rows), take_rows(by_record, rows))
  for (index in seq_along(parents)) {
    by_atom <- Filter(Negate(is.null), lapply(using_step(variables, parents[[index]]), category_of_atoms, parents[[index]]))
    own <- take_rows(c(parents[[index]]$atoms, by_atom), atoms[[index]])
    data[names(own)] <- own
    tabled <- lapply(using_step(step$tabled, parents[[index]]), category_variable, parents[[index]]$atoms, "population")
    declared$tabled[names(tabled)] <- take_rows(tabled, atoms[[index]])
  }
  declared$factors <- c(take_rows(declared$factors, rows), declared$tabled)
  originals <- variables[names(variables) %in% names(data)]
  prepared <- function(variables) {
    prepare <- function(variable, name) {
      if (name %in% names(originals)) {
        rlang::quo_set_expr(variable, as.name(name))
      } else if (any(all.vars(variable) %in% step$earlier) || rows_are_counted(source)) {
        variable
      } else {
        with_fixed_summaries(variable, work$linked$data, source)
      }
    }
    if (!is.null(variables)) Map(prepare, variables, names(variables))
  }
  sources[c("data", "count", "frequencies")] <-
    list(new_frame(data, length(rows)), NULL, list(origin = if (!rows_are_counted(source)) rows))
  sources$sampled$row <- length(contexts$keys) + seq_along(respondents)
  list(
    sources = sources, terms = replace(step$terms, "variables", list(prepared(step$terms$variables))),
    groups = prepared(work$groups), declared = declared, refined = refined, keys = contexts$keys, originals = originals,
    known = as_codes(c(ifelse(contexts$is_imputed, NA_integer_, 1L), step$known$codes[respondents]), step$known$levels)
  )
}

using_step <- function(variables, step) {
  Filter(\(variable) any(all.vars(variable) %in% step$names), variables)
}

has_rules <- function(step, work) {
  any(step$names %in% edit_variables(work$edits))
}

# The categories that the `variables` without targets have in each record. The first so many are terms of the model, which
# may be numbers instead, and the rest are groups.
record_categories <- function(variables, work, terms) {
  source <- source_of(work$linked, "population")
  read <- function(variable, index) {
    if (index > terms) {
      category_variable(variable, work$linked$data, source)
    } else if (!any(all.vars(variable) %in% step_names(work$steps))) {
      name <- variable_name(variable)
      x <- as_model_value(plain_column(evaluate_variable(variable, work$linked$data, source), name), name)
      if (is.factor(x)) check_categories(model_value(variable, work$linked$data, source), name, source)
    }
  }
  Filter(Negate(is.null), Map(read, variables, seq_along(variables)))
}

# The tables that name a step, with its earlier targets among their variables.
declared_for_step <- function(step, declared) {
  own <- \(formula) intersect(names(formula_variables(formula, "tables")), c(names(declared$factors), names(step$tabled)))
  sets <- lapply(step$tables, \(formula) as.character(own(formula)))
  known <- intersect(names(declared$factors), unlist(sets))
  list(variables = c(declared$variables[known], step$tabled), factors = declared$factors[known], sets = sets)
}

# A model is fitted on the respondents whose parents are all known. One model of response serves the whole fit, so here
# the others only scale the weights.
fitting_sources <- function(step, work) {
  sources <- work$sources[[step_label(step)]]
  is_fitted <- Reduce(`&`, lapply(work$steps[step$parents], \(x) !is.na(x$known$codes[step$respondents$row])), TRUE)
  if (!any(is_fitted)) {
    fail("sample", "No sampled unit has {.var {step$names}} and also {.var {step_names(work$steps[step$parents])}}.")
  }
  weights <- sources$sample$weights
  outside <- sources$sampled$unit
  sources$sampled <- lapply(step$respondents, `[`, is_fitted)
  sources$sample$part[setdiff(outside, sources$sampled$unit)] <- sample_parts[["other"]]
  sources$sample$response <- rep(sum(weights[sources$sampled$unit]) / sum(weights[outside]), length(weights))
  sources
}

# The contexts in which the step is imputed or informs on a parent: their `pattern`, the parents' `kinds`, their `keys`,
# and whether anything `is_imputed` there.
needed_contexts <- function(step, work, classes) {
  index <- length(work$classes$kind) + 1L
  is_open <- Reduce(`|`, lapply(classes$kind[c(step$parents, index)], is.na))
  classes <- select_classes(classes, which(is_open))
  earlier <- work$steps[seq_len(index - 1L)]
  branches <- joint_branches(earlier, lapply(earlier, step_law), classes, step$parents)
  own <- classes$pattern[[index]][branches$class]
  keys <- context_keys(own, branches$kind[step$parents], work$steps[step$parents])
  first <- which(!duplicated(keys))
  first <- first[order(keys[first])]
  list(
    pattern = own[first], kinds = lapply(branches$kind[step$parents], `[`, first), keys = keys[first],
    is_imputed = keys[first] %in% keys[is.na(classes$kind[[index]])[branches$class]]
  )
}

context_keys <- function(pattern, kinds, parents) {
  for (index in seq_along(parents)) {
    pattern <- (pattern - 1) * parents[[index]]$kind$levels + kinds[[index]]
  }
  pattern
}

# Puts the `originals` back for the variables that stood as columns in the contexts.
with_original_variables <- function(variables, originals) {
  original <- \(variable) (if (rlang::quo_is_symbol(variable)) originals[[variable_name(variable)]]) %||% variable
  if (!is.null(variables)) lapply(variables, original)
}
