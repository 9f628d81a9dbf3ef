#' @export
completed.vcensus_mass_imputation <- function(x, i = 1) { # nolint: object_name_linter.
  check_whole_number(i, "i", max = 1)
  x <- upgraded(x)
  data <- filled_records(x)
  if (is.null(x$frequencies)) with_earlier_flags(data, x) else as_frequency_table(data, x$count, x$frequencies)
}

# The fit's own records with their targets and flags.
filled_records <- function(x) {
  columns <- imputed <- list()
  for (step in x$steps) {
    columns <- c(columns, take_rows(step$values$table, step$draws$codes))
    is_imputed <- is.na(step$records$known$codes) & !step$draws$codes %in% absent_value(step)
    imputed <- c(imputed, lapply(step$values$filled, \(rows) replace(is_imputed, rows, TRUE)))
  }
  data <- fill_in(x$data, columns, imputed)
  sampled <- x$common$sampled %||% lapply(target_of(x)$respondents[c("unit", "row")], `[[`, "codes")
  for (variable in unlist(lapply(x$steps, \(step) step$values$variables), recursive = FALSE)) {
    if (!is.null(variable$observed)) {
      rows <- sampled$row[match(variable$units, sampled$unit)]
      kept <- which(!is.na(rows))
      observed <- take_values(variable$observed, kept)
      data[[variable$name]] <- with_observed_codes(data[[variable$name]], observed, rows[kept])
    }
  }
  data
}

#' The model behind a mass imputation
#'
#' Coefficients come by group, then by stage, then by column of the model matrix, and are named
#' accordingly. A stage of the continuation-ratio model is named after the category whose odds
#' against all later ones it models; in the multinomial model, after the category that it compares
#' with the first. Aliased coefficients are `NA`. Their covariance is the design-based sandwich, as
#' in [survey::svyglm()]. With declared tables these are the formula's own coefficients, and their covariance
#' also holds the error of shrinkage. With several targets or matching, each name starts with its target.
#'
#' @param object,x A fit from [mass_impute()].
#' @param newdata A data frame with the covariates. By default the population. A target of households is predicted
#'   for the population only, which must have been a data frame: each person gets the household's probabilities.
#' @param type `"probabilities"` gives a matrix with a column per category, and `"class"` the most
#'   probable category.
#' @param ... Must be empty.
#' @param target With several targets, the name of the one to predict: by default the first that has a regression. The
#'   earlier targets that its model uses come from `newdata`, or else from [completed()].
#' @return `summary()` gives a list whose `coefficients` is a data frame with standard errors.
#'   With declared tables, `effects` has a row for each random term and stage: its `cells` with respondents, the
#'   standard deviation `sd` of its effects on the logit scale, and its `shrinkage`. That runs from 0, where every cell
#'   follows its own sample, to 1, where the term adds nothing to the others.
#'   With donors, `donors` counts them and their pools, and gives the smallest and the median size of a pool.
#'   `predict()` gives `NA` where the target does not apply, and for rows of the register with a level that no
#'   respondent has.
#' @examples
#' fit <- mass_impute(education ~ sex + age, town$population, town$design, ~person, seed = 1)
#' summary(fit)
#' predict(fit, data.frame(sex = "female", age = c("young", "old")))
#' @export
predict.vcensus_mass_imputation <- function(object, newdata = NULL, type = c("probabilities", "class"), ...,
                                            target = NULL) {
  check_dots(...)
  type <- choose_option(type, "type", c("probabilities", "class"))
  object <- upgraded(object)
  target <- predicted_target(object, target)
  variable <- target$variable
  has_absent <- any(lengths(lapply(object$steps[target$parents], `[[`, "applies")) > 0L)
  is_own <- is_shared_step(target) || has_absent && is.null(newdata)
  coded <- (if (is_own) predict_records else predict_units)(object, target, newdata)
  probabilities <- matrix(0, coded$pattern$levels, length(variable$levels), dimnames = list(NULL, variable$levels))
  modelled <- match(variable$categories[seq_len(variable$modelled)], variable$levels)
  probabilities[, modelled] <- matrix(coded$probabilities, ncol = variable$modelled, byrow = TRUE)
  probabilities[coded$unknown, ] <- NA
  if (type == "class") {
    return(new_factor(max.col(probabilities, "first")[coded$pattern$codes], variable$levels))
  }
  probabilities[coded$pattern$codes, , drop = FALSE]
}

