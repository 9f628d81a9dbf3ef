# The one way from a fit to its tables. An estimator takes part through the generics below.
#
# 1. `new_tabulation()` codes the fit's records by the table's variables.
# 2. The estimator gives the totals, and then their errors: linearised, or as replicates of the totals.
# 3. Only then are totals summed into cells and ratios taken, for the estimates and for their errors alike.

# Protected tables need `protect`, from `cell_key()`, and the `keys` of the fit's records.
make_tables <- function(fit, requests, options, protect = NULL, keys = NULL) {
  local_survey_options(fit[["sample"]])
  with_progress({
    set_phase("Counting the cells", parts = Inf)
    requests <- lapply(requests, with_conditions, table_records(fit))
    requests <- lapply(requests, with_bins, fit)
    cell_keys <- if (!is.null(protect)) lapply(requests, inner_keys, fit, split_keys(keys))
    earlier <- chain_errors(fit, requests, options)
    fit <- fit_for_tables(fit, requests, options)
    tables <- count_tables(fit, requests, options)
    set_phase("Computing standard errors")
    errors <- if (options$variance == "none") list(no_errors()) else estimate_errors(fit, tables, options)
    finish <- function(table, errors, earlier, index) {
      set_phase("Checking the cells", index, length(tables))
      table <- with_errors(table, errors)
      table$uncertainty <- without_microdata(table$uncertainty, table, fit)
      table <- with_chain_errors(table, earlier, fit)
      description <- with_chain_description(describe_cells(fit, table, options), table, fit)
      if (!is.null(protect)) {
        return(finish_protected(table, description, options, cell_keys[[index]], protect))
      }
      found <- list(table = table, description = description)
      if (!is.null(table$request$quantile)) {
        found <- as_quantiles(table, found$description)
      }
      finish_table(found$table, found$description, options)
    }
    with_common_series(Map(finish, tables, errors, earlier, seq_along(tables)))
  })
}

# The names of the variances that a fit offers, with the default first.
variance_methods <- function(fit) {
  UseMethod("variance_methods")
}

# A working copy of the fit, with whatever all the requested tables share.
fit_for_tables <- function(fit, requests, options) {
  UseMethod("fit_for_tables")
}

#' @export
fit_for_tables.default <- function(fit, requests, options) {
  fit
}

# The tabulations of all requests with their totals. By default each is made alone, by the next three generics.
count_tables <- function(fit, requests, options) {
  UseMethod("count_tables")
}

#' @export
count_tables.default <- function(fit, requests, options) {
  lapply(seq_along(requests), function(index) {
    set_phase("Counting the cells", index, length(requests))
    estimate_totals(fit, tabulate_request(fit, requests[[index]]), options)
  })
}

# The records that tables count, from `new_table_records()`.
table_records <- function(fit) {
  UseMethod("table_records")
}

# The tabulation of one request, as `new_tabulation()` describes it.
tabulate_request <- function(fit, request) {
  UseMethod("tabulate_request")
}

#' @export
tabulate_request.default <- function(fit, request) {
  new_tabulation(request, table_records(fit))
}

# The tabulation with its totals, from `with_totals()`.
estimate_totals <- function(fit, table, options) {
  UseMethod("estimate_totals")
}

# For each tabulation the errors of its totals, from a constructor in `table-errors.R`. It gets all tables at once, so
# that they can share replicates.
estimate_errors <- function(fit, tables, options) {
  UseMethod("estimate_errors")
}

# What the estimator knows about the cells, from `new_cell_description()`.
describe_cells <- function(fit, table, options) {
  UseMethod("describe_cells")
}

# Gives a tabulation its `totals`, with a column for each imputation if there are several, and the `details` that the
# estimator needs later. The columns of the records are dropped, because a list of tables would hold many of them.
with_totals <- function(table, totals, details = list()) {
  table[c("coded", "factors", "listed", "drawn")] <- NULL
  table$totals <- as.matrix(totals)
  table$values <- multiply_rows(table$statistics, table$totals)
  estimate <- rowMeans(cell_values(table$layout, table$values), na.rm = TRUE)
  table$estimate <- replace(estimate, is.nan(estimate), NA)
  table$details <- details
  table
}

