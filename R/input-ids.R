# Finds the sampled `units` in the population. Returns their `rows`, and the `rank` of every row of
# the population in an order that depends on the ids alone. `examples` are rows that show its ids.
link_ids <- function(id, population, sample, units, examples = population) {
  columns <- id_columns(id, population, sample)
  listed <- Map(as_id, unclass(population)[columns], columns)
  wanted <- lapply(Map(as_id, unclass(sample)[columns], columns), `[`, units)

  link <- call_core("link_ids", population = listed, sample = wanted)
  check_id_faults(link$population, listed, "population", identity)
  check_id_faults(link$sample, wanted, "design", \(rows) units[rows])
  if (anyNA(link$rows)) {
    fail_unlinked(lapply(wanted, `[`, is.na(link$rows)), Map(as_id, unclass(examples)[columns], columns))
  }
  link[c("rows", "rank")]
}

id_columns <- function(id, population, sample) {
  columns <- formula_columns(id, "id")
  if (length(columns) == 0L) {
    fail("formula", "{.arg id} must name at least one column.")
  }
  check_columns(columns, population, "population")
  check_columns(columns, sample, "design")
  columns
}

as_id <- function(x, name) {
  x <- without_labels(x)
  if (inherits(x, "integer64")) {
    need_package("bit64", "to read 64-bit ids")
    return(x)
  }
  if (is.factor(x)) {
    return(as_utf8(levels(x))[x])
  }
  if (is.character(x)) {
    return(as_utf8(x))
  }
  if (!typeof(x) %in% c("integer", "double", "logical") || !is.null(dim(x))) {
    fail("type", "The id {.var {name}} must be numbers or text, not {.obj_type_friendly {x}}.")
  }
  if (is.logical(x)) as.integer(x) else x
}

id_labels <- function(ids, rows = seq_along(ids[[1]])) {
  do.call(paste, c(lapply(unname(ids), \(id) as_label(id[rows])), sep = "/"))
}

check_id_faults <- function(faults, ids, source, as_rows) {
  name <- paste(names(ids), collapse = " + ")
  if (length(faults$missing) > 0L) {
    fail("id", c(
      "The id {.var {name}} is missing in {counted(length(faults$missing), 'row')} of {.arg {source}}.",
      x = "See {name_rows(as_rows(faults$missing))}."
    ))
  }
  if (length(faults$inexact) > 0L) {
    fail("id", c(
      "The id {.var {name}} in {.arg {source}} has numbers too long to be held exactly.",
      x = "See {name_rows(as_rows(faults$inexact))}.",
      i = "Read it as text or as {.cls integer64}."
    ))
  }
  if (length(faults$duplicated) > 0L) {
    fail_repeated_ids(name, count_rows(faults$duplicated), source, id_labels(ids, head(faults$duplicated, 5L)))
  }
}

fail_repeated_ids <- function(name, rows, source, labels) {
  fail("id", c(
    "The id {.var {name}} is repeated in {rows} of {.arg {source}}.",
    x = "Repeated: {few(unique(labels))}.",
    i = "If it takes several columns to identify a unit, name them all in {.arg id}."
  ))
}

fail_unlinked <- function(absent, listed) {
  has_zeros <- \(id) is.character(id) && any(grepl("^0[0-9]+$", id))
  padded <- cbind(vapply(absent, has_zeros, logical(1)), vapply(listed, has_zeros, logical(1)))
  lost <- which(padded[, 1] != padded[, 2])[1]
  count <- length(absent[[1]])
  fail("id", c(
    "{counted(count, 'sampled unit')} {cli::qty(count)}{?is/are} not in {.arg population}.",
    x = "Not found: {few(id_labels(absent))}.",
    i = if (!is.na(lost)) {
      sprintf(
        "{.var {names(absent)[lost]}} seems to have lost its leading zeros in {.arg %s}.",
        if (padded[lost, 1]) "population" else "design"
      )
    }
  ))
}
