# A population given as a frequency table. The sampled units outside the register are matched to its
# rows by their values and split off as records of their own, which come first.
link_counts <- function(targets, population, sample, register, count, wanted) {
  counts <- count_variable(count, population, "population")
  keys <- setdiff(names(population), c(targets, all.vars(count)))
  if (!is.null(wanted)) {
    keys <- intersect(keys, c(wanted, all.vars(register)))
  }
  check_shared_columns(keys, sample$data)
  in_register <- register_rows(targets, population, register)
  units <- sampled_outside_register(sample, register, any(in_register & counts > 0))

  rest <- which(!in_register & counts > 0)
  classes <- match_by_values(
    take_rows(unclass(population)[keys], rest), take_rows(unclass(sample$data)[keys], units)
  )
  available <- sum_by(classes$listed, counts[rest])
  left <- available - sum_by(classes$wanted)
  check_enough_units(left, available, classes$wanted$codes, sample$data[keys], units)

  class_rows <- rest[match(seq_along(left), classes$listed$codes)]
  register_part <- which(in_register & counts > 0)
  rows <- c(class_rows[classes$wanted$codes], class_rows[left > 0], register_part)
  list(
    data = take_rows(unclass(population)[names(population) %in% c(keys, targets)], rows),
    count = c(rep(1, length(units)), left[left > 0], counts[register_part]),
    count_name = all.vars(count),
    template = population[0, , drop = FALSE],
    in_register = in_register[rows],
    order = seq_along(sample$weights),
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
    unlist(lapply(align_categories(first, second, name), as.integer), use.names = FALSE)
  }
  patterns <- code_patterns(Map(stack, listed, wanted, names(listed)), nrow(listed) + nrow(wanted))
  list(
    listed = as_codes(patterns$codes[seq_len(nrow(listed))], patterns$levels),
    wanted = as_codes(patterns$codes[nrow(listed) + seq_len(nrow(wanted))], patterns$levels)
  )
}

check_enough_units <- function(left, available, classes, sample, units) {
  short <- which(left < 0)
  if (length(short) > 0L) {
    first <- short[1]
    fail("count", c(
      "{.arg design} has more units than {.arg population} for
       {counted(length(short), 'combination')} of values.",
      x = "For {describe_row(sample, units[match(first, classes)])} it has
           {big(available[first] - left[first])} outside the register, against {big(available[first])}.",
      i = "The counts must include the sampled units."
    ))
  }
}

# Rows in words, such as "sex = male, age = 25".
describe_row <- function(data, rows) {
  if (length(data) == 0L) {
    return(rep("the whole population", length(rows)))
  }
  describe <- function(x, name) {
    x <- take_values(x, rows)
    paste(name, "=", if (is_labelled(x)) labelled_category(x) else as_label(x), recycle0 = TRUE)
  }
  do.call(paste, c(unname(Map(describe, data, names(data))), sep = ", "))
}

# Adds up the counts of equal records, and returns them in the class of `template`.
as_frequency_table <- function(data, counts, name, template) {
  keys <- Map(\(x, name) as_category(x, name), data, names(data))
  patterns <- code_patterns(rev(keys), nrow(data))
  result <- take_rows(data, patterns$first)
  result[[name]] <- sum_by(patterns, counts)
  result <- result[union(intersect(names(template), names(result)), names(result))]
  class(result) <- setdiff(class(template), c("grouped_df", "rowwise_df"))
  own_copy(result)
}
