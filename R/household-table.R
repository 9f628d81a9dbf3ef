# Tables of households, and the part that households play in the errors of tables of persons.

# A fit with only its declared tables of persons.
among_persons <- function(fit) {
  if (!is.null(fit[["households"]])) {
    fit["tables"] <- list(Filter(Negate(is_per_household), declared_formulas(fit$tables)))
  }
  fit
}

# A fit whose records are the households of `fit`, and the `requests` for its tables as they apply to those.
among_households <- function(fit, requests) {
  households <- fit[["households"]]
  is_shared <- vapply(fit$steps, is_shared_step, logical(1))
  rows <- if (!is.null(households$member)) which(!duplicated(households$member))
  members <- new_members(
    if (is.null(rows)) fit$data else take_rows(fit$data, rows), select_codes(households$code, rows %||% TRUE),
    households$ids, source_of(fit, "population"), as.character(step_names(fit$steps[is_shared])),
    step_names(fit$steps[!is_shared]), households$count
  )
  list2env(as.list(households$data), members$columns)
  # The declared tables of persons say nothing about these.
  fit["tables"] <- list(households$tables)
  rewrite <- function(request) {
    own <- map_request(request, \(variable) household_variable(variable, members))
    c(own, list(summarised = setdiff(request_columns(request), request_columns(own))))
  }
  requests <- lapply(requests, rewrite)
  data <- household_frame(members)
  first <- (rows %||% seq_len(nrow(fit$data)))[members$first]
  if (!any(is_shared)) {
    requests <- lapply(requests, \(x) replace(x, "subset", list(c(x$subset, column_variable("(first)")))))
    return(list(fit = with_household_columns(fit, data, first), requests = requests))
  }
  # The flags of imputed columns and the errors of earlier steps are those of persons.
  known <- data[setdiff(names(data), members$targets)]
  fit$persons <- if (is.null(fit[["input"]])) fit["data"] else with_household_columns(fit, known, first)
  fit[c("steps", "common")] <- household_steps(fit)
  frequencies <- if (!is.null(fit$frequencies)) fit$frequencies["dropped"]
  fit[c("data", "count", "frequencies", "households")] <- list(data, households$count, frequencies, NULL)
  list(fit = fit, requests = requests)
}

# The `steps` and the `common` parts of the households' own fit.
household_steps <- function(fit) {
  own <- fit$households
  steps <- Map(\(step, lifted) c(step, lifted[common_step_fields]), own$steps, Filter(is_shared_step, fit$steps))
  list(steps = steps, common = c(own$common, fit$common["basis"]))
}

# A fit whose persons also have their households' `data`, and the column `(first)`, which flags one member of each: that
# in one of the rows `first`. Without any target of households, a table of them counts those members.
with_household_columns <- function(fit, data, first) {
  member <- fit$households$member %||% seq_len(nrow(fit$data))
  columns <- c(take_rows(data, fit$households$code$codes), list(`(first)` = member %in% member[first]))
  replace(with_columns(fit, columns), "condensed", list(NULL))
}

# Whether a step is one of households, in a fit of persons or in the households' own.
is_shared_step <- function(step) {
  isTRUE(step$is_shared)
}

# The records of the counted `population` once more, but each on its own and with its `household`. Only those are kept
# whose household draws a value. A record that stands for c of the members of C like households gets the amount
# c / sqrt(C), since those households are drawn independently. The result is NULL if no such step has draws.
household_records <- function(fit, population, counting) {
  shared <- if (!is.null(fit$households)) Filter(is_shared_step, fit$steps)
  rows <- which(Reduce(`|`, lapply(shared, \(step) is.na(step$records$known$codes)), FALSE))
  if (length(rows) == 0L) {
    return(NULL)
  }
  household <- select_codes(fit$households$code, rows)
  scale <- if (!is.null(fit$count)) fit$count[rows] / sqrt(fit$households$count[household$codes])
  values <- lapply(fit$steps, known_values, rows)
  amounts <- lapply(record_factors(counting, rows, values), \(x) if (is.null(x)) scale else x * (scale %||% 1))
  profile <- select_codes(population$profile, population$record$codes[rows] %||% rows)
  records <- new_counted_records(rows, values, profile, population$profiles, counting, population$seed)
  c(records, list(sums = core_amounts(amounts), products = list(), household = household))
}

# `scatter_design_effect()` takes from the sample how many members of a household fall in one domain. With real
# households the population tells that better. This returns a function of a step and a tier that gives what to add to
# that effect.
real_household_effects <- function(fit, table) {
  households <- fit[["households"]]
  if (is.null(households)) {
    return(\(step, tier) 0)
  }
  # About 30,000 households are enough.
  code <- households$code$codes
  rows <- which(code %% ceiling(households$code$levels / 3e4) == 0L)
  variables <- table$request$variables[domain_names(table$request, step_names(fit$steps))]
  factors <- lapply(variables, table_factor, fit$data, source_of(fit, "population"))
  factors <- Map(\(x, levels) filled(with_levels(x, levels)), factors, table$inner$levels[names(variables)])
  others <- function(rows, tier, amounts, scale = 1) {
    domain <- tier$domain$codes[unclass(grid_cells(take_rows(factors, rows), length(rows))$codes)]
    together <- code_patterns(list(code[rows], domain))
    divide_or_zero(sum(sum_by(together, amounts)^2), sum(amounts^2 * scale)) - 1
  }
  function(step, tier) {
    estimates <- step$estimates$effects$estimates
    respondents <- step$respondents$row$codes
    open <- rows[is.na(known_values(step, rows))]
    if (is_shared_step(step) || length(open) == 0L) {
      return(0)
    }
    shares <- estimates$cluster_shares + estimates$household_shares
    share <- stats::weighted.mean(shares, tabulate(known_values(step, respondents), length(shares)))
    like <- households$count[code[open]] %||% 1
    count <- fit$count[open] %||% rep(1, length(open))
    real <- others(open, tier, count / sqrt(like), like / count)
    share * (real - others(respondents, tier, sqrt(represented_units(step$respondents))))
  }
}
