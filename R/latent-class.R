#' Latent class models of several sources
#'
#' Where sources measure the same variable and disagree, a latent class model takes the true value
#' as unobserved and estimates each source's error rates. [milc()] imputes from such a model.
#'
#' Sources are assumed to err independently of each other and of the covariates, given the true value. With `errors`,
#' each group has error rates of its own. Indicators may be missing. `vignette("methods")` has the likelihood and the
#' details of the tests.
#'
#' Two indicators identify a model only with the help of covariates or of other latent variables.
#' Where that help is weak and the cases are few, estimates are biased, lean on the `prior`, and their
#' intervals cover too rarely. [milc()] checks for that.
#' [diagnostics()] reports a model that is not identified, an entropy R-squared below 0.7, a fit
#' that did not converge, and any sign that two classes have swapped labels.
#'
#' @section Declared tables:
#' A table is right only if the class model holds it. Every margin of a table in `tables` that has a latent variable
#' becomes a normal random effect, unless the model has that term. That includes associations of three or more latent
#' variables, and associations that differ by covariate. The variances are estimated, and `summary()` shows them. Cells
#' times classes count towards the limit of 4,000 parameters.
#'
#' @section Survey designs:
#' Where the sampled indicators come from a survey with unequal weights or clusters, give its `design`. The likelihood
#' is then weighted, so [AIC()] and [BIC()] are only a rough guide.
#'
#' @section Test of fit:
#' The indicators are [compared with the model][vcensus_table], overall and by each covariate. `summary()` lists the
#' p-values, and [diagnostics()] reports the tests that fail. A model with as many parameters as the data has cells fits
#' perfectly, so these tests say nothing about it.
#'
#' @param latent A formula or a list of them, with a latent variable on the left and its indicators
#'   on the right: `sex ~ sex_register + sex_survey`. `exact()` marks an indicator without error.
#' @param data A data frame with the indicators and covariates. See [vcensus-input].
#' @param ... Must be empty.
#' @param classes By default the classes are the indicators' categories, which must correspond. A
#'   number, or a named number for each latent variable that needs one, gives unnamed classes
#'   instead. They are numbered by falling size, unless rules refer to them.
#' @param covariates A model formula such as `~ age * sex` for all latent variables, or a list with
#'   one for each, named or with the variable on its left.
#' @param edits Rules on the latent variables and the columns of `data`: see [edit_rules()].
#' @param association Whether each pair of latent variables gets a term. Without it they are
#'   independent given the covariates, as in Boeschoten and others (2022), and their joint tables are biased.
#' @param count For a frequency table, the column of counts, such as `~n`.
#' @param prior The number of pseudo-observations that are spread over the classes, and over each
#'   indicator's table. They keep estimates off zero. `0` is pure maximum likelihood.
#' @param starts The number of starting points, of which the best fit is kept.
#' @param seed A seed for the starting points.
#' @param tables The tables to be published: a formula or a list of them, with latent and categorical observed
#'   variables.
#' @param design The survey that gave the sampled indicators, from [survey::svydesign()]. An indicator that `data` lacks
#'   is taken from it.
#' @param id The column or columns that identify a unit in both `data` and `design`, such as `~person`.
#' @param errors Variables whose groups each have their own error rates, such as `~age`. Two indicators identify those
#'   only if some covariate varies within the groups.
#' @return A model of class `vcensus_latent_class`, with [methods][misclassification] for its
#'   likelihood, posterior probabilities and error rates.
#' @references Boeschoten, L., Scholtus, S., Daalmans, J., Vermunt, J. K. and de Waal, T. (2022). Using
#'   Multiple Imputation of Latent Classes to construct population census tables with data from
#'   multiple sources. Survey Methodology, June 2022.
#' @examples
#' set.seed(1)
#' people <- synthetic_town[c("age", "income", "education")]
#' misreport <- function(x, rate) replace(x, runif(length(x)) < rate, "medium")
#' people$register <- misreport(people$education, 0.1)
#' people$survey <- misreport(people$education, 0.05)
#'
#' model <- latent_class(level ~ register + survey, people, covariates = ~ age + income, seed = 1)
#' model
#' misclassification(model)
#' head(predict(model))
#' @export
latent_class <- function(latent, data, ..., classes = NULL, covariates = NULL, edits = NULL, association = TRUE,
                         count = NULL, prior = 1, starts = 10, seed = NULL, tables = NULL, design = NULL,
                         id = NULL, errors = NULL) {
  check_dots(...)
  check_supplied(c("latent", "data"))
  check_whole_number(starts, "starts", max = 10000)
  options <- latent_options(association, prior, starts, seed)
  with_diagnostics({
    units <- with_survey(read_units(own_copy(data), count), latent, design, id)
    variables <- read_latent(latent, units$data, classes)
    coded <- specify_latent(variables, covariates, edits, tables, errors, units, options)
    new_latent_class(fit_latent(coded, units, options), if (is.null(count)) units$data else own_copy(data))
  })
}

