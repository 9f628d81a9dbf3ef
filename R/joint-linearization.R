# The linearised errors of a joint imputation's totals.
#
# Let e(F) be a unit's expected totals given all that is known of it, and e(R) the same given its registers alone. They
# differ for a sampled unit. With w the number of units that it represents:
#
# - The file's expected totals are the sum of e(F). A sampled unit contributes e(F) - e(R) to their error.
# - The bias is the sum of (1 - w) (e(F) - e(R)), and the corrected totals are the file's less the bias.
#
# Each sum also depends on the steps' parameters, through the probabilities of its branches. So every step adds a term:
# the gradient times the influence of each respondent on the step's parameters.

# Returns the totals of the `file` and their `bias`, the part that is `expected` of imputed units, and the complete
# `respondents` in each total with their `expected_respondents`. With variances it adds the errors `of_estimate` and
# `of_bias` from `linearized_sum()`, and the `scatter`.
linearize_jointly <- function(expansion, fit, table, options) {
  values <- length(table$coded$values)
  represented <- fit$represented[fit$sampled$unit]
  residuals <- Matrix::drop0(sparse_matrix(
    c(class_rows(expansion$full, expansion), class_rows(expansion$registered, expansion)),
    rep(fit$sampled$unit, 2L * values),
    c(unlist(expansion$factors$full), -unlist(expansion$factors$registered)), values * expansion$count,
    length(fit$represented)
  ))
  totals_of <- \(sums) as.vector(sums %*% expansion$expected)
  is_imputed <- Reduce(`|`, lapply(expansion$classes$kind[table$used], is.na), logical(expansion$count))
  is_informative <- represented > 0 & is_imputed[expansion$registered]
  in_cells <- \(class) expected_counts(expansion, table, tabulate(class[is_informative], expansion$count))
  bias <- as.vector(residuals %*% (1 - fit$represented))
  linear <- list(
    file = totals_of(expansion$sums), bias = totals_of(bias), expected = totals_of(expansion$sums * is_imputed),
    respondents = in_cells(expansion$full), expected_respondents = in_cells(expansion$registered)
  )
  if (options$variance == "none") {
    return(linear)
  }
  # The represented units were scaled to a known sum, so a total that holds them has this slope by their own sum.
  slope <- totals_of(as.vector(residuals %*% fit$represented)) / sum(represented)
  units <- unit_sources(expansion, fit, table, residuals)
  sum_of <- \(sums, scale, slope, ...) linearized_sum(expansion, fit, table, units, sums, scale, slope, ...)
  c(linear, list(
    of_estimate = if (options$correct_bias) {
      sum_of(expansion$sums - bias, fit$represented, -slope)
    } else {
      sum_of(expansion$sums, rep(1, length(fit$represented)), 0 * slope, with_mixed = TRUE)
    },
    of_bias = sum_of(bias, 1 - fit$represented, slope),
    scatter = if (!options$correct_bias) joint_scatter(expansion, fit, table, is_imputed)
  ))
}

# What the sampled units contribute to, apart from the scores: their `residuals` in the classes, and their `influence`
# on the pools of the `donating` steps. Units with the same `keys` contribute alike.
unit_sources <- function(expansion, fit, table, residuals) {
  is_active <- vapply(expansion$branches$option, \(option) !all(is.na(option)), logical(1))
  donating <- which(is_active & vapply(fit$steps, takes_donors, logical(1)))
  unit <- as_codes(fit$sampled$unit, length(fit$represented))
  own <- c(expansion[c("full", "registered")], unlist(expansion$factors, recursive = FALSE))
  keys <- lapply(own[!duplicated(own)], spread_to_sample, unit)
  for (donors in lapply(fit$steps[donating], \(step) step$pools$donors)) {
    keys <- c(keys, lapply(donors[c("atom", "row", "weight")], spread_to_sample, as_codes(donors$unit, unit$levels)))
  }
  influence <- Map(pool_influence, fit$steps[donating], expansion$laws[donating], table$parts[donating], unit$levels)
  list(
    residuals = residuals, influence = stack_matrices(influence, unit$levels), donating = donating,
    class = code_patterns(keys)
  )
}

