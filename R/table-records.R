# From a fit's records to the totals behind a table.
#
# A table has a total for every domain, summed value and category, with the category changing fastest. A category is a
# joint value of the variables that an imputation draws, and there is just one if it draws none. A domain is a
# combination of the table's other variables.

# - `data` holds the records, and `source` says where they came from.
# - `rows` are the records that count, or NULL for all.
# - `drawn` lists the variables whose totals the estimator gives by category. Each has its `levels`, the `categories`
#   that can be drawn and a `template` of its type. The first changes fastest in the joint categories.
# - `observed` is a list of the columns that are known only for `rows`.
# - `imputed` names the columns of `data` that hold imputed values.
# - `evaluated` is NULL, or for condensed records a function that gives a variable as some function would `read` it.
# - `category` has the codes of each record's joint category in the completed file, if there is just one such file.
new_table_records <- function(data, source, rows = NULL, drawn = list(), observed = list(), imputed = character(),
                              evaluated = NULL, category = NULL) {
  list(
    data = data, source = source, rows = rows, drawn = drawn, observed = observed, imputed = imputed,
    evaluated = evaluated, category = category
  )
}

# A table on its way from the `request` to the result.
#
# - `layout` describes all cells, and `inner` those that are no margins, split by the hidden variables. `inside` flags
#   the inner cells that count, and `tiers` come from `table_tiers()`.
# - `map` has a row for each total, with its `domain`, `value` and `category`, its inner `cell` and its `weight` there.
#   The cell is NA for a category in which a variable or value is missing.
# - `statistics` is the sparse matrix that sums totals into the numerators and denominators of the cells.
# - `coded` has the `domain` and the summed `values` of each record that counts, and the number of `categories`. A
#   value is NULL where units are counted.
# - `factors` has the table's variables for those records, or for the categories if they are drawn.
# - `listed` has, for all records, those of the table's variables that depend on no estimate.
new_tabulation <- function(request, records) {
  categories <- joint_categories(records$drawn)
  read <- variable_reader(records, categories)
  is_drawn <- \(variable) uses_drawn(variable, names(records$drawn), records$data)
  is_observed <- \(variable) any(all.vars(variable) %in% names(records$observed))
  counted <- \(x, variable) if (is.null(records$rows) || is_observed(variable)) x else x[records$rows]

  by_category <- vapply(request$variables, is_drawn, logical(1))
  value_by_category <- vapply(request$values, is_drawn, logical(1))
  variables <- request$variables[!names(request$variables) %in% names(request$given)]
  whole <- lapply(variables, read, table_factor)
  bare <- intersect(names(Filter(rlang::quo_is_symbol, request$variables)), names(records$drawn))
  whole[bare] <- categories$factors[bare]
  whole <- with_undecided(whole, request)
  factors <- c(Map(counted, whole, variables), request$given)
  values <- Map(counted, lapply(request$values, read, table_number), request$values)
  weights <- Map(\(value, is_drawn) if (is_drawn) value else rep(1, categories$count), values, value_by_category)

  estimated <- c(names(records$drawn), names(records$observed), records$imputed)
  listed <- whole[!vapply(variables, \(variable) any(all.vars(variable) %in% estimated), logical(1))]
  if (length(request$subset) == 0L && !is.null(records$rows)) {
    Map(check_categories, listed, names(listed), list(records$source))
  }
  used <- intersect(names(records$drawn), request_columns(request))
  origin <- new_origin(
    length(records$rows %||% seq_len(nrow(records$data))), records$source, records$category,
    Reduce(`|`, lapply(categories$data[used], is.na), logical(categories$count)), records$rows
  )
  table <- tabulation_of(request, factors, by_category, weights, replace(values, value_by_category, list(NULL)), origin)
  c(table, list(listed = lapply(listed, filled)))
}

# Where a table's records come from: their `count`, their `source` and any `rows` there. `category` is as in
# `new_table_records()`, and `blank` flags the categories in which a target of the table has no value.
new_origin <- function(count, source, category, blank, rows = NULL) {
  list(count = count, source = source, category = category, blank = blank, rows = rows)
}

