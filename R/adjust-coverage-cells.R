# The estimated counts that an adjusted file must meet, and the checks that it can.

# A type is a combination of the columns that the census counts share with the population, less the `renewed` ids.
#
# - `data` has those columns for each type, as the `totals` of the `dual` system give them.
# - `census`, `estimate` and `records` are each type's counts in the totals, the dual system and the population.
# - `class` and `part` have each type's codes in the dual system, and `of_records` has the type of each record.
census_types <- function(dual, population, renewed) {
  available <- setdiff(names(dual$totals), dual$census_name)
  columns <- setdiff(intersect(available, names(population)), renewed)
  check_columns(columns, population, "population")
  rows <- which(dual$counts > 0)
  listed <- take_rows(unclass(dual$totals)[columns], rows)
  stack <- function(name) {
    pair <- align_categories(population[[name]], listed[[name]], name, c("`population`", "`totals`"))
    check_categories(pair[[1]], name, "population")
    check_categories(pair[[2]], name, counted_source("totals", rows))
    new_factor(c(unclass(pair[[2]]), unclass(pair[[1]])), levels(pair[[1]]))
  }
  types <- code_patterns(lapply(columns, stack), length(rows) + nrow(population))
  of_totals <- as_codes(types$codes[seq_along(rows)], types$levels)
  of_records <- as_codes(types$codes[length(rows) + seq_len(nrow(population))], types$levels)
  census <- sum_by(of_totals, dual$counts[rows])
  if (any(census == 0)) {
    fail_uncounted_records(which(census[of_records$codes] == 0), unclass(population)[columns])
  }
  if (code_patterns(list(of_totals$codes, dual$parts$listed$codes[rows]))$levels > types$levels) {
    fail("column", c(
      "{.arg population} lacks a column on which the coverage ratios depend.",
      i = "The {.arg totals} of the dual system also have {.var {setdiff(available, columns)}}."
    ))
  }
  first <- match(seq_len(types$levels), of_totals$codes)
  part <- select_codes(dual$parts$listed, rows[first])
  list(
    data = take_rows(listed, first), census = census, estimate = census * part_ratios(dual)[part$codes],
    records = sum_by(of_records), class = select_codes(dual$class, rows[first]), part = part, of_records = of_records
  )
}

fail_uncounted_records <- function(rows, columns) {
  fail("totals", c(
    "The dual system has no census count for {counted(length(rows), 'record')} of {.arg population}.",
    x = "Its {.arg totals} have nobody with {few(unique(describe_row(columns, head(rows, 100L))))}.",
    i = "Count {.arg totals} from {.arg population}, and call {.fn dual_system} again."
  ))
}

# The distinct margins of the `tables` and of the post-strata. Each has the `codes` of the types' cells, their number of
# `levels` and the `first` type of each, and `is_widest` if it follows from no other. The margins of tables also have
# the `factors` of their variables.
target_margins <- function(tables, types) {
  formulas <- declared_formulas(tables)
  if (any(vapply(formulas, is_per_household, logical(1)))) {
    fail("argument", c(
      "{.arg tables} cannot have tables of households, because the dual system estimates persons.",
      i = "Ask {.fn census_table} for them instead."
    ))
  }
  if (is.null(tables)) {
    factors <- Map(as_category, types$data, names(types$data))
    sets <- list(names(factors))
  } else {
    variables <- known_table_variables(formulas, character())
    sets <- lapply(variables, \(table) as.character(names(table)))
    factors <- lapply(unlist(unname(variables), recursive = FALSE), target_factor, types$data)
  }
  check_size(max(0L, lengths(sets)), "known variables in a declared table", "A table that the file must meet",
             "Name smaller ones in `tables`.")
  margin <- \(set) c(code_patterns(factors[set], length(types$census)), list(factors = factors[set]))
  distinct_margins(c(list(code_patterns(list(types$class$codes))), lapply(all_margins(c(sets, list(NULL))), margin)))
}

