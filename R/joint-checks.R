# Whether the standard errors of a joint imputation's table can be trusted.

# Flags the cells whose imputed units rest mostly on a regression with under 20 respondents for each coefficient, or for
# a tenth or more on pools with a single donor, whose variance no sample shows.
rests_on_few_respondents <- function(expansion, fit, table) {
  branches <- expansion$branches
  units <- expansion$units[branches$class] * branches$p
  of_step <- function(index) {
    step <- fit$steps[[index]]
    own <- imputing_branches(expansion, index)
    row <- branches$row[[index]][own]
    group <- unclass(step$target$patterns$group$codes)[row] %||% rep(1L, length(row))
    votes <- if (takes_donors(step)) {
      ifelse(tabulate(step$pools$members$pool, step$pools$count)[step$pools$pool[row]] == 1L, 9, -1)
    } else {
      is_thin <- !has_effects(step$target) & respondents_per_coefficient(step$target) < fewest_per_coefficient
      ifelse(is_thin[group], 1, -1)
    }
    total <- as_codes(expansion$total[own], nrow(table$map))
    is_used <- by_tier(table, \(tier) index %in% with_ancestors(fit$steps, steps_of_tier(tier, fit)))
    flags <- is_used & sum_by_cell(table, sum_by(total, as.double(votes), units[own])) > 1e-6
    cause <- if (takes_donors(step)) "many classes with one donor" else "under 20 respondents for each coefficient"
    note("few_per_coefficient", table$layout$name[any(flags)], "The model of {.var {step$names}} has {cause}, so the
         standard errors of {counted(sum(flags), 'cell')} are too small. Use fewer terms.")
    flags
  }
  Reduce(`|`, lapply(seq_along(fit$steps), of_step))
}

with_ancestors <- function(steps, numbers) {
  for (index in rev(seq_along(steps))) {
    numbers <- union(numbers, if (index %in% numbers) steps[[index]]$parents)
  }
  numbers
}

has_uneven_joint_weights <- function(expansion, fit, table) {
  complete <- which(fit$represented[fit$sampled$unit] > 0)
  unit <- as_codes(fit$sampled$unit[complete], length(fit$represented))
  domains <- table$coded$domain$levels
  is_outside <- Reduce(`|`, lapply(expansion$classes$kind, is.na))
  is_surveyed <- is_outside[expansion$registered] & !is_outside[expansion$full]
  outside <- expansion$units * is_outside + tabulate(expansion$full[is_surveyed], expansion$count)
  sizes <- sum_by(as_codes(expansion$domain, domains), outside)
  respondents <- new_respondents(unit, NULL, fit$represented[unit$codes], NULL)
  domain <- as_codes(expansion$domain[expansion$full[complete]], domains)
  has_uneven_weights(table, respondents, domain, sizes, fit$basis, fit$degrees)
}

# What the test of a step needs of the respondents on whom its model rests.
#
# - `factors` are the table's fully known variables and earlier targets. Respondents who lack one of those are left out.
# - `probabilities` has a column for each of the step's categories in the table. Each case has its `row` there, and its
#   `observed` category.
# - `residuals` are those of the first summed value, if the step gives it.
# - `weight` is the design's, and `value` the first summed value if it is fully known.
# - `cluster` has the codes of the clusters, or is NULL.
step_cases <- function(index, expansion, fit, table) {
  step <- fit$steps[[index]]
  law <- expansion$laws[[index]]
  part <- table$parts[[index]]
  record <- fit$sampled$row[match(step$fitted$unit, fit$sampled$unit)]
  earlier <- function(other) {
    own <- table$parts[[other]]
    as.list(take_rows(own$factors, own$category[fit$steps[[other]]$known$codes[record]]))
  }
  known <- take_rows(table$factors[domain_names(table$request, step_names(fit$steps))], record)
  factors <- c(known, unlist(lapply(table$used[table$used < index], earlier), recursive = FALSE))
  kept <- which(!Reduce(`|`, lapply(factors, is.na), logical(length(record))))
  column <- law$column[step$fitted$row[kept]]
  atom <- step$fitted$atom[kept]
  columns <- unique(column)
  list(
    names = step$names, factors = as.list(take_rows(factors, kept)), row = match(column, columns),
    observed = part$category[atom], probabilities = t(rowsum(law$chances[, columns, drop = FALSE], law$category)),
    residuals = if (!is.null(part$values[[1]])) part$values[[1]][atom] - colSums(law$chances * law$moment(1L))[column],
    weight = fit$sample$weights[step$fitted$unit[kept]], value = table$coded$values[[1]][record[kept]],
    cluster = if (!is.null(fit$clusters)) select_codes(fit$clusters, step$fitted$unit[kept])
  )
}

# Each step in the tier is tested by the tier's fully known variables and earlier targets.
fails_joint_test <- function(table, tier, fit) {
  test <- function(cases) {
    factors <- tier_factors(table, tier, cases$factors)
    margins <- Filter(\(margin) length(margin) > 0L || !is.null(cases$value), tested_margins(names(factors)))
    is_listed <- length(using_targets(tier$request$variables, cases$names)) > 0L && ncol(cases$probabilities) > 1L
    if (length(margins) > 0L && length(cases$row) > 0L) {
      c(
        if (is_listed) category_p_values(cases, factors, margins),
        if (!is.null(cases$residuals)) number_p_values(cases, factors, margins)
      )
    }
  }
  rejects(unlist(lapply(table$details$cases, test)))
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
