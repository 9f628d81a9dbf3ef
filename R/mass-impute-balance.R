# What the draws of a mass imputation are balanced on.

# The draws are balanced on the declared tables, or else on the factors of each term within the groups. The result has
# the target's `balance`, and the `coded` margins by pattern.
specify_balance <- function(declared, terms, values, groups, group) {
  sets <- coded_sets <- declared$sets
  factors <- declared$factors
  if (length(sets) == 0L) {
    factors <- Filter(is.factor, rlang::set_names(values, plain_names(names(values))))
    sets <- lapply(term_codings(terms, values), \(coding) intersect(plain_names(names(coding)), names(factors)))
    joint <- if (!is.null(group)) fresh_name("group", names(factors))
    factors[joint] <- lapply(group["codes"], code_factor)
    coded_sets <- lapply(sets, c, joint)
    sets <- lapply(sets, union, names(groups))
  }
  margins <- all_margins(coded_sets)
  # A person more or less matters most in the finest cells, so their margins share about a third of all the weight.
  is_finest <- vapply(seq_along(margins), \(index) !is_margin_of(margins[[index]], margins[-index]), logical(1))
  weights <- ifelse(is_finest, as.integer(ceiling((sum(!is_finest) + 1) / sum(is_finest) / 2)), 1L)
  list(
    balance = new_balance(sets, weights), coded = list(margins = new_coded_margins(margins, factors), weights = weights)
  )
}

# The variance that balanced draws leave in a count by the variables with these `names`, or NULL if that table is not
# balanced. It is about an eighth of the weight of all margins over that of the table's own.
rounding_variance <- function(names, balance) {
  if (is_margin_of(names, balance$sets)) {
    is_finest <- !is_margin_of(names, Filter(\(set) length(set) > length(names), balance$sets))
    0.1 + 0.125 * sum(balance$weights) / if (is_finest) max(balance$weights) else 1
  }
}
