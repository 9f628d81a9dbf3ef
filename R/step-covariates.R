# The rows on which a step's model is specified.
#
# A step without parents has the population's own records. For any other step, a record's covariates are not all known,
# and their combinations may be too many to list. So its model is specified on a few made-up rows, each with a pattern
# of the known covariates and a kind of every parent. They hold each value of each variable at least once, and lookups
# tell the core in which row to find it. The respondents follow as rows of their own.

# Up to about this many combinations of covariates are checked for levels that the sample lacks. Beyond that, a random
# sample of them is.
checked_combinations <- 3e5

# - `sources` have those rows as their data, and `known` has the code of each one's value, or NA if it is imputed.
# - `terms`, `groups` and `declared` are the step's model as it applies to those rows. Some of their variables have
#   become columns there, and `originals` lists what those were.
# - `pattern` has each real record's pattern of the known covariates, `respondents` has the real rows of those, and
#   `registered` comes from `registered_profiles()`. These are NULL without parents.
# - `lookups` come from `new_lookup()`, with the number of a row in place of each pattern.
new_step_covariates <- function(sources, known, terms, groups, declared, originals = NULL, pattern = NULL,
                                respondents = NULL, registered = NULL, lookups = list(new_lookup())) {
  list(
    sources = sources, known = known, terms = terms, groups = groups, declared = declared, originals = originals,
    pattern = pattern, respondents = respondents, registered = registered, lookups = lookups
  )
}

# A lookup serves the `variables` with some names, and the first lookup of a step also serves all others. They depend
# only on the kinds of some `parents`, and on the `known` code of each pattern of the known covariates. `pattern` has a
# pattern of the model for every combination of those, the first of which changes fastest.
new_lookup <- function(variables = character(), known = NULL, parents = integer(), pattern = NULL) {
  list(variables = variables, known = known, parents = parents, pattern = pattern)
}

# The number of the lookup that serves each of the variables with these `names`.
lookup_numbers <- function(step, names) {
  grouped <- vapply(step$groupings, `[[`, character(1), "name")
  names <- plain_names(ifelse(names %in% names(grouped), grouped[names], names))
  number <- \(name) Position(\(lookup) name %in% lookup$variables, step$lookups, nomatch = 1L)
  vapply(names, number, integer(1), USE.NAMES = FALSE)
}

# `sources` have the respondents on whom the model rests, and `registered` the profiles of the `earlier` steps.
# `records` comes from `known_covariates()`.
step_covariates <- function(step, sources, plan, earlier, registered, records) {
  declared <- declared_for_step(step, plan$declared)
  if (length(step$parents) == 0L) {
    return(new_step_covariates(sources, step$records$known, step$terms, plan$groups, declared))
  }
  step$records$pattern <- records$pattern
  steps <- c(earlier, list(step))
  registered <- registered_profiles(steps, plan$linked$sampled$row, registered)
  parents <- earlier[step$parents]
  respondents <- sources$sampled$row
  needed <- needed_rows(steps, list(registered$profiles, partly_answered(steps, plan$linked$sampled$row)))
  if (!is.null(step$applies$condition_group)) {
    kinds <- replace(vector("list", length(earlier)), step$parents, needed$kinds)
    condition_group <- step$applies$condition_group$codes[records$pattern$first[needed$pattern]]
    needed$is_imputed <- needed$is_imputed & applies_in(step$applies, condition_group, earlier, kinds)
  }
  made <- covering_rows(needed, step_lookups(step, plan, records), step, earlier, respondents[1])
  rows <- c(records$pattern$first[made$pattern], respondents)
  of_parent <- \(parent, kinds) parent$values$kind$first[c(kinds, kinds_of(parent, known_values(parent, respondents)))]
  values <- Map(of_parent, parents, made$kinds)
  drawn <- Map(parent_columns, list(step), parents, values, list(c(plan$columns, step_names(plan$steps))))
  drawn <- unlist(unname(drawn), recursive = FALSE)
  data <- c(take_rows(records$columns, rows), drawn[!duplicated(names(drawn))])
  tabled <- lapply(step$tabled, tabled_factor, data, parents, values)
  declared$factors <- c(take_rows(declared$factors, rows), tabled)

  variables <- c(step$terms$variables, plan$groups)
  origin <- if (is.null(sources$frequencies)) rows
  sources[c("data", "count", "frequencies")] <- list(new_frame(data, length(rows)), NULL, list(origin = origin))
  sources$sampled$row <- length(made$pattern) + seq_along(respondents)
  # Only the rows in which something is imputed must be predictable, so the others are given some value.
  known <- c(ifelse(made$is_imputed, NA_integer_, 1L), known_values(step, respondents))
  terms <- replace(step$terms, "variables", list(in_made_rows(step$terms$variables, names(data), plan)))
  new_step_covariates(
    sources, as_codes(known, step$records$known$levels), terms, in_made_rows(plan$groups, names(data), plan), declared,
    variables[names(variables) %in% names(data)], records$pattern, respondents, registered, made$lookups
  )
}