# The fields of the `estimates`, and the user's `data`.
new_latent_class <- function(estimates, data) {
  new_result(c(estimates, list(data = data)), "vcensus_latent_class")
}

# - `model` has the latent `variables` (see `latent-class-variables.R`), the `edits`, the flag `association`, and
#   the `groups` of `new_latent_groups()`.
# - `parameters` are in the core's order, and those that are not `free` are aliased or random.
# - `log_likelihood` leaves out the prior, and `maxima` has what each starting point reached with it.
# - `units` is the number of fitted units with an indicator, and `entropy` each variable's entropy R-squared.
# - `doubts` is a list named by `cell_reasons`, with the names of the latent variables that each doubt concerns.
# - `variances` has that of each random term, and `tests` the tests of fit: see `test_latent_fit()`.
new_latent_estimates <- function(model, parameters, free, log_likelihood, maxima, units, entropy, doubts,
                                 variances = numeric(), tests = NULL) {
  list(
    model = model, parameters = parameters, free = free, log_likelihood = log_likelihood, maxima = maxima,
    units = units, entropy = entropy, doubts = doubts, variances = variances, tests = tests
  )
}

latent_options <- function(association, prior, starts, seed, cases = "all") {
  check_flag(association, "association")
  if (!is_number(prior) || prior < 0 || prior > 1e9) {
    fail("argument", "{.arg prior} must be a number from 0 to a billion.")
  }
  list(association = association, prior = prior, starts = starts, seed = resolve_seed(seed), cases = cases)
}

# The rows that stand for any unit, with their `count` if they have one.
read_units <- function(data, count) {
  check_data(data, "data")
  if (is.null(count)) {
    return(list(data = data))
  }
  counts <- check_count_total(count_variable(count, data, "data"), "data")
  rows <- which(counts > 0)
  frequencies <- c(describe_frequencies(data, count), list(origin = rows))
  list(data = take_rows(data, rows), count = counts[rows], frequencies = frequencies)
}

fit_latent <- function(coded, units, options) {
  fitted <- call_core(
    "latent_fit", specification = core_latent_model(coded$responses), counts = coded$counts, !!!options
  )
  model <- coded$model
  shares <- split(fitted$shares, rep(seq_along(model$variables), class_numbers(model$variables)))
  model$variables <- Map(name_classes, model$variables, shares, list(edit_variables(model$edits)))
  spread <- vapply(shares, \(p) -sum(p[p > 0] * log(p[p > 0])), numeric(1))
  entropy <- rlang::set_names(pmax(1 - divide_or_zero(fitted$entropy, spread), 0), names(model$variables))
  owner <- split_indicator_names(model)
  is_answered <- \(name) !is.na(indicator_values(coded$responses, owner == name))
  answered <- Reduce(`|`, lapply(unique(owner), is_answered))
  doubts <- examine_latent_fit(model, fitted, entropy, options)
  tests <- test_latent_fit(list(model = model, parameters = fitted$parameters), coded, units, options)
  doubts$misfit <- misfitting_variables(tests)
  size <- sum(sum_by(coded$pattern, units$count)[answered & coded$counts > 0])
  new_latent_estimates(
    model, fitted$parameters, fitted$free, fitted$log_likelihood, fitted$maxima, size, entropy, doubts,
    fitted$variances, tests
  )
}

