# How declared tables shape the imputation model.

# The names of each term's variables, for the terms that have only factors.
categorical_terms <- function(terms, values) {
  sets <- lapply(term_codings(terms, values), names)
  lapply(Filter(\(set) all(vapply(values[set], is.factor, logical(1))), sets), plain_names)
}

# A level without respondents has no fixed effect. If its variable is declared, the terms with that variable are taken
# out of the formula and become random. Returns the remaining `terms`, and `declared` with those sets added.
demote_unsampled <- function(terms, values, declared, sampled, needed) {
  layout <- terms$layout > 0L
  is_factor <- vapply(values, is.factor, logical(1))
  in_numeric_term <- rowSums(layout[, colSums(layout[!is_factor, , drop = FALSE]) > 0, drop = FALSE]) > 0
  candidates <- which(is_factor & !in_numeric_term & plain_names(names(values)) %in% names(declared$factors))
  lacking <- Filter(\(index) length(unsampled_levels(values[[index]], sampled, needed)) > 0L, candidates)
  if (length(lacking) == 0L) {
    return(list(terms = terms, declared = declared))
  }
  demoted <- colSums(layout[lacking, , drop = FALSE]) > 0
  note("random_term", colnames(layout)[demoted], "This term has levels without respondents, so it is a random effect.")
  sets <- lapply(which(demoted), \(term) plain_names(rownames(layout)[layout[, term]]))
  added <- match(setdiff(unlist(sets), names(declared$factors)), plain_names(names(values)))
  declared$variables[plain_names(names(values))[added]] <- terms$variables[added]
  declared$factors[plain_names(names(values))[added]] <- values[added]
  declared$sets <- c(declared$sets, sets)
  kept <- rowSums(layout[, !demoted, drop = FALSE]) > 0
  terms[c("variables", "is_basis", "layout", "intercept")] <-
    list(terms$variables[kept], terms$is_basis[kept], terms$layout[kept, !demoted, drop = FALSE], TRUE)
  list(terms = terms, declared = declared)
}

# Declares each table at every level of its variables' `hierarchies` too. Each of those levels is one of the
# `groupings`, with the `name` and the `variable` that it groups, that variable's `categories` and the `groups` of
# those.
with_groupings <- function(declared, hierarchies) {
  note_unused_hierarchies(hierarchies, declared$variables)
  hierarchies <- hierarchies_of(declared$variables, hierarchies)
  for (name in intersect(names(hierarchies), names(declared_factors(declared)))) {
    finest <- declared_factors(declared)[[name]]
    tree <- category_tree(finest, hierarchies[[name]], margins = FALSE, name)
    groupings <- lapply(tree$positions[-1], function(position) {
      groups <- tree$labels[position]
      list(name = name, variable = declared$variables[[name]], categories = levels(finest), groups = groups)
    })
    names(groupings) <- sprintf("%s(%s)", name, names(groupings))
    declared$groupings <- c(declared$groupings, groupings)
    grouped <- lapply(groupings, grouped_factor, finest)
    if (name %in% names(declared$factors)) {
      declared$factors <- c(declared$factors, grouped)
    } else {
      declared$members$types <- c(declared$members$types, grouped)
    }
    sets <- Filter(\(set) name %in% set, declared$sets)
    for (level in names(groupings)) {
      declared$sets <- c(declared$sets, lapply(sets, \(set) replace(set, set == name, level)))
    }
  }
  declared
}

# The groups of the categories in the factor `x`. A category that the grouping does not know stays as it is.
grouped_factor <- function(grouping, x) {
  groups <- grouping$groups[match(levels(x), grouping$categories)]
  relabel(x, ifelse(is.na(groups), levels(x), groups))
}

# The stages of a continuation-ratio model add up to a declared cell only if they know which categories the rules leave
# each unit. So that `rule_group` joins every set whose own variables do not settle it.
with_rule_group <- function(declared, rule_group) {
  cells <- \(factors) code_patterns(factors, length(rule_group))$levels
  settles <- function(set) {
    own <- declared$factors[intersect(set, names(declared$factors))]
    cells(c(own, list(rule_group))) == cells(own)
  }
  open <- if (nlevels(rule_group) > 1L) which(!vapply(declared$sets, settles, logical(1)))
  if (length(open) > 0L) {
    declared$factors[[rule_group_name]] <- rule_group
    declared$sets[open] <- lapply(declared$sets[open], c, rule_group_name)
  }
  declared
}

rule_group_name <- "(rules)"

# Each pattern's rule group, as a factor whose labels flag the allowed categories. It has the same levels in
# any data.
rule_group_factor <- function(restrictions) {
  if (!is.null(restrictions)) {
    labels <- apply(restrictions$categories + 0L, 2L, paste, collapse = "")
    new_factor(as.integer(restrictions$class$codes), labels)
  }
}

# The margins that get random effects are those that no term of the formula, within the `groups`, holds already.
specify_effects <- function(declared, terms, values, groups) {
  fixed <- lapply(categorical_terms(terms, values), union, names(groups))
  margins <- all_margins(lapply(declared$sets, setdiff, person_name))
  margins <- Filter(\(margin) length(margin) > 0L && !is_margin_of(margin, fixed), margins)
  if (length(margins) == 0L) {
    return(NULL)
  }
  used <- unique(unlist(margins))
  grouped <- vapply(declared$groupings[intersect(used, names(declared$groupings))], `[[`, character(1), "name")
  variables <- declared$variables[intersect(union(used, grouped), names(declared$variables))]
  new_effects_model(variables, lapply(declared_factors(declared)[used], levels), margins)
}

coded_effects <- function(effects, factors, members = NULL) {
  if (!is.null(effects)) new_coded_margins(widest_margins(effects$margins), factors, members)
}

note_unsampled_levels <- function(factors, sampled, needed) {
  for (name in names(factors)) {
    absent <- unsampled_levels(factors[[name]], sampled, needed)
    note("unsampled_level", name[length(absent) > 0L], "No respondent has {few(absent)}. The units there are imputed
         from their other variables, and the standard errors allow for that.")
  }
}

# The names of a request's variables that use none of the `targets`.
domain_names <- function(request, targets) {
  as.character(names(without_targets(request$variables, targets)))
}

has_effects <- function(target) {
  !is.null(target$model$effects)
}

# A row for each random term in each stage or, in the multinomial model, in each category.
effects_summary <- function(target) {
  estimates <- target$estimates$effects
  terms <- vapply(target$model$effects$margins, paste, character(1), collapse = ":")
  grid <- if (target$model$family == "multinomial") {
    list(stage = target$variable$categories[seq_len(target$variable$modelled)], term = terms)
  } else {
    list(term = terms, stage = stage_labels(target))
  }
  effects <- expand.grid(grid, stringsAsFactors = FALSE)[seq_along(estimates$degrees), c("stage", "term")]
  effects$cells <- estimates$sampled_cells[match(effects$term, terms)]
  effects$sd <- sqrt(estimates$estimates$variances)
  effects$shrinkage <- pmax(1 - estimates$degrees / effects$cells, 0)
  take_rows(effects, order(match(effects$stage, grid$stage)))
}
