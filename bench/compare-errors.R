# The mean standard errors of the first `measured` samples against the standard deviations of all `runs`, in the cells
# that have 30 sampled units on average. `tables(fit, ...)` gives a named list of tables. The first `resampled`
# samples also get the bootstrap.
compare_errors <- function(label, draw, impute, tables, runs = 600, measured = 60, resampled = 30) {
  set.seed(1)
  found <- lapply(seq_len(runs), function(run) {
    fit <- impute(draw())
    list(
      plain = lapply(tables(fit, variance = if (run <= measured) "linearization" else "none"), as.data.frame),
      bootstrap = if (run <= resampled) lapply(tables(fit, variance = "bootstrap", replicates = 50), as.data.frame)
    )
  })
  cat(label, "\n")
  for (name in names(found[[1]]$plain)) {
    column <- \(kind, field) do.call(cbind, lapply(found, \(run) run[[kind]][[name]][[field]]))
    judged <- rowMeans(column("plain", "n_sample")) >= 30
    sd <- apply(column("plain", "estimate"), 1, stats::sd)
    ratios <- \(kind) quantile((rowMeans(column(kind, "se"), na.rm = TRUE) / sd)[judged], c(0.1, 0.9))
    report(sprintf("  %s, %d cells: se / sd", name, sum(judged)), ratios("plain"), 0.92, 1.08)
    report("    by the bootstrap", ratios("bootstrap"), 0.92, 1.08)
  }
}
