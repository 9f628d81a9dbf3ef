#' Replicate weights for the survey package
#'
#' Turns a weighting into a design that any function of the survey package can use. Each bootstrap
#' replicate is calibrated as in [census_table()], which gives the same standard errors for the same
#' seed.
#'
#' @param x A fit from [calibrated_weight()].
#' @param ... Must be empty.
#' @param replicates The number of bootstrap replicates.
#' @param seed A seed.
#' @return A `svyrep.design` with the population's columns and the targets. Its rows are the
#'   respondents and then the register. The register's rows have the same weight in every replicate, which is
#'   stored only once. Each respondent takes 8 bytes per replicate.
#' @inherit pseudo_bootstrap references
#' @examples
#' fit <- calibrated_weight(education ~ sex + age, town$population, town$design, id = ~person)
#' design <- as_svrepdesign(fit, replicates = 100, seed = 1)
#' survey::svyby(~income, ~education, design, survey::svymean)
#' @export
as_svrepdesign <- function(x, ..., replicates = 500, seed = NULL) {
  check_dots(...)
  check_supplied("x")
  if (!inherits(x, "vcensus_reweighting")) {
    fail("argument", "{.arg x} must be a fit from {.fn calibrated_weight}, not {.obj_type_friendly {x}}.")
  }
  plan <- resampling_plan(replicates, 1, seed)
  x <- upgraded(x)
  local_survey_options(x$sample)
  respondents <- length(x$weights)
  check_size(respondents * replicate_count(plan), "cells times replicates", "The weights", "Use fewer replicates.")
  with_diagnostics({
    # A weight of exactly zero cannot be multiplied into a replicate weight.
    base <- ifelse(x$weights == 0, 1e-12 * x$weighting$start, x$weights)
    multipliers <- replicate_multipliers(x, base, plan)
    counts <- x$count[x$rows[-seq_len(respondents)]] %||% rep(1, length(x$rows) - respondents)
    # survey would expand the register's replicate weights, so a stand-in design gets the real parts.
    design <- survey::svrepdesign(
      data = data.frame(row = 1:2), repweights = matrix(1, 2L, ncol(multipliers)), weights = c(1, 1),
      type = "bootstrap", combined.weights = FALSE, scale = 1 / (ncol(multipliers) - 1),
      rscales = rep(1, ncol(multipliers)), mse = FALSE
    )
    design$variables <- counted_records(table_records(x))
    design$pweights <- c(base, counts)
    design$repweights <- structure(
      list(weights = multipliers, index = pmin(seq_along(x$rows), respondents + 1L)),
      class = c("repweights_compressed", "repweights")
    )
    design$degf <- min(design_degrees(x$sample), ncol(multipliers) - 1)
    design$call <- quote(as_svrepdesign())
    design
  })
}

# A row for each respondent and one for the register, and a column for each replicate.
replicate_multipliers <- function(fit, base, plan) {
  scheme <- list(frame = resampling_frame(fit$sample), plan = plan, wanted = seq_len(plan$replicates))
  run <- \(part) call_core("weighting_replicate_weights", weighting = core_weighting(fit$weighting), !!!part)
  found <- replicate_in_batches(scheme, run, \(weights) if (!is.null(weights)) c(weights / base, 1))
  surviving_populations(lengths(found$replicates) > 0L, plan, calibration_failure)
  do.call(cbind, found$replicates)
}
