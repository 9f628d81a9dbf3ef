# Tables of a joint imputation.

# nolint start: object_name_linter.
#' @export
variance_methods.vcensus_joint_imputation <- function(fit) {
  c("linearization", "bootstrap")
}

#' @export
fit_for_tables.vcensus_joint_imputation <- function(fit, requests, options) {
  if (options$variance != "none") {
    fit$clusters <- sample_clusters(fit$sample$design)
  }
  if (uses_replicates(options) && length(mixed_steps(fit$steps)) > 0L) {
    fit$steps <- with_step_replicates(fit$steps, fit$sample, fit$basis)
    fit$replicates <- lapply(fit$steps[mixed_steps(fit$steps)], \(step) table_replicates(step$target, fit, options))
  }
  fit
}

#' @export
table_records.vcensus_joint_imputation <- function(fit) {
  variables <- unlist(lapply(fit$steps, `[[`, "variables"), recursive = FALSE)
  new_table_records(fit$data, source_of(fit, "population"), drawn = variables)
}

# The tabulation also has its `parts`, from `step_in_table()`, and the numbers of the steps that it has `used`. A summed
# value of a target is NULL among the coded values.
#' @export
tabulate_request.vcensus_joint_imputation <- function(fit, request) {
  source <- source_of(fit, "population")
  owner <- \(variable) step_of_variable(variable, fit)
  owners <- lapply(request[c("variables", "values")], \(variables) vapply(variables, owner, integer(1)))
  part <- \(step, index) step_in_table(step, request, lapply(owners, `==`, index), source)
  parts <- Map(part, fit$steps, seq_along(fit$steps))
  sizes <- vapply(parts, `[[`, numeric(1), "size")
  check_size(prod(sizes), "cells", paste("The table", request$name), "Use fewer variables or fewer levels.")
  grid <- level_grid(lapply(sizes, \(size) as.character(seq_len(size))))
  drawn <- unlist(Map(\(part, category) as.list(take_rows(part$factors, as.integer(category))), parts, grid), FALSE)
  by_category <- owners$variables > 0L
  factors <- c(lapply(request$variables[!by_category], category_variable, fit$data, source), drawn)[names(by_category)]
  known_value <- \(value, owner) if (!is.null(value) && owner == 0L) numeric_variable(value, fit$data, source)
  values <- Map(known_value, request$values, owners$values)
  coded <- list(domain = grid_cells(factors[!by_category], nrow(fit$data)), values = values, categories = nrow(grid))
  table <- tabulation_of(request, factors, by_category, rep(list(rep(1, nrow(grid))), length(values)), coded)
  c(table, list(parts = parts, used = setdiff(sort(unique(unlist(owners))), 0L)))
}

# The details are the `linear` sums and errors from `linearize_jointly()`, and what the flags need.
#' @export
estimate_totals.vcensus_joint_imputation <- function(fit, table, options) {
  targets <- step_names(fit$steps)
  groupings <- unlist(lapply(fit$steps, `[[`, "groupings"), recursive = FALSE)
  groupings <- Filter(\(x) !any(all.vars(x$variable) %in% targets), groupings[!duplicated(names(groupings))])
  model <- list(declared = fit$declared, groupings = groupings)
  table <- with_declared_tiers(table, fit, targets, model, \(levels, tier) joint_rounding(levels, tier, table, fit))
  coded <- table$coded
  for (index in table$used) {
    own <- own_values(table$parts[[index]])
    coded$values[own] <- lapply(table$parts[[index]]$values[own], `[`, fit$steps[[index]]$draws$codes)
  }
  completed <- tally_categories(coded, drawn_categories(table, fit), fit$count)
  expansion <- expand_table(fit, table, options)
  is_checked <- options$variance != "none"
  linear <- linearize_jointly(expansion, fit, table, options)
  with_totals(table, if (options$correct_bias) linear$file - linear$bias else completed$totals, list(
    linear = linear, statistics = tier_statistics(table, imputed_tiers(table, targets)),
    counts = joint_counts(expansion, fit, table), impossible = impossible_joint_cells(table, fit, completed$sizes),
    thin = if (is_checked) rests_on_few_respondents(expansion, fit, table) else FALSE,
    uneven = if (options$correct_bias) has_uneven_joint_weights(expansion, fit, table) else FALSE,
    cases = if (is_checked && !options$correct_bias) lapply(table$used, step_cases, expansion, fit, table)
  ))
}

#' @export
estimate_errors.vcensus_joint_imputation <- function(fit, tables, options) {
  if (options$variance == "bootstrap") bootstrap_jointly(fit, tables, options) else joint_errors(fit, tables, options)
}

#' @export
describe_cells.vcensus_joint_imputation <- function(fit, table, options) {
  details <- table$details
  is_modelled <- \(tier) !any(vapply(fit$steps[steps_of_tier(tier, fit)], takes_donors, logical(1)))
  table$tiers <- lapply(table$tiers, \(tier) replace(tier, "is_declared", tier$is_declared && is_modelled(tier)))
  errors <- if (options$variance != "none") joint_linearized_errors(details$linear$of_bias, fit$basis, table, fit)
  bias <- imputation_bias(table, errors, fit$degrees, options, \(tier) fails_joint_test(table, tier, fit))
  doubts <- list(
    significant_bias = bias$significant, failed_fit = bias$failed, few_per_coefficient = details$thin,
    uneven_weights = details$uneven
  )
  new_cell_description(
    imputation_method(options), as.integer(details$counts$sampled), c(details$impossible, doubts),
    columns = list(bias = bias$estimate, bias_se = bias$se), observed = details$counts$known
  )
}
# nolint end

