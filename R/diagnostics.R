#' Repairs, fallbacks and doubts
#'
#' Nothing is repaired silently. Whatever a function had to work around, or found doubtful, is kept
#' in its result and summed up in one warning.
#'
#' @param x A fitted object, a table or a simulation study.
#' @return A data frame with a row per event: its `kind` (a short code), `where` it arose, and a
#'   `message`.
#' @examples
#' fit <- mass_impute(education ~ age + income + I(2 * income), town$population, town$design, ~person)
#' diagnostics(fit)
#' @export
diagnostics <- function(x) {
  found <- if (inherits(x, "vcensus_result")) check_format(x)$diagnostics else attr(x, "diagnostics")
  if (is.null(found)) {
    fail("argument", "{.arg x} must be a result of vcensus, not {.obj_type_friendly {x}}.")
  }
  found
}

# Records an event for the enclosing `with_diagnostics()`; `where` may name several places.
note <- function(kind, where, message, env = parent.frame()) {
  if (length(where) == 0L) {
    return(invisible())
  }
  text <- gsub("\\s+", " ", cli::ansi_strip(cli::format_inline(message, .envir = env)))
  rows <- data.frame(kind = kind, where = where, message = text)
  withRestarts(rlang::signal("", "vcensus_note", rows = rows), vcensus_noted = \() NULL)
}

# Evaluates `result`, gives it the events noted meanwhile, and warns once if there are any.
with_diagnostics <- function(result) {
  rows <- list(data.frame(kind = character(), where = character(), message = character()))
  withCallingHandlers(result, vcensus_note = function(event) {
    rows[[length(rows) + 1L]] <<- event$rows
    invokeRestart("vcensus_noted")
  })
  found <- unique(do.call(rbind, rows))
  rownames(found) <- NULL
  warn_of(found)
  attach_diagnostics(result, found)
}

attach_diagnostics <- function(result, found) {
  if (inherits(result, "vcensus_result")) {
    result$diagnostics <- found
  } else if (rlang::is_bare_list(result)) {
    result <- lapply(result, attach_diagnostics, found)
  } else {
    attr(result, "diagnostics") <- found
  }
  result
}

warn_of <- function(found) {
  if (nrow(found) == 0L) {
    return(invisible())
  }
  first <- which(!duplicated(found$kind))
  others <- as.vector(table(found$kind)[found$kind[first]]) - 1L
  found$where[first] <- paste0(found$where[first], ifelse(others > 0, paste(" and", others, "more"), ""))
  lines <- sprintf("{found$where[%d]}: {found$message[%d]}", first, first)
  warn(c("See {.fn diagnostics} for {nrow(found)} note{?s}.", rlang::set_names(lines, "*")))
}

print_diagnostics_count <- function(x) {
  if (NROW(x$diagnostics) > 0L) {
    cat("See diagnostics() for ", counted(nrow(x$diagnostics), "note"), ".\n", sep = "")
  }
}
