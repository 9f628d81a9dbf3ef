# Finds the sampled `units` in the population. Returns their `rows`, and the `rank` of every row of
# the population in an order that depends on the ids alone. `examples` are rows that show its ids.
#
# `unmatched` is the argument of `mass_impute()`, and NULL for the estimators that lack it. With "drop", the units that
# the population lacks are described in the result's `unmatched`, and `units` and `rows` have only the others.
link_ids <- function(id, population, sample, units, examples = population, unmatched = NULL) {
  columns <- id_columns(id, population, sample)
  listed <- Map(as_id, unclass(population)[columns], columns)
  wanted <- lapply(Map(as_id, unclass(sample)[columns], columns), `[`, units)

  link <- call_core("link_ids", population = listed, sample = wanted)
  check_id_faults(link$population, listed, "population", identity)
  check_id_faults(link$sample, wanted, "design", \(rows) units[rows])
  is_absent <- is.na(link$rows)
  found <- list(units = units[!is_absent], rows = link$rows[!is_absent], rank = link$rank)
  if (any(is_absent)) {
    ids <- lapply(wanted, `[`, is_absent)
    hint <- leading_zeros_hint(ids, Map(as_id, unclass(examples)[columns], columns))
    found$unmatched <- list(units = units[is_absent], labels = id_labels(ids), hint = hint)
    if (!identical(unmatched, "drop")) {
      fail_unlinked(found$unmatched, if (!is.null(unmatched)) {
        "If the population has missed such units, leave them out of the model with {.code unmatched = \"drop\"}."
      })
    }
    if (mean(is_absent) > 0.5) {
      fail_unlinked(found$unmatched, mostly_unmatched)
    }
  }
  found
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

fail_unlinked <- function(unmatched, remedy = NULL) {
  count <- length(unmatched$units)
  fail("id", c(
    "{counted(count, 'sampled unit')} {cli::qty(count)}{?is/are} not in {.arg population}.",
    x = "Not found: {few(unmatched$labels)}.",
    i = if (!is.null(unmatched$hint)) "{unmatched$hint}",
    i = remedy
  ))
}

mostly_unmatched <- "That is most of the sample or of its weight, which is too much to drop. Check that both sources
  have the same ids. If the population is only a part of what was sampled, take that {.fn subset} of the design."

# A sentence if only one of the `absent` and the `listed` ids has leading zeros, and else NULL. Absent ids that are as
# long as the padded ones have lost nothing.
leading_zeros_hint <- function(absent, listed) {
  padded <- \(id) if (is.character(id)) id[grepl("^0[0-9]+$", id)]
  for (name in names(absent)) {
    own <- padded(absent[[name]])
    others <- padded(listed[[name]])
    if (length(own) > 0L && length(others) == 0L) {
      return(sprintf("`%s` seems to have lost its leading zeros in `population`.", name))
    }
    if (length(own) == 0L && any(nchar(as_label(absent[[name]])) < max(nchar(others), 0L))) {
      return(sprintf("`%s` seems to have lost its leading zeros in `design`.", name))
    }
  }
}

# The `sample` in which the `unmatched` units of `link_ids()` have the weight zero. They stay in its design, so the
# others are a domain of random size. Their place in the sample's `order` follows from their ids.
without_unmatched <- function(sample, unmatched) {
  if (is.null(unmatched)) {
    return(sample)
  }
  units <- unmatched$units
  share <- sum(sample$weights[units]) / sum(sample$weights)
  if (share > 0.5) {
    fail_unlinked(unmatched, mostly_unmatched)
  }
  note("unmatched", "design", paste(c(
    "Left out of the model, because `population` lacks them: {counted(length(units), 'sampled unit')} with
     {signif(100 * share, 2L)}% of the weight ({few(sort(unmatched$labels, method = 'radix'))}).",
    if (!is.null(unmatched$hint)) "{unmatched$hint}"
  ), collapse = " "))
  sample$weights[units] <- 0
  sample$order[units[order(unmatched$labels, method = "radix")]] <- -length(sample$weights) - seq_along(units)
  sample
}
