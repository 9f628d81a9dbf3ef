# How far the totals of a mass-imputed table scatter around their expectations, and which tiers the fit was shaped to.
#
# Balanced draws keep a margin closer to its expectation than the sum of its cells would be. So a tier can have a
# scatter of its own, instead of the sum of the inner one.

# Says of each tier whether it `is_declared` to the fit, and what `rounding` variance balanced draws leave in it. Its
# variables that use targets are `drawn_as` those of a declared table. The `model` has the `declared` names and the
# `groupings`. `rounding()` gets the names under which the fit knows a tier's other variables.
with_declared_tiers <- function(table, fit, targets, model, rounding) {
  origins <- lapply(table$factors[domain_names(table$request, targets)], grouping_origins, fit, model$groupings)
  declared <- known_table_variables(declared_formulas(fit$tables), character())
  sets <- lapply(declared, names)
  finer <- Map(\(name, own) finer_variables(name, table, fit, declared, own, model$groupings), names(origins), origins)
  describe <- function(tier) {
    names <- domain_names(tier$request, targets)
    levels <- vapply(names, \(name) declared_level(name, tier, origins[[name]], model), character(1))
    bases <- vapply(levels, \(level) model$groupings[[level]]$name %||% level, character(1))
    drawn <- using_targets(tier$request$variables, targets)
    found <- if (!is_margin_of(c(bases, names(drawn)), sets)) {
      as_function_of_declared(tier$request, levels, bases, drawn, declared, finer[names])
    } else {
      list(levels = levels, drawn = drawn, merged = 1)
    }
    tier$is_declared <- !is.null(found) && !anyDuplicated(bases) && counts_units(tier$request)
    tier$drawn_as <- found$drawn %||% drawn
    variance <- rounding(found$levels %||% levels, tier)
    tier$rounding <- if (!is.null(variance)) variance * (found$merged %||% 1)
    tier
  }
  table$tiers <- lapply(table$tiers, describe)
  table
}

# The margin of a `declared` table whose cells add up to those of a tier's `request`, or NULL if there is none. It has
# the fit's names for its known variables as `levels`, its `drawn` variables, and the factor `merged` on its rounding.
#
# The tier's known variables have these `levels` of the variables named in `bases`, and `finer` is as below.
as_function_of_declared <- function(request, levels, bases, drawn, declared, finer) {
  within_table <- function(index) {
    set <- names(declared[[index]])
    is_own <- bases %in% set
    coarse <- lapply(finer[!is_own], `[[`, index)
    drawn_as <- lapply(drawn, names_in_set, set, request)
    if (all(lengths(c(coarse, drawn_as)) > 0L) && !any(names(coarse) %in% request$grouped)) {
      added <- Filter(\(x) !all(x$names %in% levels), coarse)
      list(
        levels = union(levels[is_own], unlist(lapply(added, `[[`, "names"))),
        drawn = declared[[index]][unique(unlist(drawn_as))], merged = prod(vapply(added, `[[`, numeric(1), "merged"))
      )
    }
  }
  found <- Filter(length, lapply(seq_along(declared), within_table))
  if (length(found) > 0L) found[[which.min(vapply(found, `[[`, numeric(1), "merged"))]]
}