# For each step with parents, the `columns` that it needs of the records and their `pattern` in those. Steps with the
# same known covariates share their patterns. A step that `is_given` is fitted already.
known_covariates <- function(plan, is_given) {
  of_step <- \(step, is_given) if (length(step$parents) > 0L && !is_given) known_columns(step, plan)
  found <- Map(of_step, plan$steps, is_given)
  for (index in which(lengths(found) > 0L)) {
    same <- Find(\(other) identical(other$keys, found[[index]]$keys), found[seq_len(index - 1L)])
    found[[index]]$pattern <- same$pattern %||% code_patterns(found[[index]]$keys, nrow(plan$linked$data))
  }
  lapply(found, `[`, c("columns", "pattern"))
}

# A step's `columns`, and the `keys` that tell its patterns apart. A variable that is a category becomes a column under
# its own text, so that `cut()` keeps the breaks that it has in the population.
known_columns <- function(step, plan) {
  data <- plan$linked$data
  source <- source_of(plan$linked, "population")
  variables <- step$terms$variables
  known <- without_targets(variables, step_names(plan$steps))
  categories <- c(Filter(\(variable) is.factor(unchecked_value(variable, data)), known), plan$groups)
  categories <- lapply(categories[!duplicated(names(categories))], category_variable, data, source)
  raw <- intersect(unlist(lapply(variables[!names(variables) %in% names(categories)], all.vars)), plan$columns)
  ruled <- if (has_rules(step, plan)) intersect(edit_variables(plan$edits), plan$columns)
  keys <- c(
    categories, column_keys(unclass(data)[raw]), declared_for_step(step, plan$declared)$factors,
    if (length(ruled) > 0L) lapply(plan$rules$columns, `[[`, "codes"), step$applies$condition_group["codes"]
  )
  columns <- c(unclass(data)[union(raw, ruled)], categories)
  list(columns = columns[!duplicated(names(columns))], keys = keys[!is_repeated(keys)])
}

column_keys <- function(columns) {
  keys <- Map(\(x, name) matrix_columns(as_model_value(expression_codes(x, name), name)), columns, names(columns))
  unlist(keys, recursive = FALSE)
}

# The lookups of a step, as yet without their rows. A hot deck's pool depends on all its variables at once.
step_lookups <- function(step, plan, records) {
  first <- records$pattern$first
  whole <- as_codes(seq_along(first), length(first))
  if (step$family == "hot_deck") {
    return(list(new_lookup(known = whole, parents = step$parents)))
  }
  coded <- \(keys) if (length(keys) > 0L) code_patterns(keys)[c("codes", "levels")]
  of_variable <- function(variable, name) {
    columns <- take_rows(unclass(plan$linked$data)[intersect(all.vars(variable), plan$columns)], first)
    new_lookup(plain_names(name), coded(column_keys(columns)), steps_using(plan$steps, all.vars(variable)))
  }
  variables <- c(using_targets(step$terms$variables, step_names(plan$steps)), step$tabled)
  variables <- variables[!duplicated(plain_names(names(variables)))]
  ruled <- if (has_rules(step, plan)) intersect(step$parents, steps_using(plan$steps, edit_variables(plan$edits)))
  # The donor classes of matching follow from the rules and the groups together.
  keys <- c(lapply(plan$rules$columns, `[[`, "codes"), records$columns[names(plan$groups)])
  of_rules <- if (length(ruled) > 0L) list(new_lookup(rule_group_name, coded(lapply(keys, `[`, first)), ruled))
  c(list(new_lookup(known = whole)), unname(Map(of_variable, variables, names(variables))), of_rules)
}

# The combinations in which the last of some `steps` is imputed or is evidence on a parent, in any of the profiles in
# the list `parts`. Each has its `pattern`, the `kinds` of the parents, and says whether the step `is_imputed` there.
needed_rows <- function(steps, parts) {
  step <- steps[[length(steps)]]
  earlier <- lapply(head(steps, -1L), core_step)
  of_part <- function(profiles) {
    profiles <- select_profiles(profiles, which(lacks_any(profiles, c(step$parents, length(steps)))))
    count <- length(profiles$kinds[[1]]$codes)
    found <- call_core(
      "steps_reachable", steps = earlier, wanted = step$parents,
      profiles = c(lapply(profiles, head, -1L), list(draws = rep(ceiling(checked_combinations / count), count)))
    )
    list(
      pattern = profiles$patterns[[length(steps)]]$codes[found$profile], kinds = found$kinds,
      is_imputed = is.na(profiles$kinds[[length(steps)]]$codes)[found$profile]
    )
  }
  needed <- do.call(Map, c(list(c), lapply(parts, of_part)))
  needed$kinds <- matrix_columns(t(matrix(needed$kinds, length(step$parents))))
  needed
}

