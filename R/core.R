# Calls a routine of the Rust core with named arguments. The core hands errors back as data. A call that is a whole
# phase of its job names that `.phase`.
call_core <- function(routine, ..., .phase = NULL) {
  arguments <- rlang::list2(...)
  poller <- new_poller()
  outcome <- with_progress({
    if (!is.null(.phase)) {
      set_phase(.phase)
    }
    .Call(wrap__call_routine, routine, arguments, list(threads = thread_count(), poll = poller$poll))
  })
  if (is.null(outcome$cause)) {
    return(outcome$value)
  }
  if (outcome$cause == "interrupt") {
    if (inherits(poller$caught, "error")) stop(poller$caught) else rlang::interrupt()
  }
  fail(outcome$cause, c("{outcome$message}", i = "{outcome$remedy}"))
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
