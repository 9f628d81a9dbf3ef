# The models of a calibrated imputation, and the records as the core holds them.
#
# Every column of those records is coded: first the targets, then covariates, rule variables and
# groups. A model's variable is a table of values by the codes of one column, so it follows when a
# target is drawn again.

# Whole numbers with at most this many different values are categories in the default model.
most_codes <- 50L

# - `variables` has each target's number of `categories` and its model's `terms`, with the column of each of their
#   factors in `predictors`. With totals it has the counts that are `needed` in each of the `groups` of `group_column`.
# - `edits` are the rules on those columns: see `region_flags()`.
# - `columns` are the codes of the records, sorted so that the user's row order has no effect.
# - `order` has the user's row for each of the sorted records.
new_sweep_problem <- function(variables, edits, columns, order) {
  list(variables = variables, edits = edits, columns = columns, order = order)
}

# Returns the `problem`, and the `column_names` of each target's model.
specify_sweeps <- function(targets, rules, formulas, tables, data) {
  formulas <- read_formulas(formulas, targets, data)
  unused <- Filter(\(table) !any(names(targets) %in% all.vars(table)), tables)
  note("table_without_target", vapply(unused, deparse1, character(1)), "This table has no variable with missing values,
       so it does not shape the models.")
  defaults <- if (!all(names(targets) %in% names(formulas))) default_predictors(targets, data)
  models <- lapply(targets, function(target) {
    formula <- formulas[[target$name]]
    model <- if (is.null(formula)) {
      default_model(defaults, target$name)
    } else {
      chosen_model(formula, target$name, targets, data)
    }
    with_declared_terms(model, target$name, tables, targets, data)
  })
  columns <- lapply(targets, \(target) as_codes(target$codes, length(target$categories)))
  position <- function(column) {
    if (!any(vapply(columns, identical, logical(1), column))) {
      columns[[length(columns) + 1L]] <<- column
    }
    Position(\(other) identical(other, column), columns)
  }
  locate <- \(name, column) if (is.null(column)) match(name, names(targets)) else position(column)
  variables <- unname(Map(sweep_variable, targets, models, list(locate)))
  edits <- region_flags(rules, vapply(names(rules$levels), \(name) locate(name, rules$columns[[name]]), integer(1)))

  order <- record_order(lapply(columns, `[[`, "codes"), data)
  sorted <- lapply(unname(columns), \(column) as_codes(column$codes[order], column$levels))
  column_names <- \(model) model_column_names(model$terms, lapply(model$predictors, `[[`, "values"))
  list(problem = new_sweep_problem(variables, edits, sorted, order), column_names = lapply(models, column_names))
}

sweep_variable <- function(target, model, locate) {
  values <- lapply(model$predictors, `[[`, "values")
  check_model_size(model$terms, values, predictors = length(target$categories))
  positions <- vapply(model$predictors, \(predictor) locate(predictor$target, predictor$column), integer(1))
  list(
    categories = length(target$categories), terms = coded_terms(model$terms, values),
    predictors = unname(positions[unlist(lapply(term_codings(model$terms, values), names))]),
    needed = c(target$needed), groups = target$group$levels,
    group_column = if (!is.null(target$group)) locate(NULL, target$group)
  )
}

read_formulas <- function(formulas, targets, data) {
  formulas <- named_formulas(formulas, "formulas")
  check_columns(names(formulas), data, "data")
  note("unused_formula", setdiff(names(formulas), names(targets)), "It has no missing values, so it needs no model.")
  formulas
}

# A predictor has `values` by the codes of a `target`, or of a `column` of its own.
target_predictor <- function(target) {
  list(target = target$name, values = new_factor(seq_along(target$categories), target$categories))
}

observed_predictor <- function(x, name) {
  check_complete(rlang::set_names(list(x), name), identity, "data")
  if (!is.factor(x)) {
    patterns <- code_patterns(matrix_columns(x), NROW(x))
    return(list(column = patterns[c("codes", "levels")], values = take_values(standardise(x), patterns$first)))
  }
  x <- with_levels(x, levels_by_frequency(x))
  list(column = as_codes(as.integer(x), nlevels(x)), values = new_factor(seq_len(nlevels(x)), levels(x)))
}

standardise <- function(x) {
  if (is.matrix(x)) {
    x[] <- apply(x, 2L, standardise)
    return(x)
  }
  centred <- x / max(abs(x), 1e-300) - mean(x / max(abs(x), 1e-300))
  centred / max(sqrt(mean(centred^2)), 1e-12)
}

default_predictors <- function(targets, data) {
  read <- function(x, name) {
    if (name %in% names(targets)) {
      return(target_predictor(targets[[name]]))
    }
    x <- as_model_value(plain_column(x, name), name)
    discrete <- is.factor(x) || is.null(dim(x)) && all(is.finite(x) & x == round(x))
    distinct <- if (discrete) length(unique(unclass(x))) else Inf
    if (distinct == nrow(data) && distinct > 2L) {
      note("id_column", name, "It differs in every row, so the default models leave it out.")
      return(NULL)
    }
    observed_predictor(if (distinct <= most_codes) as_category(x, name) else x, name)
  }
  Filter(Negate(is.null), Map(read, as.list(data), names(data)))
}

default_model <- function(predictors, target) {
  predictors <- predictors[names(predictors) != target]
  list(terms = main_effects(predictors), predictors = predictors)
}

chosen_model <- function(formula, modelled, targets, data) {
  terms <- model_terms(formula, data, exclude = modelled)
  predictors <- lapply(terms$variables, read_predictor, targets, data, model_value)
  note_constant(plain_names(names(Filter(\(predictor) nlevels(predictor$values) == 1L, predictors))))
  list(terms = terms, predictors = predictors)
}

# `read` evaluates the variable on some data.
read_predictor <- function(variable, targets, data, read) {
  name <- variable_name(variable)
  columns <- used_columns(variable, data, "data")
  if (!any(columns %in% names(targets))) {
    return(observed_predictor(read(variable, data, "data"), name))
  }
  if (length(columns) > 1L) {
    fail("formula", c("{.code {name}} mixes an imputed variable with other columns.", i = "Use an interaction."))
  }
  target <- targets[[columns]]
  if (rlang::quo_is_symbol(variable)) {
    return(target_predictor(target))
  }
  categories <- rlang::set_names(list(typed_values(target)), columns)
  predictor <- observed_predictor(read(variable, new_frame(categories), "data"), name)
  list(target = columns, values = take_values(predictor$values, predictor$column$codes))
}

# Adds to the model of the variable `modelled` every margin of the declared `tables` that name it.
with_declared_terms <- function(model, modelled, tables, targets, data) {
  tables <- known_table_variables(Filter(\(table) modelled %in% all.vars(table), tables), modelled)
  for (table in names(tables)) {
    read <- \(variable, data, source) declared_factor(variable, table, data, source, nrow(data))
    added <- lapply(tables[[table]], read_predictor, targets, data, read)
    # A variable that the model has as a number gets a second predictor, as a factor.
    is_number <- vapply(names(added), \(name) is.numeric(model$predictors[[name]]$values), logical(1))
    names(added)[is_number] <- sprintf("factor(%s)", names(added)[is_number])
    model$predictors[names(added)] <- added
    model$terms$layout <- with_margins(model$terms$layout, names(model$predictors), all_margins(list(names(added)))[-1])
    cells <- prod(vapply(added, \(predictor) nlevels(predictor$values), numeric(1)))
    check_size(
      cells, "coefficients in one regression", paste("The declared table", table), "Use fewer variables or levels."
    )
  }
  model
}

# A matrix of variables by terms, with rows for all the `variables` and a column for each of the `margins` that it
# lacked.
with_margins <- function(layout, variables, margins) {
  layout <- rbind(layout, matrix(0L, length(variables) - nrow(layout), ncol(layout)))
  columns <- lapply(margins, \(margin) as.integer(variables %in% margin))
  layout <- cbind(layout, do.call(cbind, Filter(\(column) !any(colSums((layout > 0L) != column) == 0), columns)))
  rownames(layout) <- variables
  layout
}
