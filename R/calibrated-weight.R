#' Weight a survey to the population outside a register
#'
#' Estimates a total as the register's total plus the weighted total of the sampled units outside the register. The
#' weights are calibrated to the margins of the population outside the register. `vignette("methods")` has the formulas.
#'
#' @section Calibration:
#' `"linear"` can give negative weights, which `"raking"` never does. Both cut the change in a weight off at any
#' `bounds`, while `"logit"` keeps it between them smoothly. The weights equal those of [survey::calibrate()]. Margins
#' that cannot be met are an error.
#'
#' @section Variances:
#' - `"bootstrap"`, the default, is that of Kuijvenhoven and Scholtus (2010): see [pseudo_bootstrap()]. It also gives
#'   percentile intervals.
#' - `"linearization"` needs no replicates, and so is the quickest.
#' - `"jackknife"` is for comparison with the survey package's JKn, and takes a replicate for each primary sampling
#'   unit.
#'
#' @section Small cells:
#' A cell without a respondent rests on the register alone. Its variance estimate is zero although
#' units may be missing from it, so it gets the status `no_sample`. A cell with fewer than `min_sample` respondents is
#' `imprecise`, however large its register count. Counts get [gamma intervals][confint.vcensus_table], which hold in
#' such cells too. A table without a target is estimated like any other, and [diagnostics()] says so where that differs
#' from the population's own count.
#'
#' @param formula The targets on the left, joined by `+`, and the weighting model on the right.
#' @param design A survey design with the whole sample, the targets and the id. A sampled unit in
#'   the register keeps the register's values and gets no weight.
#' @param method The calibration function.
#' @param bounds The smallest and largest factor by which a design weight may change, such as
#'   `c(0.5, 2)`. `"logit"` needs them.
#' @inheritParams mass_impute
#' @param object,x A fit from `calibrated_weight()`.
#' @return A fit of class `vcensus_reweighting`, for [census_table()], [as_svrepdesign()] and
#'   [diagnostics()]. `weights()` has a value for each row of the design: zero for units in the
#'   register and for those that lack a target.
#' @inherit pseudo_bootstrap references
#' @examples
#' people <- synthetic_census(20000, seed = 1)
#' design <- survey::svydesign(~1, fpc = ~size, data = cbind(people[1:2000, ], size = 20000))
#' people$education[!people$in_register] <- NA
#'
#' fit <- calibrated_weight(education ~ sex + age, people, design, id = ~person)
#' summary(weights(fit))
#' census_table(fit, ~ sex + education, seed = 1)
#' @export
calibrated_weight <- function(formula, population, design, id, ..., register = NULL, count = NULL, keep = NULL,
                              method = c("linear", "raking", "logit"), bounds = NULL) {
  check_dots(...)
  check_supplied(c("formula", "population", "design"))
  weight_sources(formula, population, design, if (!missing(id)) id, register, count, keep, method, bounds)
}

weight_sources <- function(formula, population, design, id, register, count, keep, method, bounds) {
  method <- calibration_method(choose_option(method, "method", c("linear", "raking", "logit")), bounds)
  targets <- target_names(formula)
  with_diagnostics({
    input <- unit_input(population, "population", count, design, id)
    population <- input$data
    check_model_columns(population, formula)
    note_similar_columns(targets, population)
    sources <- link_sources(targets, all.vars(formula[[3]]), population, design, id, register, count, keep)
    sources <- drop_nonrespondents(sources, targets, "Those alike in the model's variables make up for them.")
    terms <- model_terms(formula, sources$data, exclude = c(targets, all.vars(id)))
    model <- code_weighting_model(terms, sources)
    sources <- model_response(sources, model$terms, model$pattern)
    note_weight_total(sources$sample)
    uneven_response <- has_uneven_response(sources, model$terms, model$pattern) |
      has_selective_answers(sources, targets, model$terms, model$pattern)
    weighting <- c(specify_weighting(model, sources), method)
    fit <- new_reweighting(
      sources$data, sources$count, sources$frequencies, rows = c(sources$sampled$row, which(sources$in_register)),
      targets = lapply(rlang::set_names(targets), observed_target, sources), sample = without_data(sources$sample),
      weighting = weighting, weights = calibrate_weights(weighting), uneven_response = uneven_response,
      formula = detached_formulas(formula, names(sources$data))
    )
    chained(fit, input)
  })
}

# - `data` holds the population's records, and `count` the number of units that each stands for, or NULL for one.
# - `frequencies` describes the frequency table that the records came from, if any: see `describe_frequencies()`.
# - `rows` are the records that tables count: first the respondents, then the register.
# - `targets` has the values of each target in those rows.
# - `sample` is the design without its data: see `link_sources()`.
# - `weighting` is the calibration problem of `specify_weighting()`, with its `method` and `lower` and `upper` bounds.
# - `weights` has the calibrated weight of each respondent.
# - `uneven_response` says whether response differs by stratum or by answer in a way that the model does not explain.
# - `formula` is the user's model, or NULL in a fit of format 1.
new_reweighting <- function(data, count, frequencies, rows, targets, sample, weighting, weights, uneven_response,
                            formula = NULL) {
  new_result(list(
    data = data, count = count, frequencies = frequencies, rows = rows, targets = targets, sample = sample,
    weighting = weighting, weights = weights, uneven_response = uneven_response, formula = formula
  ), c("vcensus_reweighting", "vcensus_fit"))
}

