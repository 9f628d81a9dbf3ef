# The bootstrap and the jackknife for estimators that depend on the sample through its weights.
#
# A replicator is a function of a scheme: a `frame`, the `wanted` replicates, and a bootstrap `plan`
# or the jackknife's `deleted`. It returns the lists `replicates` and `populations`, of vectors or
# NULL for a failure, and perhaps the `reason` for failures. Each table has a `layout`, an
# `estimate`, and a function that makes its `cells` from a matrix with such a vector per column.

replicated_uncertainties <- function(tables, sample, options, replicator, default = c("normal", "normal")) {
  if (options$variance == "none") {
    return(rep(list(no_uncertainty()), length(tables)))
  }
  frame <- resampling_frame(sample, options$variance)
  degrees <- design_degrees(sample)
  if (options$variance == "jackknife") {
    intervals <- interval_rules(degrees, default[2], without_bootstrap())
    return(jackknife_tables(tables, frame, replicator, intervals))
  }
  bootstrap_tables(tables, frame, replicator, options$plan, interval_rules(degrees, default[1]))
}

calibration_failure <- "Their weights could not be calibrated: merge small groups or widen the bounds."

# A function that gives a table's cells for each of some vectors, as rows that are NA for a NULL.
cell_reader <- function(vectors) {
  found <- lengths(vectors) > 0L
  columns <- do.call(cbind, vectors)
  function(table) {
    cells <- matrix(NA_real_, length(vectors), table$layout$cells)
    if (any(found)) {
      cells[found, ] <- t(table$cells(columns))
    }
    replace(cells, is.nan(cells), NA)
  }
}

run_replicator <- function(replicator, tables, count, ...) {
  for (table in tables) {
    check_replicate_size(table$layout, count)
  }
  replicator(list(wanted = seq_len(count), ...))
}

bootstrap_tables <- function(tables, frame, replicator, plan, intervals) {
  found <- run_replicator(replicator, tables, replicate_count(plan), frame = frame, plan = plan)
  succeeded <- lengths(found$replicates) > 0L
  population <- surviving_populations(succeeded, plan, found$reason %||% calibration_failure)
  jackknife <- jackknife_plan(frame, most = max(200, replicate_count(plan)))
  deletions <- run_replicator(replicator, tables, jackknife$deleted$levels, frame = frame, deleted = jackknife$deleted)

  replicates <- cell_reader(found$replicates[succeeded])
  parameters <- cell_reader(found$populations)
  jackknifed <- cell_reader(deletions$replicates)
  lapply(tables, function(table) {
    uncertainty <- bootstrap_uncertainty(replicates(table), population, table$estimate, intervals, parameters(table))
    c(uncertainty, list(acceleration = accelerations(jackknifed(table), jackknife)))
  })
}

jackknife_tables <- function(tables, frame, replicator, intervals) {
  plan <- jackknife_plan(frame)
  check_size(plan$deleted$levels, "jackknife replicates", "The design", "Use another variance.")
  found <- run_replicator(replicator, tables, plan$deleted$levels, frame = frame, deleted = plan$deleted)
  succeeded <- lengths(found$replicates) > 0L
  check_failures(succeeded, "jackknife", found$reason %||% calibration_failure)
  scale <- plan$scale[succeeded] * sum(plan$scale) / sum(plan$scale[succeeded])
  read <- cell_reader(found$replicates[succeeded])
  lapply(tables, function(table) {
    replicates <- read(table)
    replicate_uncertainty(replicates, colMeans(replicates, na.rm = TRUE), scale, intervals)
  })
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
