# Tables of a file that is adjusted for coverage. They count the rows of the input, each with its multiplicity.

# nolint start: object_name_linter, object_length_linter.
#' @export
variance_methods.vcensus_coverage_adjustment <- function(fit) {
  "bootstrap"
}

#' @export
table_records.vcensus_coverage_adjustment <- function(fit) {
  new_table_records(fit$data, "population")
}

#' @export
fit_for_tables.vcensus_coverage_adjustment <- function(fit, requests, options) {
  if ("record_imp" %in% setdiff(unlist(lapply(requests, request_columns)), names(fit$data))) {
    fail("column", c(
      "A table cannot use {.var record_imp}, which describes the file and not the population.",
      i = "To count the copies, print the fit or tabulate {.fn completed}."
    ))
  }
  fit
}

#' @export
estimate_totals.vcensus_coverage_adjustment <- function(fit, table, options) {
  coded <- table$coded
  counted <- counting_records(fit, table)
  # The dual system's test reads one record for each combination of a domain and a part.
  part <- select_codes(fit$types$part, fit$units$type$codes)
  pairs <- code_patterns(list(unclass(coded$domain$codes)[counted], part$codes))
  shown <- replace(table, c("coded", "factors"), list(
    coded_rows(coded, counted[pairs$first]), take_rows(table$factors, counted[pairs$first])
  ))
  dual <- fit$dual
  dual$parts$listed <- select_codes(part, pairs$first)
  dual$class <- select_codes(dual$parts$class, dual$parts$listed$codes)
  dual$counts <- sum_by(pairs)
  rows <- seq_len(pairs$levels)
  with_totals(table, record_totals(coded, as.double(fit$multiplicity)), list(
    coded = coded, empty_domain = in_empty_domain(table), pairs = post_stratum_pairs(dual, shown$coded$domain, rows),
    failed = failed_tiers(table, \(tier) options$variance != "none" && fails_coverage_test(dual, shown, tier, rows)),
    originals = sum_by(coded$domain, as.double(fit$multiplicity > 0L))[table$map$domain]
  ))
}

#' @export
estimate_errors.vcensus_coverage_adjustment <- function(fit, tables, options) {
  check_replicate_sizes(tables, replicate_count(options$plan))
  ratios <- ratio_errors(fit$dual, options)
  units <- fit$units
  as_core_table <- function(table) {
    coded <- table$details$coded
    list(domain = coded$domain, values = lapply(unname(coded$values), \(x) list(amounts = x)))
  }
  errors <- call_core(
    "adjustment_errors", !!!core_units(units), unit = units$of_records, multiplicities = unit_multiplicities(fit),
    start = units$start, raked = units$raked, scatter = missed_scatter(fit), census = fit$types$census,
    ratio = fit$types$part, targets = widest_codes(fit$margins), modelled = modelled_margins(fit),
    tables = lapply(tables, as_core_table), ratio_errors = c(ratios$errors), seed = options$plan$seed
  )
  errors <- matrix(errors, ncol = ncol(ratios$errors))
  owner <- rep(seq_along(tables), vapply(tables, \(table) nrow(table$totals), integer(1)))
  degrees <- design_degrees(fit$dual$sample)
  lapply(seq_along(tables), function(index) {
    replicates <- c(tables[[index]]$totals) + errors[owner == index, , drop = FALSE]
    imputation_errors(replicates, ratios$population, degrees, tables[[index]]$statistics)
  })
}

#' @export
describe_cells.vcensus_coverage_adjustment <- function(fit, table, options) {
  description <- describe_cells(fit$dual, table, options)
  description$method <- "coverage adjustment"
  description$observed <- pmin(description$observed, sum_by_cell(table, table$details$originals))
  description$assumed <- c(description$assumed, "The missed are taken to be like the counted of their post-stratum.")
  description
}
# nolint end

# For each record, the one through which it enters a table. A table of households counts one member of each, but rests
# on the post-strata of them all.
counting_records <- function(fit, table) {
  if (!isTRUE(table$request$per_household)) {
    return(seq_len(nrow(fit$data)))
  }
  first <- which(fit$data$`(first)`)
  household <- fit$households$code$codes
  replace(first, household[first], first)[household]
}

# The bootstrap `errors` of the ratios of a `dual` system's parts, with a column for each replicate, and the
# pseudo-`population` of each. Where a resample lacks a post-stratum, that has no error, and its other errors count for
# more.
ratio_errors <- function(dual, options) {
  local_survey_options(dual$sample)
  count <- dual$parts$listed$levels
  ratios <- list(
    layout = list(name = "of coverage ratios", cells = count), totals = as.matrix(part_ratios(dual)),
    details = list(by_part = identity_rows(count))
  )
  found <- estimate_errors(dual, list(ratios), options)[[1]]
  group <- match(found$population, sort(unique(found$population)))
  errors <- found$replicates - t(group_means(t(found$replicates), group))[, group, drop = FALSE]
  errors <- errors * sqrt(ncol(errors) / rowSums(is.finite(errors)))
  list(errors = replace(errors, !is.finite(errors), 0), population = found$population)
}

# For each composition, the standard deviation of the number of true units for which a counted one stands. A unit is
# wrongly counted with the chance o. Else it stands for itself and for a geometric number of missed ones, so that its
# mean is the ratio r. The variance is r (r (1 + o) / (1 - o) - 1). A ratio that is below one for another reason counts
# as overcount.
missed_scatter <- function(fit) {
  overcount <- fit$dual$assumptions$overcount
  share <- mean_of_members(fit$units, overcount$estimate[overcount$row][fit$types$class$codes])
  ratio <- fit$units$start
  sqrt(abs(ratio * (ratio * (1 + share) / (1 - share) - 1)))
}

# The cells whose true counts the dual system estimates, as codes of the types: its post-strata and its declared cells.
modelled_margins <- function(fit) {
  declared <- lapply(fit$dual$parts$effects, \(effect) effect$cell$codes[fit$types$part$codes])
  widest_codes(distinct_margins(lapply(c(list(fit$types$class$codes), declared), \(codes) code_patterns(list(codes)))))
}
