# What a table asks of the earlier steps of a chain: see `chain-errors.R`.

# Further variables are added while the earlier table has at most this many cells, and five units for each.
most_carried_cells <- 2e5
# This sets the input's values of a column apart from those that a later fit estimates under the same name.
given_suffix <- " (given)"

# A job asks for the errors of the sums of some value by some `variables`, for the table with this `name`. The user sees
# those that are `shown`, with these `margins` and `hierarchies`. A variable that no expression gives is in `given`.
new_job <- function(name, variables, shown, margins, hierarchies, given = NULL) {
  list(name = name, variables = variables, shown = shown, margins = margins, hierarchies = hierarchies, given = given)
}

# How a job is passed on to the input of `fit`, or NULL if no earlier step bears on it.
#
# - `job` is the input's, and `columns` are those that it needs beyond its data.
# - `own` has the job's own variables, of which some are `given`, and `carried` the names of its others.
# - `factors` has the variables of the input's job in the fit's data, and `cell` the codes of their combinations there.
plan_job <- function(job, index, fit, value) {
  # No expression gives the bins of a quantile in an earlier fit, so those of an imputed number count as own.
  own <- c(
    using_targets(job$variables[setdiff(names(job$variables), names(job$given))], estimated_columns(fit)),
    using_targets(job$variables[names(job$given)], chain_columns(fit))
  )
  used <- unlist(lapply(c(own, using_targets(c(value), estimated_columns(fit))), all.vars))
  variables <- job$variables[setdiff(names(job$variables), names(own))]
  further <- further_columns(fit, used, names(variables))
  touched <- c(unlist(lapply(c(variables, value), all.vars)), further)
  if (!any(touched %in% chain_columns(fit$input)) && !is_adjusted(fit$input)) {
    return(NULL)
  }
  carry <- function(variable, name) {
    given <- job$given[[name]]
    carried_variable(variable, if (is.null(given)) name else paste(name, index), fit, given = given)
  }
  carried <- Map(carry, variables, names(variables))
  budget <- min(most_carried_cells, nrow(fit$data) / 5) / prod(vapply(carried, \(x) nlevels(x$values), numeric(1)))
  left_out <- character()
  for (column in further) {
    name <- if (column %in% estimated_columns(fit)) paste0(column, given_suffix) else column
    more <- carried_variable(grouped_column(column, fit$data), name, fit)
    if (nlevels(more$values) <= budget || column == further[1]) {
      carried[[name]] <- more
      budget <- budget / nlevels(more$values)
    } else {
      left_out <- c(left_out, intersect(column, chain_columns(fit$input)))
    }
  }
  note("chain_too_fine", job$name[length(left_out) > 0L], "The table is too fine to carry the errors of
       {.var {left_out}} through the later models, so its standard errors are a little too small.")
  factors <- lapply(carried, `[[`, "values")
  shown <- intersect(job$shown, names(variables))
  list(
    job = new_job(job$name, lapply(carried, `[[`, "variable"), shown, job$margins, job$hierarchies[shown]),
    columns = unlist(unname(lapply(carried, `[[`, "columns")), recursive = FALSE), own = own,
    carried = names(variables), factors = factors, cell = code_patterns(factors, nrow(fit$data)),
    given = job$given[intersect(names(job$given), names(own))]
  )
}

# The columns of a fit's input on which the `used` ones depend, apart from those that are `present`. First come the
# values that the input already has of the fit's targets, then what earlier steps imputed, and then what they adjusted
# by.
further_columns <- function(fit, used, present) {
  targets <- intersect(used, estimated_columns(fit))
  modelled <- if (length(targets) > 0L || adjusts_coverage(fit)) model_columns(fit)
  given <- if (inherits(fit, "vcensus_milc")) indicator_names(fit$model$variables[targets]) else targets
  given <- Filter(\(name) any(is_known(fit$data[[name]])), intersect(given, names(fit$data)))
  adjusted <- unlist(lapply(Filter(adjusts_coverage, chain_of(fit$input)), coverage_columns))
  earlier <- intersect(c(used, modelled), chain_columns(fit$input))
  setdiff(c(given, earlier, intersect(adjusted, modelled)), setdiff(present, targets))
}

# The columns that a fit's models may use.
model_columns <- function(fit) {
  if (adjusts_coverage(fit)) {
    return(coverage_columns(fit))
  }
  of_step <- \(step) lapply(c(step$model$by, step$applies$condition, step$model$edits), all.vars)
  formulas <- c(as_listed(fit[["formula"]]), as_listed(fit[["tables"]]))
  named <- unlist(c(lapply(formulas, all.vars), lapply(fit[["steps"]], of_step)))
  if (is.null(fit[["formula"]]) || "." %in% named) names(fit$data) else unique(named)
}

# A column as a variable, where a number with many values is cut into 20 groups of equal size.
grouped_column <- function(name, data) {
  x <- expression_codes(data[[name]], name)
  variable <- column_variable(name)
  if (!is.numeric(x) || is.object(x) || code_patterns(list(x))$levels <= 25L) {
    return(variable)
  }
  breaks <- unique(stats::quantile(x, 1:19 / 20, type = 1L, names = FALSE, na.rm = TRUE))
  wrapped(variable, \(x) factor(findInterval(expression_codes(x, name), breaks), seq(0L, length(breaks))))
}

# A variable with this `name`, as the input of `fit` must take it. The result has that `variable`, its `values` in the
# fit's data, and any `columns` that the input then needs. What no earlier step has imputed becomes such a column,
# unless it is a plain one already.
carried_variable <- function(variable, name, fit, read = with_missing_level, given = NULL) {
  x <- given %||% evaluate_variable(variable, fit$data, "population")
  values <- read(x)
  is_bare <- rlang::quo_is_symbol(variable) && all(is_known(x)) && is.null(given)
  if (is.null(given) && any(all.vars(variable) %in% chain_columns(fit$input))) {
    return(list(variable = if (is_bare) variable else wrapped(variable, read), values = values))
  }
  if (is_bare && variable_name(variable) %in% names(fit$input$data)) {
    return(list(variable = variable, values = values))
  }
  column <- paste(name, "(carried)")
  list(variable = column_variable(column), values = values, columns = rlang::set_names(list(values), column))
}

# A variable inside a call of the function `f`, which gets a name that no inner call has.
wrapped <- function(variable, f) {
  expression <- rlang::quo_get_expr(variable)
  name <- paste0(".read", length(all.names(expression)))
  env <- rlang::new_environment(rlang::set_names(list(f), name), rlang::quo_get_env(variable))
  rlang::new_quosure(call(name, expression), env)
}

# A table may lack values outside its subset. Here they are a level of their own, or zero.
with_missing_level <- function(x) {
  x <- as_category(x, "A variable")
  if (anyNA(unclass(x))) relabel(addNA(x), c(levels(x), NA)) else x
}

read_amounts <- function(x) {
  x <- as.double(expression_codes(x, "A value"))
  replace(x, !is.finite(x), 0)
}

# A working copy of a fit whose data also has some `columns` of its completed file.
with_input_columns <- function(fit, columns) {
  if (adjusts_coverage(fit)) {
    columns <- lapply(take_rows(columns, match(seq_len(nrow(fit$data)), fit$rows)), filled)
  }
  with_columns(fit, columns)
}

with_columns <- function(fit, columns) {
  kept <- unclass(fit$data)[setdiff(names(fit$data), names(columns))]
  replace(fit, "data", list(new_frame(c(kept, columns), nrow(fit$data))))
}
