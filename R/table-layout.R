# What a table asks for, and how its cells follow from totals.
#
# An estimator computes totals. Statistics are linear combinations of them: first the numerator of
# every cell, then any denominators. A cell is a statistic, or the ratio of two.

# A request has the table's `name`, its `variables`, the one or two `values` that are summed, the names of the variables
# `within` which shares are taken, and the `measure` in words. It says whether the table has `margins`, and may get
# `hierarchies` for its variables. `subset` is a list of conditions that a unit must all meet, and `where` has the
# user's own in words. With a `quantile`, the cells are those of that number at the `probs`. `with_conditions()` and
# `with_bins()` add to a request.
table_request <- function(formula, total = NULL, denominator = NULL, within = NULL, margins = FALSE, subset = NULL,
                          quantile = NULL, probs = 0.5) {
  if (!is.null(denominator) && !is.null(within)) {
    fail("argument", "Give {.arg denominator} or {.arg within}, not both.")
  }
  if (!is.null(quantile) && length(c(total, denominator, within)) > 0L) {
    fail("argument", "{.arg quantile} cannot be combined with {.arg total}, {.arg denominator} or {.arg within}.")
  }
  variables <- formula_variables(formula, "formula")
  number <- value_expression(quantile, "quantile")
  if (!is.null(quantile) && length(all.vars(number)) == 0L) {
    fail("formula", "{.arg quantile} must name a number, as in {.code ~income}.")
  }
  if (length(probs) > 1L && "prob" %in% names(variables)) {
    fail("formula", c("Several {.arg probs} need the name {.var prob}.", i = "Write the variable as {.code I(prob)}."))
  }
  groups <- if (!is.null(within)) formula_variables(within, "within")
  values <- list(value_expression(total, "total"))
  if (!is.null(denominator)) {
    values <- c(values, list(value_expression(denominator, "denominator")))
  }
  condition <- formula_expression(subset, "subset")
  variables <- c(variables, groups[setdiff(names(groups), names(variables))])
  list(
    name = deparse1(unmarked(formula)), per_household = is_per_household(formula), variables = variables,
    values = values, margins = margins,
    within = if (!is.null(within)) as.character(names(groups)),
    measure = if (is.null(number)) describe_measure(values, within) else describe_quantile(number, probs),
    subset = if (is.null(condition)) list() else list(condition),
    where = if (!is.null(condition)) condition_text(condition), quantile = number, probs = as.vector(probs)
  )
}

# The request with `f` applied to each of its quosures. All names stay as they are.
map_request <- function(request, f) {
  for (field in c("variables", "values", "subset")) {
    request[[field]] <- lapply(request[[field]], \(x) if (!is.null(x)) f(x))
  }
  replace(request, "quantile", list(if (!is.null(request$quantile)) f(request$quantile)))
}

# The names of all columns that a request uses.
request_columns <- function(request) {
  unique(unlist(lapply(c(request$variables, request$values, request$subset, list(request$quantile)), all.vars)))
}

counts_units <- function(request) {
  all(vapply(request$values, is.null, logical(1)))
}

# The value that is summed, or NULL for a count.
value_expression <- function(formula, name) {
  value <- formula_expression(formula, name)
  if (is.null(value) || identical(formula[[2]], 1)) {
    return(NULL)
  }
  if (rlang::is_call(formula[[2]], "+")) {
    fail("formula", c("{.arg {name}} takes one value.", i = "To sum a sum, wrap it in {.fn I}."))
  }
  value
}

describe_measure <- function(values, within) {
  sums <- vapply(values, \(x) if (is.null(x)) "count" else paste("total of", variable_name(x)), "")
  if (is.null(within)) {
    return(paste(sums, collapse = " / "))
  }
  paste0("share of ", sums, if (!is.numeric(within[[2]])) paste(" within", deparse1(within[[2]])))
}

describe_quantile <- function(number, probs) {
  kind <- if (length(probs) > 1L) "quantiles" else if (probs == 0.5) "median" else paste(probs, "quantile")
  paste(kind, "of", variable_name(number))
}

# A layout has the request's `name` and `measure`, the `levels` of each variable and the number of `cells`. With margins
# or groups, `ranks` says for each variable to which level of its hierarchy each category belongs. For a ratio,
# `denominator` gives the statistic that divides each cell, and `shares` says that it is a sum of the numerators.
# `is_proportion` says that the cells lie between zero and one, and `where` has any subset in words. `per_household` is
# TRUE or NULL.
table_layout <- function(request, levels, ranks = NULL) {
  cells <- prod(lengths(levels))
  check_size(cells, "cells", paste("The table", request$name), "Use fewer variables or fewer levels.")
  layout <- list(name = request$name, measure = request$measure, levels = levels, cells = as.integer(cells))
  layout$where <- request$where
  layout$per_household <- if (isTRUE(request$per_household)) TRUE
  layout$ranks <- if (!all(unlist(ranks) == "finest")) ranks
  layout
}

