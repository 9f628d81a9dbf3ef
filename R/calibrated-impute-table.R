# Tables of a calibrated imputation.

# nolint start: object_name_linter.
#' @export
variance_methods.vcensus_calibrated_imputation <- function(fit) {
  "bootstrap"
}

# Tables with variances share each record's `response_group`, and the `fitted` probabilities of the targets that are
# tested.
#' @export
fit_for_tables.vcensus_calibrated_imputation <- function(fit, requests, options) {
  targets_in <- \(requests) intersect(names(fit$targets), as.character(unlist(lapply(requests, request_columns))))
  if (options$variance != "none") {
    fit$response_group <- response_groups(fit, targets_in(requests))
    sets <- declared_sets(fit$tables)
    tested <- targets_in(Filter(\(x) length(x$hierarchies) > 0L || !is_declared(x, sets), requests))
    fit$fitted <- lapply(rlang::set_names(as.character(tested)), fitted_probabilities, fit)
  }
  fit
}

#' @export
table_records.vcensus_calibrated_imputation <- function(fit) {
  new_table_records(with_imputations(fit$data, fit$targets), "data", imputed = names(fit$targets))
}

#' @export
estimate_totals.vcensus_calibrated_imputation <- function(fit, table, options) {
  with_totals(table, record_totals(table$coded), list(
    coded = table$coded, factors = table$factors,
    targets = intersect(request_columns(table$request), names(fit$targets)),
    impossible = list(
      empty_domain = in_empty_domain(table), edit_rule = in_all_inner_cells(table, forbidden_cells(table, fit))
    )
  ))
}

#' @export
estimate_errors.vcensus_calibrated_imputation <- function(fit, tables, options) {
  bootstrap_calibrated(fit, tables, options$plan)
}

#' @export
describe_cells.vcensus_calibrated_imputation <- function(fit, table, options) {
  cell <- table$details$coded$domain
  observed_in <- \(targets) tabulate(cell$codes[observed_rows(fit$data, targets)], cell$levels)
  n_sample <- as.integer(sums_by_targets(in_denominator(table), table$details$targets, observed_in))
  has_variance <- options$variance != "none"
  excess <- by_tier(table, function(tier) {
    has_hole <- !seq_along(cell$codes) %in% observed_rows(fit$data, targets_of_tier(table, tier))
    if (has_variance) has_excess_holes(coarsened(cell, tier$cell), has_hole, fit$response_group) else FALSE
  })
  note("excess_holes", table$layout$name[any(excess)], "{counted(sum(excess), 'cell')} had far more missing values than
       the bootstrap gives them, so the standard errors are too small there.")
  is_tested <- \(tier) has_variance && !is_declared(tier$request, declared_sets(fit$tables))
  failed <- failed_tiers(table, \(tier) is_tested(tier) && fails_sweep_test(fit, table, tier))
  doubts <- list(failed_fit = failed, excess_holes = excess, doubtful_totals = rests_on_doubtful_totals(fit, table))
  flags <- c(table$details$impossible, doubts)
  new_cell_description(
    "calibrated imputation", n_sample, flags, observed = n_sample, is_exact = exact_cells(table, names(fit$targets))
  )
}
# nolint end

targets_of_tier <- function(table, tier) {
  intersect(table$details$targets, request_columns(tier$request))
}

# The data as a plain data frame, with the targets at their `codes`.
with_imputations <- function(data, targets) {
  values <- \(target) take_values(typed_values(target), target$codes)
  new_frame(replace(as.list(data), names(targets), lapply(targets, values)), nrow(data))
}

observed_rows <- function(data, columns) {
  which(Reduce(`&`, lapply(unclass(data)[columns], is_known), rep(TRUE, nrow(data))))
}

# For each inner cell, whether no record with its levels can pass the edit rules.
forbidden_cells <- function(table, fit) {
  grid <- level_grid(table$inner$levels)
  code <- function(name) {
    if (name %in% names(fit$targets)) {
      return(match(levels(grid[[name]]), fit$targets[[name]]$categories)[grid[[name]]])
    }
    fit$rules$columns[[name]]$codes[match(as.integer(grid[[name]]), as.integer(table$factors[[name]]))]
  }
  names <- as.character(intersect(names(grid), names(fit$rules$levels)))
  !is_completable(fit$rules, lapply(rlang::set_names(names), code), nrow(grid))
}

# The `rows` in which a target was observed, and its model's `probabilities` there.
fitted_probabilities <- function(name, fit) {
  fitted <- call_core("calibrated_fitted", !!!core_completed(fit), column = match(name, names(fit$targets)))
  rows <- fit$problem$order[is_known(fit$data[[name]])[fit$problem$order]]
  list(rows = rows, probabilities = matrix(fitted, length(rows), byrow = TRUE))
}

# Whether the model of some target in a tier fails to fit its observed values, by the tier's other variables.
fails_sweep_test <- function(fit, table, tier) {
  test <- function(name) {
    fitted <- fit$fitted[[name]]
    others <- !vapply(table$request$variables, \(variable) name %in% all.vars(variable), logical(1))
    factors <- tier_factors(table, tier, table$details$factors[others])
    if (length(fitted$rows) > 0L && !is_fixed_by_totals(fit, table, name, factors)) {
      value <- if (!name %in% all.vars(table$request$values[[1]])) table$details$coded$values[[1]][fitted$rows]
      found <- categorical_residuals(
        fitted$probabilities, seq_along(fitted$rows), fit$targets[[name]]$codes[fitted$rows],
        take_rows(factors, fitted$rows), value
      )
      misfit_p_values(found$residuals, found$factors)
    }
  }
  rejects(unlist(lapply(targets_of_tier(table, tier), test)))
}

# A table that is a margin of a target's totals does not depend on its model.
is_fixed_by_totals <- function(fit, table, name, factors) {
  column <- fit$problem$variables[[match(name, names(fit$targets))]]$group_column
  if (is.null(column) || !counts_units(table$request)) {
    return(FALSE)
  }
  group <- fit$problem$columns[[column]]$codes
  code_patterns(c(list(group), take_rows(factors, fit$problem$order)))$levels == length(unique(group))
}
