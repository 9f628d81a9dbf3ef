# Targets that do not apply to everybody. Such a step has one more value, the *absent* one, which is NA in all its
# targets. It is the last value, and a kind of its own. A unit is *exempt* if what is known of it shows that the step
# does not apply. It then counts as known, like a unit of the register.

# - `condition` is the quosure that is true where the step applies. It uses the earlier steps with the numbers
#   `parents`.
# - `condition_group` has a code for each record, or once the step is fitted for each of its patterns. Those with the
#   same code agree in the condition's other variables. `flags` is a matrix with a row for each code and a column for
#   each combination of the parents' kinds. Both are NULL without parents.
new_applicability <- function(condition, parents, condition_group = NULL, flags = NULL) {
  list(condition = condition, parents = parents, condition_group = condition_group, flags = flags)
}

# The codes of a step's absent value and of its kind, or NULL if it applies to everybody.
absent_value <- function(step) {
  if (!is.null(step$applies)) nrow(step$values$table)
}

absent_kind <- function(step) {
  if (!is.null(step$applies)) step$values$kind$codes[absent_value(step)]
}

# Gives each of the `requests` for a step the condition under which it `applies`. `ruled` has further conditions, named
# by target.
with_applies <- function(requests, applies, ruled) {
  given <- by_step(applies, lapply(requests, `[[`, "names"), "applies")
  for (index in seq_along(requests)) {
    own <- requests[[index]]$names
    by_rules <- unique(lapply(own, \(name) unname(ruled[names(ruled) == name])))
    by_rules <- Filter(length, by_rules)
    conditions <- c(formula_expression(given[[index]], "applies"), unlist(by_rules))
    if (length(conditions) == 0L) {
      next
    }
    joined <- Reduce(\(a, b) call("&", a, b), lapply(conditions, rlang::quo_get_expr))
    later <- intersect(all.vars(joined), step_names(requests[seq_along(requests) >= index]))
    if (length(later) > 0L) {
      fail("formula", c(
        "Whether {.var {own}} applies depends on {.var {later}}, which is not imputed before it.",
        i = "A condition may use columns of {.arg population} and earlier targets."
      ))
    }
    requests[[index]]$applies <- rlang::quo_set_expr(conditions[[1]], joined)
  }
  requests
}

# What is known of a step's applicability in each record of the `linked` sources, given the `earlier` planned steps.
# Returns the step's `applies`, and `flags` that are NA where a target in the condition is unknown.
read_applicability <- function(request, earlier, linked) {
  source <- source_of(linked, "population")
  condition <- fix_constants(request$applies, c(names(linked$data), step_names(earlier)))
  parents <- steps_using(earlier, all.vars(condition))
  if (length(parents) == 0L) {
    flags <- condition_flags(evaluate_for_units(condition, linked$data, source), condition, FALSE, identity, source)
    return(list(applies = new_applicability(condition, parents), flags = flags))
  }
  applies <- new_applicability(condition, parents)
  values <- lapply(earlier[parents], \(parent) parent$records$known$codes)
  rows <- which(!Reduce(`|`, lapply(values, is.na)))
  flags <- applies_to(applies, earlier, linked, rows, lapply(values, `[`, rows))
  list(applies = applies, flags = replace(rep(NA, nrow(linked$data)), rows, flags))
}

# Whether a step applies to some `rows` of the `linked` population, if its parents have these `values` there.
applies_to <- function(applies, steps, linked, rows, values) {
  parents <- steps[applies$parents]
  source <- source_of(linked, "population")
  targets <- Map(\(parent, own) as.list(take_rows(parent$values$table, own)), parents, values)
  columns <- c(unlist(unname(targets), recursive = FALSE), take_rows(condition_columns(applies, steps, linked), rows))
  data <- new_frame(columns, length(rows))
  if (length(rows) > 0L) {
    check_drawn_expression(applies$condition, data, source)
  }
  is_absent <- Reduce(`|`, Map(\(parent, own) own %in% absent_value(parent), parents, values))
  flags <- evaluate_variable(applies$condition, data, source)
  condition_flags(flags, applies$condition, is_absent, \(i) rows[i], source)
}

