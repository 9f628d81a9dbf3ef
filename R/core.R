# Calls a routine of the Rust core with named arguments. The core hands errors back as data.
call_core <- function(routine, ...) {
  progress <- new_progress(environment())
  session <- list(threads = thread_count(), poll = progress$poll)
  outcome <- .Call(wrap__call_routine, routine, rlang::list2(...), session)
  if (is.null(outcome$cause)) {
    return(outcome$value)
  }
  if (outcome$cause == "interrupt") {
    progress$rethrow()
  }
  advice <- switch(outcome$cause,
    convergence = "Use a simpler model.",
    size = "Use fewer rules, or rules on fewer variables.",
    threads = "Lower {.code options(vcensus.threads)}.",
    "This is a bug in vcensus, unless the object was changed by hand."
  )
  fail(outcome$cause, c("{outcome$message}", i = advice))
}

# While the core works it calls `poll()` ten times a second. R notices an interrupt or a time limit
# there; it is kept until the core has stopped, and then raised again.
new_progress <- function(frame) {
  bar <- NULL
  caught <- NULL
  show <- function(share) {
    Sys.sleep(0)
    bar <<- bar %||% cli::cli_progress_bar("Computing", total = 1001L, .envir = frame)
    cli::cli_progress_update(id = bar, set = round(1000 * share), .envir = frame)
    TRUE
  }
  keep <- function(condition) {
    caught <<- condition
    FALSE
  }
  list(
    poll = function(share) tryCatch(show(share), interrupt = keep, error = keep),
    rethrow = function() if (inherits(caught, "error")) stop(caught) else rlang::interrupt()
  )
}

thread_count <- function() {
  threads <- getOption("vcensus.threads") %||% core_count()
  check_whole_number(threads, "options(vcensus.threads)", max = 1024)
  checking <- !tolower(Sys.getenv("_R_CHECK_LIMIT_CORES_")) %in% c("", "false") ||
    nzchar(Sys.getenv("_R_CHECK_PACKAGE_NAME_"))
  if (checking) min(threads, 2L) else threads
}

# `detectCores()` starts a process on some systems, so it is asked once.
core_count <- local({
  cores <- NULL
  function() {
    cores <<- cores %||% max(1L, parallel::detectCores(), na.rm = TRUE)
    cores
  }
})
