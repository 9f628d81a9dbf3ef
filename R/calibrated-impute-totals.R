# Known totals. A target that has them gets the `group` of every record, the groups' `labels`, and
# `needed`, a matrix of levels by groups with the counts that its holes must supply. If the totals are estimates it
# also gets their `errors`: the `labels` and `groups` of the cells, and the `root` of their covariance; the `series`
# and `loadings` of `read_estimated_totals()`; and the `doubts` of `total_doubts()`.

with_known_totals <- function(targets, totals, data) {
  totals <- as_listed(totals)
  tables <- unname(Map(read_known_totals, totals, rlang::names2(totals), list(data)))
  # The finest table of a variable binds it, and coarser ones must follow from that.
  for (table in tables[order(-vapply(tables, \(table) length(table$cells), integer(1)))]) {
    open <- intersect(names(table$cells), names(targets))
    if (length(open) > 1L) {
      fail("totals", c(
        "The totals of {.var {open}} cross variables that both have missing values.",
        i = "Give the totals of each by itself, or by fully observed variables."
      ))
    }
    if (length(open) == 0L) {
      check_observed_totals(table, data)
    } else {
      targets[[open]] <- add_totals(targets[[open]], table, data)
    }
  }
  note_independent_totals(targets)
  targets
}

# Returns the `cells`, a data frame, and their `counts`.
read_known_totals <- function(x, name, data) {
  if (inherits(x, "vcensus_table")) {
    return(read_estimated_totals(x, data))
  }
  if (is.data.frame(x)) {
    counts <- tail(c(names(x), setdiff(names(x), c(names(data), name))), 1L)
    if (ncol(x) == 2L && nzchar(name)) {
      names(x)[names(x) != counts] <- name
    }
  } else {
    counts <- make.unique(c(names(data), "count"))[ncol(data) + 1L]
  }
  frame <- as_totals_frame(x, name[nzchar(name)], counts, "totals")
  variables <- setdiff(names(frame), counts)
  if (length(variables) == 0L) {
    fail("totals", "A data frame in {.arg totals} needs a column of categories and a column of counts.")
  }
  check_columns(union(variables, name[nzchar(name)]), data, "data")
  check_complete(frame[variables], identity, "totals")
  counts <- whole_counts(frame[[counts]], if (is.data.frame(x)) counts else variables[1], "totals")
  if (sum(counts) != nrow(data)) {
    fail("totals", c(
      "The totals of {.var {variables}} add up to {big(sum(counts))}, but {.arg data} has
       {counted(nrow(data), 'row')}.",
      i = "Give the totals of the whole file, observed values included."
    ))
  }
  list(cells = take_rows(frame[variables], which(counts > 0)), counts = counts[counts > 0])
}

# The levels of a column that some labels or codes in the totals stand for.
total_levels <- function(values, domain, name, must_exist) {
  values <- if (is_labelled(values)) labelled_category(values) else values
  found <- match_levels(values, domain)
  unknown <- unique(as_label(values[is.na(found)]))
  check_lookalikes(domain$labels, unknown, name, c("`data`", "`totals`"))
  if (length(unknown) > 0L && must_exist) {
    fail("level", "{.arg totals} has {.var {name}} {few(unknown)}, which {.arg data} does not.")
  }
  found
}

# Codes the records and the cells of a table by its fully observed variables.
total_groups <- function(cells, data) {
  stack <- function(values, name) {
    domain <- rule_domain(data[[name]], name)
    c(domain$codes, total_levels(values, domain, name, TRUE))
  }
  groups <- code_patterns(Map(stack, cells, names(cells)), nrow(data) + nrow(cells))
  records <- seq_len(nrow(data))
  listed <- groups$first > nrow(data)
  labels <- describe_row(unclass(data)[names(cells)], pmin(groups$first, nrow(data)))
  labels[listed] <- describe_row(cells, groups$first[listed] - nrow(data))
  list(records = groups$codes[records], cells = groups$codes[-records], labels = labels)
}