# - `method` names the estimator in the printed table.
# - `n_sample` has the number of sampled units in each cell.
# - `flags` has a logical vector for each of the `cell_reasons` that the estimator can find.
# - `columns` are the estimator's own additions to the data frame.
# - `checks` are further values per cell, for `summary()`.
# - `observed` has the number of units that the sources have already placed in each cell, below which no count can lie.
# - `unit_weight` is the typical weight of a respondent, for estimators whose counts get gamma intervals.
# - `assumed` is a sentence on assumptions that no data can test, for the printed table.
# - `is_exact` flags the cells that are counted without any estimate, and so need neither a sample nor a variance.
#   `with_chain_description()` says in `is_carried` which cells have the error of an earlier step all the same.
new_cell_description <- function(method, n_sample, flags = list(), columns = list(), checks = list(), observed = 0,
                                 unit_weight = NULL, assumed = NULL, is_exact = FALSE) {
  list(
    method = method, n_sample = n_sample, flags = flags, columns = columns, checks = checks, observed = observed,
    unit_weight = unit_weight, assumed = assumed, is_exact = is_exact, is_carried = FALSE
  )
}

# Gives a tabulation the `uncertainty` of its cells and their `se`. Some `errors` also bring a `bias_se`.
with_errors <- function(table, errors) {
  table$bias_se <- errors[["bias_se"]]
  table$uncertainty <- cell_uncertainty(errors, table)
  table$se <- replace(standard_errors(cell_variances(table$uncertainty, table$layout)), is.na(table$estimate), NA)
  table
}

finish_table <- function(table, description, options) {
  layout <- table$layout
  uncertainty <- table$uncertainty
  se <- table$se
  estimate <- table$estimate
  undefined <- is.na(estimate)
  if (any(undefined)) {
    note("undefined", layout$name, "The denominator is zero in {counted(sum(undefined), 'cell')}, which
         get{cli::qty(sum(undefined))}{?s/} NA.")
  }
  invalid <- is.na(se) & has_covariances(uncertainty)
  note("invalid_variance", layout$name[any(invalid & !undefined)], "The variance estimate is negative or undefined in
       {counted(sum(invalid & !undefined), 'cell')}, so there is no standard error.")
  unsampled <- description$n_sample == 0 & !description$is_exact
  cv <- replace(se / abs(estimate), which(se == 0 & (estimate == 0 | unsampled)), NA)
  reason <- first_reasons(c(
    description$flags, lapply(table$request$doubts, `&`, !description$is_exact),
    list(no_sampled_unit = unsampled, invalid_variance = invalid, high_cv = cv >= options$max_cv),
    list(no_variance = !has_covariances(uncertainty) & (!description$is_exact | description$is_carried))
  ))
  cells <- c(
    list(estimate = estimate, se = se, cv = cv, n_sample = description$n_sample, status = status_of(reason)),
    description$columns, list(reason = reason)
  )
  if (layout$measure == "count" && has_covariances(uncertainty)) {
    uncertainty$intervals <- with_count_rules(uncertainty$intervals, description, layout$cells)
  }
  new_table(
    layout, new_frame(cells), uncertainty, description$method, options$variance, description$checks, description$assumed
  )
}

# For each cell, whether it is counted exactly. That holds in a tier without any of the estimated `targets`. It also
# holds in a domain where nothing is imputed, unless the cell is a share. `imputed` has a number for each total that is
# positive where something is, or is NULL if that is not known.
exact_cells <- function(table, targets, imputed = NULL) {
  is_known <- by_tier(table, \(tier) !any(targets %in% request_columns(tier$request)))
  if (is.null(imputed) || isTRUE(table$layout$shares)) {
    return(is_known)
  }
  domain <- as_codes(table$map$domain, max(table$map$domain))
  is_known | sum_by_cell(table, sum_by(domain, imputed)[domain$codes]) == 0
}

standard_errors <- function(variances) {
  sqrt(ifelse(is.finite(variances) & variances >= 0, variances, NA_real_))
}