calibration_method <- function(method, bounds) {
  if (method == "logit" && !(is.numeric(bounds) && all(is.finite(bounds)))) {
    fail("argument", "{.code method = \"logit\"} needs finite {.arg bounds}, such as {.code c(0.5, 2)}.")
  }
  bounds <- bounds %||% c(-Inf, Inf)
  if (!is.numeric(bounds) || length(bounds) != 2L || !isTRUE(bounds[1] < 1 && bounds[2] > 1)) {
    fail("argument", "{.arg bounds} must be two numbers, the first below 1 and the second above.")
  }
  list(method = method, lower = bounds[[1]], upper = bounds[[2]])
}

# `counts` are the units of each pattern outside the register.
code_weighting_model <- function(terms, sources) {
  source <- source_of(sources, "population")
  terms <- fix_bases(terms, sources$data, sources$sampled$row, source)
  coded <- code_model(terms, sources$data, source)
  check_model_size(terms, coded$values)
  outside <- as_codes(replace(coded$pattern$codes, sources$in_register, NA), coded$pattern$levels)
  counts <- sum_by(outside, sources$count)
  values <- keep_sampled_levels(coded$values, coded$pattern$codes[sources$sampled$row], \() which(counts > 0))
  list(
    terms = coded_terms(terms, values), pattern = coded$pattern, counts = counts,
    columns = model_column_names(terms, values)
  )
}

# `class` has the code of each respondent's pattern, which has one of the `rows` of the model matrix. Each respondent is
# a `unit` of the design with a `start` weight. The `margins` are the population's totals of the matrix's `columns`.
specify_weighting <- function(model, sources) {
  sampled <- model$pattern$codes[sources$sampled$row]
  distinct <- code_patterns(list(sampled))
  list(
    rows = call_core("model_rows", terms = core_terms(model$terms), patterns = sampled[distinct$first]),
    class = distinct[c("codes", "levels")],
    unit = as_codes(sources$sampled$unit, length(sources$sample$weights)),
    start = sources$sample$weights[sources$sampled$unit],
    margins = call_core("model_totals", terms = core_terms(model$terms), counts = model$counts),
    columns = model$columns
  )
}

calibrate_weights <- function(weighting) {
  calibration <- call_core("weighting_calibrate", weighting = core_weighting(weighting))
  if (length(calibration$missed) > 0L) {
    fail_margins(weighting, calibration)
  }
  if (!all(calibration$independent)) {
    implied <- weighting$columns[!calibration$independent]
    note("redundant_margin", "model", "Implied by the other margins: {few(implied)}.")
  }
  if (any(calibration$weights < 0)) {
    note("negative_weights", "model", "{counted(sum(calibration$weights < 0), 'weight')} came out negative. Raking or
         bounds would prevent that.")
  }
  calibration$weights
}

fail_margins <- function(weighting, calibration) {
  gaps <- abs(calibration$reached - weighting$margins) / pmax(abs(weighting$margins), 1)
  missed <- calibration$missed[order(-gaps[calibration$missed])]
  shown <- sprintf(
    "%s (%.7g instead of %.7g)", weighting$columns[missed], calibration$reached[missed], weighting$margins[missed]
  )
  bounded <- is.finite(weighting$lower) || is.finite(weighting$upper)
  fail("calibration", c(
    "The weights cannot meet {counted(length(missed), 'margin')}.",
    x = "{few(shown, quote = FALSE)}.",
    i = if (bounded) "Widen {.arg bounds}, or simplify the model." else "Merge groups that have few sampled units."
  ))
}

# A target for the respondents and then for the register's rows: numbers if both sources have
# numbers, and else categories.
observed_target <- function(name, sources) {
  observed <- take_values(sources$sample$data[[name]], sources$sampled$unit)
  listed <- sources$data[[name]]
  if (!any(sources$in_register) && !is.factor(listed)) {
    return(observed)
  }
  registered <- take_values(listed, which(sources$in_register))
  if (is.numeric(observed) && is.numeric(registered) && !is_labelled(observed) && !is_labelled(registered)) {
    return(c(as_numbers(observed, name, "design"), as_numbers(registered, name, "population")))
  }
  pair <- align_categories(registered, observed, name)
  note_unsampled_categories(name, setdiff(used_levels(pair$population), used_levels(pair$sample)))
  as_type_of(
    new_factor(c(unclass(pair$sample), unclass(pair$population)), levels(pair$sample)),
    type_template(registered, observed)
  )
}

#' @rdname calibrated_weight
#' @export
weights.vcensus_reweighting <- function(object, ...) {
  object <- upgraded(object)
  spread_to_sample(object$weights, object$weighting$unit)
}

#' @rdname calibrated_weight
#' @export
print.vcensus_reweighting <- function(x, ...) {
  print_fit(x, reweighting_heading(upgraded(x)))
}

reweighting_heading <- function(fit) {
  factors <- signif(range(fit$weights / fit$weighting$start), 3L)
  c(
    paste0("<vcensus reweighting> ", paste(names(fit$targets), collapse = ", ")),
    paste0(
      "Calibration: ", fit$weighting$method, ", ", counted(length(fit$weighting$margins), "margin"),
      ", factors from ", factors[1], " to ", factors[2], "."
    ),
    paste0(
      "Units: ", big(fit$sample$sizes[["register"]]), " from the register, ", big(length(fit$weights)),
      " from the survey, weighted to ", big(fit$sample$sizes[["outside"]]), "."
    )
  )
}

#' @rdname calibrated_weight
#' @export
summary.vcensus_reweighting <- function(object, ...) {
  object <- upgraded(object)
  weighting <- object$weighting
  before <- sum_by(weighting$class, weighting$start)[entry_rows(weighting$rows)]
  margins <- data.frame(
    margin = weighting$columns, population = weighting$margins,
    before_calibration = sum_by(as_codes(weighting$rows$columns, weighting$rows$width), weighting$rows$values, before)
  )
  new_fit_summary(reweighting_heading(object), list(margins = margins), object)
}
