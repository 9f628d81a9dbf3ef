# A population given as a frequency table. The sampled units outside the register are matched to its
# rows by their values and split off as records of their own, which come first.

link_counts <- function(targets, population, sample, register, count, wanted, origin = seq_len(nrow(population))) {
  listed <- read_frequencies(targets, population, register, count, wanted, origin)
  check_shared_columns(listed$keys, sample$data)
  units <- sampled_outside_register(sample, register, any(listed$in_register))
  ranks <- order(record_order(list(), sample$data))
  split_off_sampled(listed, take_rows(unclass(sample$data)[listed$keys], units), units, ranks)
}

# `origin` has the user's number for each row, or is NULL. The result's `keys` are the columns by which sampled units
# are found.
read_frequencies <- function(targets, population, register, count, wanted, origin) {
  counts <- check_count_total(count_variable(count, population, counted_source("population", origin)), "population")
  keys <- setdiff(names(population), c(targets, all.vars(count)))
  if (!is.null(wanted) && !"." %in% wanted) {
    keys <- intersect(keys, c(wanted, all.vars(register)))
  }
  check_columns(keys, population, "population")
  present <- which(counts > 0)
  occupied <- if (all(counts > 0)) population else take_rows(population, present)
  in_register <- register_rows(targets, occupied, register, counted_source("population", origin[present]))
  list(
    data = unclass(population)[names(population) %in% c(keys, targets)], counts = counts,
    keys = keys, in_register = replace(logical(length(counts)), present, in_register),
    frequencies = describe_frequencies(population, count)
  )
}

# What a fit keeps of a frequency table: the `name` of its counts and a `template` of its columns. Callers add the
# `origin` of each record among the user's rows, and the names of the columns that were `dropped`. A database with
# ids adds its `link`: the `ids` of the first records, which are the sampled units, the flags of the id columns that are
# `is_text`, and the `seed` of the fit. For its households see `link_database_households()`.
describe_frequencies <- function(data, count) {
  list(name = all.vars(count), template = own_copy(data[0, , drop = FALSE]))
}

check_kept <- function(fit, columns) {
  absent <- intersect(columns, fit$frequencies$dropped)
  if (length(absent) > 0L) {
    fail("column", c("The fit has no counts by {.var {absent}}.", i = "Name all table variables in {.arg keep}."))
  }
}

check_count_total <- function(counts, source) {
  if (sum(counts) == 0 || sum(counts) > 2^53) {
    fail("count", "The counts in {.arg {source}} must add up to more than zero, and to at most 2^53.")
  }
  counts
}

# `sampled` has the values of the design's `units`.
split_off_sampled <- function(listed, sampled, units, order) {
  counts <- listed$counts
  rest <- which(!listed$in_register & counts > 0)
  matched <- match_by_values(take_rows(listed$data[listed$keys], rest), sampled[listed$keys])
  available <- sum_by(matched$listed, counts[rest])
  left <- available - sum_by(matched$wanted)
  check_enough_units(left, available, matched$wanted$codes, sampled[listed$keys])

  first_rows <- rest[match(seq_along(left), matched$listed$codes)]
  register_part <- which(listed$in_register)
  rows <- c(first_rows[matched$wanted$codes], first_rows[left > 0], register_part)
  list(
    data = take_rows(listed$data, rows), count = c(rep(1, length(units)), left[left > 0], counts[register_part]),
    frequencies = c(listed$frequencies, list(origin = rows)), in_register = listed$in_register[rows], order = order,
    sampled = list(unit = units, row = seq_along(units))
  )
}

check_shared_columns <- function(keys, sample) {
  absent <- setdiff(keys, names(sample))
  if (length(absent) > 0L) {
    fail("column", c(
      "{.arg design} has no column {.or {.var {absent}}}.",
      i = "With {.arg count}, sampled units are found by their values. Add the column to the
           design, or name the table variables that you need in {.arg keep}."
    ))
  }
}

sampled_outside_register <- function(sample, register, has_register) {
  units <- which(sample$weights > 0)
  if (!is.null(register)) {
    return(units[!register_flags(register, take_rows(sample$data, units), "design")])
  }
  if (has_register) {
    fail("argument", c(
      "Without ids, it is not known which sampled units are in the register.",
      i = "Give {.arg register} a condition on columns of both {.arg population} and {.arg design}."
    ))
  }
  units
}

# Common codes for the distinct rows of two data frames with the same columns.
match_by_values <- function(listed, wanted) {
  stack <- function(first, second, name) {
    if (is.numeric(first) && is.numeric(second) && !is.object(first) && !is.object(second)) {
      return(c(first, second))
    }
    if (shares_labels(first) && is_labelled(second)) {
      return(as_category(c(labelled_values(first), labelled_values(second)), name))
    }
    unlist(lapply(align_categories(first, second, name), as.integer), use.names = FALSE)
  }
  patterns <- code_patterns(Map(stack, listed, wanted, names(listed)), nrow(listed) + nrow(wanted))
  list(
    listed = as_codes(patterns$codes[seq_len(nrow(listed))], patterns$levels),
    wanted = as_codes(patterns$codes[nrow(listed) + seq_len(nrow(wanted))], patterns$levels)
  )
}

check_enough_units <- function(left, available, pattern, sample) {
  short <- which(left < 0)
  if (length(short) > 0L) {
    first <- short[1]
    fail("count", c(
      "{.arg design} has more units than {.arg population} for
       {counted(length(short), 'combination')} of values.",
      x = "For {describe_row(sample, match(first, pattern))} it has
           {big(available[first] - left[first])} outside the register, against {big(available[first])}.",
      i = "The counts must include the sampled units."
    ))
  }
}

# Adds up the counts of equal records, and returns them in the user's class.
as_frequency_table <- function(data, counts, frequencies) {
  template <- frequencies$template
  keys <- Map(\(x, name) as_category(if (is_labelled(x)) as.vector(unclass(x)) else x, name), data, names(data))
  patterns <- code_patterns(rev(keys), nrow(data))
  result <- take_rows(data, patterns$first)
  result[[frequencies$name]] <- sum_by(patterns, counts)
  result <- result[union(intersect(names(template), names(result)), names(result))]
  class(result) <- setdiff(class(template), c("grouped_df", "rowwise_df"))
  own_copy(result)
}
