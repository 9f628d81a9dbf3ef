#' Census tables with standard errors
#'
#' Makes a table from a fitted estimator, with the accuracy of every cell.
#'
#' @param x A fit from [mass_impute()], [reweight()], [dual_system()], [calibrated_impute()] or [milc()].
#' @param formula The table's variables, such as `~ age + education`. They may be in the model or
#'   not, and may be expressions such as `cut(income, 4)`. `~1` is the grand total. A list of
#'   formulas gives a list of tables from one set of replicates.
#' @param ... Must be empty.
#' @param total A value to sum instead of counting units, such as `~income`.
#' @param denominator Divides each cell by its sum of this value. `~1` gives means.
#' @param within Gives each cell as a share of its group, such as `~region`; `~1` is the whole table.
#' @param variance How to estimate the variance: see the estimator's page for the choices and the
#'   default. `"none"` skips it.
#' @param replicates,populations For the bootstrap only: the number of replicates from each pseudo-population,
#'   and the number of those.
#' @param correct_bias For [mass_impute()]: give the model-assisted estimate, which is nearly
#'   unbiased in every cell but differs from the tabulation of [completed()].
#' @param max_cv Cells with this coefficient of variation or more are marked as imprecise. `0.2` is 20%.
#' @param seed A seed for the bootstrap.
#'
#' @return A table of class `vcensus_table`, or a list of them. See [vcensus_table] for what it
#'   holds and [confint.vcensus_table()] for intervals.
#' @examples
#' model <- education ~ sex * (age + income)
#' fit <- mass_impute(model, town$population, town$design, ~person, seed = 1)
#' census_table(fit, ~ age + education)
#' census_table(fit, ~education, within = ~sex, variance = "bootstrap", seed = 1)
#' census_table(fit, ~education, total = ~income, denominator = ~1)
#' @export
census_table <- function(x, formula, ..., total = NULL, denominator = NULL, within = NULL,
                         variance = NULL, replicates = 200, populations = 1, correct_bias = FALSE,
                         max_cv = 0.2, seed = NULL) {
  check_dots(...)
  check_supplied(c("x", "formula"))
  if (!inherits(x, "vcensus_fit")) {
    fail("argument", "{.arg x} must be a fitted estimator, not {.obj_type_friendly {x}}.")
  }
  check_format(x)
  check_flag(correct_bias, "correct_bias")
  if (correct_bias && !inherits(x, "vcensus_mass_imputation")) {
    fail("argument", "{.arg correct_bias} applies only to {.fn mass_impute}.")
  }
  check_number(max_cv, "max_cv")
  variance <- choose_option(variance, "variance", c(estimator_of(x)$variances, "none"))
  options <- list(
    variance = variance, correct_bias = correct_bias, max_cv = max_cv,
    plan = resampling_plan(replicates, populations, if (variance == "bootstrap") seed else seed %||% 0)
  )
  formulas <- if (rlang::is_bare_list(formula)) formula else list(formula)
  requests <- lapply(formulas, table_request, total, denominator, within)
  if (length(requests) == 0L) {
    return(list())
  }
  check_kept(x, unlist(lapply(c(formulas, total, denominator, within), all.vars)))
  tables <- with_diagnostics(with_origin_of(x, estimator_of(x)$tables(x, requests, options)))
  if (rlang::is_bare_list(formula)) rlang::set_names(tables, names(formula)) else tables[[1]]
}

# What `census_table()` needs of each class of fit: its `variances`, the default first, and a
# function that returns a `new_table()` for every request.
estimator_of <- function(fit) {
  switch(class(fit)[1],
    vcensus_mass_imputation = list(
      variances = c("linearization", if (fit$specification$family != "multinomial") "double_sum", "bootstrap"),
      tables = mass_imputation_tables
    ),
    vcensus_reweighting = list(variances = c("bootstrap", "linearization", "jackknife"), tables = reweighted_tables),
    vcensus_dual_system = list(variances = c("bootstrap", "jackknife"), tables = dual_system_tables),
    vcensus_calibrated_imputation = list(variances = "bootstrap", tables = calibrated_tables),
    vcensus_milc = list(variances = "between", tables = milc_tables)
  )
}

# `flags` says per cell whether it is a `structural_zero` and whether it shows `model_bias`.
# `columns` are the estimator's own additions to the data frame.
new_table <- function(layout, estimate, uncertainty, n_sample, method, options,
                      flags = list(), columns = list(), checks = list()) {
  undefined <- is.na(estimate)
  if (any(undefined)) {
    note("undefined", layout$name, "The denominator is zero in {counted(sum(undefined), 'cell')}, which
         get{cli::qty(sum(undefined))}{?s/} NA.")
  }
  se <- replace(sqrt(cell_variances(uncertainty, layout)), undefined, NA)
  cv <- ifelse(estimate == 0 & se == 0, NA_real_, se / abs(estimate))
  flags$no_sample <- n_sample == 0
  cv[which(flags$no_sample & se == 0)] <- NA
  flags$imprecise <- cv >= options$max_cv
  cells <- list(estimate = estimate, se = se, cv = cv, n_sample = n_sample, status = cell_status(flags))
  new_result(list(
    layout = layout, cells = new_frame(c(cells, columns)), uncertainty = uncertainty,
    method = method, variance = options$variance, checks = checks, diagnostics = NULL
  ), "vcensus_table")
}

cell_statuses <- c("structural_zero", "no_sample", "model_bias", "imprecise", "ok")

cell_status <- function(flags) {
  status <- rep("ok", length(flags$no_sample))
  for (name in rev(intersect(cell_statuses, names(flags)))) {
    status[which(flags[[name]])] <- name
  }
  factor(status, cell_statuses)
}
