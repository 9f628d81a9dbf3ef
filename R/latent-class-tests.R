# Tests of a latent class model against the indicators that were observed.
#
# An outcome is a set of indicators. The model says how often each combination of their values should occur among the
# cases with given covariates, and `table-misfit.R` compares that with the data in the margins of some factors.

# The cases of a test: their `pattern` of responses and their `factors`, with the `weight` and `cluster` of a survey or
# else the `count` of alike units. Without a survey, all rows whose pattern `is_fitted` are cases.
test_cases <- function(pattern, factors, is_fitted, count, survey) {
  if (!is.null(survey)) {
    kept <- which(is_fitted[pattern[survey$rows]])
    rows <- survey$rows[kept]
    cluster <- if (survey$cluster$levels < length(survey$rows)) select_codes(survey$cluster, kept)
    return(
      list(pattern = pattern[rows], factors = take_rows(factors, rows), weight = survey$weight[kept], cluster = cluster)
    )
  }
  rows <- which(is_fitted[pattern])
  alike <- code_patterns(c(list(pattern[rows]), take_rows(factors, rows)))
  first <- rows[alike$first]
  list(pattern = pattern[first], factors = take_rows(factors, first), count = sum_by(alike, count[rows]))
}

# A row for each outcome and margin, with its p-value. `outcomes` is a list of indicator names. The cases are compared
# with the model, or else with the `population`, which has a count for each pattern.
test_outcomes <- function(estimates, responses, cases, outcomes, margins, population = NULL) {
  contexts <- code_patterns(list(responses$contexts[cases$pattern]))
  used <- responses$contexts[cases$pattern[contexts$first]]
  expected <- if (is.null(population)) modelled_outcomes(estimates, responses, used)
  indicators <- split_indicators(estimates$model)
  owner <- vapply(indicators, `[[`, character(1), "name")
  test <- function(outcome) {
    parts <- indicators[match(outcome, owner)]
    category <- outcome_categories(parts, estimates$model)
    value <- \(part) new_factor(indicator_values(responses, owner == part$name), part$levels)
    observed <- category[grid_cells(lapply(parts, value))$codes]
    kept <- which(!is.na(observed[cases$pattern]))
    if (length(kept) == 0L) {
      return(NULL)
    }
    probabilities <- if (is.null(population)) {
      expected(outcome, category)
    } else {
      counted_outcomes(match(responses$contexts, used), observed, population, c(length(used), max(category)))
    }
    found <- categorical_residuals(
      probabilities, contexts$codes[kept], observed[cases$pattern[kept]], take_rows(cases$factors, kept),
      cases$weight[kept], if (!is.null(cases$cluster)) select_codes(cases$cluster, kept), cases$count[kept]
    )
    data.frame(
      variable = parts[[1]]$variable, indicators = paste(outcome, collapse = ", "),
      by = vapply(margins, paste, character(1), collapse = ":"),
      p_value = misfit_p_values(found$residuals, found$factors, margins)
    )
  }
  do.call(rbind, lapply(unname(outcomes), test))
}

# An indicator's code in each pattern, from the column for the pattern's group of errors. `is_own` flags its columns.
indicator_values <- function(responses, is_own) {
  columns <- responses$columns[is_own]
  values <- as.integer(columns[[1]]$codes)
  if (length(columns) > 1L) {
    members <- group_members(responses$error_group, responses$contexts, length(columns))
    values[unlist(members)] <- unlist(Map(\(column, own) column$codes[own], columns, members))
  }
  values
}

# A function that gives the model's probability of each category of an outcome, with a row for each of the `contexts`.
modelled_outcomes <- function(estimates, responses, contexts) {
  priors <- class_priors(estimates, responses, contexts)
  group <- responses$error_group[contexts] %||% rep(1L, length(contexts))
  tables <- error_tables(estimates$model, estimates$parameters)
  owner <- split_indicator_names(estimates$model)
  function(outcome, category) {
    probabilities <- matrix(0, length(contexts), max(category))
    for (index in unique(group)) {
      own <- lapply(outcome, \(name) tables[[which(owner == name)[min(index, sum(owner == name))]]])
      chances <- outcome_chances(own, estimates$model, category)
      probabilities[group == index, ] <- priors[group == index, , drop = FALSE] %*% chances
    }
    probabilities
  }
}

# The observed shares of an outcome's categories, as a matrix of this `shape`. They come from the `counts` of patterns
# that each have a `row` and an `observed` category.
counted_outcomes <- function(row, observed, counts, shape) {
  counts <- matrix(sum_by(as_codes(as.integer(row + shape[1] * (observed - 1L)), prod(shape)), counts), shape[1])
  divide_or_zero(counts, rowSums(counts)[row(counts)])
}

# Those indicators of some latent `variables` that nine in ten of the `population` have, each as an outcome. Among units
# with the same covariates, the model makes them independent of everything else, which the whole population can test.
register_outcomes <- function(variables, model, responses, population) {
  owner <- split_indicator_names(model)
  share <- \(name) stats::weighted.mean(!is.na(indicator_values(responses, owner == name)), population)
  as.list(Filter(\(name) share(name) >= 0.9, indicator_names(variables)))
}

