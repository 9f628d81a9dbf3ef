# Tables pooled over the imputations of a latent class model.

milc_tables <- function(x, requests, options) {
  lapply(requests, pooled_table, x, options)
}

pooled_table <- function(request, fit, options) {
  table <- split_request(request, fit$model$variables, fit$data, "data")
  table$core <- core_rows(table$core, fit$order)
  m <- length(fit$imputations)
  check_table_size(table$layout, nrow(table$totals) * 4 * m, "cells times replicates")
  found <- call_core(
    "latent_tally", !!!fit$core, imputations = fit$imputations, table = table$core, complete = fit$complete
  )
  gather <- \(name) do.call(cbind, lapply(found, `[[`, name))
  values <- t(cell_values(table$layout, multiply_rows(table$statistics, gather("totals"))))
  estimate <- colMeans(values, na.rm = TRUE)
  estimate[is.nan(estimate)] <- NA

  specification <- fit$core$specification
  class <- specification$rule_class$codes[specification$contexts][fit$core$pattern$codes]
  n_sample <- ceiling(sum_by_cell(table, rowMeans(gather("sampled"))) - 1e-9)
  uncertainty <- if (options$variance == "none") no_uncertainty() else between_imputations(values, estimate, request)
  uncertainty$most <- domain_sizes(table, found[[1]]$totals)
  flags <- list(
    structural_zero = impossible_cells(table, class, specification$allowed),
    model_bias = rep(is_doubtful(fit, request), table$layout$cells)
  )
  n_sample <- if (max(n_sample) <= .Machine$integer.max) as.integer(n_sample) else n_sample
  new_table(table$layout, estimate, uncertainty, n_sample, "MILC", options, flags)
}

# For a table of counts, the number of units that could fall in each cell.
domain_sizes <- function(table, totals) {
  domain <- table$totals$domain
  sum_by(as_codes(domain, max(domain)), totals)[domain[match(seq_len(table$layout$cells), table$totals$cell)]]
}

# The imputations of such a model agree too closely, whatever the truth, so its standard errors mislead.
is_doubtful <- function(fit, request) {
  used <- intersect(unlist(lapply(c(request$variables, request$values), all.vars)), names(fit$model$variables))
  found <- fit$diagnostics
  of_model <- found$kind %in% c("not_identified", "swapped_labels") & length(used) > 0L
  doubts <- unique(found$kind[of_model | found$kind == "weakly_identified" & found$where %in% used])
  note("model_bias", request$name[length(doubts) > 0L], "The fit's diagnostics have {few(doubts)}, so neither the
       estimates nor their standard errors can be trusted.")
  length(doubts) > 0L
}

# Equation (2.7) of Boeschoten and others. `values` has a row per imputation.
between_imputations <- function(values, estimate, request) {
  m <- nrow(values)
  counts <- request$measure == "count"
  reason <- "The few imputations are no sampling distribution: use a \"t\" or \"log\" interval."
  intervals <- interval_rules(m - 1, if (counts) "log" else "t", without_bootstrap(reason), counts)
  replicate_uncertainty(values, estimate, (1 + 1 / m) / (m - 1), intervals)
}