condition_columns <- function(applies, steps, linked) {
  unclass(linked$data)[setdiff(intersect(all.vars(applies$condition), names(linked$data)), step_names(steps))]
}

# Checks the `flags` that a `condition` gave. NA means false where a target in it `is_absent`, and is else an error.
condition_flags <- function(flags, condition, is_absent, as_rows, source) {
  flags <- without_labels(flags)
  if (!is.logical(flags) && !(is.numeric(flags) && all(flags %in% c(0, 1, NA)))) {
    fail("type", "{.arg applies} must give {.code TRUE} or {.code FALSE} for each row.")
  }
  missing <- which(is.na(flags) & !is_absent)
  if (length(missing) > 0L) {
    name <- paste(all.vars(condition), collapse = "` or `")
    fail_missing(name, unique(as_rows(missing)), source, "Without it, it is not known whether the target applies.")
  }
  !is.na(flags) & flags
}

# The `sources` of a step without the sampled units that are exempt. No exempt unit may have a value.
without_exempt <- function(sources, names, is_exempt) {
  sampled <- sources$sampled
  has_value <- \(data) Reduce(`|`, lapply(unclass(data)[intersect(names, names(data))], is_known), FALSE)
  listed <- given_rows(which(is_exempt & has_value(sources$data)), source_of(sources, "population"))
  answered <- sort(sampled$unit[is_exempt[sampled$row] & has_value(sources$sample$data)[sampled$unit]])
  if (any(is_exempt & has_value(sources$data)) || length(answered) > 0L) {
    fail("applies", c(
      "Some units have a value of {.var {names}}, although it does not apply to them.",
      x = if (length(listed) > 0L) "See {name_rows(listed)} of {.arg population}.",
      x = if (length(answered) > 0L) "See {name_rows(answered)} of {.arg design}.",
      i = "Make those values missing, or widen the condition in {.arg applies}."
    ))
  }
  replace(sources, "sampled", list(lapply(sampled, `[`, !is_exempt[sampled$row])))
}

# Gives a planned step its absent value in the records whose `flags` say that it does not apply. `linked` has all the
# sampled units.
with_absent_value <- function(step, flags, earlier, linked) {
  values <- step$values
  extend <- function(variable) {
    if (is.null(variable$categories)) {
      replace(variable, "values", list(take_values(variable$values, c(seq_along(variable$values), NA))))
    } else {
      replace(variable, "categories", list(c(variable$categories, NA)))
    }
  }
  variables <- lapply(values$variables, extend)
  codes <- Map(\(own, variable) c(own, length(variable$categories %||% variable$values)), values$codes, variables)
  absent <- length(codes[[1]])
  is_exempt <- flags %in% FALSE
  step$records$known <- as_codes(replace(step$records$known$codes, is_exempt, absent), absent)

  # A unit that is exempt by its answers to earlier questions stands for others like it, as a respondent does.
  rows <- linked$sampled$row
  by_answer <- Reduce(`|`, lapply(earlier[step$applies$parents], \(parent) parent$values$answered), FALSE)
  answered <- values$answered | is_exempt[rows] & by_answer
  step$values <- new_step_values(variables, codes, known_values(step, rows), answered, values$filled)

  # The model's respondents stand only for the units to which the step applies.
  weights <- linked$sample$weights[linked$sampled$unit] * (by_answer & !step$sources$in_register[rows])
  share <- if (any(weights[flags[rows] %in% TRUE] > 0)) stats::weighted.mean(flags[rows], weights, na.rm = TRUE) else 1
  is_counted <- replace(is_exempt, rows[answered], FALSE)
  sizes <- step$sources$sample$sizes
  outside <- share * (sizes[["outside"]] - sum(linked[["count"]][is_counted] %||% is_counted))
  step$sources$sample$sizes <- c(register = sum(sizes) - outside, outside = outside)
  step
}

