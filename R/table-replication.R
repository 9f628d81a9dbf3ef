# The bootstrap and the jackknife for estimators that depend on the sample through its weights.
#
# A replicator is a function of a scheme: a `frame`, the `wanted` replicates, and a bootstrap `plan`
# or the jackknife's `deleted`, or else a `seed` for the frame's response alone. It returns the lists `replicates` and
# `populations`, of vectors or NULL for a failure, and perhaps the `reason` for failures. Each table has a reader, a
# function that makes its totals from a matrix with such a vector per column.

# `default` names the default interval of each variance.
replicated_errors <- function(tables, readers, sample, options, replicator,
                              default = c(bootstrap = "normal", jackknife = "normal")) {
  frame <- resampling_frame(sample, options$variance)
  intervals <- \(...) interval_rules(design_degrees(sample), default[[options$variance]], ...)
  if (options$variance == "jackknife") {
    jackknife_tables(tables, readers, frame, replicator, intervals(without_bootstrap()))
  } else {
    bootstrap_tables(tables, readers, frame, replicator, options$plan, intervals())
  }
}

calibration_failure <- "Their weights could not be calibrated: merge small groups or widen the bounds."

# For each table, a matrix of its totals with a column for each of the `vectors`. A NULL gives a column of NA.
read_totals <- function(vectors, tables, readers) {
  present <- lengths(vectors) > 0L
  columns <- do.call(cbind, vectors)
  read <- function(table, reader) {
    totals <- matrix(NA_real_, nrow(table$totals), length(vectors))
    if (any(present)) {
      totals[, present] <- reader(columns)
    }
    totals
  }
  Map(read, tables, readers)
}

run_replicator <- function(replicator, tables, count, ...) {
  check_replicate_sizes(tables, count)
  replicator(list(wanted = seq_len(count), ...))
}

bootstrap_tables <- function(tables, readers, frame, replicator, plan, intervals) {
  resampled <- run_replicator(replicator, tables, replicate_count(plan), frame = frame, plan = plan)
  succeeded <- lengths(resampled$replicates) > 0L
  population <- surviving_populations(succeeded, plan, resampled$reason %||% calibration_failure)
  jackknife <- jackknife_plan(frame, most = max(200, replicate_count(plan)))
  deletions <- run_replicator(replicator, tables, jackknife$deleted$levels, frame = frame, deleted = jackknife$deleted)
  read <- \(vectors) read_totals(vectors, tables, readers)
  Map(
    resampled_errors, read(resampled$replicates[succeeded]), list(population), read(resampled$populations),
    read(deletions$replicates), list(jackknife), list(intervals)
  )
}

jackknife_tables <- function(tables, readers, frame, replicator, intervals) {
  plan <- jackknife_plan(frame)
  check_size(plan$deleted$levels, "jackknife replicates", "The design", "Use another variance.")
  deletions <- run_replicator(replicator, tables, plan$deleted$levels, frame = frame, deleted = plan$deleted)
  succeeded <- lengths(deletions$replicates) > 0L
  check_failures(succeeded, "jackknife", deletions$reason %||% calibration_failure)
  scale <- plan$scale[succeeded] * sum(plan$scale) / sum(plan$scale[succeeded])
  vectors <- deletions$replicates[succeeded]
  errors <- lapply(
    readers, \(reader) jackknife_errors(\(batch) reader(do.call(cbind, vectors[batch])), scale, intervals)
  )
  if (is.null(frame$response)) {
    return(errors)
  }
  responses <- run_replicator(replicator, tables, 200L, frame = frame, seed = 0)$replicates
  check_failures(lengths(responses) > 0L, "jackknife", calibration_failure)
  responses <- read_totals(responses[lengths(responses) > 0L], tables, readers)
  Map(
    \(errors, totals) with_further_changes(errors, totals - rowMeans(totals), 1 / (ncol(totals) - 1)), errors, responses
  )
}

# For replicates as long as the sample: gets them from `run` a few at a time, and keeps what
# `reduce` makes of each.
replicate_in_batches <- function(scheme, run, reduce) {
  size <- max(1, 5e6 %/% length(scheme$frame$psu$codes))
  population <- (scheme$wanted - 1L) %/% (scheme$plan$replicates %||% Inf) + 1L
  found <- list(replicates = vector("list", length(population)), populations = list())
  cli::cli_progress_bar("Replicates", total = length(population))
  for (batch in split(scheme$wanted, population + (scheme$wanted - 1L) %/% size)) {
    scheme$wanted <- batch
    part <- run(scheme)
    if (length(found$populations) < population[batch[1]]) {
      found$populations <- c(found$populations, lapply(part$populations, reduce))
    }
    for (index in seq_along(batch)) {
      found$replicates[batch[index]] <- list(reduce(part$replicates[[index]]))
      cli::cli_progress_update()
    }
  }
  found
}
