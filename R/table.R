#' Census tables with standard errors
#'
#' Makes a table from a fitted estimator, with the accuracy of every cell.
#'
#' @section Margins and hierarchies:
#' With `margins = TRUE` every variable gets the category `Total`. A hierarchy adds its groups as categories, each after
#' its members. The table then has every combination of those, and [cell_levels()] tells the levels apart.
#'
#' A margin is the smaller table that you could have asked for directly, with its own standard error, `n_sample`, `bias`
#' and status. Counts and totals add up exactly. A margin of means or shares is the ratio of the summed totals.
#'
#' With the bootstrap, a margin has exactly the standard error of the smaller table when both come from one call or one
#' `seed`. Two cases give other random numbers in a separate call: after [mass_impute()] without `tables`, a variable
#' outside the model, and after [calibrated_impute()], another set of imputed variables.
#'
#' A hierarchy is a data frame in one of three layouts, or comes from [read_hierarchy()]:
#'
#' - The columns `code` and `parent`, with `NA` or a blank as the parent of the top groups. Like headers, such as `id`
#'   and `parentCode`, serve too. Other columns are ignored.
#' - A column for each level, in any order. If a column repeats codes of a finer one, its groups get the column's name
#'   in front, as in `province_1`. Names beside codes and columns of remarks are left out. Groups that stand only in
#'   their first rows, as in merged cells, are filled down. Whatever is in doubt gets a note in [diagnostics()].
#' - The columns `level` and `name` of the package sdcHierarchies.
#'
#' It may be ragged, so that some categories lie in fewer groups than others. It must hold every category that occurs in
#' the data. Codes that the data lacks are left out, and so is a top code `Total` or `_T` that holds all the data. Codes
#' match whether their accents are separate characters or not, and whatever kind of space they have.
#'
#' The hierarchy of a column also serves an expression that keeps its codes, such as `factor(code)`. For any other
#' expression, name the hierarchy by that expression.
#'
#' A table is protected against disclosure only with `protect`. Its margins then get their own noise, and do not add up.
#'
#' @section Parts of the population:
#' The condition in `subset` may use known columns and targets, joined by `&`, `|` and `!`. `NA` counts as false. After
#' [mass_impute()] and [milc()], one comparison cannot hold both a target and a known column. Outside the subset, the
#' table's variables and summed values may be missing. `n_sample` counts the respondents in the subset, and a subset
#' that uses a target has a standard error even in its grand total.
#'
#' `total` and `denominator` may be conditions too, which gives a rate. Its `n_sample` counts the respondents in the
#' denominator.
#'
#' A count, share or rate counts as declared if its variables and conditions are all computed from the variables of one
#' declared table. Another column that groups a declared one, as regions do towns, needs a hierarchy in the fit.
#'
#' @section Quantiles:
#' A quantile is the smallest value at which the share of the cell's units reaches the probability, as in `quantile(type
#' = 1)` and by default in [survey::svyquantile()]. A margin is the quantile of all its units.
#'
#' The standard error is Woodruff's. The estimator gives the 95% interval of the share below the quantile, and the
#' cell's own distribution turns that into an interval of values, whose width is divided by 3.92. It is zero where one
#' value fills that interval, and `NA` where the cell has too few units to hold it. The status and the `bias` come from
#' the same share. An imputed number is cut at no more than 31 points, so in a larger table each cell takes its share at
#' the nearest of those, and a margin's standard error can differ a little from that of the smaller table.
#'
#' A quantile is some unit's own value, so check small cells before you publish them.
#'
#' @references Woodruff, R. S. (1952). Confidence intervals for medians and other position measures. Journal of the
#'   American Statistical Association, 47, 635-646.
#'
#' @param x A fit from [mass_impute()], [calibrated_weight()], [dual_system()], [adjust_coverage()],
#'   [calibrated_impute()] or [milc()]. It may be the last of a [chain][vcensus-chains].
#' @param formula The table's variables, such as `~ age + education`. They may be in the model or
#'   not, and may be expressions such as `cut(income, 4)`. `~1` is the grand total. A list of
#'   formulas gives a list of tables from one set of replicates. By default these are the `tables` that were
#'   declared to the fit.
#' @param ... Must be empty.
#' @param total A value to sum instead of counting units, such as `~income`.
#' @param denominator Divides each cell by its sum of this value. `~1` gives means.
#' @param within Gives each cell as a share of its group, such as `~region`; `~1` is the whole table.
#' @param variance How to estimate the variance: see the estimator's page for the choices and the
#'   default. `"none"` skips it. After [mass_impute()] with `tables` or several targets, linearisation is done by
#'   simulation, and the table's print gives the number of those "replicates of the fit".
#' @param replicates,populations For the bootstrap only: the number of replicates from each
#'   [pseudo-population][pseudo_bootstrap], and the number of pseudo-populations.
#' @param correct_bias For [mass_impute()]: give the model-assisted estimate, which is nearly
#'   unbiased in every cell but differs from the tabulation of [completed()].
#' @param max_cv Cells with this coefficient of variation or more are marked as imprecise. `0.2` is 20%.
#' @param seed A seed for the bootstrap. A mass imputation with declared tables uses its own by default.
#' @param margins Whether to add the totals along every variable.
#' @param hierarchies A list of hierarchies, named by variable. By default those of the fit, and `list()` for none.
#' @param min_sample For [calibrated_weight()]: cells with fewer respondents than this are marked as imprecise. Beside a
#'   large register, a cell's `cv` can be small although its weighted part rests on one person. For donors in
#'   [mass_impute()], so are cells whose donors come from fewer clusters than this. It also applies with `protect`.
#' @param subset A condition, such as `~ age >= 15 & education == "high"`. The table has only the units for which it is
#'   true.
#' @param quantile,probs For [mass_impute()] and [calibrated_weight()]: a number, such as `~income`, and the
#'   probabilities of its quantiles. With several, the table has a last variable `prob`.
#' @param protect The result of [cell_key()], to protect counts, shares and rates against disclosure.
#'
#' @return A table of class `vcensus_table`, or a [list of them][vcensus_tables]. See [vcensus_table] for what it
#'   holds and [confint.vcensus_table()] for intervals.
#' @examples
#' model <- education ~ sex * (age + income)
#' fit <- mass_impute(model, town$population, town$design, ~person, seed = 1)
#' census_table(fit, ~ age + education)
#' census_table(fit, ~education, within = ~sex, variance = "bootstrap", seed = 1)
#' census_table(fit, ~education, total = ~income, denominator = ~1)
#' census_table(fit, ~sex, subset = ~ age != "young" & education == "high")
#' census_table(fit, ~sex, total = ~ I(education == "high"), denominator = ~ I(education != "low"))
#'
#' ages <- data.frame(age = c("young", "middle", "old"), group = c("working age", "working age", NA))
#' census_table(fit, ~ age + education, margins = TRUE, hierarchies = list(age = ages))
#'
#' weighted <- calibrated_weight(education ~ sex + age, town$population, town$design, ~person)
#' census_table(weighted, ~education, quantile = ~income, variance = "linearization")
#' @export
census_table <- function(x, formula, ..., total = NULL, denominator = NULL, within = NULL,
                         variance = NULL, replicates = 200, populations = 1, correct_bias = FALSE,
                         max_cv = 0.2, seed = NULL, margins = FALSE, hierarchies = NULL, min_sample = 5,
                         subset = NULL, quantile = NULL, probs = 0.5, protect = NULL) {
  check_dots(...)
  check_supplied("x")
  if (!inherits(x, "vcensus_fit")) {
    fail("argument", "{.arg x} must be a fitted estimator, not {.obj_type_friendly {x}}.")
  }
  x <- upgraded(x)
  if (missing(formula) && !is.null(x[["tables"]])) {
    formula <- x[["tables"]]
  }
  check_supplied("formula")
  check_variance_options(x, variance, correct_bias)
  check_flag(margins, "margins")
  check_number(max_cv, "max_cv")
  check_whole_number(min_sample, "min_sample", min = 0)
  variance <- choose_option(variance, "variance", c(variance_methods(x), "none"))
  seed <- seed %||% if (variance == "bootstrap") replicates_seed(x) else 0
  options <- list(
    variance = variance, correct_bias = correct_bias, max_cv = max_cv, min_sample = min_sample,
    plan = resampling_plan(replicates, populations, seed)
  )
  check_quantile(x, quantile, probs, !missing(probs), options)
  formulas <- if (rlang::is_bare_list(formula)) unname(formula) else list(formula)
  requests <- lapply(formulas, table_request, total, denominator, within, margins, subset, quantile, probs)
  if (length(requests) == 0L) {
    return(list())
  }
  check_kept(x, unlist(lapply(c(formulas, total, denominator, within, subset, quantile), all.vars)))
  if (!is.null(protect)) {
    check_protectable(protect, x, requests, options)
  }
  resamples <- c("replicates", "populations")[c(!missing(replicates), !missing(populations))]
  is_chained <- !is.null(x[["input"]])
  tables <- with_diagnostics(step = if (is_chained) step_title(x), {
    note_idle_options(options, if (!is_chained) resamples)
    tables_by_units(x, requests, hierarchies, options, protect)
  })
  if (rlang::is_bare_list(formula)) {
    return(new_table_list(rlang::set_names(tables, names(formula)), chain_sources(x)))
  }
  tables[[1]]
}

