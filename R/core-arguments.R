# Adapters from what fits and tables store to the arguments of the core's routines.
#
# The names on the left are those that the bindings in `src/rust/src` read, and may change with them. The names on the
# right belong to the saved format. Only the three value types of `core-data.R` (codes, sparse rows and unit rows)
# reach the core as they are stored.

core_terms <- function(terms) {
  variable <- function(x) {
    if (is.null(x$codes)) {
      list(values = x$values, columns = x$columns)
    } else {
      list(codes = x$codes, levels = x$levels, contrast = x$contrast)
    }
  }
  lapply(terms, \(term) list(factors = lapply(term$factors, variable)))
}

core_amounts <- function(values) {
  lapply(values, \(amounts) list(amounts = amounts))
}

core_table <- function(coded) {
  list(domain = coded$domain, values = core_amounts(coded$values), categories = coded$categories)
}

core_margins <- function(margins) {
  if (!is.null(margins)) {
    members <- margins$members
    list(
      variables = unname(margins$variables), subsets = lapply(margins$subsets, \(x) list(variables = x)),
      members = if (!is.null(members)) list(
        composition = match(composition_name, names(margins$variables)), counts = members$counts,
        variables = unname(members$variables)
      )
    )
  }
}

core_balance <- function(balance) {
  if (!is.null(balance)) {
    list(margins = core_margins(balance$margins), weights = balance$weights, by_pattern = balance$by_pattern)
  }
}

core_edits <- function(flags) {
  list(levels = flags$levels, columns = flags$columns, count = flags$count, failing = flags$failing)
}

core_design <- function(design) {
  adjustments <- design$adjustments
  list(
    partitions = lapply(design$partitions, \(part) list(groups = part$groups, factors = part$factors)),
    adjustments = list(
      steps = lapply(adjustments$steps, \(step) list(outer = step$outer, inner = step$inner)),
      order = adjustments$order
    )
  )
}

core_basis <- function(basis) {
  moments <- list(gram = basis$moments$gram, projections = basis$moments$projections, transform = basis$transform)
  list(design = core_design(basis$design), shared = basis$shared, moments = moments)
}

core_linearized <- function(totals) {
  list(loadings = totals$loadings, direct = totals$direct, extra = totals$extra)
}

# `patterns` are those of the target's own population, unless other data is predicted.
core_imputation_model <- function(target, patterns = target$patterns) {
  restrictions <- patterns$restrictions
  list(
    family = target$model$family, categories = target$variable$modelled, patterns = patterns$count,
    terms = core_terms(patterns$terms), group = patterns$group, effects = core_margins(patterns$effects),
    restrictions = if (!is.null(restrictions)) list(rule_group = restrictions$class, allowed = restrictions$allowed)
  )
}

# `count` has the number of units that each record stands for, or is NULL.
core_population <- function(target, count) {
  list(pattern = target$records$pattern, known = target$records$known, count = count)
}

core_imputation <- function(target, count) {
  respondents <- target$respondents
  list(
    specification = core_imputation_model(target), coefficients = target$estimates$coefficients,
    population = core_population(target, count),
    respondents = list(
      unit = respondents$unit, row = respondents$row, weight = respondents$weight, uplift = respondents$uplift
    )
  )
}

# `sample` comes from `new_effects_sample()`.
core_effects <- function(target, sample) {
  terms <- target$patterns$effects
  terms$subsets <- lapply(target$model$effects$margins, match, names(c(terms$variables, terms$members$variables)))
  categories <- target$variable$categories[seq_len(target$variable$modelled)]
  list(
    terms = core_margins(terms), weight = sample$weight, cluster = sample$cluster, household = sample$household,
    keys = order(order(categories, method = "radix"))
  )
}

core_fitted_effects <- function(target) {
  estimates <- target$estimates
  c(core_imputation(among_respondents(target), NULL), list(
    penalised = estimates$penalised, unseen = estimates$unseen, effects = core_effects(target, estimates$effects$sample)
  ))
}

