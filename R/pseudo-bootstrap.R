#' The pseudo-population bootstrap of any statistic
#'
#' Builds a population from copies of the sampled units, draws samples from it as the original was
#' drawn, and computes the statistic on each.
#'
#' The resamples follow the design's strata, clusters, inclusion probabilities and calibration. `vignette("methods")`
#' says how they are drawn.
#'
#' Clusters are resampled whole. Where a large share of them was sampled, that leaves out part of the variance within
#' them, which [diagnostics()] reports when it passes 5%.
#'
#' BCa intervals need a jackknife, so the statistic is called up to `max(200, replicates * populations)` more times.
#'
#' @param design A design from [survey::svydesign()].
#' @param statistic A function that returns a numeric vector, or an object with a `coef()` method.
#'   If it has one argument, it gets the design with the replicate's weights. If it has two, it gets
#'   `weights` and `data`, in that order unless it names them so. Units that were not drawn have
#'   weight zero.
#' @inheritParams census_table
#' @return A [table][vcensus_table] with a cell for each element of the statistic.
#' @references Kuijvenhoven, L. and Scholtus, S. (2010). Estimating accuracy for statistics based on
#'   register and survey data. Discussion paper 10007, Statistics Netherlands.
#' @examples
#' mean_income <- function(weights, data) weighted.mean(data$income, weights)
#' pseudo_bootstrap(town$design, mean_income, seed = 1)
#'
#' shares <- function(design) survey::svymean(~education, design)
#' pseudo_bootstrap(town$design, shares, replicates = 50, seed = 1)
#' @export
pseudo_bootstrap <- function(design, statistic, ..., replicates = 200, populations = 1, seed = NULL) {
  check_dots(...)
  check_supplied(c("design", "statistic"))
  check_function(statistic, "statistic")
  plan <- resampling_plan(replicates, populations, seed)
  with_diagnostics(with_seed(plan$seed, {
    sample <- read_design(design)
    evaluate <- weighted_statistic(statistic, design, sample)
    estimate <- check_statistic(evaluate(1))
    table <- list(layout = statistic_layout(estimate), statistics = identity_rows(length(estimate)))
    table <- with_totals(table, estimate)
    options <- list(variance = "bootstrap", max_cv = Inf, plan = plan)
    errors <- replicated_errors(list(table), list(identity), sample, options, statistic_replicator(evaluate, estimate))
    description <- new_cell_description("own statistic", rep(sum(sample$weights > 0), length(estimate)))
    finish_table(with_errors(table, errors[[1]]), description, options)
  }))
}

# The statistic as a function of multipliers of the weights.
weighted_statistic <- function(statistic, design, sample) {
  arguments <- formals(args(statistic))
  required <- sum(vapply(arguments, rlang::is_missing, logical(1)) & names(arguments) != "...")
  by_name <- all(c("weights", "data") %in% names(arguments))
  function(multipliers) {
    weights <- sample$weights * multipliers
    design$prob[] <- 1 / weights
    value <- if (by_name) {
      statistic(weights = weights, data = sample$data)
    } else if (required >= 2L) {
      statistic(weights, sample$data)
    } else {
      statistic(design)
    }
    if (is.list(value) && is.object(value) && !is.data.frame(value) || inherits(value, c("svystat", "svyby"))) {
      value <- coef(value)
    }
    if (is.numeric(value)) rlang::set_names(as.double(value), names(value)) else value
  }
}

check_statistic <- function(value) {
  if (!is.numeric(value) || length(value) == 0L) {
    fail("statistic", "{.arg statistic} must return numbers, not {.obj_type_friendly {value}}.")
  }
  if (!all_finite(value)) {
    fail("statistic", "{.arg statistic} is missing or infinite for the sample itself.")
  }
  value
}

statistic_layout <- function(estimate) {
  labels <- rlang::names2(estimate)
  labels[labels == ""] <- which(labels == "")
  request <- list(name = "statistic", measure = "statistic")
  table_layout(request, list(statistic = make.unique(labels)))
}

# A replicator that calls `evaluate` on the weights' multipliers.
statistic_replicator <- function(evaluate, estimate) {
  size <- length(estimate)
  reason <- NULL
  attempt <- function(multipliers) {
    value <- if (!is.null(multipliers)) {
      tryCatch(evaluate(multipliers), error = function(error) {
        reason <<- paste("The statistic gave the error:", conditionMessage(error))
        NULL
      })
    }
    if (!is.null(value) && (!is.numeric(value) || length(value) != size)) {
      fail("statistic", "{.arg statistic} must return {size} number{?s} for every resample.")
    }
    if (!is.null(value)) replace(unname(value), !is.finite(value), NA)
  }
  function(scheme) {
    found <- replicate_in_batches(scheme, \(part) call_core("resample_multipliers", !!!part), attempt)
    c(found, list(reason = reason))
  }
}
