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
  parts <- fit$parts
  pairs <- code_patterns(list(coded$domain$codes, parts$listed$codes[rows]))
  cell <- as.integer(coded$domain$codes)[pairs$first]
  part <- parts$listed$codes[rows][pairs$first]
  values <- length(coded$values)
  by_part <- sparse_rows(
    (cell - 1L) * values + rep(seq_len(values), each = pairs$levels), rep(part, values),
    unlist(lapply(coded$values, \(value) sum_by(pairs, fit$counts[rows], value))), nrow(table$map), parts$listed$levels
  )
  with_totals(table, multiply_rows(by_part, part_ratios(fit)), list(
    by_part = by_part, empty_domain = in_empty_domain(table), pairs = post_stratum_pairs(fit, coded$domain, rows),
    failed = failed_tiers(table, \(tier) options$variance != "none" && fails_coverage_test(fit, table, tier, rows))
  ))
}

#' @export
estimate_errors.vcensus_dual_system <- function(fit, tables, options) {
  note_capture_variance(fit)
  replicator <- \(scheme) call_core("coverage_replicate_ratios", captures = core_captures(fit$captures), !!!scheme)
  reader <- function(table) {
    by_post_stratum <- table$details$by_part
    by_post_stratum$values <- by_post_stratum$values * fit$parts$factors[by_post_stratum$columns]
    by_post_stratum$columns <- fit$parts$class$codes[by_post_stratum$columns]
    \(ratios) multiply_rows(by_post_stratum, ratios)
  }
  defaults <- c(bootstrap = "bca", jackknife = "t")
  errors <- replicated_errors(tables, lapply(tables, reader), fit$sample, options, replicator, defaults)
  if (sum(source_counts(fit)) == 0) errors else with_model_errors(errors, tables, fit, options)
}

# `pairs` are the combinations of a cell and a post-stratum that the census has.
#' @export
describe_cells.vcensus_dual_system <- function(fit, table, options) {
  pairs <- table$details$pairs
  lacks_variance <- surveyed_shares(fit) > 0.5 | sampling_units(fit$captures$class, fit$sample) == 1L
  counted_in <- \(flags) with_margin_sums(table, sum_by(pairs$cell, pairs$census, as.double(flags[pairs$post_stratum])))
  flags <- list(
    empty_domain = table$details$empty_domain,
    no_matches = counted_in(lacks_matches(fit$captures)) > 0, failed_fit = table$details$failed,
    incomplete_variance = options$variance != "none" & counted_in(lacks_variance) > counted_in(!lacks_variance)
  )
  has_overcount <- any(fit$assumptions$overcount$estimate + fit$assumptions$overcount$se > 0)
  sampled_in <- function(tier) {
    cell <- coarsened(pairs$cell, tier$cell)
    first <- code_patterns(list(cell$codes, pairs$post_stratum))$first
    sum_by(select_codes(cell, first), sum_by(fit$captures$class)[pairs$post_stratum[first]])
  }
  new_cell_description(
    "dual system", as.integer(by_tier(in_denominator(table), sampled_in)), flags,
    observed = if (has_overcount) 0 else with_margin_sums(table, sum_by(pairs$cell, pairs$census)),
    assumed = describe_assumptions(fit$assumptions)
  )
}
# nolint end

# The combinations of a `cell` and a `post_stratum` in some `rows` of the totals, with their `census` counts.
post_stratum_pairs <- function(fit, domain, rows) {
  pairs <- code_patterns(list(domain$codes, fit$class$codes[rows]))
  list(
    cell = as_codes(as.integer(domain$codes)[pairs$first], domain$levels),
    post_stratum = fit$class$codes[rows][pairs$first],
    census = sum_by(pairs, fit$counts[rows])
  )
}

# Adds the errors of the assumptions and of the area effects to those of sampling. The bootstrap draws them in every
# replicate. The jackknife raises each source by one standard error in a replicate of its own, and where there are over
# 500, several at once with random signs.
with_model_errors <- function(errors, tables, fit, options) {
  sources <- sum(source_counts(fit))
  if (options$variance == "jackknife") {
    draws <- matrix(0, sources, min(sources, 500))
    draws[cbind(seq_len(sources), rep_len(seq_len(ncol(draws)), sources))] <- sign(standard_normals(sources, 1L, 1))
  } else {
    draws <- standard_normals(sources, ncol(errors[[1]]$replicates), options$plan$seed)
    draws <- draws - rowMeans(draws)
  }
  changes <- ratio_changes(fit, draws)
  add <- function(errors, table) {
    own <- multiply_rows(table$details$by_part, changes)
    if (options$variance == "jackknife") {
      with_further_changes(errors, own, 1)
    } else {
      replace(errors, "replicates", list(errors$replicates + own))
    }
  }
  Map(add, errors, tables)
}

# The share of each post-stratum's census count that lies in the sampled areas.
surveyed_shares <- function(fit) {
  divide_or_zero(sum_by(fit$captures$class, fit$captures$census), sum_by(fit$class, fit$counts))
}

# Who is caught within an area stays random however many areas are sampled.
note_capture_variance <- function(fit) {
  shares <- surveyed_shares(fit)
  note("later_stages", fit$labels[shares > 0.15], "The survey covers up to {round(100 * max(shares))}% of the census
       here. Up to that share of the variance within areas is left out.")
}
