# The margins of a table. Estimators give the totals of the inner cells, and every margin is a sum of those.
#
# A tier is one choice of level for each variable: its own categories, one level of its groups, or its total. So a tier
# is the smaller table that could have been asked for directly. The first tier is the inner table.

# `trees` has each variable's tree, from `category_tree()`, and `by_category` flags the variables that are drawn. The
# hidden variables come last, and stay in every tier. Only the inner cells that are `inside` the table enter its cells.
#
# - `request` is that of the smaller table. Its `grouped` names the fully known variables that it has in groups.
# - `groups` has, for each of its variables, a factor with the group of every inner category.
# - `cell` and `domain` have the tier's own code for each inner cell and each inner domain. A cell is summed
#   over the hidden variables, and a domain is not.
# - `position` has the row of each of its cells in the whole table, and `own` lists the cells that belong to no finer
#   tier. A ragged hierarchy leaves some categories in no group, and their cells stand in several tiers.
table_tiers <- function(request, trees, by_category, inside) {
  shown <- !names(trees) %in% request$hidden
  choices <- level_grid(lapply(trees, \(tree) names(tree$positions)))
  sizes <- vapply(trees, \(tree) length(tree$labels), integer(1))
  tier <- function(row) {
    level <- vapply(choices, \(x) as.character(x[row]), character(1))
    positions <- Map(\(tree, level) tree$positions[[level]], trees, level)
    present <- lapply(positions, unique)
    groups <- Map(\(tree, x, own) new_factor(match(x, own), tree$labels[own]), trees, positions, present)
    is_finer <- Map(\(tree, own, level) tree$level[own] != level, trees, present, level)
    kept <- level != "total"
    request$variables <- request$variables[kept]
    request$within <- if (!is.null(request$within)) intersect(request$within, names(trees)[kept])
    request$grouped <- names(trees)[kept & level != "finest" & !by_category]
    cell <- grouped_grid(groups[shown])
    cell$codes <- replace(rep_len(cell$codes, length(inside)), !inside, NA)
    list(
      request = request, groups = groups[kept], cell = cell, domain = grouped_grid(groups[!by_category]),
      position = grid_positions(present[shown], sizes[shown]), own = which(grid_sums(is_finer[shown], 1L) == 0L)
    )
  }
  lapply(seq_len(nrow(choices)), tier)
}

# For every combination of some `terms`, of which the first changes fastest, their sum with these `weights`.
grid_sums <- function(terms, weights) {
  as.integer(Reduce(\(sums, x) outer(sums, x, `+`), Map(`*`, terms, weights), 0L))
}

# The position of every combination of some `codes`, in a grid whose variables have these `sizes`.
grid_positions <- function(codes, sizes) {
  1L + grid_sums(lapply(codes, `-`, 1L), cumprod(c(1L, sizes))[seq_along(sizes)])
}

# For each cell of a grid of categories, the code of its cell in the grid of their `groups`.
grouped_grid <- function(groups) {
  sizes <- vapply(groups, nlevels, integer(1))
  as_codes(grid_positions(lapply(groups, as.integer), sizes), prod(sizes))
}

# A value for each cell of the whole table. `of_tier()` gives one for each cell of a tier, or one for all of them.
by_tier <- function(table, of_tier) {
  values <- rep(NA, table$layout$cells)
  for (tier in table$tiers) {
    values[tier$position[tier$own]] <- rep_len(of_tier(tier), tier$cell$levels)[tier$own]
  }
  values
}

# Sums a value of the inner cells over each cell of the whole table.
with_margin_sums <- function(table, inner) {
  inner <- rep_len(as.double(inner), table$inner$cells)
  by_tier(table, \(tier) sum_by(tier$cell, inner))
}

# For each cell of the whole table, whether all its inner cells have a flag.
in_all_inner_cells <- function(table, flags) {
  with_margin_sums(table, !flags) == 0
}

# As `with_margin_sums()`, for a value that depends on which of some `targets` a tier uses. `inner()` gets those names.
sums_by_targets <- function(table, targets, inner) {
  used <- \(tier) intersect(targets, request_columns(tier$request))
  sets <- unique(lapply(table$tiers, used))
  values <- lapply(sets, \(set) rep_len(as.double(inner(set)), table$inner$cells))
  by_tier(table, \(tier) sum_by(tier$cell, values[[Position(\(set) identical(set, used(tier)), sets)]]))
}

# Sums something that is known for each total over each cell. Only the totals of the first value count.
sum_by_cell <- function(table, x) {
  with_margin_sums(table, sum_by_inner_cell(table, x))
}

sum_by_inner_cell <- function(table, x) {
  sum_by(as_codes(table$map$cell, table$inner$cells), as.double(x), as.double(table$map$value == 1L))
}

# The tier's own codes for some `inner` cells or domains, whose codes in the tier are `coarse`.
coarsened <- function(inner, coarse) {
  if (coarse$levels == inner$levels && !anyNA(coarse$codes)) inner else select_codes(coarse, unclass(inner$codes))
}

# The distinct pairs of a tier's `cell` and a `domain` of that tier which has totals in it.
cell_domains <- function(table, tier) {
  cell <- replace(tier$cell$codes[table$map$cell], table$map$weight == 0, NA)
  domain <- tier$domain$codes[table$map$domain]
  first <- code_patterns(list(cell, domain))$first
  list(cell = as_codes(cell[first], tier$cell$levels), domain = domain[first])
}

# Those of some `factors` of a table's variables that a tier has, with their categories merged into its groups.
tier_factors <- function(table, tier, factors) {
  regroup <- function(name) {
    labels <- levels(factors[[name]])
    groups <- as.character(tier$groups[[name]])[match(labels, table$inner$levels[[name]])]
    relabel(factors[[name]], ifelse(is.na(groups), labels, groups))
  }
  lapply(rlang::set_names(as.character(intersect(names(tier$groups), names(factors)))), regroup)
}

# The entries of the table's statistics that belong to some `tiers`, which are given by their numbers.
tier_statistics <- function(table, tiers) {
  is_kept <- table$statistic_tier %in% tiers
  if (all(is_kept)) table$statistics else select_rows(table$statistics, replace(seq_along(is_kept), !is_kept, NA))
}
