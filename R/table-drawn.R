# Tables of which some variables are drawn by an imputation.
#
# The core works on totals by domain, value and category. A domain is a combination of the table's
# other variables, and a category is a joint value of the drawn ones. This file maps totals to cells.

# `drawn` lists the drawn variables, each with its `levels`, the `categories` that can be drawn and a
# `template`. The core counts through their categories with the first variable changing fastest.
split_request <- function(request, drawn, data, source) {
  grid <- level_grid(lapply(drawn, `[[`, "categories"))
  joint <- Map(\(variable, x) with_levels(x, variable$levels), drawn, grid)
  categories <- new_frame(Map(\(variable, x) as_type_of(x, variable$template), drawn, joint))
  is_drawn <- \(variable) uses_drawn(variable, names(drawn), data)
  lapply(Filter(is_drawn, c(request$variables, request$values)), check_drawn_expression, categories, source)
  evaluate <- function(variable, read) {
    if (!is.null(variable)) read(variable, if (is_drawn(variable)) categories else data, source)
  }
  factors <- lapply(request$variables, evaluate, category_variable)
  bare <- intersect(names(factors), names(drawn))
  factors[bare] <- joint[bare]
  by_category <- vapply(request$variables, is_drawn, logical(1))
  values <- lapply(request$values, evaluate, numeric_variable)
  value_by_category <- vapply(request$values, is_drawn, logical(1))
  weights <- Map(\(value, is_drawn) if (is_drawn) value else rep(1, nrow(grid)), values, value_by_category)

  layout <- table_layout(request, lapply(factors, levels))
  totals <- map_totals(layout, factors, by_category, weights)
  list(
    layout = layout, totals = totals, statistics = layout_statistics(layout, totals$cell, totals$value, totals$weight),
    core = list(
      domain = grid_cells(factors[!by_category], nrow(data)),
      values = Map(\(value, is_drawn) list(amounts = if (!is_drawn) value), values, value_by_category),
      categories = nrow(grid)
    )
  )
}

uses_drawn <- function(variable, names, data) {
  used <- all.vars(variable)
  if (any(names %in% used) && any(setdiff(used, names) %in% names(data))) {
    fail("formula", c(
      "{.code {variable_name(variable)}} mixes an imputed variable with other columns.",
      i = "List them as separate variables of the table."
    ))
  }
  any(names %in% used)
}

# For each of the core's totals: its domain, value, category and cell, and its weight in that cell.
map_totals <- function(layout, factors, by_category, weights) {
  domains <- level_grid(layout$levels[!by_category])
  check_table_size(layout, nrow(domains) * sum(lengths(weights)), "domains times categories")
  grid <- expand.grid(category = seq_along(weights[[1]]), value = seq_along(weights), domain = seq_len(nrow(domains)))
  factors[by_category] <- lapply(factors[by_category], `[`, grid$category)
  factors[!by_category] <- lapply(domains, `[`, grid$domain)
  grid$cell <- as.integer(grid_cells(factors, nrow(grid))$codes)
  grid$weight <- rep_len(unlist(weights), nrow(grid))
  grid
}

check_table_size <- function(layout, size, what) {
  check_size(size, what, paste("The table", layout$name), "Split it into smaller tables.")
}

# The table's columns for some rows of the data.
core_rows <- function(core, rows) {
  core$domain$codes <- unclass(core$domain$codes)[rows]
  core$values <- lapply(core$values, \(value) list(amounts = value$amounts[rows]))
  core
}

# Sums something that is known per total, for the first value, over each cell.
sum_by_cell <- function(table, x) {
  sum_by(as_codes(table$totals$cell, table$layout$cells), as.double(x), as.double(table$totals$value == 1L))
}

# For each cell, whether no unit can fall in it. Each row has a `class`, and `allowed` is a matrix of
# categories by classes.
impossible_cells <- function(table, class, allowed) {
  domain <- table$core$domain
  pairs <- code_patterns(list(domain$codes, class))
  present <- as.integer(domain$codes[pairs$first])
  possible <- matrix(FALSE, domain$levels, nrow(allowed))
  possible[sort(unique(present)), ] <- rowsum(t(allowed)[class[pairs$first], , drop = FALSE] + 0, present) > 0
  sum_by_cell(table, possible[cbind(table$totals$domain, table$totals$category)]) == 0
}