# The errors of the totals that the classes give with these `sums`. A sampled unit's residual counts `scale` times, and
# `slope` is the derivative by the sum of the represented units.
#
# - `loadings` are those of the totals on the fit's basis.
# - `direct` has the units' contributions to some sources, and `sources` the weights of those in each total. The
#   first so many sources take the `residuals`.
# - `gradients` are those of the steps with random effects. Unless asked `with_mixed`, their probabilities count as
#   given.
linearized_sum <- function(expansion, fit, table, units, sums, scale, slope, with_mixed = FALSE) {
  sensitivity <- branch_sensitivity(expansion, table, sums)
  steps <- seq_along(fit$steps)
  mixed <- mixed_steps(fit$steps)
  gradient <- function(index) {
    step <- fit$steps[[index]]
    if (!takes_donors(step)) {
      regression_gradient(expansion, step, index, sensitivity)
    } else if (!is.null(step$matching)) {
      matching_gradient(expansion, step$matching, table, index, sensitivity)
    }
  }
  count <- nrow(table$map)
  by_represented <- sparse_matrix(rep(1L, count), seq_len(count), slope, 1L, count)
  shared <- c(lapply(setdiff(steps, mixed), gradient), list(by_represented))
  pools <- lapply(units$donating, \(index) pool_gradient(expansion, table, index, sensitivity))
  sources <- stack_matrices(c(list(expansion$expected), pools), count)
  if (length(pools) == 0L) {
    class <- units$class
    rows <- units$residuals[, class$first, drop = FALSE]
  } else {
    class <- code_patterns(list(units$class$codes, scale))
    rows <- rbind(scale_columns(units$residuals, scale), units$influence)[, class$first, drop = FALSE]
    scale <- rep(1, length(scale))
  }
  used <- which(tabulate(rows@i + 1L, nrow(rows)) > 0L)
  list(
    loadings = as_sparse_rows(stack_matrices(shared, count)), sources = sources[used, , drop = FALSE],
    residuals = sum(used <= nrow(units$residuals)),
    direct = unit_rows(as_sparse_rows(rows[used, , drop = FALSE]), class$codes, scale),
    gradients = if (with_mixed) lapply(mixed, \(index) as_sparse_rows(gradient(index)))
  )
}

# How the totals with these class `sums` react to the branches.
#
# - `of_logs()` takes the derivatives of each branch's log probability by some parameters, as a matrix of parameters by
#   branches, and returns those of the totals. Where a class has evidence its probabilities were divided by their sum,
#   so the derivative of that sum comes off.
# - `of_means()` does the same for the derivatives of the branches' means of one value.
branch_sensitivity <- function(expansion, table, sums) {
  branches <- expansion$branches
  values <- seq_along(expansion$means)
  own <- lapply(values, \(value) sums[(value - 1L) * expansion$count + branches$class])
  amounts <- over_branches(expansion, table, Map(`*`, own, expansion$means))
  informed <- which(branches$has_evidence[branches$class])
  posterior <- sparse_matrix(
    rep(informed, length(values)), class_rows(branches$class[informed], expansion),
    unlist(lapply(own, `[`, informed)) * branches$p[informed], length(branches$p), nrow(expansion$expected)
  )
  list(
    of_logs = function(derivatives) {
      direct <- derivatives %*% amounts
      if (length(informed) == 0L) direct else direct - derivatives %*% posterior %*% expansion$expected
    },
    of_means = \(derivatives, value) derivatives %*% over_branches(expansion, table, Map(`*`, own, values == value))
  )
}

# The branches whose probability holds a chance of the step, and the `place` of that chance.
chance_branches <- function(expansion, index) {
  branch <- which(!is.na(expansion$branches$option[[index]]))
  place <- law_places(expansion, index, branch)
  is_real <- expansion$laws[[index]]$chances[place] >= least_chance
  list(branch = branch[is_real], place = place[is_real])
}

regression_gradient <- function(expansion, step, index, sensitivity) {
  own <- chance_branches(expansion, index)
  places <- unique(own$place)
  kinds <- step$kind$levels
  scores <- call_core(
    "imputation_scores", specification = core_imputation_model(step$target),
    coefficients = step$target$estimates$coefficients, pattern = (places - 1L) %/% kinds + 1L,
    category = (places - 1L) %% kinds + 1L
  )
  in_place <- sparse_matrix(match(own$place, places), own$branch, 1, length(places), length(expansion$total))
  as_columns(scores) %*% sensitivity$of_logs(in_place)
}
