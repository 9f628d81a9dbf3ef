#' Correct misclassification by multiple imputation of latent classes
#'
#' Fits a [latent_class()] model to `m` bootstrap samples of the cases, drawn with replacement. From
#' each fit it imputes every unit's true classes, given its indicators and covariates. The imputations
#' are not stored: each is drawn again from its parameters and the seed.
#'
#' @section Tables:
#' [census_table()] takes latent and observed variables, and averages the `m` tables. The variance, `"between"`, comes
#' from the differences between them, so use `m = 20` or more for standard errors that you publish. Counts get `"log"`
#' intervals by default. `n_sample` is the mean number of a cell's units that have all their indicators.
#' `vignette("methods")` has the formulas.
#'
#' Without a `design`, the bootstrap suits a simple or stratified random sample with the strata among the covariates.
#' Give the `design` of any other sample. No variance includes the bias of a table that the model lacks, so an
#' undeclared table is [tested][vcensus_table] against the indicators, and gets the status `model_bias` if the model
#' fails there.
#'
#' @section Doubtful models:
#' If the model is not identified, fails its [test of fit][latent_class], or may have swapped labels, tables of the
#' latent variables concerned get the status `model_bias`. So do tables of a variable that is *weakly identified*: it
#' has two indicators, and the `m` fits disagree widely on their error rates. Its intervals can cover far too rarely,
#' and a small `m` misses some such cases.
#'
#' @inheritParams latent_class
#' @param m The number of imputations.
#' @param cases Whether the model is fitted to the rows that have all their indicators, or to all
#'   rows. Either way all rows are imputed.
#' @param seed A seed for the bootstrap and the draws. The order of the rows does not affect them.
#' @param x A fit from `milc()`.
#' @return A fit of class `vcensus_milc`, for [census_table()], [completed()], [diagnostics()] and the
#'   [methods][misclassification] of a latent class model. `as_mids()` turns it into a `mids` object of
#'   the mice package, which does hold all the imputations.
#' @inherit latent_class references
#' @examples
#' set.seed(1)
#' people <- synthetic_census(50000, seed = 1)[c("age", "income_group", "education")]
#' truth <- factor(people$education > "lower secondary", labels = c("low", "high"))
#' report <- function(rate) replace(truth, runif(50000) < rate, "low")
#' people$register <- report(0.1)
#' people$survey <- replace(report(0.05), runif(50000) < 0.8, NA)
#'
#' fit <- milc(level ~ register + survey, people, covariates = ~ age + income_group, m = 20, seed = 1)
#' census_table(fit, ~level)
#' rbind(truth = table(truth), register = table(people$register))
#' head(completed(fit, 2))
#' @export
milc <- function(latent, data, ..., covariates = NULL, edits = NULL, association = TRUE, m = 5,
                 cases = c("complete", "all"), count = NULL, prior = 1, seed = NULL, tables = NULL, design = NULL,
                 id = NULL, errors = NULL) {
  check_dots(...)
  check_supplied(c("latent", "data"))
  check_whole_number(m, "m", min = 2, max = 10000)
  options <- latent_options(association, prior, 1L, seed, choose_option(cases, "cases", c("complete", "all")))
  input <- unit_input(data, "data", count, design, id)
  data <- input$data
  with_diagnostics({
    units <- with_survey(read_units(own_copy(data), count), latent, design, id)
    coded <- specify_latent(read_latent(latent, units$data), covariates, edits, tables, errors, units, options)
    estimates <- fit_latent(coded, units, options)
    note_replaced_columns(estimates$model, data)
    resampling <- list(
      counts = coded$counts, weighted = coded$weighted, absent_clusters = units$absent_clusters, options = options
    )
    imputations <- refit_resamples(estimates, coded$responses, units$survey, resampling, m)
    estimates$doubts <- resampled_doubts(estimates, lapply(imputations, `[[`, "parameters"))
    order <- record_order(list(coded$pattern$codes), units$data)
    tables <- detached_formulas(tables, c(names(units$data), names(estimates$model$variables)))
    fit <- new_milc(
      estimates, units$data, units$frequencies, sum(units$count %||% nrow(data)), imputations, coded$responses,
      coded$complete, order, select_codes(coded$pattern, order), units$count[order], options$seed, tables,
      units$survey, options$cases, resampling
    )
    chained(fit, input)
  })
}

