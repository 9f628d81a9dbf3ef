#' Model generics on a fit
#'
#' - `formula()` gives the model of [mass_impute()] or [calibrated_weight()].
#' - `nobs()` gives the number of units that a model was fitted on: the respondents outside the register, the sampled
#'   rows of [dual_system()], the records of [calibrated_impute()], or the cases of a latent class model.
#' - `tidy()` gives the coefficients as a data frame with the columns `term` and `estimate`. After [mass_impute()] it
#'   also has `std.error`.
#' - `update()` is refused, because a fit keeps neither its call nor the variables around that call, which may be
#'   confidential. Call the estimator again.
#'
#' @param x,object A fit, or a model from [latent_class()].
#' @param ... Not used.
#' @return A formula, a number or a data frame.
#' @examples
#' fit <- mass_impute(education ~ sex + age, town$population, town$design, ~person, seed = 1)
#' formula(fit)
#' nobs(fit)
#' tidy(fit)
#' @name vcensus_fit
NULL

# nolint start: object_name_linter.
#' @rdname vcensus_fit
#' @importFrom stats formula
#' @export
formula.vcensus_result <- function(x, ...) {
  x <- upgraded(x)
  kept <- if (is_fit(x)) x[["formula"]]
  kept %||% fail("argument", c(
    "This object keeps no model formula.",
    i = "Fits from {.fn mass_impute} and {.fn calibrated_weight} do, unless release 0.1.0 saved them. For others, see
         {.fn summary}."
  ))
}

#' @rdname vcensus_fit
#' @importFrom stats nobs
#' @export
nobs.vcensus_result <- function(object, ...) {
  fitted_units(upgraded(object))
}

#' @rdname vcensus_fit
#' @export
tidy.vcensus_result <- function(x, ...) {
  estimates <- coef(x)
  terms <- data.frame(term = as.character(names(estimates)), estimate = unname(estimates))
  if (inherits(x, "vcensus_mass_imputation")) {
    terms$std.error <- unname(sqrt(diag(vcov(x))))
  }
  terms
}

#' @rdname vcensus_fit
#' @importFrom stats update
#' @export
update.vcensus_result <- function(object, ...) {
  fail("argument", c(
    "A result of vcensus does not keep its call, so it cannot be updated.",
    i = "Make the call again. To change a model, pass it {.code update(formula(fit), . ~ . + x)}."
  ))
}

fitted_units <- function(fit) {
  UseMethod("fitted_units")
}

#' @export
fitted_units.vcensus_mass_imputation <- function(fit) {
  length(unique(unlist(lapply(fit$steps, \(step) step$respondents$unit$codes))))
}

#' @export
fitted_units.vcensus_reweighting <- function(fit) {
  length(fit$weights)
}

#' @export
fitted_units.vcensus_dual_system <- function(fit) {
  sum(fit$captures$weight > 0)
}

#' @export
fitted_units.vcensus_calibrated_imputation <- function(fit) {
  nrow(fit$data)
}

#' @export
fitted_units.vcensus_latent_class <- function(fit) {
  fit$units
}

#' @export
fitted_units.vcensus_table <- function(fit) {
  fail("argument", c("A table has no single number of observations.", i = "See its column {.field n_sample}."))
}
# nolint end
