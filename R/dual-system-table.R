# Tables of a dual-system estimate. Every total is a linear combination of the coverage ratios.

# nolint start: object_name_linter.
#' @export
variance_methods.vcensus_dual_system <- function(fit) {
  c("bootstrap", "jackknife")
}

#' @export
table_records.vcensus_dual_system <- function(fit) {
  new_table_records(fit$totals, totals_source(fit$totals), which(fit$counts > 0))
}

#' @export
estimate_totals.vcensus_dual_system <- function(fit, table, options) {
  if (fit$census_name %in% unlist(lapply(table$request$values, all.vars))) {
    fail("formula", c(
      "{.var {fit$census_name}} counts persons, so it cannot be summed over them.",
      i = "Cells are estimated counts by default, and {.fn coef} of the fit gives the coverage ratios."
    ))
  }
  rows <- which(fit$counts > 0)
  coded <- table$coded
  pairs <- code_patterns(list(coded$domain$codes, fit$class$codes[rows]))
  cell <- as.integer(coded$domain$codes)[pairs$first]
  class <- fit$class$codes[rows][pairs$first]
  values <- length(coded$values)
  by_class <- sparse_rows(
    (cell - 1L) * values + rep(seq_len(values), each = pairs$levels), rep(class, values),
    unlist(lapply(coded$values, \(value) sum_by(pairs, fit$counts[rows], value))), nrow(table$map), fit$class$levels
  )
  with_totals(table, multiply_rows(by_class, fit$ratios), list(
    by_class = by_class, empty_domain = in_empty_domain(table),
    pairs = list(cell = as_codes(cell, table$layout$cells), class = class, census = sum_by(pairs, fit$counts[rows]))
  ))
}

#' @export
estimate_errors.vcensus_dual_system <- function(fit, tables, options) {
  note_capture_variance(fit)
  replicator <- \(scheme) call_core("coverage_replicate_ratios", captures = core_captures(fit$captures), !!!scheme)
  readers <- lapply(tables, \(table) \(ratios) multiply_rows(table$details$by_class, ratios))
  replicated_errors(tables, readers, fit$sample, options, replicator, c(bootstrap = "bca", jackknife = "t"))
}

# `pairs` are the combinations of a cell and a class that the census has.
#' @export
describe_cells.vcensus_dual_system <- function(fit, table, options) {
  pairs <- table$details$pairs
  lacks_variance <- surveyed_shares(fit) > 0.5 | sampling_units(fit$captures$class, fit$sample) == 1L
  counted_in <- \(classes) sum_by(pairs$cell, pairs$census, as.double(classes[pairs$class]))
  flags <- list(
    empty_domain = table$details$empty_domain,
    incomplete_variance = options$variance != "none" & counted_in(lacks_variance) > counted_in(!lacks_variance)
  )
  new_cell_description("dual system", as.integer(sum_by(pairs$cell, sum_by(fit$captures$class)[pairs$class])), flags)
}
# nolint end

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