# Gives a planned step the `condition_group` and `flags` of its applicability, once all `steps` have their kinds.
with_applicability_flags <- function(step, steps, linked) {
  applies <- step$applies
  if (length(applies$parents) == 0L) {
    return(step)
  }
  patterns <- code_patterns(column_keys(condition_columns(applies, steps, linked)), nrow(linked$data))
  firsts <- lapply(steps[applies$parents], \(parent) parent$values$kind$first)
  check_size(
    patterns$levels * prod(lengths(firsts)), "combinations of covariates", paste("The condition of", step_label(step)),
    "Compute its fully known part as a column of `population`."
  )
  grid <- expand.grid(c(list(patterns$first), firsts), KEEP.OUT.ATTRS = FALSE)
  flags <- matrix(applies_to(applies, steps, linked, grid[[1]], grid[-1]), patterns$levels)
  distinct <- code_patterns(matrix_columns(flags + 0L))
  condition_group <- as_codes(distinct$codes[patterns$codes], distinct$levels)
  flags <- flags[distinct$first, , drop = FALSE]
  step$applies <- new_applicability(applies$condition, applies$parents, condition_group, flags)
  known <- step$records$known$codes
  is_closed <- (rowSums(step$applies$flags) == 0)[condition_group$codes] & !known %in% c(NA, absent_value(step))
  if (any(is_closed)) {
    rows <- given_rows(which(is_closed), source_of(linked, "population"))
    fail("applies", c(
      "Some units have a value of {.var {step$names}}, although it cannot apply to them.",
      x = if (!is.null(rows)) "See {name_rows(rows)} of {.arg population}.",
      i = "Make those values missing, or widen the condition in {.arg applies}."
    ))
  }
  step
}

# Whether a step `applies` in each `condition_group`, where the `steps` have these `kinds`.
applies_in <- function(applies, condition_group, steps, kinds) {
  sizes <- vapply(steps[applies$parents], \(parent) parent$values$kind$levels, numeric(1))
  strides <- cumprod(c(1, head(sizes, -1L)))
  offsets <- Map(\(kind, stride) (kind - 1) * stride, kinds[applies$parents], strides)
  applies$flags[condition_group + nrow(applies$flags) * Reduce(`+`, offsets)]
}

# Gives the absent value to the records of the draws so far for which the step with this `index` does not apply.
with_drawn_absence <- function(drawn, steps, index) {
  step <- steps[[index]]
  if (length(step$applies$parents) > 0L) {
    open <- which(is.na(drawn$values[[index]]))
    condition_group <- step$applies$condition_group$codes[step$records$pattern$codes[drawn$rows[open] %||% open]]
    kinds <- Map(\(own, values) kinds_of(own, values[open]), steps, drawn$values)
    drawn$values[[index]][open[!applies_in(step$applies, condition_group, steps, kinds)]] <- absent_value(step)
  }
  drawn
}

# A step's applicability for the core, as a lookup that finds a pattern only where the step applies.
applicability_lookup <- function(applies) {
  if (length(applies$parents) > 0L) {
    pattern <- as_codes(ifelse(c(applies$flags), 1L, NA), 1L)
    list(known = applies$condition_group, parents = applies$parents, pattern = pattern)
  }
}

# A `parent`'s column `x`, with a row for each of its values, as a later model sees it. The absent value of a category
# is a level of its own. That of a number counts as zero, unless no respondent of the later model `is_seen` to have it.
with_stand_in <- function(x, parent, is_seen) {
  absent <- absent_value(parent)
  if (is.null(absent) || is_known(x)[absent]) {
    x
  } else if (is.numeric(x) && !is.object(x) || is.null(parent$values$variables[[1]]$categories) && is_labelled(x)) {
    x <- expression_codes(x, "")
    replace(x, absent, if (is_seen) 0 else x[1])
  } else if (is_seen) {
    x <- as_category(x, "")
    relabel(addNA(x), c(levels(x), "(does not apply)"))
  } else {
    take_values(x, replace(seq_len(absent), absent, 1L))
  }
}