# Whether each cell is an inner one, which is no sum of others.
is_inner_cell <- function(layout) {
  if (is.null(layout$ranks)) {
    return(rep(TRUE, layout$cells))
  }
  grid_sums(lapply(layout$ranks, `!=`, "finest"), 1L) == 0L
}

# Every combination of the levels, the first variable changing fastest.
level_grid <- function(levels) {
  cells <- prod(lengths(levels))
  repeats <- cumprod(c(1, lengths(levels)))[seq_along(levels)]
  column <- \(labels, each) new_factor(rep_len(rep(seq_along(labels), each = each), cells), labels)
  new_frame(Map(column, levels, repeats), cells)
}

cell_names <- function(layout) {
  if (length(layout$levels) == 0L) "total" else make.unique(cross_labels(layout$levels))
}

# Gives a tabulation the sparse matrix of its `statistics` by its totals, the number of each statistic's tier as
# `statistic_tier`, and the denominators of its layout. Each tier has denominators of its own.
with_statistics <- function(table) {
  layout <- table$layout
  map <- table$map
  has_two <- length(table$request$values) == 2L
  layout$shares <- if (!is.null(table$request$within)) TRUE
  layout$denominator <- if (has_two || isTRUE(layout$shares)) layout$cells + seq_len(layout$cells)
  statistic_tier <- integer(layout$cells * (1L + has_two))
  rows <- list()
  for (index in seq_along(table$tiers)) {
    tier <- table$tiers[[index]]
    own <- tier$own
    position <- replace(rep(NA_integer_, tier$cell$levels), own, tier$position[own])
    cell <- replace(tier$cell$codes[map$cell], map$weight == 0, NA)
    if (!is.null(tier$limit)) {
      # The share below a quantile counts the bins up to the cell's limit.
      cell[which(map$value == 1L & map$end > tier$limit[cell])] <- NA
    }
    rows <- c(rows, list(position[cell] + (map$value - 1L) * layout$cells))
    statistic_tier[c(position[own], if (has_two) position[own] + layout$cells)] <- index
    if (isTRUE(layout$shares)) {
      shown <- tier$groups[setdiff(names(tier$groups), tier$request$hidden)]
      groups <- grid_cells(level_grid(lapply(shown, levels))[tier$request$within], tier$cell$levels)
      denominator <- length(statistic_tier) + as.integer(groups$codes)
      layout$denominator[position[own]] <- denominator[own]
      rows <- c(rows, list(replace(denominator, !denominator %in% denominator[own], NA)[cell]))
      statistic_tier <- c(statistic_tier, rep(index, groups$levels))
    }
  }
  rows <- unlist(rows)
  totals <- (order(rows, na.last = NA, method = "radix") - 1L) %% nrow(map) + 1L
  table$statistics <- list(
    starts = c(0L, cumsum(tabulate(rows, length(statistic_tier)))), columns = totals, values = map$weight[totals],
    width = nrow(map)
  )
  replace(table, c("layout", "statistic_tier"), list(layout, statistic_tier))
}

# The cells from the statistics: a matrix with a column for each set of them.
cell_values <- function(layout, statistics) {
  numerators <- statistics[seq_len(layout$cells), , drop = FALSE]
  if (is.null(layout$denominator)) {
    return(numerators)
  }
  denominators <- statistics[layout$denominator, , drop = FALSE]
  replace(numerators / denominators, denominators == 0, NA)
}

# The derivatives of the cells by their numerators and by their denominators.
cell_slopes <- function(layout, statistics) {
  if (is.null(layout$denominator)) {
    return(list(numerator = rep(1, layout$cells)))
  }
  denominators <- statistics[layout$denominator]
  inverse <- ifelse(denominators == 0, NA, 1 / denominators)
  list(numerator = inverse, denominator = -statistics[seq_len(layout$cells)] * inverse^2)
}

# The `slopes` as a sparse matrix of cells by statistics. An undefined ratio has zeros.
slope_rows <- function(layout, slopes) {
  cells <- seq_len(layout$cells)
  statistics <- c(cells, layout$denominator)
  values <- c(slopes$numerator, slopes$denominator)
  sparse_rows(
    rep_len(cells, length(values)), statistics, replace(values, is.na(values), 0), layout$cells, max(statistics)
  )
}

# The change in the cells from small changes in the statistics, a matrix with a column for each set.
cell_changes <- function(layout, slopes, changes) {
  result <- slopes$numerator * changes[seq_len(layout$cells), , drop = FALSE]
  if (is.null(layout$denominator)) {
    return(result)
  }
  result + slopes$denominator * changes[layout$denominator, , drop = FALSE]
}

# What the cells of a table measure, in words that tell households from persons.
measure_label <- function(layout) {
  paste0(layout$measure, if (isTRUE(layout$per_household)) " (households)")
}
