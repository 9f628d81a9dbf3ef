#' Impute a categorical variable for a whole population
#'
#' Fits a model to the sampled units outside the register, by pseudo maximum likelihood, and draws a
#' category for every unit that neither source observes. [census_table()] then gives any table with
#' standard errors.
#'
#' @section Sparse data:
#' Maximum likelihood is used where it exists. Under separation, or where a level has nobody left
#' at a stage, that one regression gets a single extra observation, spread over the covariate
#' patterns in the categories' overall proportions. The same applies where a group has units to
#' impute with a combination of levels that its sample lacks. Each case is in [diagnostics()].
#'
#' @section Variances:
#' Let \eqn{h_i} be 1 for the units of a cell (or the value summed), \eqn{p_i} the probability of its
#' category and \eqn{y_i} the indicator of it. Every variance includes the noise of the draws,
#' \eqn{\sum h_i^2 p_i (1 - p_i)} over the imputed units.
#'
#' - `"linearization"`, the default, adds the design variance of the weighted total of
#'   \eqn{g' H^{-1} s_i + h_i (y_i - p_i) / w_i}. Here \eqn{s_i} is a unit's score, \eqn{H} the
#'   information and \eqn{g} the derivative of the cell's expected imputed total.
#' - `"double_sum"` is equation (4) of Scholtus and Daalmans (2020), for the continuation-ratio
#'   model. It assumes that predicted and observed sample counts agree in each cell, their
#'   condition (2), and is too small at large sampling fractions if they do not. Products of two
#'   covariances are left out between domains, and in a domain with over 1,000 covariate patterns.
#' - `"bootstrap"` is their pseudo-population bootstrap; see [pseudo_bootstrap()]. Its replicates
#'   are shifted to centre on the estimate. A domain without sampled units is absent from the
#'   pseudo-population, so its cells get the linearised variance.
#'
#' Linearisation is a large-sample result. With few respondents per coefficient its standard errors can be
#' a tenth or more too small, and no status shows that.
#'
#' @section Model bias:
#' No variance includes the bias of a model that lacks a table's variables, and that bias can be far
#' larger. Tables therefore report `bias`, \eqn{\sum (w_i - 1) h_i (p_i - y_i)} over the respondents
#' with weights scaled to the population outside the register, and [adjusted for nonresponse][vcensus-input].
#' A cell gets the status `model_bias` if that is significant at 5%, after Holm's correction for the number of
#' cells. With `correct_bias = TRUE` a table holds the expected imputed total less this bias.
#'
#' @param formula The target on the left and the model on the right. It may have interactions, functions and
#'   splines, but no offsets or random effects.
#' @param population A data frame or database table with a row per unit and the covariates. Units
#'   whose target is known here form the register; the column may be absent. See [vcensus-input].
#' @param design A survey design with the whole sample, the target and the id. A sampled unit in
#'   the register keeps the register's value and does not enter the model.
#' @param id The column or columns that identify a unit in both sources, such as `~person`.
#' @param ... Must be empty.
#' @param register A condition that is true for the register's rows, such as
#'   `~ source == "register"`. It is needed where the target in `population` also holds the survey's
#'   values.
#' @param by Variables whose groups each get a model of their own.
#' @param count For a population given as a frequency table, the column of counts.
#' @param keep With `count` or a database, the table variables that are needed beyond the model's.
#' @param model The continuation-ratio model takes the categories in their order. The multinomial
#'   model needs no order.
#' @param edits Rules on the target and the population's columns: see [edit_rules()]. A forbidden
#'   category has probability zero in the fit, the draws and every variance.
#' @param seed A seed for the draws. A unit's draw follows from the ids, not from the row order.
#'
#' @return A fit of class `vcensus_mass_imputation`, for [census_table()], [completed()],
#'   [diagnostics()] and the [methods][predict.vcensus_mass_imputation] of a model.
#' @references Scholtus, S. and Daalmans, J. (2020). Variance estimation after mass imputation with
#'   an application to the Dutch population census. UNECE Workshop on Statistical Data Editing.
#' @examples
#' fit <- mass_impute(
#'   education ~ sex * (age + income), town$population, town$design,
#'   id = ~person, seed = 1
#' )
#' fit
#' census_table(fit, ~ age + education)
#' @export
mass_impute <- function(formula, population, design, id, ..., register = NULL, by = NULL,
                        count = NULL, keep = NULL, model = c("continuation_ratio", "multinomial"),
                        edits = NULL, seed = NULL) {
  check_dots(...)
  check_supplied(c("formula", "population", "design"))
  family <- choose_option(model, "model", c("continuation_ratio", "multinomial"))
  name <- single_target(formula)
  groups <- if (!is.null(by)) formula_variables(by, "by")
  id <- if (!missing(id)) id
  edits <- as_edit_rules(edits %||% list())
  seed <- resolve_seed(seed)
  check_model_columns(population, formula, groups)
  with_diagnostics({
    columns <- c(all.vars(formula[[3]]), all.vars(by), edit_variables(edits))
    sources <- link_sources(name, columns, population, design, id, register, count, keep)
    sources <- drop_nonrespondents(sources, name, "They are imputed too.")
    variable <- read_target(name, sources, ordered = family == "continuation_ratio")
    terms <- model_terms(formula, sources$data, exclude = c(name, all.vars(id), all.vars(by)))
    specified <- specify_imputation(terms, groups, family, sources, variable, edits)
    impute_population(specified$target, specified$sources, new_stream(seed))
  })
}

# `specified` has the first five fields of a target. This fits its model and draws its values.
impute_population <- function(specified, sources, stream) {
  sample <- without_data(sources$sample)
  fitted <- fit_imputation(specified, sources$count, sample)
  drawn <- draw_imputations(c(specified, fitted), sources, stream)
  target <- new_imputation_target(
    specified$variable, specified$model, specified$patterns, drawn$records, drawn$respondents, fitted$estimates,
    fitted$basis, drawn$draws, stream
  )
  condensed <- condense_records(target, drawn$data)
  new_mass_imputation(
    drawn$data, drawn$count, drawn$frequencies, sample, design_degrees(sample), list(target), condensed
  )
}