check_group_sizes <- function(groups, counts, subject) {
  given <- sum_by(as_codes(groups$cells, length(groups$labels)), counts)
  sizes <- tabulate(groups$records, length(given))
  first <- which(abs(given - sizes) > 1e-3)[1]
  if (!is.na(first)) {
    fail("totals", "The totals of {.var {subject}} give {big(given[first])} for {groups$labels[first]}, but
         {.arg data} has {counted(sizes[first], 'such row')}.")
  }
}

check_observed_totals <- function(table, data) {
  if (!is.null(table$root)) {
    return(note("redundant_margin", paste(names(table$cells), collapse = ", "), "It is fully observed, so its estimated
                totals are not used."))
  }
  check_group_sizes(total_groups(table$cells, data), table$counts, names(table$cells))
  note("redundant_margin", paste(names(table$cells), collapse = ", "), "It is fully observed, and meets its totals.")
}

add_totals <- function(target, table, data) {
  name <- target$name
  groups <- total_groups(table$cells[names(table$cells) != name], data)
  is_estimated <- !is.null(table$root)
  if (is_estimated) {
    table <- scaled_to_groups(table, groups, name)
  }
  check_group_sizes(groups, table$counts, name)
  values <- table$cells[[name]]
  own <- rule_domain(typed_levels(target$levels, target$template), name)
  level <- match(total_levels(values, own, name, is.object(target$template) || !is.null(target$needed)), own$codes)
  labels <- ifelse(is.na(level), as_utf8(as_label(values)), target$levels[level])
  target$levels <- union(target$levels, labels)

  shape <- c(length(target$levels), length(groups$labels))
  check_size(prod(shape), "cells", "The table of totals", "Use fewer groups.")
  count <- \(level, group, ...) matrix(sum_by(as_codes(level + shape[1] * (group - 1L), prod(shape)), ...), shape[1])
  observed <- count(as.integer(target$observed), groups$records)
  needed <- count(match(labels, target$levels), groups$cells, table$counts) - observed
  if (is_estimated) {
    needed <- whole_needs(needed, name)
  }
  short <- which(needed < 0, arr.ind = TRUE)
  if (nrow(short) > 0L) {
    cell <- short[1, , drop = FALSE]
    fail("totals", c(
      "More units are observed than the totals of {.var {name}} allow, in {counted(nrow(short), 'cell')}.",
      x = "For {.val {target$levels[cell[1]]}} in {groups$labels[cell[2]]} the total is
           {big(needed[cell] + observed[cell])}, and {big(observed[cell])} are observed."
    ))
  }
  if (!is.null(target$needed)) {
    return(check_redundant_totals(target, needed, groups))
  }
  target$errors <- if (is_estimated) {
    list(
      labels = labels, groups = groups$cells, root = table$root, series = table$series, loadings = table$loadings,
      doubts = total_doubts(table, name, labels, groups$cells, colSums(needed) > 0)
    )
  }
  c(target, list(needed = needed, group = as_codes(groups$records, shape[2]), labels = groups$labels))
}

check_redundant_totals <- function(target, needed, groups) {
  coarse <- groups$records[match(seq_len(target$group$levels), target$group$codes)]
  if (any(coarse[target$group$codes] != groups$records)) {
    fail("totals", c(
      "{.var {target$name}} has two tables of totals, and neither is a margin of the other.",
      i = "Give one table that crosses it with all the variables."
    ))
  }
  if (any(t(rowsum(t(target$needed), coarse)) != needed)) {
    fail("totals", "The two tables of totals for {.var {target$name}} disagree.")
  }
  note("redundant_margin", target$name, "One table of its totals follows from another.")
  target
}

fail_unmet_totals <- function(found, targets) {
  if (is.null(found)) {
    bound <- names(Filter(\(target) !is.null(target$needed), targets))
    fail("totals", c(
      "No way was found to meet the totals of {.var {bound}} together under the rules.",
      i = "Each can be met by itself. Check that they agree where the rules link these variables."
    ))
  }
  target <- targets[[found$variable]]
  fail("totals", c(
    "The totals of {.var {target$name}} cannot be met under the rules, in {target$labels[found$group]}.",
    x = "They leave room for {big(sum(target$needed[found$crowded, found$group]))} more in
         {few(target$categories[found$crowded])}, but the rules confine more records than that to
         {cli::qty(sum(found$crowded))}{?this category/these categories}.",
    x = "Too few records can take {few(target$categories[!found$crowded & target$needed[, found$group] > 0])}."
  ))
}
