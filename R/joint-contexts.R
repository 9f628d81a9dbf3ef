# The rows on which a step's model is specified.
#
# A step without parents has the population's own records. For any other, a record's covariates are not all known, so it
# has a row for each context that can arise: a pattern of the known variables with a kind of each parent. The
# respondents follow as rows of their own.

# Returns the `sources` with those rows, the step's `terms`, `groups` and `declared` tables as they apply there, and the
# `known` atoms. With parents it also has the `refined` classes, the `keys` of the contexts, and the `originals` of the
# variables that became columns. `work` is the fit so far: see `start_joint()`.
step_contexts <- function(step, work) {
  declared <- declared_for_step(step, work$declared)
  sources <- fitting_sources(step, work)
  if (length(step$parents) == 0L) {
    return(list(sources = sources, terms = step$terms, groups = work$groups, declared = declared, known = step$known))
  }
  records <- known_columns(step, work, declared)
  refined <- refined_classes(work, step, records$pattern$codes)
  contexts <- needed_contexts(step, work, refined$classes)
  respondents <- sources$sampled$row
  rows <- c(records$pattern$first[contexts$pattern], respondents)
  of_parent <- function(parent, kind) {
    parent_columns(step, parent, parent$kind$first[c(kind, known_kinds(parent)[respondents])])
  }
  drawn <- unname(Map(of_parent, work$steps[step$parents], contexts$kinds))
  joined <- \(known, part) c(take_rows(known, rows), unlist(lapply(drawn, `[[`, part), recursive = FALSE))
  data <- joined(records$columns, "columns")
  declared$factors <- joined(declared$factors, "tabled")

  variables <- c(step$terms$variables, work$groups)
  originals <- variables[names(variables) %in% names(data)]
  origin <- if (is.null(sources$frequencies)) rows
  sources[c("data", "count", "frequencies")] <- list(new_frame(data, length(rows)), NULL, list(origin = origin))
  sources$sampled$row <- length(contexts$keys) + seq_along(respondents)
  # A context that is only evidence needs no model of its own, so it counts as known.
  known <- c(ifelse(contexts$is_imputed, NA_integer_, 1L), step$known$codes[respondents])
  list(
    sources = sources, groups = for_contexts(work$groups, names(data), work), declared = declared, refined = refined,
    terms = replace(step$terms, "variables", list(for_contexts(step$terms$variables, names(data), work))),
    keys = contexts$keys, originals = originals, known = as_codes(known, step$known$levels)
  )
}

# What a step needs of the records: their `columns`, and their `pattern` in those. A variable that is a category becomes
# a column under its own text, so that `cut()` keeps the breaks that it has in the population.
known_columns <- function(step, work, declared) {
  data <- work$linked$data
  source <- source_of(work$linked, "population")
  variables <- step$terms$variables
  known <- without_targets(variables, step$earlier)
  categories <- c(Filter(\(variable) is.factor(unchecked_value(variable, data)), known), work$groups)
  categories <- lapply(categories[!duplicated(names(categories))], category_variable, data, source)
  raw <- intersect(unlist(lapply(variables[!names(variables) %in% names(categories)], all.vars)), work$columns)
  inputs <- Map(\(x, name) matrix_columns(as_model_value(expression_codes(x, name), name)), unclass(data)[raw], raw)
  ruled <- if (has_rules(step, work)) intersect(edit_variables(work$edits), work$columns)
  keys <- c(
    categories, unlist(inputs, recursive = FALSE), declared$factors,
    if (length(ruled) > 0L) lapply(work$rules$columns, `[[`, "codes")
  )
  columns <- c(unclass(data)[union(raw, ruled)], categories)
  list(columns = columns[!duplicated(names(columns))], pattern = code_patterns(keys[!duplicated(keys)], nrow(data)))
}

# A variable as a model sees it, without the checks for missing values.
unchecked_value <- function(variable, data) {
  name <- variable_name(variable)
  as_model_value(plain_column(evaluate_variable(variable, data, "population"), name), name)
}

# What a step needs of some `atoms` of a `parent`: the `columns` for its model, and the factors that are `tabled`.
parent_columns <- function(step, parent, atoms) {
  categories <- lapply(using_targets(step$terms$variables, parent$names), category_of_atoms, parent)
  columns <- c(parent$atoms, Filter(Negate(is.null), categories))
  tabled <- lapply(using_targets(step$tabled, parent$names), category_variable, parent$atoms, "population")
  lapply(list(columns = columns[!duplicated(names(columns))], tabled = tabled), \(x) as.list(take_rows(x, atoms)))
}

# The `variables` as they must be evaluated in contexts with these `columns`. A summary such as `mean(x)` is fixed at
# its value in the population.
for_contexts <- function(variables, columns, work) {
  prepare <- function(variable, name) {
    if (name %in% columns) {
      rlang::quo_set_expr(variable, as.name(name))
    } else if (any(all.vars(variable) %in% step_names(work$steps)) || !is.null(work$linked$frequencies)) {
      variable
    } else {
      with_fixed_summaries(variable, work$linked$data, "population")
    }
  }
  if (!is.null(variables)) Map(prepare, variables, names(variables))
}

has_rules <- function(step, work) {
  any(step$names %in% edit_variables(work$edits))
}

# The tables that name a step, with its earlier targets among their variables.
declared_for_step <- function(step, declared) {
  usable <- c(names(declared$factors), names(step$tabled))
  own <- \(formula) intersect(names(formula_variables(formula, "tables")), usable)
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