# A fit has the fields of the `estimates` of a latent class model, and these:
#
# - `data` holds the records of `size` units, and `frequencies` describes the frequency table they came from, if any.
# - `imputations` has the `parameters` of each imputation, and the `index` of its random stream under the `seed`.
# - `responses` are the distinct patterns of `code_responses()`, of which some are `complete`.
# - `order` sorts the records by pattern and value. In that order, `pattern` has each record's pattern and `count` the
#   number of units that it stands for, or NULL for one.
# - `tables` are those that the user declared, `survey` is that of `with_survey()` or NULL, and `cases` is the argument.
# - `resampling` has what further refits need: the patterns' `counts`, how a survey `weighted` them, its
#   `absent_clusters`, and the `options` of the fit. It is NULL in a fit of an older format.
new_milc <- function(estimates, data, frequencies, size, imputations, responses, complete, order, pattern, count,
                     seed, tables = NULL, survey = NULL, cases = "complete", resampling = NULL) {
  new_result(c(estimates, list(
    data = data, frequencies = frequencies, size = size, imputations = imputations, responses = responses,
    complete = complete, order = order, pattern = pattern, count = count, seed = seed, tables = tables, survey = survey,
    cases = cases, resampling = resampling
  )), c("vcensus_milc", "vcensus_latent_class", "vcensus_fit"))
}

# The refits to `m` resamples. The first ones do not depend on `m`.
refit_resamples <- function(estimates, responses, survey, resampling, m) {
  options <- replace(resampling$options, "starts", m)
  resampled <- if (!is.null(survey)) {
    resampled_counts(resampling$weighted, survey, resampling$absent_clusters, m, options$seed)
  }
  fits <- call_core(
    "latent_resample",
    specification = core_latent_model(responses), counts = resampling$counts, parameters = estimates$parameters,
    variances = estimates$variances, resampled = resampled, !!!options
  )
  converged <- vapply(fits, `[[`, logical(1), "converged")
  note("no_convergence", sprintf("imputation %d", which(!converged)), "The fit did not converge.")
  lapply(fits, \(fit) list(parameters = fit$parameters, index = fit$index))
}

# The doubts about the model, with those that its fits to the resamples add.
resampled_doubts <- function(estimates, parameter_sets) {
  doubts <- estimates$doubts
  if (has_swapped_labels(estimates$model, parameter_sets)) {
    doubts$swapped_labels <- names(estimates$model$variables)
  }
  doubts$weakly_identified <- weakly_identified(estimates$model, parameter_sets)
  doubts
}

# Two indicators show how often they disagree, but only the rest of the model can tell which one errs.
# Where it hardly does, the fits are held by the prior and by error rates of zero, and vary too little.
# This returns the names of such variables.
weakly_identified <- function(model, parameter_sets, limit = 0.3) {
  tables <- lapply(parameter_sets, error_tables, model = model)
  owner <- vapply(split_indicators(model), `[[`, character(1), "variable")
  has_two_sources <- function(variable) {
    length(variable$indicators) == 2L && !has_exact(variable$indicators)
  }
  is_weak <- function(variable) {
    correct <- \(table) unlist(lapply(table[owner == variable$name], \(p) diag(p) * variable$shares))
    errors <- variable$shares - sapply(tables, correct)
    spread <- divide_or_zero(sum(apply(errors, 1L, stats::sd)), sum(rowMeans(errors)))
    note("weakly_identified", variable$name[spread > limit], "The data hardly tell which indicator errs: the error
         rates have a standard error of {round(100 * spread)}% of their size. Add an indicator, a stronger
         covariate or cases.")
    spread > limit
  }
  as.character(names(Filter(is_weak, Filter(has_two_sources, model$variables))))
}

note_replaced_columns <- function(model, data) {
  indicators <- indicator_names(model$variables)
  note("replaced_values", setdiff(intersect(names(model$variables), names(data)), indicators),
       "The data has a column of this name. Tables and `completed()` have the latent variable instead.")
}

#' @export
completed.vcensus_milc <- function(x, i = 1) { # nolint: object_name_linter.
  x <- upgraded(x)
  check_whole_number(i, "i", max = length(x$imputations))
  drawn <- call_core("latent_draw", !!!core_milc(x, i))[[1]]
  rows <- x$order[drawn$row]
  sorted <- order(rows)
  data <- if (is.null(x$frequencies)) x$data else take_rows(x$data, rows[sorted])

  variables <- x$model$variables
  value <- \(variable, class) as_type_of(with_levels(class, variable$levels)[drawn$class[sorted]], variable$template)
  is_imputed <- function(variable) {
    exact <- names(Filter(\(indicator) indicator$exact, variable$indicators))
    !Reduce(`|`, lapply(unclass(data)[exact], is_known), logical(nrow(data)))
  }
  columns <- Map(value, variables, joint_classes(variables))
  data <- fill_in(data, columns, lapply(variables, is_imputed))
  if (is.null(x$frequencies)) {
    return(with_earlier_flags(data, x))
  }
  as_frequency_table(data[names(data) != x$frequencies$name], drawn$count[sorted], x$frequencies)
}
