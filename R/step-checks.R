# Whether the cells of a table from a fit with steps can be trusted.

# `sizes` has the number of units in each domain.
impossible_step_cells <- function(fit, table, sizes) {
  drawn <- table$drawn
  rules <- fit$common$rules
  is_ruled <- drawn$used %in% steps_using(fit$steps, names(rules$levels))
  if (!any(is_ruled)) {
    return(list(empty_domain = sum_by_cell(table, sizes[table$map$domain]) == 0))
  }
  pairs <- function(index, is_ruled) {
    own <- list(kind = fit$steps[[index]]$values$kind$codes * is_ruled, category = drawn$parts[[index]]$category$codes)
    lapply(own, `[`, code_patterns(own)$first)
  }
  pairs <- Map(pairs, drawn$used, is_ruled)
  grid <- lapply(level_grid(lapply(pairs, \(own) as.character(seq_along(own$kind)))), as.integer)
  kinds <- Map(\(step, own, x) rlang::rep_named(step$names, list(own$kind[x])), fit$steps[drawn$used], pairs, grid)
  allowed <- allowed_options(rules, unlist(kinds[is_ruled], recursive = FALSE), nrow(fit$data))
  offsets <- Map(\(own, x, stride) (own$category[x] - 1L) * stride, pairs, grid, head(drawn$strides, -1L))
  category <- drawn$places$codes[1L + Reduce(`+`, offsets)]
  impossible_cells(table, allowed$class$codes, rowsum(allowed$allowed + 0, category) > 0)
}

# The flags that follow from the `expected` sums of the population. Each cell has a number of `sampled` units.
doubted_cells <- function(fit, table, expected, sampled, options) {
  of_steps <- \(flags) Reduce(`|`, lapply(seq_along(fit$steps), flags))
  thin <- \(index) rests_on_thin_step(fit, table, expected, index)
  few <- \(index) rests_on_few_donors(fit, table, index, options$min_sample)
  list(
    few_per_coefficient = if (options$variance != "none") of_steps(thin) else FALSE,
    no_like_donor = of_steps(\(index) lacks_like_donors(fit, table, expected, sampled, index)),
    few_respondents = if (options$variance != "none") of_steps(few) else FALSE,
    uneven_weights = if (options$correct_bias) has_uneven_step_weights(fit, table) else FALSE
  )
}

# For each cell, whether its tier uses the step with this `index`, or a later step that rests on it.
depends_on_step <- function(fit, table, index) {
  dependent <- index
  for (later in seq_along(fit$steps)) {
    dependent <- c(dependent, if (any(fit$steps[[later]]$parents %in% dependent)) later)
  }
  by_tier(table, \(tier) any(steps_of_tier(tier, fit) %in% dependent))
}

