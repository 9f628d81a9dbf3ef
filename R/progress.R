# The progress bar. A job has one bar, however often it calls the core, and the bar names the job's phase.

# While a job runs, this has its `bar`, its `phase` and the `share` of that which is done.
# The work at hand takes the share from `start` over a `span`.
job <- new.env()

# Evaluates `code` as a job, or as a part of the job that is running.
with_progress <- function(code) {
  if (is.null(job$phase)) {
    on.exit(end_job())
    set_phase("Computing")
  }
  code
}

end_job <- function() {
  bar <- job$bar
  rm(list = ls(job), envir = job)
  if (!is.null(bar)) {
    cli::cli_progress_done(bar)
  }
}

# Names what the job does now, which is one `part` of a phase that has so many `parts`. With endless parts, the bar
# stands still.
set_phase <- function(phase, part = 1, parts = 1) {
  list2env(list(phase = phase, start = (part - 1) / parts, span = 1 / parts, share = 0), job)
}

# Shows that a `fraction` of the work at hand is done. Within a phase the bar never moves back.
show_progress <- function(fraction) {
  job$share <- max(job$share, job$start + job$span * fraction)
  format <- "{cli::pb_status} {cli::pb_bar} {cli::pb_percent}"
  job$bar <- job$bar %||% cli::cli_progress_bar(total = 1001L, format = format, current = FALSE, .auto_close = FALSE)
  cli::cli_progress_update(id = job$bar, set = round(1000 * job$share), status = job$phase)
}

# Has a function `poll()` that the core calls ten times a second, with the fraction of its own work that is done. R
# notices an interrupt or a time limit there, and the condition is kept as `caught` until the core has stopped.
new_poller <- function() {
  poller <- new.env()
  show <- function(fraction) {
    Sys.sleep(0)
    show_progress(fraction)
    TRUE
  }
  keep <- function(condition) {
    poller$caught <- condition
    FALSE
  }
  poller$poll <- function(fraction) tryCatch(show(fraction), interrupt = keep, error = keep)
  poller
}