steps_of_tier <- function(tier, fit) {
  steps_using(fit$steps, request_columns(tier$request))
}

# The number of the step whose targets a table's variable uses, or zero.
step_of_variable <- function(variable, fit) {
  uses_drawn(variable, step_names(fit$steps), fit$data)
  index <- steps_using(fit$steps, all.vars(variable))
  if (length(index) > 1L) {
    fail("formula", c(
      "{.code {variable_name(variable)}} mixes targets that are imputed by different formulas.",
      i = "List them as separate variables of the table."
    ))
  }
  c(index, 0L)[1]
}

# What a table takes from one step. `is_own` flags the step's variables and values in the request.
#
# The step has `size` categories in the table, with these `factors`, and each atom has its `category`. `values` has each
# atom's summed values, and NULL for a value that is not the step's.
step_in_table <- function(step, request, is_own, source) {
  read <- function(variable, reader) {
    check_drawn_expression(variable, step$atoms, source)
    reader(variable, step$atoms, "population")
  }
  category <- function(variable, name) {
    target <- step$variables[[name]]
    if (is.null(target$categories)) {
      read(variable, category_variable)
    } else {
      new_factor(match(target$categories, target$levels)[step$codes[[name]]], target$levels)
    }
  }
  factors <- Map(category, request$variables[is_own$variables], names(request$variables)[is_own$variables])
  joint <- code_patterns(factors, step$known$levels)
  list(
    size = as.double(joint$levels), factors = take_rows(factors, joint$first), category = joint$codes,
    values = Map(\(value, is_own) if (is_own) read(value, numeric_variable), request$values, is_own$values)
  )
}

# The code of each record's joint category in a table.
drawn_categories <- function(table, fit) {
  category <- \(part, step) new_factor(part$category[step$draws$codes], as.character(seq_len(part$size)))
  grid_cells(Map(category, table$parts[table$used], fit$steps[table$used]), nrow(fit$data))
}

# The variance that balanced draws leave in a tier's counts, or NULL unless each of its steps was balanced on it.
joint_rounding <- function(levels, tier, table, fit) {
  of_step <- function(index) {
    step <- fit$steps[[index]]
    earlier <- using_targets(tier$request$variables, step_names(fit$steps[seq_len(index - 1L)]))
    follows_kinds <- !is.null(step$balance) &&
      code_patterns(list(step$kind$codes, table$parts[[index]]$category))$levels == step$kind$levels
    (if (follows_kinds) rounding_variance(c(levels, names(earlier)), step$balance)) %||% NA
  }
  rounding <- sum(vapply(steps_of_tier(tier, fit), of_step, numeric(1)))
  if (counts_units(tier$request) && isTRUE(rounding > 0)) rounding
}

# For each cell, the number of units that are `known` to lie there, and those of them that were `sampled` for it.
joint_counts <- function(expansion, fit, table) {
  surveyed <- lapply(fit$steps, \(step) fit$sampled$row %in% step$surveyed)
  count <- function(targets, is_sampled) {
    steps <- steps_using(fit$steps, targets)
    is_known <- !Reduce(`|`, lapply(expansion$classes$kind[steps], is.na), FALSE)
    units <- if (is_sampled) {
      tabulate(expansion$full[Reduce(`|`, if (length(steps) > 0L) surveyed[steps] else surveyed)], expansion$count)
    } else {
      expansion$units
    }
    sum_by_inner_cell(table, sum_by(as_codes(expansion$known_total, nrow(table$map)), as.double(units * is_known)))
  }
  targets <- step_names(fit$steps)
  list(
    known = sums_by_targets(table, targets, \(own) count(own, FALSE)),
    sampled = sums_by_targets(table, targets, \(own) count(own, TRUE))
  )
}

# `sizes` has the number of units in each domain.
impossible_joint_cells <- function(table, fit, sizes) {
  ruled <- intersect(table$used, steps_using(fit$steps, names(fit$rules$levels)))
  if (length(ruled) == 0L) {
    return(list(empty_domain = sum_by_cell(table, sizes[table$map$domain]) == 0))
  }
  options <- lapply(table$used, function(index) {
    kind <- fit$steps[[index]]$kind$codes * (index %in% ruled)
    first <- code_patterns(list(kind, table$parts[[index]]$category))$first
    list(kind = kind[first], category = table$parts[[index]]$category[first])
  })
  grid <- lapply(level_grid(lapply(options, \(x) as.character(seq_along(x$kind)))), as.integer)
  of_step <- \(step, own, option) rlang::rep_named(step$names, list(own$kind[option]))
  kinds <- Map(of_step, fit$steps[table$used], options, grid)
  rules <- allowed_options(fit$rules, unlist(kinds[table$used %in% ruled], recursive = FALSE), nrow(fit$data))
  category <- joint_category(table, Map(\(own, option) own$category[option], options, grid))
  impossible_cells(table, rules$class$codes, rowsum(rules$allowed + 0, category) > 0)
}

# The code of a table's joint category, from the `categories` of the steps that it uses.
joint_category <- function(table, categories) {
  sizes <- vapply(table$parts[table$used], `[[`, numeric(1), "size")
  strides <- as.integer(cumprod(c(1, sizes)))
  1L + Reduce(`+`, Map(\(category, stride) (category - 1L) * stride, categories, strides[seq_along(sizes)]), 0L)
}
