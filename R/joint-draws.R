# The draws of a joint imputation. Each step first draws a kind for every unit, given all that is known or already
# drawn. A step with donors then draws a donor of that kind from the unit's pool.

# Returns the population as it is afterwards: its `data`, `count` and `frequencies`, the `sampled` units, each record's
# `class`, the `rules` and the `steps` with their `draws`.
draw_steps <- function(work, seed) {
  linked <- work$linked
  steps <- work$steps
  laws <- lapply(steps, step_law)
  records <- seq_len(nrow(linked$data))
  # `rows` has the original record of each present one, since a record with a count splits by what its units draw.
  state <- list(rows = records, count = linked$count, class = work$class$codes, classes = work$classes)
  state$draws <- list()
  for (index in seq_along(steps)) {
    state <- draw_step(state, steps, laws, index, linked, stream_seed(new_stream(seed, index)))
  }
  steps <- Map(\(step, draws) replace(step, "draws", list(as_codes(draws, step$known$levels))), steps, state$draws)
  drawn <- list(
    data = linked$data, frequencies = linked$frequencies, sampled = linked$sampled, steps = steps, class = work$class,
    rules = work$rules
  )
  if (is.null(linked$count)) drawn else with_split_records(drawn, state$rows, state$count)
}

draw_step <- function(state, steps, laws, index, linked, seed) {
  step <- steps[[index]]
  count <- length(state$classes$kind[[1]])
  sizes <- sum_by(as_codes(state$class, count), state$count)
  open <- which(is.na(state$classes$kind[[index]]) & sizes > 0)
  branches <- joint_branches(steps, laws, select_classes(state$classes, open), index)
  kinds <- step$kind$levels
  class <- open[branches$class]
  chances <- list(
    probabilities = sum_by(as_codes((class - 1L) * kinds + branches$kind[[index]], count * kinds), branches$p),
    categories = kinds
  )
  row <- replace(rep(1L, count), class, branches$row[[index]])
  if (takes_donors(step)) {
    note_heavy_donors(step, sum_by(as_codes(step$pools$pool[row[open]], step$pools$count), sizes[open]))
  }
  balance <- step$balancing$coded
  if (!is.null(balance)) {
    balance$margins$variables <- lapply(balance$margins$variables, select_codes, row)
  }
  phase <- paste("Drawing the values of", step_label(step))
  arguments <- c(chances, list(balance = core_balance(balance), seed = seed, .phase = phase))
  if (kinds == 1L) {
    state$kind <- 1L
  } else {
    known <- as_codes(if (is.null(state$count)) known_kinds(step) else known_kinds(step)[state$rows], kinds)
    state <- (if (is.null(state$count)) draw_unit_kinds else draw_counted_kinds)(state, known, arguments, linked)
  }
  state$draws[[index]] <- draw_atoms(state, step, row, linked$rank, seed)
  if (index == length(steps)) state else with_drawn_classes(state, index)
}

# These two give the `state` the `kind` of each record, which is drawn where it is not `known`.
draw_unit_kinds <- function(state, known, arguments, linked) {
  population <- list(pattern = as_codes(state$class, length(state$classes$kind[[1]])), known = known)
  state$kind <- call_core("imputation_draw_units", !!!arguments, population = population, rank = linked$rank)
  state
}

draw_counted_kinds <- function(state, known, arguments, linked) {
  open <- which(is.na(known$codes))
  open <- open[record_order(list(state$class[open], state$count[open]), take_rows(linked$data, state$rows[open]))]
  pattern <- as_codes(state$class[open], length(state$classes$kind[[1]]))
  counts <- call_core("imputation_draw_counts", !!!arguments, pattern = pattern, sizes = state$count[open])
  split <- split_by_draws(known, state$count, open, matrix(counts, known$levels))
  state[c("rows", "class")] <- lapply(state[c("rows", "class")], `[`, split$rows)
  state[c("count", "kind", "draws")] <- list(split$count, split$draws, lapply(state$draws, `[`, split$rows))
  state
}

# Each record's atom. `row` has the step's row for each class.
draw_atoms <- function(state, step, row, rank, seed) {
  kinds <- step$kind$levels
  if (kinds == step$known$levels) {
    return(if (has_own_kinds(step)) drawn_kinds(state) else step$kind$first[state$kind])
  }
  members <- step$pools$members
  donated <- step$pools$donors$atom[members$donor]
  donors <- list(group = (members$pool - 1L) * kinds + step$kind$codes[donated], weight = members$share, code = donated)
  group <- ((step$pools$pool[row] - 1L) * kinds)[state$class] + state$kind
  draw_donors(as_codes(group, step$pools$count * kinds), step$known$codes, donors, rank, seed)
}

# A step with one kind has no draws.
drawn_kinds <- function(state) {
  if (length(state$kind) == length(state$class)) state$kind else rep(1L, length(state$class))
}

# For the later steps, a kind that was drawn is as good as known.
with_drawn_classes <- function(state, index) {
  kind <- drawn_kinds(state)
  class <- code_patterns(list(state$class, kind))
  state$classes <- select_classes(state$classes, state$class[class$first])
  state$classes$kind[[index]] <- kind[class$first]
  replace(state, "class", list(class$codes))
}

# Repeats all that is known by record for the split records, which come from these `rows`.
with_split_records <- function(drawn, rows, count) {
  split <- function(step) {
    step$known <- select_codes(step$known, rows)
    step$surveyed <- match(step$surveyed, rows)
    step$filled <- lapply(step$filled, match, rows)
    if (!is.null(step$matching) && length(step$parents) == 0L) {
      step$matching$pattern <- select_codes(step$matching$pattern, rows)
    }
    step
  }
  drawn$steps <- lapply(drawn$steps, split)
  drawn$class <- select_codes(drawn$class, rows)
  drawn$sampled$row <- match(drawn$sampled$row, rows)
  drawn$frequencies$origin <- drawn$frequencies$origin[rows]
  if (!is.null(drawn$rules)) {
    drawn$rules$columns <- lapply(drawn$rules$columns, select_codes, rows)
  }
  replace(drawn, c("data", "count"), list(take_rows(drawn$data, rows), count))
}
