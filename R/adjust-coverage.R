#' Adjust a census file for coverage
#'
#' Copies and removes whole records, or whole households, so that the file meets the counts that [dual_system()]
#' estimated. All tables of that file agree with each other, and may use any of its columns.
#'
#' **The missed are taken to be like the counted of their post-stratum.** If they differ in a variable that neither the
#' post-strata nor the declared tables of `x` hold, tables by that variable are biased, and their standard errors do not
#' show it. In particular nothing estimates the number of households: it grows with the persons in them.
#'
#' @section Method:
#' A record's multiplicity is the number of times that it stands in the file. It starts at the record's coverage ratio,
#' or at the mean ratio of a household's members, and is raked to the estimated counts. It is then rounded up or down
#' at random, so that it keeps its expectation and the cells and all their margins stay near their counts: typically
#' within two persons, or five where households are copied. Raking can remove some households although every ratio is
#' above one, if their members' post-strata were counted better than those of the other households.
#'
#' @section Tables:
#' [census_table()] counts the adjusted file, and takes [per_household()] tables if `household` was given. Its variance
#' is `"bootstrap"`, and one `seed` gives the same replicates in all tables. They hold three errors.
#' - The error of the coverage ratios, with that of the area effects and the assumptions.
#' - The scatter of the number that the census truly missed in a cell, given the post-strata and declared cells of `x`.
#'   With `household`, members are taken to be missed together, which is on the safe side if many were missed singly.
#'   Without it they are taken to be missed independently, which is too hopeful for variables that members share.
#' - What the rounding left in the cell.
#'
#' Cells get the reasons `no_matches`, `incomplete_variance` and `failed_fit` as in the tables of `x`.
#'
#' @section The ids of copies:
#' A copy gets a new value in the last column of `id` that the `totals` of `x` lack. A copied household likewise gets
#' one in a column of `household`, and if that column is part of `id`, its members need no other. New numbers follow
#' the largest in `population`, and new text is `"copy1"`, `"copy2"` and so on. No id of `population` is used again.
#'
#' @param x A fit from [dual_system()], or for the methods one from `adjust_coverage()`.
#' @param population The census, as a data frame with a row for each person. It needs the columns of the `totals` of `x`
#'   that decide the coverage ratios, and should have the counts of those `totals`. It may also be an earlier fit: see
#'   [vcensus-chains].
#' @param id The columns that identify a person, such as `~person`.
#' @param ... Must be empty.
#' @param household The columns that identify a household, if whole households are to be copied and removed.
#' @param tables The tables whose estimated counts the file must meet, beside the post-strata of `x`: a formula or a
#'   list of them, in columns of its `totals`. By default this is the one table of all columns that `totals` and
#'   `population` share.
#' @param seed A seed. The order of the rows does not change the result.
#' @param object A fit from `adjust_coverage()`.
#' @return A fit of class `vcensus_coverage_adjustment`. [completed()] gives the records that stay, in their order, and
#'   then the copies, which the logical column `record_imp` marks.
#' @examples
#' set.seed(1)
#' people <- data.frame(person = 1:20000, area = rep(1:400, each = 50), sex = c("female", "male"))
#' people$employed <- runif(20000) < 0.6
#' people$census <- runif(20000) < ifelse(people$sex == "male", 0.9, 0.95)
#' people$survey <- runif(20000) < 0.9
#' people$matched <- people$census & people$survey
#' areas <- aggregate(cbind(census, survey, matched) ~ area + sex, people[people$area <= 40, ], sum)
#' design <- survey::svydesign(~area, fpc = ~size, data = cbind(areas, size = 400))
#' register <- people[people$census, c("person", "sex", "employed")]
#'
#' counts <- table(register["sex"])
#' coverage <- dual_system(design, ~census, ~survey, ~matched, by = ~sex, totals = counts)
#' fit <- adjust_coverage(coverage, register, ~person, seed = 1)
#' tail(completed(fit))
#' census_table(fit, ~ sex + employed, seed = 1)
#' @export
adjust_coverage <- function(x, population, id, ..., household = NULL, tables = NULL, seed = NULL) {
  check_dots(...)
  check_supplied(c("x", "population", "id"))
  if (!inherits(x, "vcensus_dual_system")) {
    fail("argument", "{.arg x} must be a fit from {.fn dual_system}, not {.obj_type_friendly {x}}.")
  }
  input <- unit_input(population, "population")
  if (is_adjusted(input$fit)) {
    fail("argument", "{.arg population} has already been adjusted for coverage.")
  }
  kept <- if (!is.null(input$fit)) rows_in_surveys(input$fit)
  fit <- with_diagnostics(adjust_records(upgraded(x), input$data, id, household, tables, resolve_seed(seed), kept))
  chained(fit, input)
}

