# The progress bar. A job has one bar, however often it calls the core, and the bar names the job's phase.

# While a job runs, this has the `frame` that owns the bar, the `phase`, the `share` of it that is done and the `bar`.
# Where the core `measures` the phase, its calls move the bar forwards.
job <- new.env()

# Evaluates `code` as a job, or as a part of the job that is running.
with_progress <- function(code) {
  if (is.null(job$frame)) {
    list2env(list(frame = environment(), phase = "Computing", share = 0, measures = TRUE), job)
    on.exit(rm(list = ls(job), envir = job))
  }
  code
}

# Names what the job does now, and the `share` of that which is done, or NULL to let the core measure it.
set_phase <- function(phase, share = 0) {
  if (!is.null(job$frame)) {
    list2env(list(phase = phase, share = share %||% 0, measures = is.null(share)), job)
  }
}

# Has a function `poll()` that the core calls ten times a second, with the share of its own work that is done. R notices
# an interrupt or a time limit there, and the condition is kept as `caught` until the core has stopped.
new_poller <- function() {
  poller <- new.env()
  show <- function(share) {
    Sys.sleep(0)
    job$share <- max(job$share, if (job$measures) share)
    job$bar <- job$bar %||% cli::cli_progress_bar(
      total = 1001L, format = "{cli::pb_status} {cli::pb_bar} {cli::pb_percent}", .envir = job$frame
    )
    cli::cli_progress_update(id = job$bar, set = round(1000 * job$share), status = job$phase, .envir = job$frame)
    TRUE
  }
  keep <- function(condition) {
    poller$caught <- condition
    FALSE
  }
  poller$poll <- function(share) tryCatch(show(share), interrupt = keep, error = keep)
  poller
}
