# What a latent class model takes from `tables` and `errors`. Both group the rows by observed variables.

# - `variables` are quosures, and have these `levels`.
# - `terms` lists the random terms of the declared tables. Each crosses the classes of some `latent` variables, given by
#   their positions, with a `margin` of the observed ones.
# - `errors` names the variables whose groups have error rates of their own. Those groups have the `labels`.
new_latent_groups <- function(variables, levels, terms, errors, labels) {
  list(variables = variables, levels = levels, terms = terms, errors = errors, labels = labels)
}

# Returns the `groups`, and their `factors` by row. `fixed` has for each latent variable the sets of factors that its
# formula crosses.
specify_groups <- function(tables, errors, variables, fixed, association, units, fitted) {
  data <- units$data
  source <- source_of(units, "data")
  unobserved <- c(names(variables), indicator_names(variables))
  formulas <- declared_formulas(tables)
  declared <- read_declared(formulas, unobserved, 1, data, source, units$count)
  by <- if (!is.null(errors)) formula_variables(errors, "errors")
  taken <- intersect(unlist(lapply(by, all.vars)), unobserved)
  if (length(taken) > 0L) {
    fail("formula", "{.arg errors} cannot use {.var {taken}}: it is a latent variable or an indicator.")
  }
  if (any(vapply(by, \(variable) is_continuous(evaluate_for_units(variable, data, source), nrow(data)), logical(1)))) {
    fail("type", c("{.arg errors} takes categories.", i = "Group a continuous variable with {.fn cut}."))
  }
  by <- lapply(by, fix_constants, names(data))
  declared$variables[names(by)] <- by
  declared$factors[names(by)] <- lapply(by, category_variable, data, source)
  groups <- new_latent_groups(
    declared$variables, lapply(declared$factors, levels),
    latent_terms(formulas, names(variables), unobserved, fixed, association), names(by),
    error_labels(declared$factors[names(by)], fitted)
  )
  list(groups = groups, factors = declared$factors)
}

indicator_names <- function(variables) {
  unlist(lapply(variables, \(variable) names(variable$indicators)), use.names = FALSE)
}

error_labels <- function(factors, fitted) {
  if (length(factors) == 0L) {
    return(NULL)
  }
  groups <- code_patterns(rev(factors))
  labels <- describe_row(factors, groups$first)
  absent <- labels[tabulate(groups$codes[fitted], groups$levels) == 0L]
  if (length(absent) > 0L) {
    fail("level", c("No complete case has {few(absent)}.", i = "Merge groups in {.arg errors}."))
  }
  labels
}

# Every margin of a declared table that has a latent variable is a random term, unless the model has it already.
latent_terms <- function(formulas, latent, unobserved, fixed, association) {
  latent_in <- \(formula) intersect(latent, all.vars(formula))
  observed <- lapply(known_table_variables(formulas, unobserved), names)
  margins <- all_margins(Map(c, lapply(formulas, latent_in), observed))
  terms <- lapply(margins, \(margin) list(latent = which(latent %in% margin), margin = setdiff(margin, latent)))
  is_new <- function(term) {
    switch(min(length(term$latent), 3L) + 1L,
      FALSE,
      !is_margin_of(term$margin, fixed[[term$latent]]),
      !association || length(term$margin) > 0L,
      TRUE
    )
  }
  Filter(is_new, terms)
}

random_parameter_count <- function(model) {
  classes <- class_numbers(model$variables)
  size <- \(term) prod(classes[term$latent], lengths(model$groups$levels[term$margin]))
  sum(vapply(model$groups$terms, size, numeric(1)))
}

# The code of each row's group of error rates, which is NA for a group that the model lacks.
error_groups <- function(groups, factors) {
  if (!is.null(groups$labels)) {
    patterns <- code_patterns(factors[groups$errors])
    match(describe_row(factors[groups$errors], patterns$first), groups$labels)[patterns$codes]
  }
}

# The patterns in each of `count` groups of error rates, from the group of each context and the patterns' `contexts`.
group_members <- function(error_group, contexts, count) {
  unname(split(seq_along(contexts), factor(error_group, seq_len(count))[contexts]))
}

# The core gets an indicator for each group of errors, which is missing in all the others, and finds from that which
# error rates it can solve for separately. This lists those indicators in the core's order, each with its `group`, its
# latent `variable` and that variable's `categories`.
split_indicators <- function(model) {
  labels <- model$groups$labels
  of_variable <- function(variable) {
    of_indicator <- function(indicator) {
      indicator <- c(indicator, variable["categories"], variable = variable$name)
      if (indicator$exact || is.null(labels)) {
        return(rlang::set_names(list(indicator), indicator$name))
      }
      rlang::set_names(
        lapply(seq_along(labels), \(group) c(indicator, group = group)), paste0(indicator$name, " (", labels, ")")
      )
    }
    do.call(c, lapply(unname(variable$indicators), of_indicator))
  }
  do.call(c, lapply(unname(model$variables), of_variable))
}

# For each of those, the name of the user's indicator that it is a part of.
split_indicator_names <- function(model) {
  vapply(split_indicators(model), `[[`, character(1), "name")
}

random_terms_summary <- function(fit) {
  name <- \(term) paste(c(names(fit$model$variables)[term$latent], term$margin), collapse = ":")
  terms <- fit$model$groups$terms
  if (length(terms) > 0L) data.frame(term = vapply(terms, name, character(1)), sd = sqrt(fit$variances))
}
