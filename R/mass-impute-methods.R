#' @export
completed.vcensus_mass_imputation <- function(x, i = 1) { # nolint: object_name_linter.
  check_whole_number(i, "i", max = 1)
  x <- upgraded(x)
  data <- filled_records(x)
  if (is.null(x$frequencies)) data else as_frequency_table(data, x$count, x$frequencies)
}

# The fit's own records with their targets and flags.
filled_records <- function(x) {
  UseMethod("filled_records")
}

#' @export
filled_records.vcensus_mass_imputation <- function(x) { # nolint: object_name_linter.
  target <- target_of(x)
  variable <- target$variable
  values <- new_factor(match(variable$categories, variable$levels)[target$draws$codes], variable$levels)
  columns <- rlang::set_names(list(as_type_of(values, variable$template)), variable$name)
  data <- fill_in(x$data, columns, list(is.na(target$records$known$codes)))
  if (!is.null(variable$observed)) {
    data[[variable$name]] <- with_observed_codes(data[[variable$name]], variable$observed, target$respondents$row$codes)
  }
  data
}

# The rows of `completed()`, without the work where they are those of the population.
completed_records <- function(fit) {
  if (is.null(fit$frequencies) && is.null(fit$steps)) fit$data else completed(fit)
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
#' @param newdata A data frame with the covariates. By default the population.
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
#'   `predict()` gives `NA` for rows of the register with a level that no respondent has.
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
  if (!is.null(newdata)) {
    check_data(newdata, "newdata")
    model <- target$model
    check_transferable(c(model$terms$variables, model$by, model$effects$variables), object$data, newdata)
  }
  coded <- recode_model(target, newdata %||% completed_records(object), strict = !is.null(newdata))
  predicted <- pattern_probabilities(target, coded$patterns)
  probabilities <- matrix(0, coded$pattern$levels, length(variable$levels), dimnames = list(NULL, variable$levels))
  modelled <- match(variable$categories[seq_len(variable$modelled)], variable$levels)
  probabilities[, modelled] <- matrix(predicted, ncol = variable$modelled, byrow = TRUE)
  probabilities[coded$unknown, ] <- NA
  if (type == "class") {
    return(new_factor(max.col(probabilities, "first")[coded$pattern$codes], variable$levels))
  }
  probabilities[coded$pattern$codes, , drop = FALSE]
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
  declared[[rule_class_name]] <- rule_class_factor(restrictions)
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

# The coefficients in the user's order, each with its `position` in the core's.
coefficient_grid <- function(target) {
  groups <- target$model$groups
  labels <- list(term = target$model$columns, stage = stage_labels(target), group = groups %||% "")
  grid <- expand.grid(labels, stringsAsFactors = FALSE, KEEP.OUT.ATTRS = FALSE)
  positions <- array(seq_len(nrow(grid)), lengths(labels)[c(2, 1, 3)])
  grid$position <- c(aperm(positions, c(2, 1, 3)))
  grid$name <- do.call(paste, c(grid[c(if (!is.null(groups)) "group", "stage", "term")], sep = ":"))
  grid$position[!target$estimates$free[grid$position]] <- NA
  grid
}

#' @rdname predict.vcensus_mass_imputation
#' @export
coef.vcensus_mass_imputation <- function(object, ...) {
  target <- target_of(upgraded(object))
  grid <- coefficient_grid(target)
  rlang::set_names(target$estimates$coefficients[grid$position], grid$name)
}

#' @rdname predict.vcensus_mass_imputation
#' @export
vcov.vcensus_mass_imputation <- function(object, ...) {
  object <- upgraded(object)
  target <- target_of(object)
  grid <- coefficient_grid(target)
  is_mixed <- has_effects(target) && nrow(grid) > 0L
  covariance <- if (is_mixed) fixed_covariance(target, target$basis, object$sample) else coefficient_covariance(target)
  covariance <- covariance[grid$position, grid$position, drop = FALSE]
  dimnames(covariance) <- list(grid$name, grid$name)
  covariance
}

#' @rdname predict.vcensus_mass_imputation
#' @export
print.vcensus_mass_imputation <- function(x, ...) {
  print_fit(x, imputation_heading(upgraded(x)))
}

imputation_heading <- function(fit) {
  target <- target_of(fit)
  respondents <- length(target$respondents$weight)
  groups <- length(target$model$groups)
  categories <- counted(length(target$variable$levels), "category", "categories")
  c(
    paste0("<vcensus mass imputation> ", target$variable$name, ", ", categories),
    paste0(
      "Model: ", chartr("_", "-", target$model$family), ", ",
      counted(sum(target$estimates$free), "coefficient"), if (groups > 0L) paste(" in", counted(groups, "group")), "."
    ),
    declared_heading(fit),
    paste0(
      "Units: ", big(fit$sample$sizes[["register"]]), " from the register, ", big(respondents),
      " from the survey, ", big(fit$sample$sizes[["outside"]] - respondents), " imputed."
    )
  )
}

declared_heading <- function(fit) {
  target <- target_of(fit)
  tables <- length(declared_formulas(fit$tables))
  c(
    if (tables > 0L) {
      paste0(
        "Declared: ", counted(tables, "table"), ", with ", counted(length(target$model$effects$margins), "random term"),
        "."
      )
    },
    if (!is.null(target$balance)) paste0("Draws: balanced on ", counted(length(target$balance$weights), "margin"), ".")
  )
}

#' @rdname predict.vcensus_mass_imputation
#' @export
summary.vcensus_mass_imputation <- function(object, ...) {
  object <- upgraded(object)
  target <- target_of(object)
  coefficients <- coefficient_grid(target)[c(if (!is.null(target$model$groups)) "group", "stage", "term")]
  coefficients$estimate <- unname(coef(object))
  coefficients$se <- unname(sqrt(diag(vcov(object))))
  tables <- list(coefficients = coefficients)
  tables$effects <- if (has_effects(target)) effects_summary(target)
  new_fit_summary(imputation_heading(object), tables, object)
}
