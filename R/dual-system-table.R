# Tables of a dual-system estimate. Every statistic is a linear combination of the coverage ratios.

dual_system_tables <- function(x, requests, options) {
  tables <- lapply(requests, tabulate_coverage, x)
  replicator <- \(scheme) call_core("coverage_replicate_ratios", captures = x$captures, !!!scheme)
  if (options$variance != "none") {
    note_capture_variance(x)
  }
  uncertainties <- replicated_uncertainties(tables, x$sample, options, replicator, default = c("bca", "t"))
  finish <- function(table, uncertainty) {
    table$flags$model_bias <- options$variance != "none" & table$lacks_variance
    new_table(table$layout, table$estimate, uncertainty, table$n_sample, "dual system", options, table$flags)
  }
  Map(finish, tables, uncertainties)
}

tabulate_coverage <- function(request, fit) {
  if (fit$census_name %in% unlist(lapply(request$values, all.vars))) {
    fail("formula", c(
      "{.var {fit$census_name}} counts persons, so it cannot be summed over them.",
      i = "Cells are estimated counts by default, and {.fn coef} of the fit gives the coverage ratios."
    ))
  }
  factors <- lapply(request$variables, category_variable, fit$totals, "totals")
  layout <- table_layout(request, lapply(factors, levels))
  rows <- which(fit$counts > 0)
  cell <- as.integer(grid_cells(factors, nrow(fit$totals))$codes)[rows]
  class <- fit$class$codes[rows]
  pairs <- code_patterns(list(cell, class))
  amount <- function(value) {
    sum_by(pairs, fit$counts[rows], if (!is.null(value)) numeric_variable(value, fit$totals, "totals")[rows])
  }
  values <- seq_along(request$values)
  amounts <- unlist(lapply(request$values, amount))
  statistics <- layout_statistics(
    layout, rep(cell[pairs$first], length(values)), rep(values, each = pairs$levels), amounts
  )
  statistics$columns <- rep(class[pairs$first], length(values))[statistics$columns]
  cells <- \(ratios) cell_values(layout, multiply_rows(statistics, ratios))
  n_sample <- sum_by(as_codes(cell[pairs$first], layout$cells), sum_by(fit$captures$class)[class[pairs$first]])
  lacking <- surveyed_shares(fit) > 0.5 | sampling_units(fit$captures$class, fit$sample) == 1L
  counted_in <- \(classes) sum_by(as_codes(cell, layout$cells), fit$counts[rows], as.double(classes[class]))
  list(
    lacks_variance = counted_in(lacking) > counted_in(!lacking),
    layout = layout, cells = cells, estimate = drop(cells(fit$ratios)), n_sample = as.integer(n_sample),
    flags = list(structural_zero = in_empty_domain(layout, factors))
  )
}

# The share of each class's census count that lies in the sampled areas.
surveyed_shares <- function(fit) {
  divide_or_zero(sum_by(fit$captures$class, fit$captures$census), sum_by(fit$class, fit$counts))
}

# Who is caught within an area stays random however many areas are sampled.
note_capture_variance <- function(fit) {
  shares <- surveyed_shares(fit)
  note("later_stages", fit$labels[shares > 0.15], "The survey covers up to {round(100 * max(shares))}% of the census
       here. Up to that share of the variance within areas is left out.")
}
