# A mass imputation of format 2 with several targets or with donors, rebuilt as steps.
#
# Such a fit had a class of its own. Its `classes` had each record's pattern in every step. A step with parents had a
# row of its model for each combination of a pattern and the parents' kinds, which it found by `keys`. The scores of all
# steps stood side by side in one `basis`, and one model of response served them all.

steps_of_format_2 <- function(x) {
  steps <- list()
  registered <- NULL
  first <- 0L
  for (index in seq_along(x$steps)) {
    old <- x$steps[[index]]
    count <- if (!has_effects(old$target)) length(c(old$target$estimates$coefficients, old$matching$coefficients))
    influence <- if (isTRUE(count > 0L)) influence_of_format_2(x$basis, first + seq_len(count))
    steps[[index]] <- step_of_format_2(old, index, x, steps, influence)
    registered <- registered_profiles(steps, x$sampled$row, registered)
    first <- first + (count %||% 0L)
  }
  variables <- lapply(
    as_listed(x$formula), \(formula) without_targets(model_terms(formula, x$data)$variables, step_names(steps))
  )
  chances <- lapply(seq_along(steps), function(index) {
    known <- unlist(variables[seq_len(index)])
    known <- known[!duplicated(names(known)) & !vapply(known, \(own) is_identifier(own, x$data), logical(1))]
    step_response(steps[seq_len(index)], c(x[c("data", "sample", "sampled")], list(variables = known)))
  })
  response <- chained_response(steps, chances, x)
  basis <- linearization_basis(response$sample, no_unit_rows(0L, length(x$sample$weights)))
  common <- new_common_parts(x$sampled, response$represented, registered, basis, x$rules, x$declared)
  new_mass_imputation(x$data, x$count, x$frequencies, response$sample, steps, x$hierarchies, common = common)
}

# A `.` in a formula left out the ids, whose names the fit does not keep.
is_identifier <- function(variable, data) {
  x <- if (rlang::quo_is_symbol(variable)) data[[variable_name(variable)]]
  !is.null(x) && !is.double(x) && !anyDuplicated(x)
}

# The influence on the coefficients that have these `columns` in the `basis`.
influence_of_format_2 <- function(basis, columns) {
  scores <- basis$shared
  scores$rows <- as_sparse_rows(as_columns(scores$rows)[columns, , drop = FALSE])
  new_influence(scores, as_sparse_rows(as_columns(basis$transform)[columns, columns, drop = FALSE]))
}

# The `old` step with this `index` in the fit `x`. The `earlier` steps are rebuilt already.
step_of_format_2 <- function(old, index, x, earlier, influence) {
  stream <- new_stream(0, index)
  sampled <- x$sampled$row
  values <- new_step_values(
    old$variables, old$codes, old$known$codes[sampled], sampled %in% old$surveyed, old$filled, old$kind
  )
  planned <- list(names = old$names, family = old$family, values = values, parents = old$parents, stream = stream)
  all <- x$classes$pattern[[index]]
  own <- as_codes(all[x$class$codes], max(all))
  has_parents <- length(old$parents) > 0L
  # A row was a pattern of a regression or a donor class. Matching had its patterns apart.
  row <- if (has_parents) old$rows else own$codes
  pattern <- old$matching$pattern %||% as_codes(row, old$target$patterns$count %||% length(old$pools$pool))
  pattern$codes <- pattern$codes[seq_along(row)]
  unit <- as_codes(old$fitted$unit, length(x$sample$weights))
  rows <- as_codes(x$sampled$row[match(unit$codes, x$sampled$unit)], nrow(x$data))
  target <- old$target
  if (has_effects(target)) {
    target <- effects_of_format_2(target, x$sample, stream)
  }
  respondents <- new_respondents(
    unit, rows, target$respondents$weight %||% old$pools$donors$weight, target$respondents$uplift,
    if (has_parents) target$records$pattern
  )
  lookup <- new_lookup()
  if (has_parents) {
    sizes <- c(rev(vapply(earlier[old$parents], \(step) step$values$kind$levels, numeric(1))), own$levels)
    by_key <- replace(rep(NA_integer_, prod(sizes)), old$keys, replace(pattern$codes, old$unknown[row], NA))
    lookup <- new_lookup(
      known = as_codes(seq_len(own$levels), own$levels), parents = old$parents,
      pattern = as_codes(c(aperm(array(by_key, sizes))), pattern$levels)
    )
  }
  new_fitted_step(
    planned, new_target_records(if (has_parents) own else pattern, old$known), respondents, list(lookup), old$groupings,
    old$balance, if (!is.null(target)) new_regression(target, target$estimates),
    if (is.null(target)) donors_of_format_2(old, pattern, row), influence, old$draws
  )
}

# Each `row` of the `old` step becomes a donor class with one bin, and has a `pattern`.
donors_of_format_2 <- function(old, pattern, row) {
  pools <- old$pools
  count <- length(pools$pool)
  donor_class <- as_codes(replace(rep(1L, pattern$levels), pattern$codes, row), count)
  rules <- if (!is.null(old$allowed)) {
    rule_group <- as_codes(old$allowed$class[donor_class$codes], ncol(old$allowed$kinds))
    list(rule_group = rule_group, allowed = old$allowed$kinds)
  }
  matching <- with_matrices(old$matching)
  if (!is.null(matching)) {
    y <- as_numbers(old$atoms[[1]], old$names, "design")[pools$donors$atom]
    matching <- list(
      terms = matching$terms, coefficients = matching$coefficients, labels = matching[c("columns", "widths", "groups")],
      starts = 0:count, upper = rep(Inf, count), lowest = rep(-Inf, count), highest = rep(Inf, count),
      mean_rows = as_sparse_rows(matching$mean_rows), slope = donor_slopes(matching$slopes, pools$members, y)
    )
  }
  new_donors(donor_class, as_codes(pools$pool, pools$count), pools$members, pools$donors$row, rules, matching)
}
