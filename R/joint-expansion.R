# A table of a joint imputation, written out as a sum over branches.
#
# The fit's classes are split by the table's domains and known categories. A summed value is then the product of two
# factors. One belongs to the record: its own value where that is known, and else one. The other belongs to the branch:
# the mean value of its option where the value is imputed, and else one.

# - `classes` are as in `refined_classes()`. There are `count` of them, each with its `domain` and its number of
#   `units`. `known_total` is the class's first total if its unknown targets had their first category.
# - `class` has each record's code. A sampled unit has its `full` class, and one for what is `registered` of it.
#   `factors` has its factors of each value in both states.
# - `sums` has each class's sum of the records' factors, value after value, and `products` those of each pair of values.
# - `laws` and `branches` give the probabilities. `total` has each branch's first total, and `means` its factors.
# - `expected` is a matrix with a row for each of the `sums`, whose columns are the expected totals of one unit.
# - `matched` has the `matched_rows()` of each step that matches, where variances need them.
expand_table <- function(fit, table, options) {
  expansion <- table_classes(fit, table)
  laws <- Map(\(step, part) with_value_means(step_law(step, part$category), step, part$values), fit$steps, table$parts)
  matching <- if (options$variance != "none") which(vapply(fit$steps, \(step) !is.null(step$matching), logical(1)))
  branches <- joint_branches(fit$steps, laws, expansion$classes, table$used, padded = matching)
  category <- function(index, known) {
    known <- known[branches$class]
    replace(known, is.na(known), laws[[index]]$category[branches$option[[index]][is.na(known)]])
  }
  block <- length(table$coded$values) * table$coded$categories
  first_total <- \(domain, categories) (domain - 1L) * block + joint_category(table, categories)
  expansion <- c(expansion, list(
    laws = laws, branches = branches,
    total = first_total(expansion$domain[branches$class], Map(category, table$used, expansion$categories)),
    known_total = first_total(expansion$domain, lapply(expansion$categories, \(x) replace(x, is.na(x), 1L)))
  ))
  expansion$means <- lapply(seq_along(table$coded$values), \(value) branch_moments(expansion, table, value))
  expansion$expected <- over_branches(expansion, table, expansion$means, by_class = TRUE)
  expansion$matched <- replace(vector("list", length(laws)), matching, lapply(matching, matched_rows, expansion, fit))
  expansion
}

# The parts of the expansion that come from the records, with each class's known `categories` in the steps that are
# used.
table_classes <- function(fit, table) {
  sampled <- fit$sampled$row
  is_finer <- \(index) table$parts[[index]]$size > 1 && !has_own_kinds(fit$steps[[index]])
  finer <- Filter(is_finer, table$used)
  categories <- Map(\(part, step) part$category[step$known$codes], table$parts[finer], fit$steps[finer])
  domain <- table$coded$domain$codes
  found <- joint_patterns(
    c(list(domain, fit$class$codes), categories),
    c(list(domain[sampled], fit$registered), Map(as_registered, categories, fit$steps[finer], list(sampled)))
  )
  class <- found$records
  classes <- select_classes(fit$classes, found$values[[2]])
  known <- function(index) {
    if (index %in% finer) {
      found$values[[2L + match(index, finer)]]
    } else {
      table$parts[[index]]$category[fit$steps[[index]]$kind$first[classes$kind[[index]]]]
    }
  }
  factors <- lapply(seq_along(table$coded$values), record_factors, fit, table)
  by_record <- lapply(factors, `[[`, "records")
  sums <- lapply(by_record, \(x) sum_by(class, x, fit$count))
  product <- function(v, w) {
    own <- Filter(\(value) !is.null(by_record[[value]]), c(v, w))
    if (length(own) == 2L) sum_by(class, by_record[[v]] * by_record[[w]], fit$count) else sums[[c(own, v)[1]]]
  }
  list(
    classes = classes, count = class$levels, domain = as.integer(found$values[[1]]), units = sum_by(class, fit$count),
    categories = lapply(table$used, known), class = class, full = class$codes[sampled], registered = found$others,
    factors = list(full = lapply(factors, `[[`, "full"), registered = lapply(factors, `[[`, "registered")),
    sums = unlist(sums), products = lapply(seq_along(sums), \(v) lapply(seq_along(sums), product, v))
  )
}

