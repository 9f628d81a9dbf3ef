#' The earlier name of `calibrated_weight()`
#'
#' With a formula, `reweight()` is [calibrated_weight()]. Recent versions of the survey package have a generic of the
#' same name for their multiple-frame designs, and whichever package is attached last hides the other's function. So
#' each hands the other's calls on. That works whenever the formula comes first, with one exception: if survey was
#' attached last and `design` is given by name, R dispatches on the design. `calibrated_weight()` always works.
#'
#' @inheritParams calibrated_weight
#' @param ... Passed to survey's function. With a formula it must be empty.
#' @return What [calibrated_weight()] or survey's function returns.
#' @examples
#' reweight(education ~ sex + age, town$population, town$design, id = ~person)
#' @export
reweight <- function(formula, population, design, id, ..., register = NULL, count = NULL, keep = NULL,
                     method = c("linear", "raking", "logit"), bounds = NULL) {
  theirs <- if (has_survey_reweight()) getExportedValue("survey", "reweight")
  first <- if (!missing(formula)) formula else if (!missing(design)) design
  if (!is.null(theirs) && inherits(first, c("multiframe", "dualframe"))) {
    return(eval(`[[<-`(sys.call(), 1L, theirs), parent.frame()))
  }
  check_dots(...)
  check_supplied(c("formula", "population", "design"))
  weight_sources(formula, population, design, if (!missing(id)) id, register, count, keep, method, bounds)
}

has_survey_reweight <- function() {
  "reweight" %in% getNamespaceExports("survey")
}

# survey's generic calls its first argument `design`, and here that is the formula.
reweight_formula <- function(design, ...) {
  reweight(design, ...)
}

.onLoad <- function(libname, pkgname) { # nolint: object_name_linter.
  if (has_survey_reweight()) {
    registerS3method("reweight", "formula", reweight_formula, asNamespace("survey"))
  }
}
