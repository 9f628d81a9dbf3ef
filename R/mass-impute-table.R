# Tables of a mass-imputed population.
#
# The core works on totals by domain, value and category, where a domain is a combination of the
# table's variables other than the target. This file maps those totals to cells.

mass_imputation_tables <- function(x, requests, options) {
  if (options$variance == "double_sum" && options$correct_bias) {
    fail("argument", c(
      "The double sum is a variance of the imputed table, not of the corrected one.",
      i = "Use {.val linearization} or {.val bootstrap} with {.arg correct_bias}."
    ))
  }
  stage_covariance <- if (options$variance == "double_sum") stage_covariance(x)
  tables <- lapply(requests, tabulate_imputation, x, options, stage_covariance)
  uncertainties <- switch(options$variance,
    none = rep(list(no_uncertainty()), length(tables)),
    bootstrap = bootstrap_imputation(x, tables, options),
    lapply(tables, imputation_uncertainty, x, options, stage_covariance)
  )
  Map(new_imputed_table, tables, uncertainties, list(x), list(options))
}

# Splits a request into what the population's columns decide and what the target decides.
split_request <- function(request, fit) {
  target <- fit$target
  categories <- rlang::set_names(list(target_values(target)), target$name)
  categories <- new_frame(categories)
  is_target <- \(variable) uses_target(variable, target$name, fit$data)
  evaluate <- function(variable, read) {
    if (!is.null(variable)) read(variable, if (is_target(variable)) categories else fit$data, "population")
  }
  factors <- lapply(request$variables, evaluate, category_variable)
  on_target <- vapply(request$variables, is_target, logical(1))
  if (target$name %in% names(factors)) {
    factors[[target$name]] <- new_factor(match(target$categories, target$levels), target$levels)
  }
  values <- lapply(request$values, evaluate, numeric_variable)
  value_on_target <- vapply(request$values, is_target, logical(1))
  category_values <- Map(\(value, on_target) if (on_target) value, values, value_on_target)
  layout <- table_layout(request, lapply(factors, levels))
  list(
    layout = layout,
    core = list(
      domain = grid_cells(factors[!on_target], nrow(fit$data)),
      values = Map(\(value, on_target) list(amounts = if (!on_target) value), values, value_on_target),
      categories = length(target$categories)
    ),
    totals = map_totals(layout, factors, on_target, category_values, target)
  )
}

# The categories as expressions see them: in the user's type, so that comparisons work.
target_values <- function(target) {
  typed_levels(target$categories, target$template, target$levels)
}

uses_target <- function(variable, name, data) {
  used <- all.vars(variable)
  if (name %in% used && any(setdiff(used, name) %in% names(data))) {
    fail("formula", c(
      "{.code {variable_name(variable)}} mixes the imputed variable with other columns.",
      i = "List them as separate variables of the table."
    ))
  }
  name %in% used
}

# For each of the core's totals: its domain, value and cell, and its weight in that cell.
map_totals <- function(layout, factors, on_target, category_values, target) {
  categories <- length(target$categories)
  domains <- level_grid(layout$levels[!on_target])
  check_size(
    nrow(domains) * (length(category_values) * categories)^2, "cells times categories",
    paste("The table", layout$name), "Split it into smaller tables."
  )
  grid <- expand.grid(
    category = seq_len(categories), value = seq_along(category_values), domain = seq_len(nrow(domains))
  )
  factors[on_target] <- lapply(factors[on_target], `[`, grid$category)
  factors[!on_target] <- lapply(domains, `[`, grid$domain)
  grid$cell <- as.integer(grid_cells(factors, nrow(grid))$codes)
  weights <- unlist(lapply(category_values, \(value) value %||% rep(1, categories)))
  grid$weight <- rep_len(weights, nrow(grid))
  grid
}

tabulate_imputation <- function(request, fit, options, stage_covariance) {
  table <- split_request(request, fit)
  count <- fit$population$count
  tally <- \(category) call_core("imputation_tally", table = table$core, category = category, count = count)
  completed <- tally(fit$category)
  per_group <- length(fit$estimates$coefficients) / max(length(fit$model$groups), 1L)
  check_size(
    sum(completed$sizes[table$totals$domain] > 0) * per_group, "cells times coefficients",
    paste("The table", request$name), "Split it into smaller tables."
  )
  table$linear <- call_imputation(
    "imputation_linearize", fit,
    table = table$core, inverse_information = fit$estimates$inverse_information,
    corrected = options$correct_bias, stage_covariance = stage_covariance
  )
  totals <- if (options$correct_bias) {
    tally(fit$population$known)$totals + table$linear$expected - table$linear$bias
  } else {
    completed$totals
  }
  table$statistics <- layout_statistics(table$layout, table$totals$cell, table$totals$value, table$totals$weight)
  table$values <- multiply_rows(table$statistics, totals)
  table$estimate <- drop(cell_values(table$layout, table$values))
  restrictions <- fit$specification$restrictions
  table$possible <- if (is.null(restrictions)) {
    completed$sizes[table$totals$domain] > 0
  } else {
    class <- as.integer(restrictions$class$codes)[fit$population$pattern$codes]
    possible_totals(table$totals, table$core$domain, class, restrictions$categories)
  }
  table$core <- respondents_part(table$core, fit$respondents$row$codes)
  table
}

# The table's columns for the respondents alone, which is all that the bootstrap needs.
respondents_part <- function(core, rows) {
  core$domain$codes <- as.integer(core$domain$codes[rows])
  core$values <- lapply(core$values, \(value) list(amounts = value$amounts[rows]))
  core
}

# Sums something that is known per total, for the first value, over each cell.
sum_by_cell <- function(table, x) {
  sum_by(as_codes(table$totals$cell, table$layout$cells), as.double(x), as.double(table$totals$value == 1L))
}

new_imputed_table <- function(table, uncertainty, fit, options) {
  n_sample <- sum_by_cell(table, table$linear$respondents)
  bias <- imputation_bias(table, fit, options, n_sample)
  condition <- sum_by_cell(table, table$linear$expected_respondents) - n_sample
  new_table(
    table$layout, table$estimate, uncertainty, as.integer(n_sample),
    method = if (options$correct_bias) "mass imputation, corrected for bias" else "mass imputation",
    options = options,
    flags = list(
      structural_zero = sum_by_cell(table, table$possible) == 0,
      model_bias = bias$significant
    ),
    columns = list(bias = bias$estimate, bias_se = bias$se),
    checks = list(condition = zapsmall(c(condition, 1))[seq_along(condition)])
  )
}