# The probabilities of the joint classes in some `contexts`, with a row for each.
class_priors <- function(estimates, responses, contexts) {
  responses$columns <- lapply(responses$columns, replace, "codes", list(rep(NA_integer_, length(contexts))))
  responses[c("contexts", "rows")] <- list(contexts, length(contexts))
  joint <- call_core(
    "latent_posteriors", specification = core_latent_model(responses), parameters = estimates$parameters
  )
  matrix(joint, length(contexts), byrow = TRUE)
}

# The category of each combination of the indicators' values. Two indicators of one variable with many classes would
# have too many, so there only the first value counts, and whether the second agrees with it.
outcome_categories <- function(indicators, model) {
  sizes <- lengths(lapply(indicators, `[[`, "levels"))
  variables <- vapply(indicators, `[[`, character(1), "variable")
  if (prod(sizes) > 36 && anyDuplicated(variables) && model$variables[[variables[1]]]$tied) {
    return(c(row(diag(sizes[1])) + sizes[1] * (diag(sizes[1]) == 0)))
  }
  seq_len(prod(sizes))
}

# The chance of each `category` given each joint class, from the error `tables` of an outcome's indicators.
outcome_chances <- function(tables, model, category) {
  classes <- joint_classes(model$variables)
  given_class <- \(p) p[match(as.character(classes[[names(dimnames(p))[1]]]), rownames(p)), , drop = FALSE]
  cross <- function(a, b) {
    a[, rep(seq_len(ncol(a)), ncol(b)), drop = FALSE] * b[, rep(seq_len(ncol(b)), each = ncol(a)), drop = FALSE]
  }
  t(rowsum(t(Reduce(cross, lapply(tables, given_class))), category))
}

# The outcomes that bear on some latent `variables`: each indicator, each pair of indicators of one variable, and the
# first indicators of all the variables together, as also their last ones. Those with too many values are left out.
latent_outcomes <- function(variables, jointly = TRUE) {
  names <- lapply(variables, \(variable) names(variable$indicators))
  # Of more than ten indicators, only neighbours are paired.
  pairs <- function(x) {
    if (length(x) > 10L) Map(c, x[-length(x)], x[-1]) else if (length(x) > 1L) utils::combn(x, 2L, simplify = FALSE)
  }
  joint <- if (jointly) list(vapply(names, `[`, "", 1L), vapply(names, tail, "", 1L))
  outcomes <- unique(lapply(c(as.list(unlist(names)), unlist(lapply(names, pairs), recursive = FALSE), joint), unname))
  levels <- lengths(lapply(do.call(c, lapply(unname(variables), `[[`, "indicators")), `[[`, "levels"))
  most <- function(outcome) {
    if (any(vapply(variables, \(x) x$tied && all(outcome %in% names(x$indicators)), TRUE))) 2500 else 200
  }
  Filter(\(outcome) prod(levels[outcome]) <= most(outcome), outcomes)
}

# The model's own test of fit. It looks for errors that depend on each other or on a covariate. Where all rows are
# fitted, interactions that the class model lacks bend the error rates, so pairs of covariates are tested too. Where
# only the complete cases are fitted, without a design, they must resemble the population in its registers.
test_latent_fit <- function(estimates, coded, units, options) {
  is_all <- options$cases == "all"
  factors <- Filter(Negate(is.null), lapply(coded$covariates, \(x) coarse_category(if (is.matrix(x)) x[, 1] else x)))
  cases <- test_cases(coded$pattern$codes, factors, coded$complete | is_all, units$count, units$survey)
  margins <- Filter(\(margin) length(margin) <= 1L + is_all, tested_margins(names(factors)))
  tests <- test_outcomes(estimates, coded$responses, cases, latent_outcomes(estimates$model$variables, FALSE), margins)
  selection <- NULL
  if (!is_all && is.null(units$survey)) {
    population <- sum_by(coded$pattern, units$count)
    outcomes <- register_outcomes(estimates$model$variables, estimates$model, coded$responses, population)
    selection <- test_outcomes(estimates, coded$responses, cases, outcomes, margins, population)
  }
  corrected <- function(tests, against) {
    if (!is.null(tests)) cbind(replace(tests, "p_value", list(pmin(tests$p_value * nrow(tests), 1))), against)
  }
  tests <- rbind(corrected(tests, "model"), corrected(selection, "population"))
  if (!is.null(tests)) take_rows(tests, order(tests$p_value))
}

# The names of the latent variables whose indicators fail the test of fit.
misfitting_variables <- function(tests) {
  failed <- which(tests$p_value < ifelse(tests$against == "model", misfit_level, 0.05))
  for (row in failed[!duplicated(tests$variable[failed])]) {
    where <- if (nzchar(tests$by[row])) paste(" by", tests$by[row]) else ""
    if (tests$against[row] == "model") {
      note("misfit", tests$variable[row], "The model does not fit {tests$indicators[row]}{where}. Let error rates differ
           with `errors`, or give the class model what it lacks with `tables` or `covariates`.")
    } else {
      note("misfit", tests$variable[row], "The complete cases differ from the population in
           {tests$indicators[row]}{where}. Give the survey's `design`.")
    }
  }
  as.character(unique(tests$variable[failed]))
}
