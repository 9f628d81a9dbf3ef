#' @export
completed.vcensus_mass_imputation <- function(x, i = 1) { # nolint: object_name_linter.
  check_whole_number(i, "i", max = 1)
  target <- check_format(x)$target
  values <- new_factor(match(target$categories, target$levels)[x$category$codes], target$levels)
  columns <- rlang::set_names(list(as_type_of(values, target$template)), target$name)
  data <- fill_in(x$data, columns, list(is.na(x$population$known$codes)))
  if (is.null(x$frequencies)) data else as_frequency_table(data, x$population$count, x$frequencies)
}

# The rows of `completed()`, without the work where they are those of the population.
completed_records <- function(fit) {
  if (is.null(fit$frequencies)) fit$data else completed(fit)
}

#' The model behind a mass imputation
#'
#' Coefficients come by group, then by stage, then by column of the model matrix, and are named
#' accordingly. A stage of the continuation-ratio model is named after the category whose odds
#' against all later ones it models; in the multinomial model, after the category that it compares
#' with the first. Aliased coefficients are `NA`. Their covariance is the design-based sandwich, as
#' in [survey::svyglm()].
#'
#' @param object,x A fit from [mass_impute()].
#' @param newdata A data frame with the covariates. By default the population.
#' @param type `"probabilities"` gives a matrix with a column per category, and `"class"` the most
#'   probable category.
#' @param ... Must be empty.
#' @return `summary()` gives a list whose `coefficients` is a data frame with standard errors.
#'   `predict()` gives `NA` for rows of the register with a level that no respondent has.
#' @examples
#' fit <- mass_impute(education ~ sex + age, town$population, town$design, ~person, seed = 1)
#' summary(fit)
#' predict(fit, data.frame(sex = "female", age = c("young", "old")))
#' @export
predict.vcensus_mass_imputation <- function(object, newdata = NULL, type = c("probabilities", "class"), ...) {
  check_dots(...)
  type <- choose_option(type, "type", c("probabilities", "class"))
  target <- check_format(object)$target
  if (!is.null(newdata)) {
    check_data(newdata, "newdata")
  }
  data <- newdata %||% completed_records(object)
  coded <- recode_model(object, data, strict = !is.null(newdata))
  found <- call_core(
    "imputation_predict",
    specification = coded$specification, coefficients = object$estimates$coefficients
  )
  probabilities <- matrix(0, coded$pattern$levels, length(target$levels), dimnames = list(NULL, target$levels))
  modelled <- match(target$categories[seq_len(target$modelled)], target$levels)
  probabilities[, modelled] <- matrix(found, ncol = target$modelled, byrow = TRUE)
  probabilities[coded$unknown, ] <- NA
  if (type == "class") {
    return(new_factor(max.col(probabilities, "first")[coded$pattern$codes], target$levels))
  }
  probabilities[coded$pattern$codes, , drop = FALSE]
}

# The fit's specification for other data. Patterns with a level that the model lacks are `unknown`.
recode_model <- function(fit, data, strict) {
  model <- fit$model
  restrictions <- if (length(model$edits) > 0L) {
    rules <- bind_target_edits(model$edits, fit$target, data, "newdata", strict = FALSE)
    target_restrictions(rules, fit$target, nrow(data))
  }
  extra <- c(lapply(model$by, category_variable, data, "newdata"), restriction_factor(restrictions))
  coded <- code_model(model$terms, data, "newdata", extra)
  specification <- fit$specification
  specification$restrictions <- core_restrictions(restrictions, coded$extra[[length(extra)]], fit$target$modelled)
  values <- recode_values(coded$values, model$levels, coded$pattern$levels, strict)
  specification$patterns <- coded$pattern$levels
  specification$terms <- core_terms(model$terms, values$values)
  unknown <- values$unknown | (specification$restrictions$closed[specification$restrictions$class$codes] %||% FALSE)
  if (!is.null(model$groups)) {
    factors <- coded$extra[seq_along(model$by)]
    groups <- code_patterns(factors)
    labels <- new_factor(groups$codes, describe_row(factors, groups$first))
    group <- recode_values(list(by = labels), list(model$groups), coded$pattern$levels, strict)
    specification$group <- as_codes(group$values$by)
    unknown <- unknown | group$unknown
  }
  list(specification = specification, pattern = coded$pattern, unknown = unknown)
}

# The coefficients in the user's order, each with its `position` in the core's.
coefficient_grid <- function(fit) {
  labels <- list(term = fit$model$columns, stage = stage_labels(fit), group = fit$model$groups %||% "")
  grid <- expand.grid(labels, stringsAsFactors = FALSE, KEEP.OUT.ATTRS = FALSE)
  positions <- array(seq_len(nrow(grid)), lengths(labels)[c(2, 1, 3)])
  grid$position <- c(aperm(positions, c(2, 1, 3)))
  grid$name <- do.call(paste, c(grid[c(if (!is.null(fit$model$groups)) "group", "stage", "term")], sep = ":"))
  grid$position[!fit$estimates$free[grid$position]] <- NA
  grid
}

#' @rdname predict.vcensus_mass_imputation
#' @export
coef.vcensus_mass_imputation <- function(object, ...) {
  grid <- coefficient_grid(check_format(object))
  rlang::set_names(object$estimates$coefficients[grid$position], grid$name)
}

#' @rdname predict.vcensus_mass_imputation
#' @export
vcov.vcensus_mass_imputation <- function(object, ...) {
  grid <- coefficient_grid(check_format(object))
  covariance <- coefficient_covariance(object)[grid$position, grid$position, drop = FALSE]
  dimnames(covariance) <- list(grid$name, grid$name)
  covariance
}

#' @rdname predict.vcensus_mass_imputation
#' @export
print.vcensus_mass_imputation <- function(x, ...) {
  print_fit(x, imputation_heading(check_format(x)))
}

imputation_heading <- function(fit) {
  respondents <- length(fit$respondents$weight)
  groups <- length(fit$model$groups)
  categories <- counted(length(fit$target$levels), "category", "categories")
  c(
    paste0("<vcensus mass imputation> ", fit$target$name, ", ", categories),
    paste0(
      "Model: ", chartr("_", "-", fit$specification$family), ", ",
      counted(sum(fit$estimates$free), "coefficient"), if (groups > 0L) paste(" in", counted(groups, "group")), "."
    ),
    paste0(
      "Units: ", big(fit$sample$sizes[["register"]]), " from the register, ", big(respondents),
      " from the survey, ", big(fit$sample$sizes[["outside"]] - respondents), " imputed."
    )
  )
}

#' @rdname predict.vcensus_mass_imputation
#' @export
summary.vcensus_mass_imputation <- function(object, ...) {
  grid <- coefficient_grid(check_format(object))
  coefficients <- grid[c(if (!is.null(object$model$groups)) "group", "stage", "term")]
  coefficients$estimate <- unname(coef(object))
  coefficients$se <- unname(sqrt(diag(vcov(object))))
  new_fit_summary(imputation_heading(object), list(coefficients = coefficients), object)
}