core_step <- function(step) {
  terms <- step$patterns$terms %||% step$donors$matching$terms
  factors <- as.character(unlist(lapply(terms, \(term) rlang::names2(term$factors))))
  restrictions <- step$patterns$restrictions
  rules <- if (!is.null(step$donors$rules)) {
    list(rule_group = step$donors$rules$rule_group, allowed = step$donors$rules$allowed)
  } else if (!is.null(restrictions)) {
    list(rule_group = restrictions$class, allowed = restrictions$categories)
  }
  c(if (takes_donors(step)) core_donors(step) else core_regression(step), list(
    kinds = step$values$kind$levels, parents = step$parents, rules = rules,
    lookups = lapply(step$lookups, \(x) list(known = x$known, parents = x$parents, pattern = x$pattern)),
    factor_lookups = lookup_numbers(step, factors), rule_group_lookup = lookup_numbers(step, rule_group_name),
    absent = absent_kind(step), applies = applicability_lookup(step$applies), is_shared = is_shared_step(step)
  ))
}

core_regression <- function(step) {
  list(
    specification = core_imputation_model(step), coefficients = step$estimates$coefficients,
    effect_lookups = lookup_numbers(step, as.character(names(step$patterns$effects$variables))),
    thin = step$thin
  )
}

core_donors <- function(step) {
  donors <- step$donors
  matching <- donors$matching
  value <- donated_values(step)
  sorted <- order(donors$members$pool, kinds_of(step, value), method = "radix")
  members <- lapply(donors$members, `[`, sorted)
  pools <- donors$pool$levels
  list(
    donors = list(
      donor_class = donors$donor_class, pool = donors$pool, own_pool = as_codes(members$pool, pools),
      kind = as_codes(kinds_of(step, value[sorted]), step$values$kind$levels),
      unit = select_codes(step$respondents$unit, members$donor),
      value = as_codes(value[sorted], step$records$known$levels), share = members$share, slope = matching$slope[sorted],
      coarser = tabulate(donors$pool$codes[donors$bin], pools) == 0L
    ),
    matching = if (!is.null(matching)) {
      kept <- c("coefficients", "starts", "upper", "lowest", "highest", "mean_rows")
      c(list(terms = core_terms(matching$terms), rows = matching$merged$rows), matching[kept])
    }
  )
}

core_residuals <- function(residuals) {
  list(
    units = residuals$units, count = residuals$count, cluster = residuals$cluster, category = residuals$category,
    scales = residuals$scales, least_scale = residuals$unit_scale
  )
}

core_weighting <- function(weighting) {
  list(
    rows = weighting$rows, class = weighting$class, unit = weighting$unit, start = weighting$start,
    margins = weighting$margins, method = weighting$method, lower = weighting$lower, upper = weighting$upper
  )
}

core_captures <- function(captures) {
  list(class = captures$class, weight = captures$weight, census = captures$census, population = captures$population)
}

core_sweeps <- function(problem, adjustment, sweeps) {
  variable <- function(x) {
    list(
      categories = x$categories, terms = core_terms(x$terms), predictors = x$predictors, needed = x$needed,
      groups = x$groups, group_column = x$group_column
    )
  }
  list(
    variables = lapply(problem$variables, variable), edits = core_edits(problem$edits), columns = problem$columns,
    rows = length(problem$order), adjustment = adjustment, sweeps = sweeps
  )
}

# A calibrated imputation's problem, with its `completed` records.
core_completed <- function(fit) {
  problem <- fit$problem
  filled <- lapply(unname(fit$targets), \(target) as_codes(target$codes[problem$order], length(target$categories)))
  completed <- list(columns = replace(problem$columns, seq_along(filled), filled), rows = length(problem$order))
  c(core_sweeps(problem, fit$adjustment, fit$sweeps), list(completed = completed))
}

core_latent_model <- function(responses) {
  variable <- \(x) list(classes = x$classes, tied = x$tied, row = x$row, terms = core_terms(x$terms))
  indicator <- \(x) list(codes = x$codes, levels = x$levels, variable = x$variable, exact = x$exact)
  list(
    variables = lapply(responses$variables, variable), association = responses$association,
    random_terms = lapply(responses$random_terms, \(x) list(variables = x$variables, cell = x$cell)),
    rule_class = responses$rule_class, allowed = responses$allowed, contexts = responses$contexts,
    columns = lapply(responses$columns, indicator), rows = responses$rows
  )
}

core_milc <- function(fit, wanted = seq_along(fit$imputations)) {
  list(
    specification = core_latent_model(fit$responses), pattern = fit$pattern, count = fit$count, seed = fit$seed,
    imputations = lapply(fit$imputations[wanted], \(x) list(parameters = x$parameters, index = x$index))
  )
}
