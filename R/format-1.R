# Objects of format 1, which release 0.1.0 saved, rebuilt with today's constructors.

# nolint start: object_name_linter.
from_format_1 <- function(x) {
  UseMethod("from_format_1")
}

#' @export
from_format_1.vcensus_edits <- function(x) {
  structure(x, format_version = format_version)
}

# Format 1 did not keep the seed of the draws, which nothing needs once they are made.
#' @export
from_format_1.vcensus_mass_imputation <- function(x) {
  model <- x$model
  coded <- x$specification
  records <- \(old) new_target_records(old$population$pattern, old$population$known)
  respondents <- function(old) {
    new_respondents(old$respondents$unit, old$respondents$row, old$respondents$weight, old$respondents$uplift)
  }
  target <- list(
    variable = x$target,
    model = new_imputation_model(
      coded$family, model$terms, model$levels, model$columns, model$by, model$groups, upgraded(model$edits)
    ),
    patterns = new_model_patterns(coded$patterns, coded$terms, coded$group, coded$restrictions),
    records = records(x), respondents = respondents(x), estimates = new_model_estimates(x$estimates),
    basis = with_transform(x$basis, x$estimates$inverse_information), draws = x$category, stream = new_stream(NULL)
  )
  condensed <- x$condensed
  if (!is.null(condensed)) {
    condensed <- new_condensed_records(
      condensed$data, condensed$population$count, records(condensed), respondents(condensed), condensed$category
    )
  }
  attach_diagnostics(x$diagnostics, result = new_mass_imputation(
    x$data, x$population$count, x$frequencies, x$sample, list(step_of_target(target)), condensed = condensed
  ))
}

#' @export
from_format_1.vcensus_reweighting <- function(x) {
  attach_diagnostics(x$diagnostics, result = new_reweighting(
    x$data, x[["count"]], x$frequencies, x$rows, x$targets, x$sample, x$weighting, x$weights,
    uneven_response = "uneven_response" %in% x$diagnostics$kind
  ))
}

#' @export
from_format_1.vcensus_dual_system <- function(x) {
  assumptions <- no_assumptions(length(x$ratios))
  rows <- length(x$captures$weight)
  captures <- with_populations(x$captures, list(pool = as_codes(seq_len(rows), rows), whole = FALSE), assumptions)
  attach_diagnostics(x$diagnostics, result = new_dual_system(
    x$totals, x$census_name, x$counts, x$class, x$labels, captures, x$ratios, x$sample, assumptions,
    whole_post_strata(x$class, captures$class, x$counts), surveyed = NULL, tables = NULL
  ))
}

#' @export
from_format_1.vcensus_calibrated_imputation <- function(x) {
  core <- x$core
  attach_diagnostics(x$diagnostics, result = new_calibrated_imputation(
    x$data, x$targets, x$rules, new_sweep_problem(core$variables, core$edits, core$columns, x$order),
    core$adjustment, core$sweeps
  ))
}

#' @export
from_format_1.vcensus_latent_class <- function(x) {
  attach_diagnostics(new_latent_class(latent_estimates_of_format_1(x), x$data), x$diagnostics)
}

#' @export
from_format_1.vcensus_milc <- function(x) {
  core <- x$core
  attach_diagnostics(x$diagnostics, result = new_milc(
    latent_estimates_of_format_1(x), x$data, x$frequencies, x$size, x$imputations, core$specification, x$complete,
    x$order, core$pattern, core[["count"]], core$seed
  ))
}

# In format 1 a table was a list, and its uncertainty had a `kind` instead of a class.
#' @export
from_format_1.vcensus_table <- function(x) {
  old <- unclass(x)
  cells <- old$cells
  cells$reason <- reasons_of_format_1(cells$status)
  uncertainty <- old$uncertainty
  uncertainty <- new_uncertainty(uncertainty$kind, uncertainty[names(uncertainty) != "kind"])
  attach_diagnostics(new_table(old$layout, cells, uncertainty, old$method, old$variance, old$checks), old$diagnostics)
}
# nolint end

# Format 1 kept the doubts about a latent class model only among its diagnostics.
latent_estimates_of_format_1 <- function(x) {
  noted <- x$diagnostics
  of_model <- \(kind) as.character(if (kind %in% noted$kind) names(x$model$variables))
  doubts <- list(
    not_identified = of_model("not_identified"), swapped_labels = of_model("swapped_labels"),
    weakly_identified = noted$where[noted$kind == "weakly_identified"]
  )
  new_latent_estimates(x$model, x$parameters, x$free, x$log_likelihood, x$maxima, x$units, x$entropy, doubts)
}

# Format 1 kept no reasons, so they are known only for a status that had a single cause.
reasons_of_format_1 <- function(status) {
  reasons <- c(
    structural_zero = "not_recorded", no_sample = "no_sampled_unit", model_bias = "not_recorded", imprecise = "high_cv"
  )
  unname(reasons[as.character(status)])
}
