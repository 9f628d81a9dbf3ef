# Tables pooled over the imputations of a latent class model.

# nolint start: object_name_linter.
#' @export
variance_methods.vcensus_milc <- function(fit) {
  "between"
}

#' @export
table_records.vcensus_milc <- function(fit) {
  new_table_records(fit$data, source_of(fit, "data"), drawn = fit$model$variables)
}

#' @export
estimate_totals.vcensus_milc <- function(fit, table, options) {
  table$coded <- coded_rows(table$coded, fit$order)
  check_table_size(table$layout, nrow(table$map) * 4 * length(fit$imputations), "cells times replicates")
  tallies <- call_core("latent_tally", !!!core_milc(fit), table = core_table(table$coded), complete = fit$complete)
  gather <- \(name) do.call(cbind, lapply(tallies, `[[`, name))
  responses <- fit$responses
  rule_class <- responses$rule_class$codes[responses$contexts][fit$pattern$codes]
  with_totals(table, gather("totals"), list(
    sampled = rowMeans(gather("sampled")), impossible = impossible_cells(table, rule_class, responses$allowed)
  ))
}

#' @export
estimate_errors.vcensus_milc <- function(fit, tables, options) {
  lapply(tables, \(table) between_errors(domain_sizes(table)))
}

#' @export
describe_cells.vcensus_milc <- function(fit, table, options) {
  n_sample <- ceiling(sum_by_cell(table, table$details$sampled) - 1e-9)
  n_sample <- if (max(n_sample) <= .Machine$integer.max) as.integer(n_sample) else n_sample
  new_cell_description("MILC", n_sample, c(table$details$impossible, model_doubts(fit, table$request)))
}
# nolint end

# For a table of counts, the number of units that could fall in each cell.
domain_sizes <- function(table) {
  domain <- table$map$domain
  sum_by(as_codes(domain, max(domain)), table$totals[, 1])[domain[match(seq_len(table$layout$cells), table$map$cell)]]
}

# Whether each of the fit's doubts concerns a variable of the table. The imputations of a doubtful model agree too
# closely, whatever the truth, so its standard errors mislead.
model_doubts <- function(fit, request) {
  flags <- vapply(fit$doubts, \(variables) any(variables %in% request_columns(request)), logical(1))
  note("model_bias", request$name[any(flags)], "The fit's diagnostics have {few(names(flags)[flags])}, so neither the
       estimates nor their standard errors can be trusted.")
  as.list(flags)
}
