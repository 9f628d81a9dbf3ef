# The ids of a file that is adjusted for coverage, and the new ones that its copies get.

# Returns the id's `columns`, each row's `rank` by them, the `households`, and the columns that are `renewed` in copies.
# An id may include an area. That must stay, so the columns that the census is `counted_by` are the last choice.
read_record_ids <- function(id, household, population, counted_by) {
  columns <- id_columns(id, population, population)
  listed <- Map(as_id, unclass(population)[columns], columns)
  link <- call_core("link_ids", population = listed, sample = lapply(listed, `[`, 0L))
  check_id_faults(link$population, listed, "population", identity)
  shared <- household_columns(household, population, NULL)
  serial <- \(names) tail(c(names, setdiff(names, counted_by)), 1L)
  renewed <- serial(shared)
  if (!any(renewed %in% columns)) {
    renewed <- c(renewed, serial(c(columns, setdiff(columns, shared))))
  }
  for (name in Filter(\(name) is.logical(population[[name]]), renewed)) {
    fail("type", "The id {.var {name}} must be numbers or text, so that copies can get new values.")
  }
  list(
    columns = columns, rank = link$rank + 1L, renewed = renewed,
    households = if (!is.null(shared)) list(code = code_households(shared, population), ids = shared)
  )
}

# The column `x` of the input in the `rows` of the file. The last rows are copies, and get the new ids with these
# `numbers`.
with_new_ids <- function(x, rows, numbers) {
  values <- take_values(x, rows)
  count <- max(0L, numbers)
  copies <- length(rows) - length(numbers) + seq_along(numbers)
  if (inherits(x, "integer64")) {
    values[copies] <- unused_numbers(x, count, bit64::lim.integer64()[2])[numbers]
    return(values)
  }
  kept <- attributes(values)
  if (is.factor(x)) {
    kept$levels <- c(levels(x), unused_labels(levels(x), count))
    new <- nlevels(x) + seq_len(count)
  } else if (is.character(x)) {
    new <- unused_labels(unclass(x), count)
  } else {
    new <- unused_numbers(as.vector(unclass(x)), count, if (typeof(x) == "integer") .Machine$integer.max else 2^53 - 1)
  }
  `attributes<-`(replace(unclass(values), copies, new[numbers]), kept)
}

# Whole numbers that follow the largest of `x`. If those would pass the `limit` of its type, they are the smallest
# positive ones that are free.
unused_numbers <- function(x, count, limit) {
  largest <- max(x)
  if (largest <= limit - count && largest > -limit) {
    return(largest - largest %% 1L + seq_len(count))
  }
  candidates <- seq_len(length(x) + count)
  head(setdiff(candidates, as.double(x[x >= 1L & x <= length(candidates)])), count)
}

unused_labels <- function(x, count) {
  prefix <- "copy"
  while (any(startsWith(x, prefix), na.rm = TRUE)) {
    prefix <- paste0(prefix, "_")
  }
  paste0(prefix, seq_len(count), recycle0 = TRUE)
}
