# A table of a joint imputation, written out as a sum over branches.
#
# The fit's classes are split by the table's domains and known categories. A summed value is then the product of two
# factors. One belongs to the record: its own value where that is known, and else one. The other belongs to the branch:
# the mean value of its option where the value is imputed, and else one.

# - `classes` are as in `refined_classes()`. There are `count` of them, each with its `domain` and its number of `units`.
#   `known_total` is the class's first total if its unknown targets had their first category.
# - `class` has the code of each record and then of each sampled unit as its registers know it. For the sampled units
#   `full` and `registered` repeat those two codes, and `factors` has their factors of each value in both states.
# - `sums` has each class's sum of the records' factors, value after value, and `products` those of each pair of values.
# - `laws` and `branches` give the probabilities. `total` has each branch's first total, and `means` its factors.
# - `expected` is a matrix with a row for each of the `sums`, whose columns are the expected totals of one unit.
# - `matched` has the `matched_rows()` of each step that matches, where variances need them.
expand_table <- function(fit, table, options) {
  records <- seq_len(nrow(fit$data))
  sampled <- fit$sampled$row
  extended <- \(x) c(x, x[sampled])
  atoms <- lapply(fit$steps, \(step) NULL)
  needs_atoms <- Filter(\(index) fit$steps[[index]]$kind$levels < fit$steps[[index]]$known$levels || length(own_values(table$parts[[index]])) > 0L, table$used)
  atoms[needs_atoms] <- lapply(fit$steps[needs_atoms], known_atoms, sampled)
  splits <- Filter(\(index) table$parts[[index]]$size > 1, needs_atoms)
  domain <- extended(as.integer(table$coded$domain$codes))
  class <- code_patterns(c(list(domain, fit$class$codes), Map(\(part, x) part$category[x], table$parts[splits], atoms[splits])))
  classes <- select_classes(fit$classes, fit$class$codes[class$first])
  known <- lapply(table$used, function(index) {
    atom <- atoms[[index]][class$first] %||% fit$steps[[index]]$kind$first[classes$kind[[index]]]
    table$parts[[index]]$category[atom]
  })
  factors <- lapply(table$coded$values, \(x) if (!is.null(x)) extended(x))
  for (index in table$used) {
    own <- own_values(table$parts[[index]])
    factors[own] <- lapply(table$parts[[index]]$values[own], \(x) replace(x[atoms[[index]]], is.na(atoms[[index]]), 1))
  }
  counts <- c(fit$count %||% rep(1, length(records)), numeric(length(sampled)))
  block <- length(factors) * table$coded$categories
  first_total <- \(class, categories) (domain[class] - 1L) * block + joint_category(table, categories)
  laws <- Map(\(step, part) with_value_means(step_law(step, part$category), step, part$values), fit$steps, table$parts)
  padded <- if (options$variance != "none") which(vapply(fit$steps, \(step) !is.null(step$matching), logical(1)))
  branches <- joint_branches(fit$steps, laws, classes, table$used, padded)
  category <- function(index, known) {
    known <- known[branches$class]
    ifelse(is.na(known), laws[[index]]$category[branches$option[[index]]], known)
  }
  states <- list(full = sampled, registered = length(records) + seq_along(sampled))
  expansion <- list(
    classes = classes, count = class$levels, domain = domain[class$first], units = sum_by(class, counts),
    known_total = first_total(class$first, lapply(known, \(x) replace(x, is.na(x), 1L))), class = class[c("codes", "levels")],
    full = class$codes[states$full], registered = class$codes[states$registered],
    factors = lapply(states, \(rows) lapply(factors, \(x) x[rows] %||% rep(1, length(rows)))),
    sums = unlist(lapply(factors, \(x) sum_by(class, counts, x))),
    products = lapply(factors, \(x) lapply(factors, \(y) sum_by(class, counts, if (is.null(y)) x else y * (x %||% 1)))),
    laws = laws, branches = branches, total = first_total(class$first[branches$class], Map(category, table$used, known))
  )
  expansion$means <- lapply(seq_along(factors), \(value) branch_moments(expansion, table, value))
  expansion$expected <- over_branches(expansion, table, expansion$means, by_class = TRUE)
  expansion$matched <- replace(vector("list", length(laws)), padded, lapply(padded, matched_rows, expansion, fit))
  expansion
}

# The known atom of each record, and then of each `sampled` one as far as the register gives it.
known_atoms <- function(step, sampled) {
  c(step$known$codes, replace(step$known$codes[sampled], sampled %in% step$surveyed, NA))
}

# The number of the step whose targets give a table's summed `value`, or NA.
value_step <- function(table, value) {
  Position(\(part) !is.null(part$values[[value]]), table$parts)
}

# Gives a step's `law` the function `moment()`. For the numbers of one or two of the `values`, it returns a matrix like the
# chances with the mean of their product in each option.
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
  (law$column[expansion$branches$row[[index]][branches]] - 1L) * length(law$kind) + expansion$branches$option[[index]][branches]
}

# Each branch's mean of the product of the imputed factors of one or two `values`.
branch_moments <- function(expansion, table, values) {
  moments <- rep(1, length(expansion$total))
  steps <- vapply(values, \(value) as.integer(value_step(table, value)), integer(1))
  for (index in unique(steps[!is.na(steps)])) {
    own <- imputing_branches(expansion, index)
    moments[own] <- moments[own] * expansion$laws[[index]]$moment(values[steps %in% index])[law_places(expansion, index, own)]
  }
  moments
}

# A matrix whose columns are the table's totals, where each branch adds its probability times its `amounts` of each value.
# The rows are the branches or, `by_class`, the classes for one value after another.
over_branches <- function(expansion, table, amounts, by_class = FALSE) {
  branches <- expansion$branches
  values <- seq_along(amounts) - 1L
  shifted <- \(x, step) x + rep(values * as.integer(step), each = length(x))
  rows <- if (by_class) shifted(branches$class, expansion$count) else shifted(seq_along(branches$p), 0L)
  sparse_matrix(
    rows, shifted(expansion$total, table$coded$categories), branches$p * unlist(amounts),
    if (by_class) expansion$count * length(values) else length(branches$p), nrow(table$map)
  )
}
