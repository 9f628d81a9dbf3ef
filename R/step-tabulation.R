# The categories of a table among the values of a fit's steps.

# The tabulation of a request, which also has what is `drawn`. Its coded values are those of the completed file.
#
# - `used` has the numbers of the steps that the table uses, and `parts` what it takes from each step.
# - The categories of the used steps form a grid, in which they have these `strides`. `places` has the codes of the
#   table's category at each place of the grid, and `amounts` each summed value there.
# - `category` has the codes of each record's category in the completed file, and `known` its fully known summed values.
step_tabulation <- function(request, fit) {
  steps <- fit$steps
  source <- source_of(fit, "population")
  owners <- lapply(request[c("variables", "values")], lapply, function(variable) {
    uses_drawn(variable, step_names(steps), fit$data)
    steps_using(steps, all.vars(variable))
  })
  parts <- lapply(seq_along(steps), step_in_table, steps, request, owners, source)
  used <- sort(unique(as.integer(unlist(owners))))
  sizes <- vapply(parts[used], \(part) as.double(part$category$levels), numeric(1))
  check_size(prod(sizes), "cells", paste("The table", request$name), "Use fewer variables, or round donated numbers.")

  # The variables and values that use targets are evaluated on every combination of the steps' categories.
  grid <- lapply(level_grid(lapply(sizes, \(size) as.character(seq_len(size)))), as.integer)
  on_grid <- \(field) unlist(Map(\(part, x) as.list(take_rows(part[[field]], x)), parts[used], grid), FALSE)
  read <- \(variable, reader) read_drawn(variable, reader, new_frame(on_grid("values")), source)
  drawn <- c(on_grid("factors"), lapply(request$variables[lengths(owners$variables) > 1L], read, table_factor))
  drawn <- with_undecided(drawn, request)
  is_donated <- vapply(owners$values, \(owner) length(owner) == 1L && takes_donors(steps[[owner]]), logical(1))
  amounts <- Map(
    \(x, is_drawn) if (is_drawn) read(x, table_number), request$values, lengths(owners$values) > is_donated
  )
  in_any_step <- \(field) Reduce(`|`, Map(\(part, x) part[[field]][x], parts[used], grid), logical(prod(sizes)))
  is_blank <- in_any_step("is_blank")
  lacks_amount <- Reduce(`|`, lapply(Filter(length, amounts), is.na), in_any_step("lacks_amount"))
  amounts <- lapply(amounts, filled)
  places <- code_patterns(c(drawn, list(as.integer(is_blank), as.integer(lacks_amount))), prod(sizes))

  # The others are evaluated on the records, each of which also has its place in the grid in the completed file.
  by_category <- lengths(owners$variables) > 0L
  unread <- request$variables[!by_category & !names(by_category) %in% names(request$given)]
  factors <- c(
    with_undecided(lapply(unread, table_factor, fit$data, source), request), request$given,
    take_rows(drawn, places$first)
  )
  known <- Map(
    \(x, owner) if (!is.null(x) && length(owner) == 0L) table_number(x, fit$data, source), request$values,
    owners$values
  )
  of_step <- \(part, step) code_factor(as_codes(part$category$codes[step$draws$codes], part$category$levels))
  place <- grid_cells(Map(of_step, parts[used], steps[used]), nrow(fit$data))$codes
  in_file <- function(index) {
    owner <- owners$values[[index]]
    if (is_donated[index]) parts[[owner]]$amounts[[index]][steps[[owner]]$draws$codes] else amounts[[index]][place]
  }
  values <- lapply(seq_along(known), \(index) known[[index]] %||% in_file(index))
  weights <- rep(list(ifelse(lacks_amount[places$first], NA, 1)), length(known))
  origin <- new_origin(nrow(fit$data), source, select_codes(places, unclass(place)), is_blank[places$first])
  table <- tabulation_of(request, factors[names(by_category)], by_category, weights, values, origin)
  table$drawn <- list(
    used = used, parts = parts, strides = as.integer(cumprod(c(1, sizes))), places = places[c("codes", "levels")],
    amounts = amounts, category = origin$category, known = lapply(known, filled)
  )

  # Only the hierarchies of fully known variables can make a tier count as declared.
  groupings <- unlist(lapply(steps, `[[`, "groupings"), recursive = FALSE)
  groupings <- Filter(\(x) !any(all.vars(x$variable) %in% step_names(steps)), groupings[!duplicated(names(groupings))])
  model <- list(declared = fit$common$declared, groupings = groupings)
  with_declared_tiers(table, fit, step_names(steps), model, \(levels, tier) step_rounding(levels, tier, table, fit))
}