# The factors of one summed `value` for the `records`, which is NULL where all are one, and for the sampled units in
# their `full` and `registered` states.
record_factors <- function(value, fit, table) {
  sampled <- fit$sampled$row
  index <- value_step(table, value)
  records <- table$coded$values[[value]]
  if (is.na(index)) {
    own <- records[sampled] %||% rep(1, length(sampled))
    return(list(records = records, full = own, registered = own))
  }
  step <- fit$steps[[index]]
  of_atoms <- function(atoms) {
    known <- which(!is.na(atoms))
    replace(rep(1, length(atoms)), known, table$parts[[index]]$values[[value]][atoms[known]])
  }
  records <- of_atoms(step$known$codes)
  registered <- of_atoms(as_registered(step$known$codes, step, sampled))
  list(records = records, full = records[sampled], registered = registered)
}

# The number of the step whose targets give a table's summed `value`, or NA.
value_step <- function(table, value) {
  Position(\(part) !is.null(part$values[[value]]), table$parts)
}

# Gives a step's `law` the function `moment()`. For the numbers of one or two of the `values`, it returns a matrix like
# the chances with the mean of their product in each option.
with_value_means <- function(law, step, values) {
  law$moment <- function(numbers) {
    x <- Reduce(`*`, values[numbers])
    if (takes_donors(step)) {
      divide_or_zero(pool_sums(step$pools, law$option, x), law$chances)
    } else {
      array(x[law$option$first], dim(law$chances))
    }
  }
  law
}

# The branches in which a step is imputed.
imputing_branches <- function(expansion, index) {
  branches <- expansion$branches
  which(!is.na(branches$option[[index]]) & is.na(expansion$classes$kind[[index]])[branches$class])
}

# The place of some branches in a matrix like the chances of a step's law.
law_places <- function(expansion, index, branches) {
  law <- expansion$laws[[index]]
  column <- law$column[expansion$branches$row[[index]][branches]]
  (column - 1L) * length(law$kind) + expansion$branches$option[[index]][branches]
}

# Each branch's mean of the product of the imputed factors of one or two `values`.
branch_moments <- function(expansion, table, values) {
  moments <- rep(1, length(expansion$total))
  steps <- vapply(values, \(value) as.integer(value_step(table, value)), integer(1))
  for (index in unique(steps[!is.na(steps)])) {
    own <- imputing_branches(expansion, index)
    means <- expansion$laws[[index]]$moment(values[steps %in% index])
    moments[own] <- moments[own] * means[law_places(expansion, index, own)]
  }
  moments
}

# A matrix whose columns are the table's totals, where each branch adds its probability times its `amounts` of each
# value. The rows are the branches or, `by_class`, the classes for one value after another.
over_branches <- function(expansion, table, amounts, by_class = FALSE) {
  branches <- expansion$branches
  values <- seq_along(amounts) - 1L
  rows <- if (by_class) class_rows(branches$class, expansion) else rep(seq_along(branches$p), length(values))
  totals <- expansion$total + rep(values * as.integer(table$coded$categories), each = length(branches$p))
  sparse_matrix(
    rows, totals, branches$p * unlist(amounts),
    if (by_class) expansion$count * length(values) else length(branches$p), nrow(table$map)
  )
}

# The rows of some classes among the `sums`, for one value after another.
class_rows <- function(class, expansion) {
  class + rep((seq_along(expansion$means) - 1L) * expansion$count, each = length(class))
}

# The expected number of units in each of the table's first totals, if the classes have so many `units`.
expected_counts <- function(expansion, table, units) {
  branches <- expansion$branches
  sum_by(as_codes(expansion$total, nrow(table$map)), branches$p, as.double(units)[branches$class])
}