# Flags the cells whose imputed units rest mostly on a regression with under 20 respondents for each coefficient, or for
# a tenth or more on pools with a single donor or cluster, whose variance no sample shows.
rests_on_thin_step <- function(fit, table, expected, index) {
  if (is.null(expected$thin[[index]])) {
    return(FALSE)
  }
  step <- fit$steps[[index]]
  excess <- expected$thin[[index]] - expected$imputed * if (takes_donors(step)) 0.1 else 0.5
  flags <- depends_on_step(fit, table, index) & sum_by_cell(table, excess) > 1e-6
  cause <- if (takes_donors(step)) {
    paste0("many donor classes with one donor", if (!is.null(fit$clusters)) " or one cluster of donors")
  } else {
    "under 20 respondents for each coefficient"
  }
  note("few_per_coefficient", table$layout$name[any(flags)], "The model of {.var {step$names}} has {cause}, so the
       standard errors of {counted(sum(flags), 'cell')} are too small. Use fewer terms.")
  flags
}

# A standard error that comes from a few clusters is itself so uncertain that the interval does not hold. This flags the
# cells whose respondents lie in fewer than the `fewest` clusters, and mostly in pools of which that is true as well.
# Without clusters, each donor counts as one.
rests_on_few_donors <- function(fit, table, index, fewest) {
  step <- fit$steps[[index]]
  if (!takes_donors(step)) {
    return(FALSE)
  }
  units <- step$respondents$unit$codes
  cluster <- fit$clusters$codes[units] %||% units
  clusters_in <- \(group, cluster) sum_by(select_codes(group, code_patterns(list(group$codes, cluster))$first))
  members <- step$donors$members
  is_small <- clusters_in(as_codes(members$pool, step$donors$pool$levels), cluster[members$donor]) < fewest
  if (!any(is_small)) {
    return(FALSE)
  }
  votes <- ifelse(is_small[step$donors$pool$codes[step$donors$bin]], 1, -1)
  inner <- select_codes(table$coded$domain, step$respondents$row$codes)
  of_tier <- function(tier) {
    domain <- select_codes(tier$domain, unclass(inner$codes))
    pairs <- cell_domains(table, tier)
    in_cell <- \(x) sum_by(pairs$cell, x[pairs$domain])
    in_cell(clusters_in(domain, cluster)) < fewest & in_cell(sum_by(domain, votes)) > 0
  }
  by_tier(table, of_tier) & depends_on_step(fit, table, index)
}

# A unit without a like donor may be off by a standard deviation, and n respondents give a cell's mean a standard error
# of that over the root of n. So a cell is flagged if such units have a share of half that, or of a tenth. They may
# belong in a cell that no donor reaches, so the share in the cell's whole domain counts too.
lacks_like_donors <- function(fit, table, expected, sampled, index) {
  unsupported <- expected$unsupported[[index]]
  if (is.null(unsupported)) {
    return(FALSE)
  }
  domain <- as_codes(table$map$domain, table$coded$domain$levels)
  is_large <- function(x, imputed) {
    sum_by_cell(table, x) > pmin(0.5 / sqrt(sampled), 0.1) * sum_by_cell(table, imputed) + 1e-6
  }
  in_domain <- \(x) sum_by(domain, x)[domain$codes]
  flags <- is_large(unsupported, expected$imputed) | is_large(in_domain(unsupported), in_domain(expected$imputed))
  flags <- flags & depends_on_step(fit, table, index)
  step <- fit$steps[[index]]
  cause <- if (step$family == "matching") "are predicted beyond every donor" else "lie in a donor class without donors"
  note("no_like_donor", table$layout$name[any(flags)], "In {counted(sum(flags), 'cell')}, many units that get
       {.var {step$names}} {cause}. Nothing in the sample says what their values are.")
  flags
}

# The weights are those of the last step that the table uses.
has_uneven_step_weights <- function(fit, table) {
  index <- max(table$drawn$used, 1L)
  step <- fit$steps[[index]]
  counted <- which(fit$common$represented[[index]] > 0)
  sampled <- lapply(fit$common$sampled, `[`, counted)
  is_outside <- replace(is.na(step$records$known$codes), fit$common$sampled$row[step$values$answered], TRUE)
  unit <- as_codes(sampled$unit, length(fit$sample$weights))
  has_uneven_weights(
    table, new_respondents(unit, NULL, fit$common$represented[[index]][counted], NULL),
    select_codes(table$coded$domain, sampled$row), sum_by(table$coded$domain, as.double(is_outside), fit$count),
    fit$common$basis, fit$degrees
  )
}

# What the test of a step needs of the respondents on whom its model rests.
#
# - `factors` are the table's fully known variables and earlier targets. Respondents who lack one of those are left out,
#   and so are those whose known variables put them outside the table's subset.
# - `probabilities` has a column for each of the step's categories in the table. Each case has its `row` there, and its
#   `observed` category.
# - `residuals` are those of the first summed value, if the step's donors give it.
# - `weight` is the design's, and `value` the first summed value if it is fully known.
# - `cluster` has the codes of the clusters, or is NULL.
step_cases <- function(index, fit, table) {
  step <- fit$steps[[index]]
  parts <- table$drawn$parts
  rows <- step$respondents$row$codes
  earlier <- function(other) {
    as.list(take_rows(parts[[other]]$factors, parts[[other]]$category$codes[known_values(fit$steps[[other]], rows)]))
  }
  known <- take_rows(table$factors[domain_names(table$request, step_names(fit$steps))], rows)
  factors <- c(known, unlist(lapply(table$drawn$used[table$drawn$used < index], earlier), recursive = FALSE))
  is_outside <- !counted_domains(table)[unclass(table$coded$domain$codes)[rows]]
  kept <- which(!Reduce(`|`, lapply(factors, is.na), is_outside))
  value <- known_values(step, rows[kept])
  category <- parts[[index]]$category$codes
  amounts <- parts[[index]]$amounts[[1]]
  if (takes_donors(step)) {
    members <- step$donors$members
    given <- donated_values(step)
    category <- if (max(category) > 100L) value_bands(category, category[given]) else category
    pool <- as_codes(members$pool, step$donors$pool$levels)
    row <- step$donors$pool$codes[step$donors$bin[kept]]
    probabilities <- as.matrix(sparse_matrix(pool$codes, category[given], members$share, pool$levels, max(category)))
  } else {
    patterns <- respondent_patterns(step)$codes[kept]
    row <- match(patterns, unique(patterns))
    chances <- pattern_probabilities(step, select_patterns(step$patterns, unique(patterns)))
    in_category <- outer(category[seq_len(step$variable$modelled)], seq_len(max(category)), `==`)
    probabilities <- matrix(chances, ncol = step$variable$modelled, byrow = TRUE) %*% in_category
  }
  units <- step$respondents$unit$codes[kept]
  list(
    names = step$names, factors = as.list(take_rows(factors, kept)), probabilities = probabilities, row = row,
    observed = category[value],
    residuals = if (!is.null(amounts)) amounts[value] - sum_by(pool, members$share, amounts[given])[row],
    weight = fit$sample$weights[units], value = table$drawn$known[[1]][rows[kept]],
    cluster = if (!is.null(fit$clusters)) select_codes(fit$clusters, units)
  )
}

# Each step in the tier is tested by the tier's fully known variables and earlier targets.
fails_step_tests <- function(table, tier) {
  test <- function(cases) {
    factors <- tier_factors(table, tier, cases$factors)
    margins <- Filter(\(margin) length(margin) > 0L || !is.null(cases$value), tested_margins(names(factors)))
    variables <- c(tier$request$variables, if (is.null(cases$residuals)) tier$request$values)
    is_listed <- length(using_targets(variables, cases$names)) > 0L && ncol(cases$probabilities) > 1L
    if (length(margins) > 0L && length(cases$row) > 0L) {
      c(
        if (is_listed) category_p_values(cases, factors, margins),
        if (!is.null(cases$residuals)) number_p_values(cases, factors, margins)
      )
    }
  }
  rejects(unlist(lapply(table$details$cases, test)))
}

# The remedy for a `request` that the models do not fit. Declaring it shapes the regressions, but donors follow only
# their own formula.
step_cure <- function(request, fit) {
  used <- steps_using(fit$steps, request_columns(request))
  is_donated <- vapply(fit$steps[used], takes_donors, logical(1))
  of_step <- function(index) {
    step <- fit$steps[[index]]
    given <- without_targets(advised_variables(request), step_names(fit$steps[seq_along(fit$steps) >= index]))
    if (length(given) == 0L) {
      return(NULL)
    }
    terms <- advised_terms(given, request, if (step$family == "matching") " * " else " + ")
    own <- deparse1(unmarked(Find(\(formula) step$names[1] %in% all.vars(formula[[2]]), as_listed(fit$formula))))
    if (is_shared_step(step) && !isTRUE(request$per_household)) {
      paste0("Add `", terms, "` to the formula of `", step$names[1], "`, as summaries where the members differ.")
    } else {
      paste0("Fit again with the formula `", advised_formula(paste(own, "+", terms), request), "`.")
    }
  }
  paste(c(unlist(lapply(used[is_donated], of_step)), if (!all(is_donated)) declaring_cure(request)), collapse = " ")
}

# Without clusters, equal cases are tested together.
category_p_values <- function(cases, factors, margins) {
  weight <- cases$weight * (cases$value %||% 1)
  rows <- seq_along(weight)
  count <- NULL
  if (is.null(cases$cluster)) {
    alike <- code_patterns(c(factors, list(cases$row, cases$observed, weight)))
    rows <- alike$first
    count <- sum_by(alike)
  }
  found <- categorical_residuals(
    cases$probabilities, cases$row[rows], cases$observed[rows], take_rows(factors, rows), weight[rows], cases$cluster,
    count
  )
  misfit_p_values(found$residuals, found$factors, margins)
}

number_p_values <- function(cases, factors, margins) {
  weighted_p_values(cases$weight * cases$residuals, factors, cases$weight^2, cases$cluster, margins)
}
