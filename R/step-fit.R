# Fitting the planned steps. All models are fitted before any value is drawn, because a later target that is known is
# evidence on the earlier ones.

impute_steps <- function(plan) {
  households <- if (!is.null(plan$households)) impute_households(plan)
  draw_fit(plan, fit_steps(plan, households$steps, households$chances), households)
}

# Fits the steps of a `plan` that follow some fitted `steps`, which have these `chances` of response. Returns all
# `steps` with their `chances` and `balancings`, the `registered` profiles, the `sample`, its `basis` and the units that
# each sampled one has `represented`.
fit_steps <- function(plan, steps = NULL, chances = NULL) {
  is_alone <- is_one_regression(plan$steps)
  steps <- as.list(steps)
  chances <- as.list(chances)
  balancings <- list()
  registered <- NULL
  is_given <- seq_along(plan$steps) <= length(steps)
  known <- known_covariates(plan, is_given)
  for (index in seq_along(plan$steps)) {
    planned <- plan$steps[[index]]
    if (is_given[index]) {
      registered <- registered_profiles(steps[seq_len(index)], plan$linked$sampled$row, registered)
      next
    }
    # The first regression models response by its own terms, when it has coded them.
    is_own <- index == 1L && !takes_donors(planned)
    chances[index] <- list(if (!is_own) step_response(plan$steps[seq_len(index)], response_data(plan, index)))
    sources <- if (is_own) planned$sources else fitting_sources(planned, steps, chances, plan$linked$sampled$unit)
    covariates <- step_covariates(planned, sources, plan, steps, registered, known[[index]])
    fitted <- about_step(planned, plan, fit_step(planned, covariates, plan, index))
    chances[[index]] <- chances[[index]] %||% response_chances(fitted$sample)
    steps[[index]] <- fitted$step
    balancings[index] <- list(fitted$balancing)
    if (!is_alone) {
      registered <- covariates$registered %||% registered_profiles(steps, plan$linked$sampled$row, registered)
    }
  }
  response <- if (!is_alone) chained_response(steps, chances, plan$linked)
  sample <- without_data(response$sample %||% fitted$sample)
  basis <- if (!is_alone) linearization_basis(sample, no_unit_rows(0L, length(sample$weights)))
  list(
    steps = lapply(steps, \(step) with_replicates(step, sample, basis %||% step$basis)), chances = chances,
    balancings = balancings, registered = registered, sample = sample, basis = basis, represented = response$represented
  )
}

# Draws the `fitted` steps of a `plan`, and returns the fit. `households` comes from `impute_households()`.
draw_fit <- function(plan, fitted, households = NULL) {
  is_alone <- is_one_regression(plan$steps)
  drawn <- draw_steps(fitted$steps, fitted$balancings, fitted$registered, plan, households)
  common <- if (!is_alone) {
    new_common_parts(
      drawn$sampled, fitted$represented, drawn$registered, fitted$basis, drawn$rules, names(plan$declared$factors)
    )
  }
  new_mass_imputation(
    drawn$data, drawn$count, drawn$frequencies, fitted$sample, drawn$steps,
    hierarchies = if (length(plan$hierarchies) > 0L) plan$hierarchies,
    # Condensed records would not know their households.
    condensed = if (is_alone && is.null(plan$household)) condense_records(drawn$steps[[1]], drawn$data),
    common = common, households = kept_households(plan, households, drawn$origin), revision = plan$revision$number
  )
}

# What the response model of the step with this `index` may use: see `step_response()`.
response_data <- function(plan, index) {
  peers <- Filter(\(step) step$is_shared == plan$steps[[index]]$is_shared, plan$steps[seq_len(index)])
  variables <- c(unlist(lapply(peers, \(step) step$terms$variables)), plan$groups)
  variables <- without_targets(variables[!duplicated(names(variables))], step_names(plan$steps))
  c(plan$linked[c("data", "sample", "sampled")], list(variables = variables))
}