check_variance_options <- function(fit, variance, correct_bias) {
  check_flag(correct_bias, "correct_bias")
  is_imputation <- inherits(fit, "vcensus_mass_imputation")
  if (correct_bias && !is_imputation) {
    fail("argument", "{.arg correct_bias} applies only to {.fn mass_impute}.")
  }
  if (identical(variance, "double_sum") && is_imputation && !is_one_regression(fit$steps)) {
    fail("argument", c(
      "The double sum holds the error of one regression, so it does not suit several targets or donors.",
      i = "Use {.val linearization} or {.val bootstrap}."
    ))
  }
}

# Gives each request the hierarchies of its variables. One list may serve many tables, so it may name other columns too,
# also those of `other` units.
with_hierarchies <- function(requests, hierarchies, fit, other) {
  variables <- unlist(lapply(unname(requests), `[[`, "variables"), recursive = FALSE)
  if (is.null(hierarchies)) {
    hierarchies <- fit[["hierarchies"]]
  } else {
    records <- table_records(fit)
    columns <- c(names(records$data), names(records$drawn), names(records$observed), fit$frequencies$dropped)
    hierarchies <- as_hierarchies(hierarchies, c(names(variables), columns, other, names(fit[["hierarchies"]])))
    note_unused_hierarchies(hierarchies, variables)
  }
  lapply(requests, \(request) replace(request, "hierarchies", list(hierarchies_of(request$variables, hierarchies))))
}

# `resamples` names the options of the bootstrap that the user gave.
note_idle_options <- function(options, resamples) {
  note("unused_argument", if (options$variance != "bootstrap") resamples, "It has no effect with
       `variance = \"{options$variance}\"`. Only the bootstrap uses it.")
  note("max_cv", "max_cv"[options$max_cv > 1 && is.finite(options$max_cv)], "It is a ratio, so {options$max_cv} means
       {big(100 * options$max_cv)}%. For {options$max_cv}%, write {options$max_cv / 100}.")
}