# The adjustment of a data frame to a `dual` system. The rows `kept` stay in the file.
adjust_records <- function(dual, population, id, household, tables, seed, kept) {
  check_data(population, "population")
  if ("record_imp" %in% names(population)) {
    fail("column", c("{.arg population} already has a column {.var record_imp}.", i = "Adjust a file only once."))
  }
  population <- own_copy(population)
  ids <- read_record_ids(id, household, population, names(dual$totals))
  types <- census_types(dual, population, ids$renewed)
  margins <- target_margins(tables, types)
  check_census_counts(types, margins, dual)

  units <- adjusted_units(ids, types$of_records)
  units$start <- mean_of_members(units, part_ratios(dual)[types$part$codes])
  units$raked <- call_core(
    "adjustment_rake", !!!core_units(units), start = units$start, margins = widest_codes(margins),
    estimates = types$estimate
  )
  check_raked_counts(units, types, margins)
  multiplicities <- call_core(
    "adjustment_round", !!!core_units(units), raked = units$raked, margins = margin_codes(margins),
    weights = rounding_weights(margins), seed = seed
  )
  types$of_records <- NULL
  fit <- new_coverage_adjustment(
    population, ids, dual, types, margins, units, multiplicities, detached_formulas(tables, names(population)), seed
  )
  with_records_kept(fit, kept)
}

# - `data` has the rows of the input. `id` names the columns that identify them, `rank` has their places in the order of
#   those ids, and `renewed` names the columns in which copies get new values.
# - `households` is NULL, or has the `code` of each row's household and the names of its `ids`.
# - `dual` is the dual system. `types` come from `census_types()`, and `margins` from `target_margins()`.
# - `units` come from `adjusted_units()`. Each of their compositions was `raked` from a `start`.
# - `multiplicity` says how often each row of `data` stands in the file, and `rows` has the row of `data` behind each
#   row of the file. The rows `kept` may not be removed.
# - `tables` is what the user declared, and `seed` that of the rounding.
new_coverage_adjustment <- function(data, ids, dual, types, margins, units, multiplicities, tables, seed) {
  fit <- new_result(list(
    data = data, id = ids$columns, rank = ids$rank, renewed = ids$renewed, households = ids$households, dual = dual,
    types = types, margins = margins, units = units, multiplicity = NULL, rows = NULL, kept = integer(),
    tables = tables, seed = seed
  ), c("vcensus_coverage_adjustment", "vcensus_fit"))
  with_multiplicities(fit, multiplicities)
}

# Gives a fit new `multiplicities` of its units. The copies follow the originals, unit by unit in the order of the ids.
with_multiplicities <- function(fit, multiplicities) {
  fit$multiplicity <- multiplicities[fit$units$of_records$codes]
  fit$rows <- c(which(fit$multiplicity > 0L), copied_records(fit)$row)
  fit
}

# Each copy in the file has the `row` that it was copied from, and the number of its `unit` among the copied units.
copied_records <- function(fit) {
  copied <- which(fit$multiplicity > 1L)
  row <- rep(copied, fit$multiplicity[copied] - 1L)
  unit <- code_patterns(list(sequence(fit$multiplicity[copied] - 1L), fit$units$of_records$codes[row]))$codes
  sorted <- order(unit, fit$rank[row])
  list(row = row[sorted], unit = unit[sorted])
}

unit_multiplicities <- function(fit) {
  unit <- fit$units$of_records
  replace(integer(unit$levels), unit$codes, fit$multiplicity)
}

# The fit with some `rows` of its input in the file. Those that were removed come back with their households, and like
# records go in their place. Rows that an earlier call kept stay as well.
with_records_kept <- function(fit, rows) {
  fit$kept <- sort(union(fit$kept, as.integer(rows)))
  if (all(fit$multiplicity[fit$kept] > 0L)) {
    return(fit)
  }
  unit <- fit$units$of_records
  with_multiplicities(fit, call_core(
    "adjustment_keep", !!!core_units(fit$units), multiplicities = unit_multiplicities(fit),
    kept = replace(logical(unit$levels), unit$codes[fit$kept], TRUE), margins = margin_codes(fit$margins),
    seed = fit$seed
  ))
}

# The names of the columns on which the multiplicities depend, apart from the ids.
coverage_columns <- function(fit) {
  names(fit$types$data)
}

# The units are the households, or else the persons. `of_records` has each row's unit, in the order of their ids. Each
# unit has a `composition`, whose row of `members` has its number of persons of every `type`.
adjusted_units <- function(ids, type) {
  if (is.null(ids$households)) {
    return(list(
      of_records = as_codes(ids$rank, length(ids$rank)), type = type, members = identity_rows(type$levels),
      composition = as_codes(replace(type$codes, ids$rank, type$codes), type$levels)
    ))
  }
  found <- call_core("code_compositions", group = ids$households$code, types = type)
  list(
    of_records = ids$households$code, type = type, members = found$counts,
    composition = as_codes(found$codes, rows_height(found$counts))
  )
}

core_units <- function(units) {
  units[c("composition", "members")]
}

# Each composition's mean of a value of the types.
mean_of_members <- function(units, values) {
  sums <- multiply_rows(units$members, cbind(values, 1))
  sums[, 1] / sums[, 2]
}