# What `recode_model()` gives for the rows that `predict()` is asked for, with the `probabilities` of each pattern.
predict_units <- function(fit, target, newdata) {
  if (!is.null(newdata)) {
    check_data(newdata, "newdata")
    model <- target$model
    check_transferable(c(model$terms$variables, model$by, model$effects$variables), fit$data, newdata)
  }
  # One regression on unit rows uses no imputed covariate, so the population need not be completed.
  data <- newdata %||% if (is.null(fit$frequencies) && is_one_regression(fit$steps)) fit$data else completed(fit)
  condition <- target$applies$condition
  rows <- seq_len(nrow(data))
  needed <- intersect(all.vars(condition), c(names(fit$data), step_names(fit$steps)))
  if (!is.null(condition) && all(needed %in% names(data))) {
    rows <- which(as.logical(evaluate_variable(condition, data, "newdata")))
  }
  if (length(rows) == 0L) {
    fail("empty", "{.var {target$names}} applies to no row of {.arg newdata}.")
  }
  coded <- recode_model(target, if (length(rows) < nrow(data)) take_rows(data, rows) else data, !is.null(newdata))
  coded$pattern$codes <- replace(rep(NA_integer_, nrow(data)), rows, coded$pattern$codes)
  c(coded, list(probabilities = pattern_probabilities(target, coded$patterns)))
}

# Predicts a target from the fit's own patterns. New data cannot describe a household's members, or an earlier target
# that does not apply.
predict_records <- function(fit, target, newdata) {
  if (!is.null(newdata)) {
    fail("argument", c(
      "{.var {target$names}} cannot be predicted for {.arg newdata}, since it rests on the members of households.",
      i = "Leave {.arg newdata} out, to get the probabilities of each person's household."
    ))
  }
  if (!is.null(fit$frequencies)) {
    fail("argument", c(
      "{.var {target$names}} cannot be predicted, since the fit knows its units only by their counts.",
      i = "Give the population as a data frame with a row for each person."
    ))
  }
  index <- steps_using(fit$steps, target$names)
  steps <- fit$steps[seq_len(index)]
  values <- replace(lapply(steps, \(step) step$draws$codes), index, list(rep(NA_integer_, nrow(fit$data))))
  pattern <- code_patterns(c(list(target$records$pattern$codes), values[target$parents]))
  profiles <- new_profiles(steps, pattern$first, lapply(values, `[`, pattern$first))
  profiles$draws <- rep(Inf, pattern$levels)
  found <- call_core("steps_chances", steps = lapply(steps, core_step), profiles = profiles, index = index)
  probabilities <- matrix(found$probabilities, ncol = pattern$levels)[seq_len(target$variable$modelled), , drop = FALSE]
  # The core gives no chances where a step with parents lacks a level. Other steps take the first level in its place.
  unknown <- colSums(probabilities) == 0 | target$draws$codes[pattern$first] %in% absent_value(target)
  if (length(target$parents) == 0L) {
    target$model["effects"] <- list(NULL)
    own <- recode_model(target, fit$households$data, strict = FALSE)
    unknown <- unknown | own$unknown[own$pattern$codes[fit$households$code$codes[pattern$first]]]
  }
  list(pattern = pattern, unknown = unknown, probabilities = c(probabilities))
}

# The regression that `predict()` is asked for by the name of its `target`.
predicted_target <- function(fit, target) {
  steps <- Filter(Negate(takes_donors), fit$steps)
  if (length(steps) == 0L) {
    fail("argument", c("Donors give values, and no probabilities to predict.", i = "Use {.fn completed}."))
  }
  steps[[match(choose_option(target, "target", step_names(steps)), step_names(steps))]]
}

# The model's `patterns` in other data, and each row's `pattern`. Those with a level that the model lacks are `unknown`.
recode_model <- function(target, data, strict) {
  model <- target$model
  restrictions <- if (length(model$edits) > 0L) {
    rules <- bind_target_edits(model$edits, target$variable, data, "newdata", strict = FALSE)
    target_restrictions(rules, target$variable, nrow(data))
  }
  factors <- lapply(c(model$by, model$effects$variables), category_variable, data, "newdata")
  extra <- c(factors, restriction_factor(restrictions))
  coded <- code_model(model$terms, data, "newdata", extra)
  count <- coded$pattern$levels
  restrictions <- pattern_restrictions(restrictions, coded$extra[[length(extra)]], target$variable$modelled)
  values <- recode_values(coded$values, model$levels, count, strict)
  declared <- coded$extra[length(model$by) + seq_along(model$effects$variables)]
  groupings <- model$groupings[intersect(names(model$groupings), names(model$effects$levels))]
  declared[names(groupings)] <- lapply(groupings, \(grouping) grouped_factor(grouping, declared[[grouping$name]]))
  declared[[rule_group_name]] <- rule_group_factor(restrictions)
  declared <- recode_values(declared[names(model$effects$levels)], model$effects$levels, count, strict)
  unknown <- values$unknown | declared$unknown | (restrictions$closed[restrictions$class$codes] %||% FALSE)
  group <- NULL
  if (!is.null(model$groups)) {
    factors <- coded$extra[seq_along(model$by)]
    groups <- code_patterns(factors)
    labels <- new_factor(groups$codes, describe_row(factors, groups$first))
    recoded <- recode_values(list(by = labels), list(model$groups), count, strict)
    group <- as_codes(recoded$values$by)
    unknown <- unknown | recoded$unknown
  }
  patterns <- new_model_patterns(
    count, coded_terms(model$terms, values$values), group, restrictions, coded_effects(model$effects, declared$values)
  )
  list(patterns = patterns, pattern = coded$pattern, unknown = unknown)
}
