# The conditions of a table: its subset, and any summed value that is true or false.
#
# Each part of a condition becomes a hidden variable of the table. Estimators count by it as by any other variable, so
# their errors need nothing new. The hidden variables then decide which totals enter the cells, and are summed away.

# Gives a request its hidden variables, after its own. `records` come from `table_records()`.
#
# - `hidden` has their names.
# - `conditions` has the `subset` and the `values` as expressions in `h1`, `h2` and so on, which stand for the hidden
#   variables. An entry is NULL where there is no condition. A value that is one counts units from here on.
# - `constants` are the names in the request that are no columns.
with_conditions <- function(request, records) {
  targets <- c(names(records$drawn), names(records$observed), records$imputed)
  request$constants <- setdiff(request_columns(request), c(names(records$data), targets))
  hidden <- list()
  # A part is cut no further once it has only known columns, or one target alone.
  cut_up <- function(condition, part = rlang::quo_get_expr(condition)) {
    part <- without_wrappers(part)
    columns <- setdiff(all.vars(part), request$constants)
    if (length(columns) > 1L && any(columns %in% targets) && rlang::is_call(part, c("&", "|", "!"))) {
      return(as.call(c(part[[1]], lapply(as.list(part)[-1], \(x) cut_up(condition, x)))))
    }
    variable <- rlang::quo_set_expr(condition, if (is.symbol(part)) part else call("I", part))
    place <- Position(\(other) identical(other, variable), hidden, nomatch = length(hidden) + 1L)
    hidden[[place]] <<- variable
    as.name(paste0("h", place))
  }
  is_counted <- vapply(request$values, is_condition, logical(1), records)
  request$conditions <- list(
    subset = Reduce(\(x, y) call("&", x, y), lapply(request$subset, cut_up)),
    values = Map(\(value, is_counted) if (is_counted) cut_up(value), request$values, is_counted)
  )
  request$values[is_counted] <- list(NULL)
  request$hidden <- make.unique(sprintf("(%s)", vapply(hidden, condition_text, character(1))))
  request$variables <- c(request$variables, rlang::set_names(hidden, request$hidden))
  request
}

without_wrappers <- function(expression) {
  if (rlang::is_call(expression, c("(", "I"), n = 1L)) without_wrappers(expression[[2]]) else expression
}

condition_text <- function(condition) {
  expression_name(without_wrappers(rlang::quo_get_expr(condition)))
}

# Whether a summed value is a comparison, a logical operation or a logical column.
is_condition <- function(value, records) {
  expression <- if (!is.null(value)) without_wrappers(rlang::quo_get_expr(value))
  if (!is.symbol(expression)) {
    return(rlang::is_call(expression, c("==", "!=", "<", "<=", ">", ">=", "%in%", "&", "|", "!", "xor", "is.na")))
  }
  name <- as.character(expression)
  is.logical(records$drawn[[name]][["template"]] %||% records$observed[[name]] %||% records$data[[name]])
}

# A table's variable, which may still be missing in places.
table_factor <- function(variable, data, source) {
  as_category(evaluate_for_units(variable, data, source), variable_name(variable))
}

# A summed value, with NA where it is missing or infinite.
table_number <- function(variable, data, source) {
  name <- variable_name(variable)
  x <- expression_codes(evaluate_for_units(variable, data, source), name)
  gaps <- if ((is.numeric(x) || is.logical(x)) && !all_finite(x)) which(!is.finite(x))
  if (is.null(gaps)) as_numbers(x, name, source) else replace(as_numbers(replace(x, gaps, 0), name, source), gaps, NA)
}

# The `factors` of a request, where a hidden variable that is neither true nor false gets a third level.
with_undecided <- function(factors, request) {
  for (name in intersect(setdiff(request$hidden, bin_name), names(factors))) {
    x <- factors[[name]]
    if (!identical(levels(x), c("FALSE", "TRUE"))) {
      fail("type", c(
        "{.code {condition_text(request$variables[[name]])}} must be true or false for each unit.",
        i = "Write a condition such as {.code subset = ~ age >= 15}."
      ))
    }
    if (anyNA(unclass(x))) {
      factors[[name]] <- new_factor(replace(as.integer(x), is.na(x), 3L), c(levels(x), "NA"))
    }
  }
  factors
}

# The value of a `condition` in each cell of the `inner` layout. No condition is true everywhere.
condition_by_cell <- function(condition, request, inner) {
  if (is.null(condition)) {
    return(rep(TRUE, inner$cells))
  }
  grid <- level_grid(inner$levels)[request$hidden]
  hidden <- lapply(grid, \(x) c(FALSE, TRUE, NA)[as.integer(x)])
  eval(condition, rlang::set_names(hidden, paste0("h", seq_along(hidden))), baseenv())
}

