# What bound rules allow, and the errors where they allow nothing.

# Whether records can pass the rules. `records` has codes for some of the rules' variables.
is_completable <- function(rules, records, rows = length(records[[1]]), edits = region_flags(rules)) {
  column <- \(name, size) as_codes(as.integer(records[[name]] %||% rep(NA, rows)), size)
  columns <- Map(column, names(rules$levels), rules$levels)
  call_core("edits_completable", edits = core_edits(edits), columns = unname(columns), rows = rows)
}

# Rules that one record cannot pass together, none of which can be left out.
conflicting_rules <- function(rules, record) {
  edits <- region_flags(rules)
  failing <- matrix(edits$failing, ncol = edits$count)
  selected <- seq_along(rules$edits)
  for (rule in rev(selected)) {
    kept <- rules$rule %in% setdiff(selected, rule)
    edits[c("count", "failing")] <- list(sum(kept), c(failing[, kept]))
    if (!is_completable(rules, record, 1L, edits)) {
      selected <- setdiff(selected, rule)
    }
  }
  rules$edits[selected]
}

describe_rules <- function(edits) {
  few(paste0(names(edits), " (", as.character(edits), ")"), quote = FALSE)
}

check_consistent <- function(rules) {
  if (!is_completable(rules, list(), 1L)) {
    fail("edits", c(
      "The rules contradict each other: no record can pass them.",
      x = "See {describe_rules(conflicting_rules(rules, list()))}."
    ))
  }
}

# The rows that cannot pass the rules. `observed` has codes for some of the open variables.
failing_rows <- function(rules, observed, rows) {
  records <- rule_records(rules, observed)
  patterns <- code_patterns(records, rows)
  failing <- !is_completable(rules, lapply(records, `[`, patterns$first), patterns$levels)
  if (any(failing)) which(failing[patterns$codes]) else integer()
}

rule_records <- function(rules, observed) {
  c(lapply(rules$columns, `[[`, "codes"), observed[intersect(names(observed), names(rules$levels))])
}

# For the message, `values(names, row)` gives the user's own values.
check_records <- function(rules, observed, rows, source, values) {
  check_consistent(rules)
  failing <- failing_rows(rules, observed, rows)
  if (length(failing) > 0L) {
    conflict <- conflicting_rules(rules, lapply(rule_records(rules, observed), `[`, failing[1]))
    shown <- given_rows(failing, source)
    fail("edits", c(
      "The rules cannot be met for {count_rows(shown, 'record')} in {.arg {source}}, whatever is imputed.",
      x = if (!is.null(shown)) "See {name_rows(shown)}.",
      x = "The first has {values(edit_variables(conflict), failing[1])}, against {describe_rules(conflict)}.",
      i = "Correct those values, or make them missing."
    ))
  }
}

# Sorts the rows into rule groups, which the rules treat alike. `options` has a row for each joint value of
# the open variables. Returns each row's group as `class`, and `allowed`, a matrix of options by groups.
allowed_options <- function(rules, options, rows) {
  pattern <- code_patterns(lapply(rules$columns, `[[`, "codes"), rows)
  count <- length(options[[1]])
  check_size(pattern$levels * count, "cells", "The table of what the rules allow", "Use rules on fewer variables.")
  records <- c(
    lapply(rules$columns, \(column) rep(column$codes[pattern$first], each = count)),
    lapply(options, rep, pattern$levels)
  )
  allowed <- matrix(is_completable(rules, records, pattern$levels * count), count)
  distinct <- code_patterns(lapply(seq_len(count), \(option) as.integer(allowed[option, ])))
  list(
    class = as_codes(distinct$codes[pattern$codes], distinct$levels),
    allowed = allowed[, distinct$first, drop = FALSE]
  )
}