# For each of the `declared` tables, the `names` of its variables of which the table's known variable with this `name`
# is a function, or NULL. Only an expression in the same columns counts, since another column may have effects of its
# own. A condition may also pick some groups of a hierarchy: see `grouping_origins()` for the `origins`.
finer_variables <- function(name, table, fit, declared, origins, groupings) {
  if (name == bin_name) {
    return(vector("list", length(declared)))
  }
  columns <- intersect(all.vars(table$request$variables[[name]]), names(fit$data))
  others <- setdiff(c(names(fit$data), step_names(fit$steps)), columns)
  from_variables <- function(variables) {
    if (length(columns) == 0L) {
      list(names = character(), merged = 1)
    } else if (all(columns %in% unlist(lapply(variables, all.vars)))) {
      factors <- lapply(variables, table_factor, fit$data, source_of(fit, "population"))
      as_merger(unclass(table$factors[[name]]), factors)
    }
  }
  from_level <- function(level) {
    codes <- origins$codes[[level]]
    groups <- as_category(groupings[[level]]$groups[!is.na(codes)], level)
    as_merger(codes[!is.na(codes)], rlang::set_names(list(groups), level))
  }
  candidates <- lapply(unname(declared), \(variables) without_targets(variables, others))
  keys <- lapply(candidates, names)
  is_tried <- !duplicated(keys) & !vapply(keys, \(key) name %in% key, logical(1))
  found <- lapply(candidates[is_tried], from_variables)[match(keys, keys[is_tried])]
  for (level in if (name %in% table$request$hidden) names(Filter(length, origins$codes))) {
    has_level <- vapply(declared, \(variables) groupings[[level]]$name %in% names(variables), logical(1))
    found[has_level & lengths(found) == 0L] <- list(from_level(level))
  }
  found
}

# NULL unless each `group` is made of whole cells of some `factors`. Among K balanced cells with a balanced sum, k have
# k (K - k) / (K - 1) times the rounding variance of one. `merged` is the mean of that over the groups.
as_merger <- function(group, factors) {
  cell <- code_patterns(factors)
  if (all(group[cell$first][cell$codes] == group)) {
    sizes <- Filter(\(size) size > 0L, tabulate(group[cell$first]))
    list(names = names(factors), merged = max(mean(sizes * (cell$levels - sizes)) / max(cell$levels - 1, 1), 1))
  }
}

# What `declared_level()` needs to know of the factor `x`.
#
# - `codes` has, for each level of the fit's hierarchies, the code in `x` of each of the finest categories. It is NULL
#   where `x` does not follow from those categories, and NA for one that no record has.
# - `sets` has the variables of each declared table, if there are any such levels.
grouping_origins <- function(x, fit, groupings) {
  origin <- function(grouping) {
    if (any(all.vars(grouping$variable) %in% names(fit$data))) {
      finest <- category_variable(grouping$variable, fit$data, source_of(fit, "population"))
      first <- code_patterns(list(finest, x))$first
      if (!anyDuplicated(finest[first])) as.integer(x[first])[match(grouping$categories, finest[first])]
    }
  }
  names <- vapply(groupings, `[[`, character(1), "name")
  codes <- lapply(groupings[!duplicated(names)], origin)[match(names, unique(names))]
  list(codes = rlang::set_names(codes, names(groupings)), sets = if (length(groupings) > 0L) declared_sets(fit$tables))
}

# The name under which the fit knows a tier's variable. A variable that sorts the units just as a level of one of the
# fit's hierarchies does is that level, whether its groups come from the table's hierarchy or from a column.
#
# Several hierarchies may have such a level. The one that was declared together with most of the tier's other variables
# is taken. Ties go to the variable's own hierarchy and then by name, so the order of the hierarchies plays no part.
declared_level <- function(name, tier, origins, model) {
  is_grouped <- name %in% tier$request$grouped
  is_level <- function(level) {
    own <- as.integer(tier$groups[[name]])[origins$codes[[level]]]
    groups <- model$groupings[[level]]$groups[!is.na(own)]
    own <- own[!is.na(own)]
    length(own) > 0L && identical(match(own, own), match(groups, groups))
  }
  levels <- c(if (!is_grouped && name %in% model$declared) name, Filter(is_level, names(origins$codes)))
  if (length(levels) <= 1L) {
    return(c(levels, if (is_grouped) paste(name, "(other groups)") else name)[1])
  }
  bases <- vapply(levels, \(level) model$groupings[[level]]$name %||% level, character(1))
  others <- setdiff(names(tier$request$variables), name)
  shared <- \(base) max(0L, vapply(origins$sets, \(set) (base %in% set) * sum(others %in% set), integer(1)))
  levels[order(bases %in% others, -vapply(bases, shared, integer(1)), bases != name, bases, method = "radix")[1]]
}