# A factor or a number with its first level or zero where it is missing. Such records lie outside the table's subset.
filled <- function(x) {
  if (!anyNA(unclass(x))) {
    x
  } else if (is.factor(x)) {
    new_factor(replace(as.integer(x), is.na(x), 1L), levels(x))
  } else {
    replace(x, is.na(x), 0)
  }
}

# Refuses a variable or value that is missing for a record within the subset. One that is missing for some category of a
# target leaves that category out, which gets a note unless the target itself has no value there.
#
# `table` has the filled columns, and `given` has the `factors` and `values` as they were read. `in_subset` flags the
# inner cells.
check_gaps <- function(table, given, by_category, in_subset, origin) {
  request <- table$request
  map <- table$map
  # The records for which a flag of the totals holds. Where their categories are not fixed, any category counts.
  among <- function(flags, rows = seq_along(table$coded$domain$codes)) {
    flags <- matrix(flags[map$value == 1L], table$coded$categories)
    domain <- unclass(table$coded$domain$codes)[rows]
    category <- unclass(origin$category$codes)[rows]
    rows[which(if (is.null(category)) colSums(flags)[domain] > 0 else flags[cbind(category, domain)])]
  }
  refuse <- function(name, rows, remedy) {
    if (length(rows) > 0L) fail_missing(name, origin$rows[rows] %||% rows, origin$source, remedy)
  }
  is_counted <- in_subset[map$cell] %in% TRUE
  for (name in names(Filter(\(x) anyNA(unclass(x)), given$factors[!by_category]))) {
    rows <- among(is_counted, which(is.na(given$factors[[name]])))
    refuse(name, rows, "To make them a category, use `addNA()`. To leave them out, use `subset`.")
  }
  for (index in which(vapply(given$values, anyNA, logical(1)))) {
    rows <- among(is_counted, which(is.na(given$values[[index]])))
    refuse(variable_name(request$values[[index]]), rows, "Fill them in first, or leave them out with `subset`.")
  }
  for (condition in Filter(length, request$conditions$values)) {
    is_open <- is_counted & is.na(condition_by_cell(condition, request, table$inner))[map$cell]
    parts <- request$hidden[as.integer(substring(all.vars(condition), 2L))]
    open <- Filter(\(name) !by_category[[name]] && nlevels(table$factors[[name]]) > 2L, parts)
    for (name in open) {
      rows <- among(is_open, which(unclass(table$factors[[name]]) == 3L))
      refuse(condition_text(request$variables[[name]]), rows, "Fill them in first, or leave them out with `subset`.")
    }
  }
  is_lost <- in_subset[given$cell] & !table$inside[map$cell] %in% TRUE & !origin$blank[map$category]
  note("left_out", request$name[any(is_lost) && length(among(is_lost)) > 0L], "A variable or summed value is missing for
       some imputed values, so the units that have those are left out.")
}

# Whether every cell lies between zero and one, as a share does and a rate whose numerator is within its denominator.
is_proportion <- function(table) {
  values <- table$coded$values
  is_share <- !is.null(table$request$within)
  if (!is_share && length(values) == 1L) {
    return(FALSE)
  }
  map <- table$map
  occurs <- (sum_by(table$coded$domain) > 0)[map$domain] & table$inside[map$cell] %in% TRUE
  weights <- lapply(seq_along(values), \(index) map$weight[occurs & map$value == index])
  in_order <- \(x) all(x[[1]] >= 0) && (is_share || all(x[[1]] <= x[[2]]))
  in_order(weights) && in_order(lapply(values, \(x) x %||% 1))
}

# The table as far as its denominator is a condition that holds. Its respondents are those on whom a rate rests.
in_denominator <- function(table) {
  conditions <- table$request$conditions$values
  if (length(conditions) < 2L || is.null(conditions[[2]])) {
    return(table)
  }
  is_outside <- !condition_by_cell(conditions[[2]], table$request, table$inner) %in% TRUE
  for (index in seq_along(table$tiers)) {
    table$tiers[[index]]$cell$codes[is_outside] <- NA
  }
  table
}

# For each domain, whether any of its totals enters a cell.
counted_domains <- function(table) {
  map <- table$map
  sum_by(as_codes(map$domain, max(map$domain)), as.double(table$inside[map$cell] %in% TRUE)) > 0
}

# For each inner cell of a table without drawn variables, whether a hidden variable has a level there that the table's
# own variables rule out. That shows where those are all its columns, and records with their levels have another.
contradicts_conditions <- function(table) {
  request <- table$request
  contradicts <- function(name) {
    columns <- setdiff(all.vars(request$variables[[name]]), request$constants)
    if (length(columns) == 0L || !all(columns %in% names(table$factors))) {
      return(FALSE)
    }
    grid <- level_grid(table$inner$levels)
    occurs <- \(names) (sum_by(grid_cells(table$factors[names])) > 0)[grid_cells(grid[names])$codes]
    occurs(columns) & !occurs(c(columns, name))
  }
  Reduce(`|`, lapply(setdiff(request$hidden, bin_name), contradicts), FALSE)
}