# `by_category` flags the `factors` that are given by category. Each summed value is its entry of `values` for a record,
# times its entry of `weights` for a category. All three may have missing values.
tabulation_of <- function(request, factors, by_category, weights, values, origin) {
  for (name in names(Filter(\(x) nlevels(x) == 0L, factors))) {
    fail("missing", c("{.var {name}} is missing for every unit.", i = "Leave it out of the table."))
  }
  given <- list(factors = factors, values = values)
  factors[!by_category] <- lapply(factors[!by_category], filled)
  inner <- table_layout(request, lapply(factors, levels))
  is_shown <- !names(factors) %in% request$hidden
  tree <- \(name, shown) category_tree(factors[[name]], request$hierarchies[[name]], shown && request$margins, name)
  trees <- Map(tree, as.character(names(factors)), is_shown)
  layout <- table_layout(request, lapply(trees[is_shown], `[[`, "labels"), lapply(trees[is_shown], `[[`, "level"))

  in_subset <- condition_by_cell(request$conditions$subset, request, inner) %in% TRUE
  map <- map_totals(inner, lapply(factors, filled), by_category, weights)
  given$cell <- map$cell
  map$cell[Reduce(`|`, lapply(c(factors[by_category], weights), is.na))[map$category]] <- NA
  inside <- in_subset
  for (index in which(lengths(request$conditions$values) > 0L)) {
    holds <- condition_by_cell(request$conditions$values[[index]], request, inner)
    map$weight[map$value == index] <- holds[map$cell[map$value == index]]
    inside <- inside & !is.na(holds)
  }
  map$weight <- filled(map$weight)

  tiers <- prod(vapply(trees, \(tree) length(tree$positions), numeric(1)))
  check_table_size(layout, max(nrow(map), 1e4) * tiers * length(request$probs), "totals times margins")
  coded <- list(
    domain = grid_cells(factors[!by_category], origin$count), values = lapply(values, filled),
    categories = length(weights[[1]])
  )
  table <- list(
    request = request, layout = layout, inner = inner, inside = inside, map = map, coded = coded, factors = factors,
    tiers = table_tiers(request, trees, by_category, inside)
  )
  check_gaps(table, given, by_category, in_subset, origin)
  if (is.null(request$bins)) {
    table$layout$is_proportion <- if (is_proportion(table)) TRUE
  } else {
    table <- with_probabilities(table)
  }
  with_statistics(table)
}

# The joint categories of the `drawn` variables: their `count`, as `factors`, and as `data` in the user's types.
joint_categories <- function(drawn) {
  grid <- level_grid(lapply(drawn, `[[`, "categories"))
  factors <- Map(\(variable, x) with_levels(x, variable$levels), drawn, grid)
  typed <- Map(\(variable, x) as_type_of(x, variable$template), drawn, factors)
  list(count = nrow(grid), factors = factors, data = new_frame(typed, nrow(grid)))
}

# A function that lets `read` evaluate a variable wherever all its columns are known: on the categories, on the records
# that count, or on all records.
variable_reader <- function(records, categories) {
  function(variable, read) {
    if (is.null(variable)) {
      return(NULL)
    }
    columns <- all.vars(variable)
    if (!any(columns %in% c(names(records$drawn), names(records$observed)))) {
      known <- if (!is.null(records$evaluated)) records$evaluated(variable, read)
      return(known %||% read(variable, records$data, records$source))
    }
    data <- if (any(columns %in% names(records$drawn))) categories$data else counted_records(records, columns)
    check_drawn_expression(variable, data, records$source)
    read(variable, data, records$source)
  }
}

# The records that count, with those of the `columns` that exist.
counted_records <- function(records, columns = union(names(records$data), names(records$observed))) {
  listed <- setdiff(intersect(columns, names(records$data)), names(records$observed))
  values <- c(take_rows(unclass(records$data)[listed], records$rows), records$observed)
  new_frame(values[intersect(columns, names(values))], length(records$rows))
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

map_totals <- function(layout, factors, by_category, weights) {
  domains <- level_grid(layout$levels[!by_category])
  check_table_size(layout, nrow(domains) * sum(lengths(weights)), "domains times categories")
  grid <- expand.grid(category = seq_along(weights[[1]]), value = seq_along(weights), domain = seq_len(nrow(domains)))
  factors[by_category] <- lapply(factors[by_category], `[`, grid$category)
  factors[!by_category] <- lapply(domains, `[`, grid$domain)
  grid$cell <- as.integer(grid_cells(factors, nrow(grid))$codes)
  grid$weight <- rep_len(unlist(weights, use.names = FALSE), nrow(grid))
  grid
}

check_table_size <- function(layout, size, what) {
  check_size(size, what, paste("The table", layout$name), "Split it into smaller tables.")
}

# The `coded` columns of a tabulation for some of its records.
coded_rows <- function(coded, rows) {
  coded$domain$codes <- unclass(coded$domain$codes)[rows]
  coded$values <- lapply(coded$values, `[`, rows)
  coded
}

# The totals of `coded` records without drawn variables, where each stands for `counts` units.
record_totals <- function(coded, counts = NULL) {
  c(do.call(rbind, lapply(coded$values, \(value) sum_by(coded$domain, value, counts))))
}

# For each cell, whether no record has its levels of the variables that depend on no estimate, or the subset
# rules it out.
in_empty_domain <- function(table) {
  factors <- table$listed
  is_empty <- if (length(factors) > 0L) {
    (sum_by(grid_cells(factors)) == 0)[grid_cells(level_grid(table$inner$levels)[names(factors)])$codes]
  }
  in_all_inner_cells(table, contradicts_conditions(table) | (is_empty %||% FALSE))
}

# The flags of the cells in which no unit can fall, for a table with drawn variables. Each record has a `rule_group`,
# and `allowed` is a matrix of categories by those groups.
impossible_cells <- function(table, rule_group, allowed) {
  domain <- table$coded$domain
  pairs <- code_patterns(list(domain$codes, rule_group))
  present <- as.integer(domain$codes[pairs$first])
  possible <- matrix(FALSE, domain$levels, nrow(allowed))
  possible[sort(unique(present)), ] <- rowsum(t(allowed)[rule_group[pairs$first], , drop = FALSE] + 0, present) > 0
  list(
    empty_domain = sum_by_cell(table, table$map$domain %in% present) == 0,
    edit_rule = sum_by_cell(table, possible[cbind(table$map$domain, table$map$category)]) == 0
  )
}
