# Tables of a mass-imputed population.

mass_imputation_tables <- function(x, requests, options) {
  if (options$variance == "double_sum" && options$correct_bias) {
    fail("argument", c(
      "The double sum is a variance of the imputed table, not of the corrected one.",
      i = "Use {.val linearization} or {.val bootstrap} with {.arg correct_bias}."
    ))
  }
  x <- condensed_for(x, requests)
  stage_covariance <- if (options$variance == "double_sum") stage_covariance(x)
  tables <- lapply(requests, tabulate_imputation, x, options, stage_covariance)
  uncertainties <- switch(options$variance,
    none = rep(list(no_uncertainty()), length(tables)),
    bootstrap = bootstrap_imputation(x, tables, options),
    lapply(tables, imputation_uncertainty, x, options, stage_covariance)
  )
  Map(new_imputed_table, tables, uncertainties, list(x), list(options))
}

tabulate_imputation <- function(request, fit, options, stage_covariance) {
  table <- split_request(request, rlang::set_names(list(fit$target), fit$target$name), fit$data, "population")
  check_table_size(table$layout, nrow(table$totals)^2 / table$core$domain$levels, "cells times categories")
  count <- fit$population$count
  tally <- \(category) call_core("imputation_tally", table = table$core, category = category, count = count)
  completed <- tally(fit$category)
  per_group <- length(fit$estimates$coefficients) / max(length(fit$model$groups), 1L)
  check_table_size(table$layout, sum(completed$sizes[table$totals$domain] > 0) * per_group, "cells times coefficients")
  table$linear <- call_imputation(
    "imputation_linearize", fit,
    table = table$core, inverse_information = fit$estimates$inverse_information,
    corrected = options$correct_bias, stage_covariance = stage_covariance
  )
  if (options$correct_bias || options$variance == "bootstrap") {
    known <- tally(fit$population$known)
    table$imputed_sizes <- completed$sizes - known$sizes
  }
  totals <- if (options$correct_bias) known$totals + table$linear$expected - table$linear$bias else completed$totals
  table$values <- multiply_rows(table$statistics, totals)
  table$estimate <- drop(cell_values(table$layout, table$values))
  restrictions <- fit$specification$restrictions
  table$impossible <- if (is.null(restrictions)) {
    sum_by_cell(table, completed$sizes[table$totals$domain]) == 0
  } else {
    impossible_cells(table, unclass(restrictions$class$codes)[fit$population$pattern$codes], restrictions$categories)
  }
  # From here on only the bootstrap needs the columns, and it needs only the respondents.
  table$core <- core_rows(table$core, fit$respondents$row$codes)
  table
}

new_imputed_table <- function(table, uncertainty, fit, options) {
  n_sample <- sum_by_cell(table, table$linear$respondents)
  bias <- imputation_bias(table, fit, options, n_sample)
  uneven <- has_uneven_weights(table, fit)
  condition <- sum_by_cell(table, table$linear$expected_respondents) - n_sample
  new_table(
    table$layout, table$estimate, uncertainty, as.integer(n_sample),
    method = if (options$correct_bias) "mass imputation, corrected for bias" else "mass imputation",
    options = options,
    flags = list(structural_zero = table$impossible, model_bias = bias$significant | uneven),
    columns = list(bias = bias$estimate, bias_se = bias$se),
    checks = list(condition = zapsmall(c(condition, 1))[seq_along(condition)])
  )
}
