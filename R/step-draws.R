# Drawing the imputations. Each step draws a kind for every unit, given all that is known or already drawn. A step with
# donors then draws a donor of that kind from the unit's pool.

# The draws so far. A record that stands for many units is split by what they draw, so each present record comes from
# one of the original `rows` and has a `count`. Both are NULL for unit rows. `values` has, for each step, the codes of
# the records' values, which are NA where they are yet to be drawn. `origin` has each one's place among the records with
# which these draws started.
new_draws <- function(rows, count, values, origin = if (!is.null(rows)) seq_along(rows)) {
  list(rows = rows, count = count, values = values, origin = origin)
}

# Returns the population as it is afterwards: its `data`, `count` and `frequencies`, the `sampled` units, the
# `registered` profiles, the `rules` and the `steps` with their `draws` and the `origin` of split records. The first
# steps may have been drawn for `households`.
draw_steps <- function(steps, balancings, registered, plan, households = NULL) {
  linked <- plan$linked
  rows <- if (!is.null(linked$count)) seq_along(linked$count)
  drawn <- households$draws %||% new_draws(rows, linked$count, lapply(steps, \(step) step$records$known$codes))
  informed <- if (length(steps) > 1L) informed_profiles(steps, linked$sampled$row, registered)
  for (index in setdiff(seq_along(steps), seq_along(households$steps))) {
    drawn <- with_drawn_absence(drawn, steps, index)
    chances <- step_chances(steps, index, drawn, informed, balancings[[index]])
    earlier <- if (!is.null(plan$revision)) earlier_draws(steps[[index]], drawn$values[[index]], plan$revision)
    if (!is.null(earlier)) {
      chances <- revised_chances(chances, steps[[index]], earlier, drawn$values[[index]], plan$revision$number)
      steps[[index]] <- with_imbalance(steps[[index]], chances$imbalance)
    }
    if (is.null(rows)) {
      drawn$values[[index]] <- draw_units(steps[[index]], drawn$values[[index]], chances, linked$rank, earlier)
    } else {
      drawn <- draw_counts(steps, index, drawn, chances, linked)
    }
  }
  steps <- Map(\(step, x) replace(step, "draws", list(as_codes(x, step$records$known$levels))), steps, drawn$values)
  population <- list(
    data = linked$data, count = drawn$count, frequencies = linked$frequencies, sampled = linked$sampled, steps = steps,
    registered = registered, rules = plan$rules, origin = drawn$origin
  )
  if (is.null(rows)) population else with_split_records(population, drawn$rows)
}

# The profile of each record that holds evidence, and zero for the others. It is NULL if none does.
informed_profiles <- function(steps, sampled, registered) {
  if (any(has_evidence(registered$profiles, steps)) || any(has_evidence(partly_answered(steps, sampled), steps))) {
    all <- answered_profiles(steps, sampled, registered)
    all$profile$codes * has_evidence(all$profiles, steps)[all$profile$codes]
  }
}

# The chances of the step with this `index`. Records with the same `group` have the same ones, and the same `bin` of
# donors. `arguments` gives them to the core's draws. `informed` comes from `informed_profiles()`.
step_chances <- function(steps, index, drawn, informed, balancing) {
  step <- steps[[index]]
  present <- \(x) if (is.null(drawn$rows)) x else x[drawn$rows]
  pattern <- as_codes(present(step$records$pattern$codes), step$records$pattern$levels)
  balance <- balancing$coded
  arguments <- list(seed = stream_seed(step$stream), .phase = paste("Drawing the values of", step_label(step)))
  if (is_one_regression(steps)) {
    model <- list(specification = core_imputation_model(step), coefficients = step$estimates$coefficients)
    return(list(group = pattern, arguments = c(model, arguments, list(balance = core_balance(balance)))))
  }
  kinds <- \(numbers) Map(kinds_of, steps[numbers], drawn$values[numbers])
  keys <- c(list(pattern$codes), kinds(c(step$parents, index)))
  if (!is.null(informed)) {
    own <- which(present(informed) > 0L)
    evidence <- code_patterns(lapply(c(list(present(informed)), kinds(seq_len(index - 1L))), `[`, own), length(own))
    keys <- c(keys, list(replace(integer(length(pattern$codes)), own, evidence$codes)))
  }
  group <- code_patterns(keys)
  count <- step$values$kind$levels
  check_size(
    as.double(group$levels) * count, "patterns times categories", paste("The imputation of", step_label(step)),
    "Group continuous covariates with `cut()`."
  )
  profiles <- new_profiles(steps, drawn$rows[group$first] %||% group$first, lapply(drawn$values, `[`, group$first))
  profiles$draws <- rep(Inf, group$levels)
  found <- call_core("steps_chances", steps = lapply(steps, core_step), profiles = profiles, index = index)
  places <- matrix(found$places, ncol = group$levels)
  if (takes_donors(step)) {
    recipients <- sum_by(group, drawn$count) * is.na(profiles$kinds[[index]]$codes)
    note_heavy_donors(step, sum_by(select_codes(step$donors$pool, places[1L, ]), recipients))
  }
  if (!is.null(balance)) {
    variables <- balance$margins$variables
    rows <- if (isTRUE(balancing$by_bin)) 1L else 1L + lookup_numbers(step, names(variables))
    balance$margins$variables <- Map(\(x, row) select_codes(x, places[row, ]), variables, rows)
  }
  listed <- list(probabilities = found$probabilities, categories = count, balance = core_balance(balance))
  list(group = group, bin = places[1L, ], arguments = c(listed, arguments))
}