read_drawn <- function(variable, reader, data, source) {
  check_drawn_expression(variable, data, source)
  reader(variable, data, "population")
}

# What a table takes from the step with this `index`. `owners` has the steps that each of the request's variables and
# values uses.
#
# - `category` has the codes of the step's values, where values that the table does not tell apart share a code.
# - Each category has a row in `values`, and in the `factors` of the variables that use no other step.
# - `amounts` has each summed value that donors of this step give alone, for every value of the step. The others are
#   NULL.
# - A category `is_blank` if the step's targets have no value there, and `lacks_amount` if such a summed value has none.
step_in_table <- function(index, steps, request, owners, source) {
  values <- steps[[index]]$values
  is_own <- lapply(owners, vapply, \(owner) identical(owner, index), logical(1))
  is_own$values <- is_own$values & takes_donors(steps[[index]])
  as_factor <- function(variable, name) {
    target <- values$variables[[name]]
    if (is.null(target$categories) || !rlang::quo_is_symbol(variable)) {
      read_drawn(variable, table_factor, values$table, source)
    } else {
      new_factor(match(target$categories, target$levels)[values$codes[[name]]], target$levels)
    }
  }
  factors <- Map(as_factor, request$variables[is_own$variables], names(request$variables)[is_own$variables])
  others <- c(request$variables[!is_own$variables], request$values[!is_own$values])
  columns <- intersect(names(values$codes), unlist(lapply(others, all.vars)))
  amount <- \(value, is_own) if (is_own) read_drawn(value, table_number, values$table, source)
  amounts <- Map(amount, request$values, is_own$values)
  any_missing <- \(x) Reduce(`|`, lapply(Filter(length, x), is.na), logical(nrow(values$table)))
  is_blank <- any_missing(values$table[intersect(names(values$table), request_columns(request))])
  lacks_amount <- any_missing(amounts)
  category <- code_patterns(c(factors, values$codes[columns], list(as.integer(is_blank), as.integer(lacks_amount))))
  list(
    category = category, values = take_rows(values$table[columns], category$first),
    factors = take_rows(factors, category$first), amounts = lapply(amounts, filled),
    is_blank = is_blank[category$first], lacks_amount = lacks_amount[category$first]
  )
}

# The variance that balanced draws leave in a tier's counts, or NULL unless each of its steps was balanced on it. The
# fit knows the tier's fully known variables under the names in `levels`.
step_rounding <- function(levels, tier, table, fit) {
  of_step <- function(index) {
    step <- fit$steps[[index]]
    kind <- step$values$kind
    earlier <- using_targets(tier$drawn_as, step_names(fit$steps[seq_len(index - 1L)]))
    follows_kinds <- !is.null(step$balance) &&
      code_patterns(list(kind$codes, table$drawn$parts[[index]]$category$codes))$levels == kind$levels
    unit <- if (is_shared_step(step) && !is.null(fit[["households"]])) person_name
    (if (follows_kinds) rounding_variance(c(levels, names(earlier), unit), step$balance)) %||% NA
  }
  rounding <- sum(vapply(steps_of_tier(tier, fit), of_step, numeric(1)))
  if (counts_units(tier$request) && isTRUE(rounding > 0)) rounding
}
