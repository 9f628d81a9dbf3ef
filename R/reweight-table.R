# Tables from a register and a weighted sample. The fit's `rows` are the records that count: the
# respondents, and then the register.

reweighted_tables <- function(x, requests, options) {
  tables <- lapply(requests, tabulate_weighted, x)
  uncertainties <- if (options$variance == "linearization") {
    lapply(tables, linearized_weighting, x, weighting_basis(x))
  } else {
    replicated_weighting(tables, x, options)
  }
  finish <- function(table, uncertainty) {
    n_sample <- tabulate(table$core$cell$codes, table$layout$cells)
    table$flags$model_bias <- "uneven_response" %in% x$diagnostics$kind & n_sample > 0L
    new_table(table$layout, table$estimate, uncertainty, n_sample, "weighting", options, table$flags)
  }
  Map(finish, tables, uncertainties)
}

# The fit's records, with the named columns.
weighted_records <- function(fit, columns = union(names(fit$data), names(fit$targets))) {
  listed <- setdiff(intersect(columns, names(fit$data)), names(fit$targets))
  records <- c(take_rows(unclass(fit$data)[listed], fit$rows), fit$targets)
  new_frame(records[intersect(columns, names(records))], length(fit$rows))
}

tabulate_weighted <- function(request, fit) {
  is_observed <- \(variable) any(all.vars(variable) %in% names(fit$targets))
  evaluate <- function(variable, read) {
    if (!is_observed(variable)) {
      return(read(variable, fit$data, "population"))
    }
    records <- weighted_records(fit, all.vars(variable))
    check_drawn_expression(variable, records, "population")
    read(variable, records, "population")
  }
  on_records <- \(value, variable) if (is_observed(variable)) value else value[fit$rows]
  factors <- lapply(request$variables, evaluate, category_variable)
  layout <- table_layout(request, lapply(factors, levels))
  cell <- as.integer(grid_cells(Map(on_records, factors, request$variables), length(fit$rows))$codes)
  values <- lapply(request$values, \(value) if (!is.null(value)) on_records(evaluate(value, numeric_variable), value))

  sampled <- seq_along(fit$weights)
  totals <- function(part, weights) {
    unlist(lapply(values, \(value) sum_by(as_codes(cell[part], layout$cells), value[part], weights)))
  }
  fixed <- totals(-sampled, fit$count[fit$rows[-sampled]])
  statistics <- layout_statistics(layout)
  estimates <- multiply_rows(statistics, fixed + totals(sampled, fit$weights))
  list(
    layout = layout, statistics = statistics, fixed = fixed, values = estimates,
    estimate = drop(cell_values(layout, estimates)),
    core = list(cell = as_codes(cell[sampled], layout$cells), values = lapply(values, \(x) list(amounts = x[sampled]))),
    flags = list(structural_zero = in_empty_domain(layout, factors[!vapply(request$variables, is_observed, TRUE)]))
  )
}

weighting_basis <- function(fit) {
  weighting <- fit$weighting
  units <- weighting$unit
  calibration <- list(
    outer = unit_rows(weighting$rows, spread_to_sample(weighting$class$codes, units, 1L), weights(fit)),
    inner = spread_to_sample(divide_or_zero(weighting$start, fit$weights), units)
  )
  linearization_basis(fit$sample, no_unit_rows(0L, units$levels), list(calibration))
}

linearized_weighting <- function(table, fit, basis) {
  count <- length(table$fixed)
  respondents <- length(fit$weights)
  values <- lapply(table$core$values, \(value) value$amounts %||% rep(1, respondents))
  offsets <- rep((seq_along(values) - 1L) * table$layout$cells, each = respondents)
  rows <- sparse_rows(
    rep(seq_len(respondents), length(values)), table$core$cell$codes + offsets, unlist(values), respondents, count
  )
  totals <- list(
    loadings = empty_rows(count, 0L), extra = empty_rows(count, count),
    direct = unit_rows(rows, spread_to_sample(seq_len(respondents), fit$weighting$unit, 1L), weights(fit))
  )
  linearized_uncertainty(table$layout, table$values, basis, totals, table$statistics, design_degrees(fit$sample))
}

replicated_weighting <- function(tables, fit, options) {
  sizes <- lengths(lapply(tables, `[[`, "fixed"))
  with_cells <- function(table, start) {
    own <- start + seq_along(table$fixed)
    totals <- \(all) table$fixed + all[own, , drop = FALSE]
    c(table, cells = \(all) cell_values(table$layout, multiply_rows(table$statistics, totals(all))))
  }
  cores <- lapply(unname(tables), `[[`, "core")
  replicator <- \(scheme) call_core("weighting_replicate_totals", weighting = fit$weighting, tables = cores, !!!scheme)
  replicated_uncertainties(Map(with_cells, tables, cumsum(sizes) - sizes), fit$sample, options, replicator)
}