# Adds to the `needed` rows one for every entry of the `lookups`, and merges equal rows. The result also has those
# lookups with their rows. What an entry leaves open is taken from the record of a `respondent`.
covering_rows <- function(needed, lookups, step, earlier, respondent) {
  usual <- lapply(earlier[step$parents], \(parent) kinds_of(parent, known_values(parent, respondent)))
  of_lookup <- function(lookup) {
    known <- if (!is.null(lookup$known)) match(seq_len(lookup$known$levels), lookup$known$codes)
    levels <- lapply(earlier[lookup$parents], \(parent) seq_len(parent$values$kind$levels))
    check_size(
      max(length(known), 1) * prod(lengths(levels)), "combinations of covariates",
      paste("The model of", step_label(step)),
      "Its donor classes, its rules or one of its variables join too many. Use fewer, or group them with `cut()`."
    )
    grid <- expand.grid(c(list(known %||% step$records$pattern$codes[respondent]), levels), KEEP.OUT.ATTRS = FALSE)
    kinds <- replace(lapply(usual, rep, nrow(grid)), match(lookup$parents, step$parents), grid[-1])
    c(grid[1], kinds)
  }
  parts <- c(list(c(list(needed$pattern), needed$kinds)), lapply(lookups, of_lookup))
  columns <- unname(do.call(Map, c(list(c), lapply(parts, unname))))
  rows <- code_patterns(columns)
  own <- split(rows$codes, factor(rep(seq_along(parts), vapply(parts, \(x) length(x[[1]]), 1L)), seq_along(parts)))
  list(
    pattern = columns[[1]][rows$first], kinds = lapply(columns[-1], `[`, rows$first),
    is_imputed = tabulate(own[[1]][needed$is_imputed], rows$levels) > 0L,
    lookups = Map(\(lookup, rows) replace(lookup, "pattern", list(rows)), lookups, own[-1])
  )
}

# The columns that a step's model takes from some `values` of a `parent`. The fit knows these `columns` in all.
parent_columns <- function(step, parent, values, columns) {
  categories <- lapply(using_targets(step$terms$variables, parent$names), category_of_values, parent, columns)
  own <- c(parent$values$table, Filter(Negate(is.null), categories))
  is_seen <- any(known_values(parent, step$sources$sampled$row) %in% absent_value(parent))
  as.list(take_rows(lapply(own[!duplicated(names(own))], with_stand_in, parent, is_seen), values))
}

# A declared table's `variable` in the made-up rows of `data`, where the `parents` have these `values`. If one parent
# settles it, it keeps the levels that it has among that step's values.
tabled_factor <- function(variable, data, parents, values) {
  own <- steps_using(parents, all.vars(variable))
  if (length(own) > 1L) {
    return(category_variable(variable, new_frame(data), "population"))
  }
  name <- variable_name(variable)
  x <- as_category(evaluate_variable(variable, parents[[own]]$values$table, "population"), name)
  check_categories(with_stand_in(x, parents[[own]], is_seen = TRUE), name, "population")[values[[own]]]
}

# The `variables` as they must be evaluated in made-up rows with these `columns`. A summary such as `mean(x)` is fixed
# at its value in the population.
in_made_rows <- function(variables, columns, plan) {
  prepare <- function(variable, name) {
    if (name %in% columns) {
      rlang::quo_set_expr(variable, as.name(name))
    } else if (any(all.vars(variable) %in% step_names(plan$steps)) || !is.null(plan$linked$frequencies)) {
      variable
    } else {
      with_fixed_summaries(variable, plan$linked$data, "population")
    }
  }
  if (!is.null(variables)) Map(prepare, variables, names(variables))
}

# Puts the `originals` back for those of a `model`'s variables that stood as columns in the made-up rows.
with_original_variables <- function(model, originals) {
  original <- \(variable) (if (rlang::quo_is_symbol(variable)) originals[[variable_name(variable)]]) %||% variable
  restored <- \(variables) if (!is.null(variables)) lapply(variables, original)
  model$terms$variables <- restored(model$terms$variables)
  model["by"] <- list(restored(model$by))
  model$effects$variables <- restored(model$effects$variables)
  model
}

has_rules <- function(step, plan) {
  any(step$names %in% edit_variables(plan$edits))
}

# The tables that name a step, with its earlier targets among their variables. If the step is one of households and some
# of the tables count persons, the result also has the `members` from `code_compositions()`.
declared_for_step <- function(step, declared) {
  usable <- c(names(declared_factors(declared)), names(step$tabled))
  of_table <- function(formula) {
    variables <- formula_variables(formula, "tables")
    joined <- unlist(lapply(variables[!names(variables) %in% usable], all.vars))
    set <- union(intersect(names(variables), usable), intersect(joined, names(step$tabled)))
    as.character(c(set, if (is_member_table(formula)) person_name))
  }
  sets <- lapply(step$tables, of_table)
  variables <- c(declared$variables[intersect(names(declared$variables), unlist(sets))], step$tabled)
  factors <- declared$factors[intersect(names(declared$factors), unlist(sets))]
  members <- if (any(counts_persons(sets))) declared$members
  if (!is.null(members)) {
    members$types <- members$types[intersect(names(members$types), unlist(sets))]
    factors[[composition_name]] <- members$composition
  }
  list(variables = variables, factors = factors, sets = sets, members = members)
}
