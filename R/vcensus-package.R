#' @section Terms:
#' - A *unit* is whatever the census counts, usually a person. The *population* lists all units.
#' - A *target* is a variable that is known for only some units, and is imputed or weighted.
#' - The *register* of a target is the part of the population for which an administrative source has its value.
#' - A *respondent* is a sampled unit outside the register whose target is known.
#' - A *pattern* is a distinct combination of a model's variables. Time and memory grow with the number of patterns.
#' - A *declared table* is one that you name in an estimator's `tables`, so that its model is shaped to that table.
#' - A *domain* is a combination of those variables of a table that are known for every unit.
#' - The *stages* of a continuation-ratio model are its logistic regressions, each of one category against the later
#'   ones.
#'
#' @section Options:
#' `options(vcensus.threads = )` sets the number of threads: all cores by default, and at most two
#' under `R CMD check`. It never changes a result.
#'
#' @section Random numbers:
#' With a `seed`, a function leaves R's random stream alone. Without one it draws a seed from that
#' stream, so [set.seed()] works.
#'
#' @section Errors and warnings:
#' Errors have the class `vcensus_error` and one for their cause, such as `vcensus_error_id`.
#' Repairs and doubts are listed by [diagnostics()] and summed up in one `vcensus_warning`.
#'
#' @seealso [vcensus-input] for the data that is accepted, and [vcensus-status] for what each flag means.
#' @keywords internal
#' @useDynLib vcensus, .registration = TRUE
#' @importFrom rlang %||%
#' @importFrom stats coef confint predict vcov weights
"_PACKAGE"