target_factor <- function(variable, data) {
  absent <- if (!any(all.vars(variable) %in% names(data))) all.vars(variable)
  if (length(absent) > 0L) {
    fail("column", c(
      "The dual system has no estimates by {.var {absent}}.",
      i = "{.arg tables} can use only the columns that its {.arg totals} share with {.arg population}."
    ))
  }
  category_variable(variable, data, counted_source("totals", NULL))
}

# Keeps the first of any `margins` that have the same cells, as nested areas give them, and marks the widest.
distinct_margins <- function(margins) {
  margins <- margins[!duplicated(lapply(margins, \(margin) match(margin$codes, margin$codes)))]
  follows <- \(wider, own) wider$levels > own$levels && identical(own$codes, own$codes[wider$first][wider$codes])
  lapply(margins, \(own) c(own, is_widest = is.null(Find(\(wider) follows(wider, own), margins))))
}

margin_codes <- function(margins) {
  lapply(margins, `[`, c("codes", "levels"))
}

widest_codes <- function(margins) {
  margin_codes(Filter(\(margin) margin$is_widest, margins))
}

# The widest margins together get half as much say in the rounding as the others, which would else outvote them.
rounding_weights <- function(margins) {
  is_widest <- vapply(margins, `[[`, logical(1), "is_widest")
  ifelse(is_widest, as.integer(ceiling((sum(!is_widest) + 1) / sum(is_widest) / 2)), 1L)
}

describe_targets <- function(margin, cells) {
  if (is.null(margin$factors)) "a post-stratum" else describe_row(margin$factors, margin$first[cells])
}

check_census_counts <- function(types, margins, dual) {
  is_empty <- \(cells) sum_by(cells, types$records) == 0 & sum_by(cells, types$estimate) > 0
  empty <- dual$labels[is_empty(types$class)]
  if (length(empty) > 0L) {
    fail("totals", c(
      "{.arg population} has no record to copy in {counted(length(empty), 'post-stratum', 'post-strata')}.",
      x = "{few(empty)}.",
      i = "Pass the whole census from which its {.arg totals} were counted."
    ))
  }
  if (abs(sum(types$records) / sum(types$census) - 1) > 0.1) {
    fail("totals", c(
      "{.arg population} has {counted(sum(types$records), 'record')}, but the census counts of the dual system add up to
       {big(sum(types$census))}.",
      i = "Pass the whole census from which its {.arg totals} were counted, with a row for each person."
    ))
  }
  for (margin in Filter(\(margin) any(is_empty(margin)), margins)) {
    fail("totals", c(
      "{.arg population} has no record to copy in {counted(sum(is_empty(margin)), 'cell')} with an estimated count.",
      x = "{few(describe_targets(margin, which(is_empty(margin))))}.",
      i = "Name coarser {.arg tables}, or count the {.arg totals} of the dual system from {.arg population}."
    ))
  }
  gaps <- abs(types$records - types$census)
  note("census_counts", "population"[any(gaps >= 1)], "Its counts differ from the `totals` of the dual system in
       {counted(sum(gaps >= 1), 'cell')}, by up to {big(round(max(gaps)))}. The file meets the estimates all the same,
       so copies and removals also make up for that.")
}

# Whole households cannot meet every set of counts. A miss of a few persons, or a small part of a count's scatter, is
# like that of the rounding.
check_raked_counts <- function(units, types, margins) {
  reached <- sum_by(units$type, units$raked[units$composition$codes][units$of_records$codes])
  for (margin in margins) {
    estimate <- sum_by(margin, types$estimate)
    gaps <- abs(sum_by(margin, reached) - estimate)
    unmet <- which(!(gaps <= 3 + sqrt(estimate) / 10))
    if (length(unmet) > 0L) {
      fail("totals", c(
        "No copies of these records or households meet the estimated counts.",
        x = "They miss {counted(length(unmet), 'cell')} by up to {big(round(max(gaps)))} persons:
             {few(describe_targets(margin, unmet))}.",
        i = "Name coarser {.arg tables}, merge post-strata of the dual system, or leave out {.arg household}."
      ))
    }
  }
}
