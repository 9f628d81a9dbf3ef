# Keeping the imputed values of an earlier fit in a revision.
#
# A unit had category c with the old chance p(c), and now has the chances q. It keeps c with probability min(1, q(c) /
# p(c)), and else draws in proportion to max(0, q - p). It then has exactly the chances q, and no method changes fewer
# units. Donated values are kept in the same way, among the donors of one kind.

# Balanced draws that carry over more than this share of the variance of independent ones count as independent.
most_imbalance <- 0.2

check_previous <- function(previous, population, count, id) {
  if (is.null(previous)) {
    return(NULL)
  }
  if (!inherits(previous, "vcensus_mass_imputation")) {
    fail("argument", "{.arg previous} must be a fit from {.fn mass_impute}, not {.obj_type_friendly {previous}}.")
  }
  previous <- upgraded(previous)
  if (!is.null(count) || is_database(population) || !is.null(previous$frequencies)) {
    fail("argument", c(
      "{.arg previous} needs a data frame with a row for each unit, in both fits.",
      i = "A fit to a frequency table or a database does not hold the value of each unit."
    ))
  }
  check_columns(formula_columns(id, "id"), previous$data, "previous")
  previous
}

# What the draws of a revision need of the `previous` fit, whose records have the columns of `old` as their ids and the
# present records those of `new`. It has the fit's `steps` and `common` parts, and the old `row` of each present record
# or NA.
new_revision <- function(previous, old, new, number) {
  ids <- lapply(list(old, new), \(columns) Map(as_id, columns, names(columns)))
  row <- call_core("link_ids", population = ids[[1]], sample = ids[[2]])$rows
  if (all(is.na(row))) {
    fail("id", c("{.arg previous} has none of the ids in {.var {names(new)}}.", i = "Units must keep their ids."))
  }
  list(steps = previous$steps, common = previous$common, row = row, number = number)
}

