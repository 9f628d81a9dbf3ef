#' Measure an estimator's accuracy by simulation
#'
#' Draws samples again and again, and compares the estimates and their standard errors with the
#' truth. The runs spread over the workers of your [future::plan()]. Each has a random stream of its
#' own, so the result is the same under any plan.
#'
#' @param draw A function without arguments that returns a sample, in any form.
#' @param estimate A function of that sample. It returns a [table][vcensus_table], or anything else
#'   with `coef()`, `SE()` and `confint()`, such as the results of the survey package.
#' @param truth The true values: a vector or table in the order of the cells. If it has the cells'
#'   names, it is matched by them.
#' @param ... Must be empty.
#' @param runs The number of samples.
#' @param level The confidence level whose coverage is measured.
#' @param type The kind of interval, as in [confint.vcensus_table()]. By default the table's own.
#' @param seed A seed for the whole study.
#' @return A data frame with a row per `cell`: the `truth`, the `mean` estimate, its `bias`, `sd` and
#'   `rmse`, the mean standard error `se`, its standard deviation `se_sd`, `se_ratio` (`se / sd`),
#'   the `coverage` of the intervals, and the number of `runs` in which the cell had a finite value. Runs
#'   that failed or warned are in [diagnostics()].
#' @examples
#' people <- synthetic_town
#' draw <- function() {
#'   sample <- cbind(people[sample(3725, 745), ], size = 3725)
#'   survey::svydesign(~1, fpc = ~size, data = sample)
#' }
#' estimate <- function(design) {
#'   fit <- mass_impute(education ~ sex + age, people[c("person", "sex", "age")], design, ~person)
#'   census_table(fit, ~education)
#' }
#' simulate_accuracy(draw, estimate, table(people$education), runs = 20, seed = 1)
#' @export
simulate_accuracy <- function(draw, estimate, truth, ..., runs = 100, level = 0.95, type = NULL, seed = NULL) {
  check_dots(...)
  check_supplied(c("draw", "estimate", "truth"))
  check_function(draw, "draw")
  check_function(estimate, "estimate")
  check_whole_number(runs, "runs", min = 2)
  check_number(level, "level", below = 1)
  if (!is.numeric(truth) || length(truth) == 0L) {
    fail("argument", "{.arg truth} must be numbers, not {.obj_type_friendly {truth}}.")
  }
  streams <- random_streams(resolve_seed(seed), runs)
  run_all <- if (has_parallel_plan()) run_on_workers else run_here
  outcomes <- run_all(streams, list(draw = draw, estimate = estimate, level = level, type = type))
  with_diagnostics(summarise_runs(successful_runs(outcomes), truth))
}

has_parallel_plan <- function() {
  isNamespaceLoaded("future") && !inherits(future::plan(), "sequential")
}

run_here <- function(streams, study) {
  lapply(cli::cli_progress_along(streams, "Simulating"), \(run) simulate_run(streams[[run]], study))
}

run_on_workers <- function(streams, study) {
  batches <- parallel::splitIndices(length(streams), min(length(streams), 4 * future::nbrOfWorkers()))
  settings <- c(survey_options(), vcensus.threads = getOption("vcensus.threads"))
  # future looks for what a function uses only if it is named in the expression.
  draw <- study$draw
  estimate <- study$estimate
  limits <- study[c("level", "type")]
  start <- function(batch) {
    part <- streams[batches[[batch]]]
    future::future(run_batch(part, c(list(draw = draw, estimate = estimate), limits), settings), seed = NULL)
  }
  tryCatch(
    keeping_random_state({
      futures <- lapply(cli::cli_progress_along(batches, "Simulating"), start)
      do.call(c, future::value(futures))
    }),
    error = \(error) fail("simulation", "The study could not run on the workers of the future plan.", error)
  )
}

# On a worker, with the caller's options and the worker's share of the cores.
run_batch <- function(streams, study, settings) {
  settings$vcensus.threads <- settings$vcensus.threads %||% future::availableCores()[[1]]
  rlang::with_options(lapply(streams, simulate_run, study), !!!settings)
}

