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

missed_targets <- 0

# Prints a figure, and whether it lies in its target range.
report <- function(label, value, at_least = -Inf, at_most = Inf) {
  met <- all(value >= at_least & value <= at_most)
  target <- c(if (at_least > -Inf) paste(">=", at_least), if (at_most < Inf) paste("<=", at_most))
  verdict <- if (length(target) > 0) paste0(if (met) "meets " else "MISSES ", paste(target, collapse = ", "))
  cat(sprintf("%-62s %16s  ", label, paste(signif(value, 3), collapse = " to ")), verdict, "\n", sep = "")
  missed_targets <<- missed_targets + !met
  invisible(value)
}

finish <- function() {
  quit(status = as.integer(missed_targets > 0))
}
