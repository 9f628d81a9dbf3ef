# Measuring and reporting, shared by all benchmarks.
library(vcensus)
options(warn = -1, cli.progress_show_after = Inf)

# The median elapsed seconds of some runs.
seconds <- function(code, times = 5) {
  code <- substitute(code)
  env <- parent.frame()
  median(replicate(times, system.time(eval(code, env))[["elapsed"]]))
}

process_megabytes <- function(field) {
  line <- grep(paste0("^", field), readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("[^0-9]", "", line)) / 1024
}

# The peak resident memory while `work(inputs)` runs, above that with the inputs loaded. A new
# process does the work, so that memory freed earlier cannot hide any. Linux only.
peak_megabytes <- function(work, inputs) {
  path <- tempfile()
  on.exit(unlink(path))
  saveRDS(inputs, path, compress = FALSE)
  cluster <- parallel::makePSOCKcluster(1)
  on.exit(parallel::stopCluster(cluster), add = TRUE)
  measure <- function(work, path, megabytes) {
    library(vcensus)
    inputs <- readRDS(path)
    gc()
    cat("5", file = "/proc/self/clear_refs")
    before <- megabytes("VmRSS")
    suppressWarnings(work(inputs))
    megabytes("VmHWM") - before
  }
  environment(measure) <- globalenv()
  parallel::clusterCall(cluster, measure, work, path, process_megabytes)[[1]]
}

broken_limits <- 0

# Prints a figure beside its goal, which is the range from `at_least` to `at_most`. The run fails only if the figure is
# beyond its `limit`, which today's code keeps with a margin for noise. One number is the limit on the goal's only side.
report <- function(label, value, at_least = -Inf, at_most = Inf, limit = c(at_least, at_most)) {
  goal <- c(at_least, at_most)
  if (length(limit) == 1L) {
    limit <- replace(goal, is.finite(goal), limit)
  }
  holds <- \(range) isTRUE(all(value >= range[1] & value <= range[2]))
  describe <- \(range) paste(paste(c(">=", "<="), range)[is.finite(range)], collapse = ", ")
  verdict <- if (any(is.finite(goal))) {
    looser <- if (!identical(goal, limit)) paste0("(limit ", describe(limit), ")")
    c(if (holds(goal)) "meets its goal" else "misses its goal", describe(goal), looser)
  }
  is_broken <- any(is.finite(limit)) && !holds(limit)
  cat(sprintf("%-62s %16s ", label, paste(signif(value, 3), collapse = " to ")), verdict, if (is_broken) "FAILS", "\n")
  broken_limits <<- broken_limits + is_broken
  invisible(value)
}

finish <- function() {
  quit(status = as.integer(broken_limits > 0))
}
