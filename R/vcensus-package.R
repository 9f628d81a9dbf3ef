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

# Saved objects carry this number. Raise it, and migrate in `check_format()`, whenever the content
# of a fit or a table changes.
format_version <- 1L

new_result <- function(fields, class) {
  structure(c(list(format_version = format_version), fields), class = c(class, "vcensus_result"))
}

check_format <- function(x) {
  if (!identical(x$format_version, format_version)) {
    fail("format", c(
      "This object has format version {x$format_version %||% 'unknown'}.",
      i = "This release reads version {format_version}: update vcensus."
    ))
  }
  x
}