name_classes <- function(variable, shares, in_rules) {
  if (!variable$tied && !variable$name %in% in_rules) {
    variable$categories <- as.character(rank(-shares, ties.method = "first"))
  }
  c(variable, list(shares = shares))
}

# Notes the weak points of a fit, and returns those that make its tables doubtful.
examine_latent_fit <- function(model, fitted, entropy, options) {
  variables <- model$variables
  unidentified <- fitted$identified < sum(fitted$free)
  if (unidentified) {
    note("not_identified", "model", "The data can identify only {fitted$identified} of its {sum(fitted$free)}
         parameters, so the estimates are arbitrary. Add an indicator or a covariate, or use fewer classes.")
  }
  if (!fitted$converged) {
    note("no_convergence", "model", "The fit did not converge.")
  }
  if (options$starts > 1L && sum(fitted$maxima > max(fitted$maxima) - 0.01) == 1L) {
    note("single_maximum", "model", "Only one start reached the best maximum. More `starts` may find a better one.")
  }
  note("low_entropy", names(variables)[entropy < 0.7], "The entropy R-squared is below 0.7: the indicators
       separate the classes poorly.")
  swapped <- has_swapped_labels(model, list(fitted$parameters))
  for (index in seq_along(variables)) {
    aliased <- variables[[index]]$columns[!fitted$independent[[index]]]
    note("aliased", names(variables)[index][length(aliased) > 0L], "Collinear or empty: {few(aliased)}.")
  }
  on_boundary <- vapply(error_tables(model, fitted$parameters, exact = FALSE), \(p) any(p < 1e-7), logical(1))
  note("boundary", names(on_boundary)[on_boundary & options$prior == 0], "Some of its probabilities are estimated at
       zero. A `prior` above zero prevents that.")
  list(
    not_identified = names(variables)[unidentified], swapped_labels = names(variables)[swapped],
    weakly_identified = character()
  )
}

# A class should be the likeliest source of its own category, and report that category most often.
has_swapped_labels <- function(model, parameter_sets) {
  tied <- names(Filter(\(indicator) model$variables[[indicator$variable]]$tied, split_indicators(model)))
  is_outvoted <- \(p) diag(p) < pmax(apply(p, 1L, max), apply(p, 2L, max))
  tables <- lapply(parameter_sets, error_tables, model = model)
  is_swapped <- function(indicator) {
    doubtful <- Reduce(`|`, lapply(tables, \(table) is_outvoted(table[[indicator]])))
    note("swapped_labels", indicator[any(doubtful)], "The labels of {few(names(which(doubtful)))} may have
         swapped: such a class is more often reported as another. Do not use the results before you know why.")
    any(doubtful)
  }
  any(vapply(tied, is_swapped, logical(1)))
}

# For each indicator, a matrix of the probabilities of its levels given the class.
error_tables <- function(model, parameters, exact = TRUE) {
  indicators <- split_indicators(model)
  sizes <- vapply(indicators, \(x) length(x$categories) * length(x$levels) * !x$exact, numeric(1))
  table <- function(indicator, last, size) {
    classes <- length(indicator$categories)
    logits <- matrix(parameters[length(parameters) - sum(sizes) + last - size + seq_len(size)], classes, byrow = TRUE)
    p <- if (indicator$exact) diag(classes) else proportions(exp(logits - apply(logits, 1L, max)), 1L)
    dimnames(p) <- rlang::set_names(list(indicator$categories, indicator$levels), c(indicator$variable, indicator$name))
    p[order(match(indicator$categories, model$variables[[indicator$variable]]$levels)), , drop = FALSE]
  }
  Map(table, indicators, cumsum(sizes), sizes)[exact | sizes > 0]
}