# A model rests on the respondents whose parents are all known. `chances` has those of response to each step so far,
# and `sampled` has all the fit's sampled units.
fitting_sources <- function(step, earlier, chances, sampled) {
  sources <- step$sources
  parents <- earlier[step$parents]
  has_parents <- Reduce(`&`, lapply(parents, \(parent) !is.na(parent$values$sampled)), TRUE)
  is_fitted <- replace(logical(length(sources$sample$weights)), sampled, has_parents)[sources$sampled$unit]
  if (!any(is_fitted)) {
    fail("sample", "No sampled unit has {.var {step$names}} and also {.var {step_names(parents)}}.")
  }
  sources$sample$part[sources$sampled$unit[!is_fitted]] <- sample_parts[["other"]]
  sources$sampled <- lapply(sources$sampled, `[`, is_fitted)
  sources$nonrespondents <- NULL
  response <- Reduce(`*`, chances[c(step$parents, length(chances))])
  sources$sample$response <- if (any(response < 1)) response
  sources
}

# With several steps, the notes on a model say which one they are about. A level without respondents may be a gap.
about_step <- function(step, plan, code) {
  explain <- function(error) {
    if (!is.null(step$gaps)) {
      fail("level", c(
        "{.var {step$names}} is missing for every sampled unit with {.code {variable_name(step$gaps)}}.",
        i = "If it does not apply to them, say so in {.arg applies}."
      ), error)
    }
  }
  withCallingHandlers(code, vcensus_error_level = explain, vcensus_note = function(event) {
    if (length(plan$steps) > 1L && !all(event$rows$where == step_label(step))) {
      event$rows$where <- paste0(step_label(step), ": ", event$rows$where)
      rlang::cnd_signal(event)
    }
  })
}

# Returns the fitted `step` without its draws, the `sample` as it sees it, and its `balancing` or NULL.
fit_step <- function(planned, covariates, plan, index) {
  fitted <- (if (takes_donors(planned)) fit_donors else fit_regression)(planned, covariates, plan, index)
  pattern <- fitted$pattern
  respondents <- imputation_respondents(fitted$sources)
  lookups <- covariates$lookups
  if (length(planned$parents) > 0L) {
    respondents$pattern <- select_codes(pattern, respondents$row$codes)
    respondents$row <- as_codes(covariates$respondents, nrow(plan$linked$data))
    lookups <- with_model_patterns(lookups, pattern, fitted$unsampled())
  }
  if (!is.null(planned$applies$condition_group)) {
    planned$applies$condition_group <- select_codes(planned$applies$condition_group, covariates$pattern$first)
  }
  records <- new_target_records(covariates$pattern %||% pattern, planned$records$known)
  list(
    step = new_fitted_step(
      planned, records, respondents, lookups, fitted$groupings, fitted$balancing$balance, fitted$regression,
      fitted$donors, fitted$influence
    ),
    sample = fitted$sources$sample, balancing = fitted$balancing
  )
}

# Replaces the rows of some `lookups` by their `pattern` in the model. `unsampled` flags, for each variable, the
# patterns with a level that no respondent has. The model cannot predict those.
with_model_patterns <- function(lookups, pattern, unsampled) {
  number <- lookup_numbers(list(lookups = lookups), as.character(names(unsampled)))
  convert <- function(lookup, index) {
    own <- pattern$codes[lookup$pattern]
    own[Reduce(`|`, lapply(unsampled[number == index], `[`, own), FALSE)] <- NA
    replace(lookup, "pattern", list(as_codes(own, pattern$levels)))
  }
  Map(convert, lookups, seq_along(lookups))
}

# Returns what `fit_donors()` does, with a `regression` in place of donors.
fit_regression <- function(step, covariates, plan, index) {
  is_alone <- is_one_regression(plan$steps)
  variable <- c(step$values$variables[[1]], list(known = covariates$known))
  variable$open <- if (!is_alone) open_values(plan$edits, lapply(plan$steps[-seq_len(index)], kind_values))
  edits <- if (is_alone || has_rules(step, plan)) plan$edits else as_edit_rules(list())
  specified <- specify_imputation(
    covariates$terms, covariates$groups, step$family, covariates$sources, variable, edits, covariates$declared,
    plan$hierarchies, plan$balance
  )
  target <- specified$target
  sample <- without_data(specified$sources$sample)
  fitted <- fit_imputation(target, specified$sources$count, sample, step$stream)
  target$model <- with_original_variables(target$model, covariates$originals)
  basis <- if (is_alone) with_transform(linearization_basis(sample, fitted$scores), fitted$inverse_information)
  list(
    regression = new_regression(target, fitted$estimates, basis),
    influence = if (!is_alone && !has_effects(target)) new_influence(fitted$scores, fitted$inverse_information),
    pattern = target$records$pattern, sources = specified$sources, groupings = target$model$groupings,
    balancing = specified$balancing, unsampled = specified$unsampled
  )
}
