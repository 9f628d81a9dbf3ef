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
#' @seealso [vcensus-input] for the data that is accepted, and the size limits.
#' @keywords internal
#' @useDynLib vcensus, .registration = TRUE
#' @importFrom rlang %||%
#' @importFrom stats coef confint predict vcov weights
"_PACKAGE"
