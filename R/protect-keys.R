# The keys of records and of cells. A key is a whole number below 2^32, which stands for that fraction of one. Sums of
# whole numbers are exact, so neither the order of the rows nor the threads change them.

key_modulus <- 2^32

# The key of each record of a `fit`, from the `column` with this name. A record that stands in an adjusted file several
# times has the sum of its own key and those of its copies.
record_keys <- function(fit, column) {
  keys <- round(checked_keys(fit, column) * key_modulus) %% key_modulus
  if (adjusts_coverage(fit)) {
    file <- with_copy_keys(keys[fit$rows], fit$rows)
    return(key_sums(split_keys(file), \(x) sum_by(as_codes(fit$rows, length(keys)), x)))
  }
  adjustment <- Find(adjusts_coverage, chain_of(fit))
  if (is.null(adjustment)) keys else with_copy_keys(keys, adjustment$rows)
}

checked_keys <- function(fit, column) {
  if (!column %in% setdiff(names(fit$data), chain_columns(fit))) {
    fail("column", c(
      "The population has no fully known column {.var {column}} for the keys.",
      i = "Add the keys to the population before you fit it, and keep them for all later tables."
    ))
  }
  keys <- fit$data[[column]]
  keys <- if (is_labelled(keys)) labelled_values(keys) else keys
  remedy <- "Draw a key for each record once, as with `runif()`, and store it."
  if (!is.numeric(keys) || inherits(keys, "integer64") || !is.null(dim(keys))) {
    fail("type", c("The keys in {.var {column}} must be fractions, not {.obj_type_friendly {keys}}.", i = remedy))
  }
  keys <- as.double(keys)
  if (anyNA(keys)) {
    fail("missing", c("{.var {column}} has no key for {counted(sum(is.na(keys)), 'record')}.", i = remedy))
  }
  if (min(keys) < 0 || max(keys) > 1) {
    fail("argument", c(
      "The keys in {.var {column}} must lie between 0 and 1.", i = "Divide whole keys by the number of their values."
    ))
  }
  # By the inequality of Dvoretzky, Kiefer and Wolfowitz, uniform keys exceed the root once in a billion times.
  bins <- tabulate(pmin(keys * 1024 + 1, 1024), 1024L)
  distance <- max(abs(cumsum(bins) / length(keys) - seq_along(bins) / 1024))
  if (distance > 0.01 + sqrt(log(2e9) / (2 * length(keys))) || sum(bins > 0) < min(length(keys) / 4, 90)) {
    fail("argument", c(
      "The keys in {.var {column}} are not spread evenly between 0 and 1, so the noise would be biased.", i = remedy
    ))
  }
  keys
}

# The `keys` of an adjusted file, whose records come from these `rows` of its input, with a new key for each copy. The
# step is that of Marsaglia's congruential generator, whose products are exact in a double.
with_copy_keys <- function(keys, rows) {
  copies <- which(duplicated(rows))
  while (length(copies) > 0L) {
    keys[copies] <- (69069 * keys[copies]) %% key_modulus
    copies <- copies[duplicated(rows[copies])]
  }
  keys
}

# The keys for the records of `part`, which is the fit for the tables of households of a `fit` with these `keys`. Its
# records are the households, or else the persons, of whom it counts one in each household.
household_keys <- function(keys, fit, part) {
  household <- fit$households$code
  sums <- key_sums(split_keys(keys), \(x) sum_by(household, x))
  if (is.null(part[["households"]])) sums else sums[household$codes]
}

# Keys in two halves of 16 bits, whose sums stay exact in a double for any number of records that R can hold.
split_keys <- function(keys) {
  high <- floor(keys / 2^16)
  list(high = high, low = keys - high * 2^16)
}

# The keys of some groups, where `add()` sums one of the `halves` by group.
key_sums <- function(halves, add) {
  (add(halves$high) %% 2^16 * 2^16 + add(halves$low)) %% key_modulus
}

# The key of each inner cell of a request, from the `halves` of the records' keys. The estimator may count condensed
# records, so this takes its own pass over the file.
inner_keys <- function(request, fit, halves) {
  if (!counts_units(request)) {
    fail_unprotectable(
      "It sums a number, and noise of a few units does not hide one unit's value.",
      "Count the units in intervals made with `cut()`, or give a condition as `total`."
    )
  }
  request[c("margins", "hierarchies")] <- list(FALSE, list())
  file <- without_notes(if (inherits(fit, "vcensus_mass_imputation")) {
    weighted_records(fit, request)
  } else {
    list(table = tabulate_request(fit, request))
  })
  coded <- file$table$coded
  map <- file$table$map
  cell <- as_codes(map$cell[map$value == 1L], file$table$inner$cells)
  key_sums(halves, function(x) {
    if (is.null(file$category)) {
      return(sum_by(cell, sum_by(coded$domain, x)))
    }
    sum_by(cell, tally_categories(replace(coded, "values", list(list(x))), file$category, NULL)$totals)
  })
}

# The key of each statistic of a tabulation, from those of its `inner` cells.
statistic_keys <- function(table, inner) {
  stopifnot(length(inner) == table$inner$cells)
  if (table$layout$measure == "count") {
    return(key_sums(split_keys(inner), \(x) with_margin_sums(table, x)))
  }
  statistics <- inner_statistics(table)
  key_sums(split_keys(inner), \(x) c(multiply_rows(statistics, rep(x, length(table$request$values)))))
}