# The code of each record's value in a step, of which some are `known`. `earlier` comes from `earlier_draws()`.
draw_units <- function(step, known, chances, rank, earlier) {
  count <- step$values$kind$levels
  seed <- chances$arguments$seed
  kind <- if (count > 1L || !takes_donors(step)) {
    population <- list(pattern = chances$group, known = as_codes(kinds_of(step, known), count))
    call_core("imputation_draw_units", !!!chances$arguments, population = population, rank = rank)
  } else {
    1L
  }
  if (count == nrow(step$values$table)) {
    return(if (has_own_kinds(step) && count > 1L) kind else rep_len(step$values$kind$first[kind], length(known)))
  }
  group <- as_codes(donor_groups(step, chances, chances$group$codes, kind), step$donors$pool$levels * count)
  open <- list(known = known, donors = donors_by_group(step), group = group)
  if (!is.null(earlier)) {
    open <- revised_donors(step, earlier, known, open$donors, group, kind, rank, seed)
  }
  draw_donors(open$group, open$known, open$donors, rank, seed)
}

# A record that stands for many units is split into one record for each value that its units drew.
draw_counts <- function(steps, index, drawn, chances, linked) {
  known <- drawn$values[[index]]
  open <- which(is.na(known))
  if (length(open) == 0L) {
    return(drawn)
  }
  if (!is_one_regression(steps) || !is.null(chances$arguments$balance)) {
    rows <- drawn$rows[open]
    keys <- c(turn_keys(steps, rows), lapply(drawn$values[seq_len(index - 1L)], `[`, open), list(drawn$count[open]))
    open <- open[record_order(keys, take_rows(linked$data, rows))]
  }
  counts <- if (takes_donors(steps[[index]]) && steps[[index]]$values$kind$levels == 1L) {
    drawn$count[open]
  } else {
    pattern <- select_codes(chances$group, open)
    call_core("imputation_draw_counts", !!!chances$arguments, pattern = pattern, sizes = drawn$count[open])
  }
  counts <- matrix(counts, ncol = length(open))
  closed <- which(!is.na(known))
  places <- which(counts > 0, arr.ind = TRUE)
  sorted <- order(c(closed, open[places[, 2]]))
  from <- c(closed, open[places[, 2]])[sorted]
  values <- replace(lapply(drawn$values, `[`, from), index, list(c(known[closed], places[, 1])[sorted]))
  new_draws(drawn$rows[from], c(drawn$count[closed], counts[places])[sorted], values, drawn$origin[from])
}

# Some original `rows` take their turns in the order of these keys, which ignores the order of the rows. A step of
# matching without parents sorts them by their bins.
turn_keys <- function(steps, rows) {
  of_step <- function(index) {
    step <- steps[[index]]
    pattern <- step$records$pattern$codes[rows]
    if (step$family == "matching" && length(step$parents) == 0L) {
      profiles <- new_profiles(steps[index], rows, list(rep(NA_integer_, length(rows))))
      profiles$draws <- rep(Inf, length(rows))
      found <- call_core("steps_chances", steps = list(core_step(step)), profiles = profiles, index = 1L)
      pattern <- matrix(found$places, ncol = length(rows))[1L, ]
    }
    list(pattern, known_values(step, rows))
  }
  unlist(lapply(seq_along(steps), of_step), recursive = FALSE)
}

# Repeats all that the `population` knows by record for the split records, which come from these `rows`.
with_split_records <- function(population, rows) {
  split <- function(step) {
    step$values$filled <- lapply(step$values$filled, match, rows)
    with_records(step, rows, match(step$respondents$row$codes, rows))
  }
  population$steps <- lapply(population$steps, split)
  if (!is.null(population$registered)) {
    population$registered$profile <- select_codes(population$registered$profile, rows)
  }
  population$sampled$row <- match(population$sampled$row, rows)
  population$frequencies$origin <- population$frequencies$origin[rows]
  if (!is.null(population$rules)) {
    population$rules$columns <- lapply(population$rules$columns, select_codes, rows)
  }
  replace(population, "data", list(take_rows(population$data, rows)))
}

# A fitted step for other records, each of which is like one of its own `rows`. The `respondents` are at these new rows.
with_records <- function(step, rows, respondents) {
  step$records <- lapply(step$records, select_codes, rows)
  step$respondents$row <- as_codes(respondents, length(rows))
  if (!is.null(step$donors$matching$merged)) {
    step$donors$matching$merged$pattern <- select_codes(step$donors$matching$merged$pattern, rows)
  }
  step
}