# The revisions of a `plan`'s persons and of its households. Either is NULL if it has nothing to keep.
plan_revisions <- function(plan, previous, id) {
  if (is.null(previous)) {
    return(plan)
  }
  is_kept <- \(step) !is.null(previous_step(step, previous$steps))
  lost <- Filter(Negate(is_kept), plan$steps)
  if (length(lost) == length(plan$steps)) {
    fail("argument", "{.arg previous} imputes {.var {step_names(previous$steps)}}, and none of these in this way.")
  }
  note("not_in_previous", vapply(lost, step_label, character(1)), "`previous` does not impute it in the same way, so it
       is drawn afresh.")
  number <- (previous[["revision"]] %||% 0L) + 1L
  columns <- formula_columns(id, "id")
  plan$revision <- new_revision(previous, unclass(previous$data)[columns], unclass(plan$linked$data)[columns], number)
  if (any(vapply(Filter(is_shared_step, plan$steps), is_kept, logical(1)))) {
    check_columns(plan$household, previous$data, "previous")
    ids <- \(data, code) take_rows(unclass(data)[plan$household], match(seq_len(code$levels), code$codes))
    old <- ids(previous$data, previous$households$code)
    new <- ids(plan$linked$data, plan$linked$household)
    plan$households$plan$revision <- new_revision(household_steps(previous), old, new, number)
  }
  plan
}

# The number of the one of the `earlier` steps that imputes the same targets as `step`, for the same units and from
# donors or not. It is NULL if there is none.
previous_step <- function(step, earlier) {
  is_like <- function(own) {
    setequal(own$names, step$names) && is_shared_step(own) == is_shared_step(step) &&
      takes_donors(own) == takes_donors(step)
  }
  Position(is_like, earlier, nomatch = NULL)
}

# What a step had in the previous fit, or NULL if that lacks it.
#
# - `step` is the old one, and `chances` are those that it drew with.
# - Each present record that was imputed then and is now has its old `value` and its `group` in those chances.
# - `as_value` and `as_kind` give the present code of each old one, or NA.
earlier_draws <- function(step, known, revision) {
  index <- previous_step(step, revision$steps)
  if (is.null(index)) {
    return(NULL)
  }
  steps <- revision$steps
  old <- steps[[index]]
  values <- Map(\(own, place) if (place < index) own$draws$codes else own$records$known$codes, steps, seq_along(steps))
  drawn <- with_drawn_absence(new_draws(NULL, NULL, values), steps, index)
  informed <- if (length(steps) > 1L) informed_profiles(steps, revision$common$sampled$row, revision$common$registered)
  chances <- without_notes(step_chances(steps, index, drawn, informed, NULL))
  row <- replace(revision$row, !is.na(known) | !is.na(drawn$values[[index]][revision$row]), NA)

  labels <- \(own) do.call(paste, c(unname(Map(as_category, own$values$table[step$names], step$names)), sep = "\r"))
  as_value <- match(labels(old), labels(step))
  kinds <- step$values$kind$codes[as_value]
  as_kind <- kinds[!is.na(kinds)][match(seq_len(old$values$kind$levels), old$values$kind$codes[!is.na(kinds)])]
  list(
    step = old, chances = chances, value = old$draws$codes[row], group = chances$group$codes[row], as_value = as_value,
    as_kind = replace(as_kind, duplicated(as_kind), NA)
  )
}

# The probabilities in some `chances` of a step, as a matrix of its kinds by their groups.
listed_chances <- function(step, chances) {
  listed <- matrix(chances$arguments[["probabilities"]] %||% pattern_probabilities(step), ncol = chances$group$levels)
  rbind(listed, matrix(0, step$values$kind$levels - nrow(listed), ncol(listed)))
}

# A step's `chances` given the `earlier` draws of its units, which have these `known` values. A revision with this
# `number` has random numbers of its own, since the earlier draws may have come from the same seed. The result says how
# much `imbalance` those leave.
revised_chances <- function(chances, step, earlier, known, number) {
  old_kind <- kinds_of(earlier$step, earlier$value)
  group <- code_patterns(list(chances$group$codes, earlier$group, old_kind, as.integer(is.na(known))))
  count <- step$values$kind$levels
  check_size(
    as.double(group$levels) * count, "patterns times categories", paste("The revision of", step_label(step)),
    "Group continuous covariates with `cut()`."
  )
  own <- chances$group$codes[group$first]
  new <- revised <- listed_chances(step, chances)[, own, drop = FALSE]
  had <- which(!is.na(old_kind[group$first]))
  rows <- group$first[had]
  listed <- listed_chances(earlier$step, earlier$chances)
  old <- filled(listed[match(seq_len(count), earlier$as_kind), earlier$group[rows], drop = FALSE])
  kind <- earlier$as_kind[old_kind[rows]]
  kept <- filled(pmin(divide_or_zero(new[cbind(kind, had)], old[cbind(kind, seq_along(had))]), 1))
  excess <- pmax(new[, had, drop = FALSE] - old, 0)
  # Where the chances have not changed, nothing is left to draw from, and the old kind is certain.
  rest <- divide_or_zero(1 - kept, colSums(excess))
  revised[, had] <- excess * rep(rest, each = count)
  same <- cbind(kind, had)[!is.na(kind), , drop = FALSE]
  revised[same] <- revised[same] + ifelse(rest > 0, kept, 1)[!is.na(kind)]

  balance <- chances$arguments$balance
  if (!is.null(balance)) {
    balance$margins$variables <- lapply(balance$margins$variables, select_codes, own)
  }
  arguments <- list(
    probabilities = c(revised), categories = count, balance = balance, .phase = chances$arguments$.phase,
    seed = chances$arguments$seed + ((number - 1) %% 255 + 1) * 2^40
  )
  units <- sum_by(group) * is.na(known[group$first])
  left <- imbalance(balance, new, revised, units)
  list(group = group, bin = chances$bin[own], arguments = arguments, imbalance = left)
}

# The draws are balanced on their `revised` chances, whose sums are off those of the `new` ones by what the earlier
# draws left in today's cells. This returns the squares of that in the margins of one variable, over the variance of
# independent draws. Each column of the chances stands for so many `units`.
imbalance <- function(balance, new, revised, units) {
  if (is.null(balance)) {
    return(0)
  }
  variables <- c(list(as_codes(rep(1L, length(units)), 1L)), balance$margins$variables)
  variables <- variables[vapply(variables, \(x) x$levels < sum(units) / 50, logical(1))]
  gaps <- t(revised - new) * units
  # Rounding alone leaves a square of about one in each cell.
  squares <- vapply(variables, \(x) sum(rowsum(gaps, unclass(x$codes))^2 - 1), numeric(1))
  divide_or_zero(sum(squares), length(squares) * sum(t(new * (1 - new)) * units))
}

# A step whose draws have this `imbalance`. If that is large, its standard errors take them as independent.
with_imbalance <- function(step, imbalance) {
  is_lost <- isTRUE(imbalance > most_imbalance)
  note("unbalanced_revision", step_label(step)[is_lost], "The kept values leave the declared tables further from their
       expected counts than balanced draws would, and the standard errors allow for that. Leave `previous` out to
       balance them afresh.")
  if (is_lost) replace(step, "balance", list(NULL)) else step
}

# Returns the `known` values with those that are kept from the `earlier` draws, and the `donors` and each record's
# `group` for the others. A unit that has the same `kind` as before but loses its value gets a group of its own for its
# two pools.
revised_donors <- function(step, earlier, known, donors, group, kind, rank, seed) {
  old_kind <- kinds_of(earlier$step, earlier$value)
  had <- which(earlier$as_kind[old_kind] == kind)
  old_group <- donor_groups(earlier$step, earlier$chances, earlier$group[had], old_kind[had])
  old <- donors_by_group(earlier$step)
  old$code <- earlier$as_value[old$code]
  chance_of <- lapply(list(new = donors, old = old), value_chances, nrow(step$values$table))
  value <- earlier$as_value[earlier$value[had]]
  kept <- filled(chance_of$new(group$codes[had], value) / chance_of$old(old_group, value))
  uniform <- with_seed((seed %% 2^32 + seed %/% 2^32 * 7919) %% .Machine$integer.max, stats::runif(length(rank)))
  is_kept <- uniform[rank[had] + 1L] < kept + 1e-9 & !is.na(value) & kept > 0
  known[had[is_kept]] <- value[is_kept]

  lost <- had[!is_kept]
  pairs <- code_patterns(list(group$codes[lost], old_group[!is_kept]))
  members <- split(seq_along(donors$group), factor(donors$group, seq_len(group$levels)))[group$codes[lost[pairs$first]]]
  pair <- rep(seq_len(pairs$levels), lengths(members))
  members <- as.integer(unlist(members))
  code <- donors$code[members]
  before <- filled(chance_of$old(old_group[!is_kept][pairs$first][pair], code))
  share <- 1 - before / chance_of$new(donors$group[members], code)
  added <- list(group = group$levels + pair, weight = donors$weight[members] * pmax(share, 1e-12), code = code)
  list(
    known = known, donors = Map(c, donors, added),
    group = as_codes(replace(group$codes, lost, group$levels + pairs$codes), group$levels + pairs$levels)
  )
}

# A function that gives the chance of some values in some groups of `donors`, or NA. There are so many `values`.
value_chances <- function(donors, values) {
  key <- \(group, code) (group - 1) * as.double(values) + code
  keys <- key(donors$group, donors$code)
  distinct <- code_patterns(list(keys))
  groups <- sum_by(as_codes(donors$group, max(donors$group)), donors$weight)
  chances <- sum_by(distinct, donors$weight) / groups[donors$group[distinct$first]]
  \(group, code) chances[match(key(group, code), keys[distinct$first], incomparables = NA)]
}
