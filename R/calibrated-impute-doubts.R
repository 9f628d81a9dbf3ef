# The flags of estimated totals, and the cells of a calibrated imputation that inherit them.

# The doubts about the `table` of totals of the target `name`. The table's cells have these
# `labels` of the target and these `groups`, and `has_holes` flags the groups in which something is imputed.
#
# - `biased` has the groups with a total of the status `model_bias`. A group's totals add up to its size, so the bias
#   of one is a bias of the others.
# - `sampled` has the `labels` and `groups` of the totals that rest on some sample.
total_doubts <- function(table, name, labels, groups, has_holes) {
  keys <- setdiff(names(table$cells), name)
  cells <- seq_along(groups)
  stacked <- Map(\(all, biased) c(as.integer(all), as.integer(biased)), table$cells[keys], table$biased[keys])
  pattern <- code_patterns(stacked, length(cells) + nrow(table$biased))$codes
  biased <- unique(groups[pattern[cells] %in% pattern[-cells] & has_holes[groups]])
  note("doubtful_totals", name[length(biased) > 0L], "Its totals have the status `model_bias` in
       {counted(nrow(table$biased), 'cell')}. The cells that rest on them get that status too.")
  list(biased = biased, sampled = list(labels = labels[table$is_sampled], groups = groups[table$is_sampled]))
}

# For each cell of a table, whether it rests on doubtful totals.
rests_on_doubtful_totals <- function(fit, table) {
  flags <- FALSE
  for (source in Filter(\(target) !is.null(target$doubts), fit$targets)) {
    group <- total_group_codes(fit, source$name)
    is_biased <- group %in% source$doubts$biased
    found <- in_unsampled_totals(fit, table, source, group)
    for (name in if (any(is_biased)) intersect(table$details$targets, dependent_targets(fit, source$name))) {
      is_open <- function(tier) {
        name %in% targets_of_tier(table, tier) && (name == source$name || !follows_own_totals(fit, table, tier, name))
      }
      found <- found | by_tier(table, is_open) & could_hold(table, which(is_biased & !is_known(fit$data[[name]])))
    }
    note("doubtful_totals", table$layout$name[any(found)], "The totals of {.var {source$name}} have the status
         `model_bias` or `no_sample` where {counted(sum(found), 'cell')} rest{cli::qty(sum(found))}{?s/} on them.")
    flags <- flags | found
  }
  flags
}

# Each record's group in the totals of a target.
total_group_codes <- function(fit, name) {
  column <- fit$problem$variables[[match(name, names(fit$targets))]]$group_column
  replace(integer(nrow(fit$data)), fit$problem$order, fit$problem$columns[[column]]$codes)
}

# The target `name`, and those that depend on it through any chain of models. Targets in the rules count as linked.
dependent_targets <- function(fit, name) {
  ruled <- which(names(fit$targets) %in% names(fit$rules$levels))
  found <- match(name, names(fit$targets))
  for (step in seq_along(fit$targets)) {
    uses <- vapply(fit$problem$variables, \(variable) any(variable$predictors %in% found), logical(1))
    found <- union(found, c(which(uses), if (any(ruled %in% found)) ruled))
  }
  names(fit$targets)[found]
}

# Whether a tier is a margin of the totals of the target `name`, so that no other imputation can change it.
follows_own_totals <- function(fit, table, tier, name) {
  others <- !vapply(table$request$variables, \(variable) name %in% all.vars(variable), logical(1))
  identical(targets_of_tier(table, tier), name) &&
    is_fixed_by_totals(fit, table, name, tier_factors(table, tier, table$details$factors[others]))
}

# For each cell, whether some imputation could place one of the `rows` in it. In shares within the levels of a target,
# every cell's denominator could hold them.
could_hold <- function(table, rows) {
  uses_target <- \(variable) any(all.vars(variable) %in% table$details$targets)
  if (any(vapply(table$request$variables[table$request$within], uses_target, logical(1)))) {
    return(length(rows) > 0L)
  }
  is_fixed <- !vapply(table$request$variables, uses_target, logical(1))
  held <- grid_cells(take_rows(table$details$factors[is_fixed], rows), length(rows))$codes
  inner <- grid_cells(level_grid(table$inner$levels)[is_fixed], table$inner$cells)$codes
  with_margin_sums(table, as.double(inner %in% held)) > 0
}

# For each cell, whether all its records lie in totals of the `target` that have no sample. One total with a sample is
# enough, as it is for a margin of the table of totals. `group` has each record's group.
in_unsampled_totals <- function(fit, table, target, group) {
  if (!target$name %in% table$details$targets) {
    return(FALSE)
  }
  sampled <- target$doubts$sampled
  place <- \(category, group) category + length(target$categories) * (group - 1)
  is_sampled <- place(target$codes, group) %in% place(match(sampled$labels, target$categories), sampled$groups)
  if (all(is_sampled)) {
    return(FALSE)
  }
  cell <- table$details$coded$domain
  count <- \(flags) with_margin_sums(table, as.double(tabulate(cell$codes[flags], cell$levels)))
  count(is_sampled) == 0 & count(!is_sampled) > 0 & could_hold(table, which(!is_known(fit$data[[target$name]]))) &
    by_tier(table, \(tier) target$name %in% targets_of_tier(table, tier))
}