# The numbers of the tiers that use some of the `targets`. All others are known without error.
imputed_tiers <- function(table, targets) {
  which(vapply(table$tiers, \(tier) any(targets %in% request_columns(tier$request)), logical(1)))
}

# The numbers of the tiers that use the target, split by their domains. The inner domains come first.
tiers_by_domain <- function(table, target) {
  tiers <- imputed_tiers(table, target$variable$name)
  domains <- lapply(table$tiers[tiers], \(tier) tier$groups[domain_names(tier$request, target$variable$name)])
  first <- vapply(domains, \(domain) Position(\(other) identical(other, domain), domains), integer(1))
  unname(split(tiers, first))
}

is_balanced_tier <- function(tier) {
  !is.null(tier$rounding)
}

# A part of the scatter is the `covariance` of the totals in the domains of some `tier`. The tiers with these
# `tier_numbers` get it.
new_scatter_part <- function(covariance, tier, tier_numbers) {
  list(covariance = covariance, domain = tier$domain, tier_numbers = tier_numbers)
}

# The parts that the draws give, from the core's `moments`.
scatter_of_draws <- function(table, target, moments) {
  sets <- tiers_by_domain(table, target)
  if (length(sets) == 0L || length(moments) == 0L) {
    return(list())
  }
  part <- function(tier_numbers) {
    tier <- table$tiers[[tier_numbers[1]]]
    covariance <- call_core(
      "imputation_scatter", moments = moments, values = length(table$coded$values), categories = table$coded$categories,
      balanced = any(vapply(table$tiers, is_balanced_tier, logical(1))), group = tier$domain,
      rounding = tier$rounding
    )
    new_scatter_part(covariance, tier, tier_numbers)
  }
  has_own <- seq_along(sets) > 1L & vapply(sets, \(set) is_balanced_tier(table$tiers[[set[1]]]), logical(1))
  lapply(c(list(unlist(sets[!has_own])), sets[has_own]), part)
}

# Joins the `parts`: their `covariance` is block diagonal, and `statistics` says what it adds to those of the table.
joined_scatter <- function(table, parts) {
  block <- length(table$coded$values) * table$coded$categories
  statistics <- function(part) {
    rows <- tier_statistics(table, part$tier_numbers)
    domain <- table$map$domain[rows$columns]
    rows$columns <- rows$columns + (part$domain$codes[domain] - domain) * block
    rows$width <- part$domain$levels * block
    replace(rows, "values", list(rows$values * !duplicated(part$domain$codes)[domain]))
  }
  list(
    covariance = join_rows(lapply(parts, `[[`, "covariance"), diagonal = TRUE),
    statistics = join_rows(c(list(empty_rows(rows_height(table$statistics), 0L)), lapply(parts, statistics)))
  )
}

# The linearised errors of a table's `scatter` alone.
scatter_errors <- function(scatter, degrees) {
  count <- scatter$covariance$width
  totals <- new_linearized_totals(empty_rows(count, 0L), no_unit_rows(count), scatter$covariance)
  linearized_errors(given_covariance_basis(no_unit_rows(0L), numeric()), totals, degrees, scatter$statistics)
}

# Adds the `scatter` to linearised `errors`, as further totals that have no other error.
with_scatter <- function(errors, scatter) {
  totals <- errors$totals
  added <- scatter$covariance$width
  totals$direct$rows$width <- totals$direct$rows$width + added
  totals$loadings$starts <- c(totals$loadings$starts, rep(length(totals$loadings$values), added))
  totals$extra <- join_rows(list(totals$extra, scatter$covariance), diagonal = TRUE)
  linearized_errors(errors$basis, totals, errors$degrees, join_rows(list(errors$statistics, scatter$statistics)))
}
