# What the draws of a mass imputation are balanced on.

# The draws are balanced on the declared tables, or else on the factors of each term within the groups. The result has
# the target's `balance`, and the `coded` margins by pattern. Sets that are not the user's own tables do not count as
# `is_declared`.
specify_balance <- function(declared, terms, values, groups, group, is_declared = length(declared$sets) > 0L) {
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
  of_persons <- counts_persons(coded_sets)
  by_unit <- list(all_margins(coded_sets[!of_persons]), person_margins(coded_sets[of_persons]))
  margins <- do.call(c, by_unit)
  is_finest <- unlist(lapply(Filter(length, by_unit), \(own) own %in% widest_margins(own)))
  # Every balanced margin costs time, and leaves the others a little further from their expected counts.
  sizes <- if (is_declared && length(margins) > 64L) vapply(declared_factors(declared), nlevels, integer(1))
  is_kept <- is.null(sizes) | is_finest | lengths(margins) - counts_persons(margins) <= 2L
  is_finest <- is_finest[is_kept]
  # A person more or less matters most in the finest cells, so their margins share about a third of all the weight.
  weights <- ifelse(is_finest, as.integer(ceiling((sum(!is_finest) + 1) / sum(is_finest) / 2)), 1L)
  # Turns by pattern are quicker. A call without tables keeps its shuffled turns, so that its seed gives the same file.
  kept <- new_coded_margins(margins[is_kept], factors, declared$members)
  coded <- list(margins = kept, weights = weights, by_pattern = is_declared)
  list(balance = new_balance(sets, weights, sizes, declared$members$mean_size), coded = coded)
}

# The margins of tables of persons count persons too.
person_margins <- function(sets) {
  lapply(all_margins(lapply(sets, setdiff, person_name)), c, person_name)
}

# The variance that balanced draws leave in a count by the variables with these `names`, or NULL if that table is not
# balanced. It is about an eighth of the weight of all margins over that of the table's own. A margin that was left out
# of the balance adds up the variances of the finest cells within it.
#
# In a step of households, a table that counts their persons has `person_name` among its `names`. Its variance grows
# with the square of the households' mean size. That formula is a fit to draws in populations with 1 to 5 persons to a
# household. It is right within a factor of about three, and tends to be too large for two categories.
rounding_variance <- function(names, balance) {
  of_persons <- person_name %in% names
  holding <- Filter(\(set) all(names %in% set), balance$sets[counts_persons(balance$sets) == of_persons])
  wider <- holding[lengths(holding) > length(names)]
  variance <- function(weight) {
    total <- sum(balance$weights)
    if (of_persons) balance$mean_size^2 * (0.12 + 0.02 * total / weight) else 0.1 + 0.125 * total / weight
  }
  if (length(holding) == 0L) {
    NULL
  } else if (length(wider) == 0L) {
    variance(max(balance$weights))
  } else if (is.null(balance$sizes) || length(names) - of_persons <= 2L) {
    variance(1)
  } else {
    finest <- widest_margins(unique(lapply(wider, sort)))
    cells <- vapply(finest, \(set) prod(balance$sizes[setdiff(set, names)]), numeric(1))
    variance(max(balance$weights)) * min(cells)
  }
}
