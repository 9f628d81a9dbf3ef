#' Repairs, fallbacks and doubts
#'
#' Nothing is repaired silently. Whatever a function had to work around, or found doubtful, is kept
#' in its result and summed up in one warning.
#'
#' @param x A fitted object, a table, a list of tables or a simulation study.
#' @return A data frame with a row per event: its `kind` (a short code), `where` it arose, and a
#'   `message`. [vcensus-status] explains every kind, and what to do about it. In a [chain][vcensus-chains], a last
#'   column says from which `step` each row is.
#' @examples
#' fit <- mass_impute(education ~ age + income + I(2 * income), town$population, town$design, ~person)
#' diagnostics(fit)
#' @export
diagnostics <- function(x) {
  if (is_table_list(x)) {
    return(`rownames<-`(unique(do.call(rbind, lapply(unname(x), diagnostics))), NULL))
  }
  if (inherits(x, "vcensus_result")) {
    x <- upgraded(x)
  }
  events <- if (is_fit(x)) x$diagnostics else attr(x, "diagnostics", exact = TRUE)
  if (is.null(events)) {
    fail("argument", c("{.arg x} must be one result of vcensus, not {.obj_type_friendly {x}}.", i = pick_from_list(x)))
  }
  if (is_fit(x) && !is.null(x[["input"]])) {
    of_step <- \(fit) cbind(fit$diagnostics, step = rep(step_title(fit), nrow(fit$diagnostics)))
    events <- do.call(rbind, lapply(chain_of(x), of_step))
  }
  events
}

pick_from_list <- function(x) {
  if (is_plain_list(x)) "Pick one table from a list of them, as in `x[[1]]`."
}

# Fits keep their diagnostics in a field, and all other results in an attribute.
is_fit <- function(x) {
  inherits(x, "vcensus_result") && !is.data.frame(x)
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

# Evaluates `result`, gives it the events noted meanwhile, and warns once if there are any. With a `step`, each event
# has that as its step unless it names another.
with_diagnostics <- function(result, step = NULL) {
  rows <- list(data.frame(kind = character(), where = character(), message = character()))
  rows[[1]]$step <- step[0]
  withCallingHandlers(result, vcensus_note = function(event) {
    event$rows$step <- event$rows[["step"]] %||% step
    rows[[length(rows) + 1L]] <<- event$rows
    invokeRestart("vcensus_noted")
  })
  events <- unique(do.call(rbind, rows))
  rownames(events) <- NULL
  warn_of(events)
  attach_diagnostics(result, events)
}

# Evaluates a `result` that the user does not see, and drops its notes.
without_notes <- function(result) {
  withCallingHandlers(result, vcensus_note = \(event) invokeRestart("vcensus_noted"))
}

attach_diagnostics <- function(result, events) {
  if (is_fit(result)) {
    result$diagnostics <- events
  } else if (rlang::is_bare_list(result)) {
    result <- lapply(result, attach_diagnostics, events)
  } else {
    attr(result, "diagnostics") <- events
  }
  result
}

warn_of <- function(events) {
  if (nrow(events) == 0L) {
    return(invisible())
  }
  first <- which(!duplicated(events$kind))
  others <- as.vector(table(events$kind)[events$kind[first]]) - 1L
  lines <- sprintf("{events$where[%d]}: {events$message[%d]}", first, first)
  lines <- paste0(lines, ifelse(others > 0, paste0(" (", others, " more of this kind)"), ""))
  warn(c("See {.fn diagnostics} for {nrow(events)} note{?s}.", rlang::set_names(lines, "*")))
}

print_diagnostics_count <- function(x) {
  count <- nrow(diagnostics(x))
  if (count > 0L) {
    cat("See diagnostics() for ", counted(count, "note"), ".\n", sep = "")
  }
}