# One run's `values`, or its `error`, with its first `warning`.
simulate_run <- function(stream, study) {
  warned <- NULL
  outcome <- tryCatch(
    withCallingHandlers(
      list(values = with_stream(stream, run_values(study$estimate(study$draw()), study$level, study$type))),
      warning = function(condition) {
        warned <<- warned %||% conditionMessage(condition)
        invokeRestart("muffleWarning")
      }
    ),
    error = \(error) list(error = error)
  )
  c(outcome, list(warning = warned))
}

# A matrix with the estimate, the standard error and the two limits.
run_values <- function(result, level, type) {
  is_table <- inherits(result, "vcensus_table")
  is_numbers <- is.numeric(result) && (!is.object(result) || is.table(result))
  if (is_numbers || is_table && table_parts(result)$variance == "none") {
    estimates <- if (is_table) coef(result) else flatten_truth(result)
    return(cbind(estimates, NA, NA, NA))
  }
  limits <- if (is_table) confint(result, level = level, type = type) else confint(result, level = level)
  cbind(coef(result), as.double(unlist(survey::SE(result))), limits)
}

successful_runs <- function(outcomes) {
  errors <- Filter(Negate(is.null), lapply(outcomes, `[[`, "error"))
  warnings <- unlist(lapply(outcomes, `[[`, "warning"))
  if (length(errors) > length(outcomes) / 2 || length(outcomes) - length(errors) < 2L) {
    fail("simulation", "{length(errors)} of {length(outcomes)} runs failed.", errors[[1]])
  }
  if (length(errors) > 0L) {
    note("failed_runs", "simulation", "{length(errors)} of {length(outcomes)} runs failed and are left
         out. The first: {conditionMessage(errors[[1]])}")
  }
  if (length(warnings) > 0L) {
    note("warnings", "simulation", "{length(warnings)} of {length(outcomes)} runs warned. The first:
         {warnings[1]}")
  }
  Filter(Negate(is.null), lapply(outcomes, `[[`, "values"))
}

flatten_truth <- function(truth) {
  labels <- dimnames(truth)
  named <- length(labels) > 0L && all(lengths(labels) > 0L)
  rlang::set_names(as.double(truth), if (named) cross_labels(labels) else names(truth))
}

align_truth <- function(truth, cells, count) {
  truth <- flatten_truth(truth)
  if (!is.null(cells) && all(cells %in% names(truth))) {
    return(unname(truth[match(cells, names(truth))]))
  }
  parts <- \(names) sort(unlist(strsplit(as.character(names), ":", fixed = TRUE)))
  if (length(truth) != count || !is.null(cells) && identical(parts(cells), parts(names(truth)))) {
    fail("argument", c(
      "{.arg truth} does not match the cells of the estimate.",
      i = "The estimate has {counted(count, 'cell')}: {few(cells)}."
    ))
  }
  unname(truth)
}

summarise_runs <- function(values, truth) {
  cells <- rownames(values[[1]])
  same <- vapply(values, \(x) identical(rownames(x), cells) && nrow(x) == nrow(values[[1]]), logical(1))
  if (!all(same)) {
    fail("simulation", c("The runs do not all give the same cells.", i = "Use factors with fixed levels."))
  }
  truth <- align_truth(truth, cells, nrow(values[[1]]))
  column <- \(index) matrix(unlist(lapply(values, \(x) x[, index])), nrow = length(truth))
  average <- \(x) ifelse(rowSums(!is.na(x)) > 0, rowMeans(x, na.rm = TRUE), NA_real_)
  spread <- \(x) apply(x, 1L, stats::sd, na.rm = TRUE)
  estimates <- replace(column(1L), !is.finite(column(1L)), NA)
  result <- data.frame(
    cell = cells %||% as.character(seq_along(truth)), truth = truth, mean = average(estimates),
    bias = average(estimates) - truth, sd = spread(estimates), rmse = sqrt(average((estimates - truth)^2)),
    se = average(column(2L)), se_sd = spread(column(2L))
  )
  result$se_ratio <- ifelse(result$sd > 0, result$se / result$sd, NA_real_)
  slack <- 1e-9 * abs(truth)
  result$coverage <- average(column(3L) - slack <= truth & truth <= column(4L) + slack)
  result$runs <- rowSums(!is.na(estimates))
  result
}
