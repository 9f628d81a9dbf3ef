# From the linearised sums of a joint imputation to the errors of its tables.

# The errors of a `sum` from `linearized_sum()`. The table's own totals have the loadings, and its sources follow as
# further totals with the direct contributions.
joint_linearized_errors <- function(sum, basis, table, fit) {
  statistics <- table$details$statistics
  count <- nrow(table$map)
  loadings <- with_empty_rows(sum$loadings, nrow(sum$sources))
  direct <- sum$direct
  direct$rows[c("columns", "width")] <- list(direct$rows$columns + count, count + nrow(sum$sources))
  sources <- as_sparse_rows(sum$sources %*% as_columns(statistics))
  linearized_errors(basis, new_linearized_totals(loadings, direct), fit$degrees, rows_beside(statistics, sources))
}

# Once some step has random effects, the fit has `replicates` for each such step, and all tables are judged under the
# models. The other steps then add their design variance without its finite population correction, and the scatter of
# the true values stands in for the respondents' own residuals.
joint_errors <- function(fit, tables, options) {
  is_mixed <- !is.null(fit$replicates)
  basis <- if (is_mixed) under_model(fit$basis, fit$sample) else fit$basis
  lapply(tables, function(table) {
    sum <- table$details$linear$of_estimate
    errors <- joint_linearized_errors(if (is_mixed) without_residuals(sum) else sum, basis, table, fit)
    errors <- if (options$correct_bias) errors else with_scatter(errors, table$details$linear$scatter)
    if (is_mixed) with_simulated_errors(cell_uncertainty(errors, table), table, fit, options) else errors
  })
}

# The errors that the steps with random effects give a table's totals, in the replicates of some `blocks`.
mixed_step_errors <- function(table, fit, blocks) {
  of_step <- \(step, gradients, own) gradient_errors(step$target, gradients, own$blocks[blocks])
  gradients <- table$details$linear$of_estimate$gradients
  Reduce(`+`, Map(of_step, fit$steps[mixed_steps(fit$steps)], gradients, fit$replicates))
}

# Adds those errors to the `rest` of a table's uncertainty. The replicates come a few blocks at a time, to save memory.
with_simulated_errors <- function(rest, table, fit, options) {
  layout <- table$layout
  count <- min(vapply(fit$replicates, `[[`, numeric(1), "count"))
  kept <- kept_replicates(layout, count, options)
  blocks <- seq_len(count / replicates_per_block)
  squares <- 0
  changes <- matrix(0, layout$cells, 0L)
  for (batch in split(blocks, (blocks * max(nrow(table$map), layout$cells)) %/% 5e5)) {
    statistics <- multiply_rows(table$details$statistics, mixed_step_errors(table, fit, batch))
    own <- cell_changes(layout, rest$slopes, statistics)
    squares <- squares + rowSums(own^2)
    changes <- cbind(changes, own[, seq_len(min(ncol(own), kept - ncol(changes))), drop = FALSE])
  }
  variances <- cell_variances(rest, layout)
  simulated_uncertainty(count, squares / count, variances, changes, if (kept > 0) rest, 1, fit$degrees)
}

# The design effect of the true values' scatter in each tier: the largest among its steps with random effects.
joint_design_effects <- function(fit, table) {
  of_step <- function(step, tier) {
    rows <- fit$sampled$row[match(step$fitted$unit, fit$sampled$unit)]
    scatter_design_effect(step$target, tier$domain$codes[unclass(table$coded$domain$codes)[rows]])
  }
  of_tier <- function(tier) {
    max(1, vapply(fit$steps[intersect(steps_of_tier(tier, fit), mixed_steps(fit$steps))], of_step, numeric(1), tier))
  }
  vapply(table$tiers, of_tier, numeric(1))
}

without_residuals <- function(sum) {
  sum$direct$rows <- keep_entries(sum$direct$rows, sum$direct$rows$columns > sum$residuals)
  sum
}

# How far the totals scatter around their expectations, as `joined_scatter()` gives it. `is_imputed` flags the classes.
#
# Independent draws add the scatter once, and the true values add it again where the fit has random effects. Balanced
# draws add only their rounding, except in the classes with evidence, on which they are not balanced. For the bootstrap,
# `noise` says how to simulate the scatter.
joint_scatter <- function(expansion, fit, table, is_imputed) {
  statistics <- as_columns(tier_statistics(table, imputed_tiers(table, step_names(fit$steps))))
  truth <- if (is.null(fit$replicates)) 0 else joint_design_effects(fit, table)[table$statistic_tier]
  rounding <- vapply(table$tiers, \(tier) tier$rounding %||% 0, numeric(1))[table$statistic_tier]
  times <- truth + (rounding == 0)
  part <- function(classes, times) {
    own <- scatter_of_classes(expansion, table, classes)
    own$statistics <- as_sparse_rows(own$sources %*% scale_columns(statistics, sqrt(times)))
    own
  }
  has_evidence <- is_imputed & expansion$branches$has_evidence & any(rounding > 0)
  parts <- list(part(is_imputed & !has_evidence, times))
  if (any(has_evidence)) {
    parts <- c(parts, list(part(has_evidence, rep_len(truth + 1, length(times)))))
  }
  if (any(rounding > 0)) {
    # Rounding cannot add more than independent draws would, which matters in tiny domains.
    independent <- drop(multiply_rows(as_sparse_rows(statistics), parts[[1]]$variances))
    is_cell <- seq_along(rounding) <= table$layout$cells
    variances <- is_cell * divide_or_zero(rounding * independent, rounding + independent)
    size <- length(variances)
    covariance <- sparse_rows(seq_len(size), seq_len(size), variances, size, size)
    parts <- c(parts, list(list(covariance = covariance, statistics = identity_rows(size))))
  }
  counts <- expected_counts(expansion, table, expansion$units * is_imputed)
  noisy <- as_sparse_rows(scale_columns(statistics, sqrt(pmax(times, 1e-6))))
  list(
    covariance = Reduce(diagonal_rows, lapply(parts, `[[`, "covariance")),
    statistics = Reduce(rows_beside, lapply(parts, `[[`, "statistics")),
    noise = list(counts = counts, squares = parts[[1]]$squares, statistics = noisy)
  )
}

# The covariance of independent draws in the flagged `classes` is a sum of second moments, less the outer product of
# each class's expected totals. As a matrix of totals by totals it would be too large. So it is given as the
# `covariance` of some `sources`, the totals and the classes, with their weights in each total. `squares` are the second
# moments of the totals, and `variances` those of counts.
scatter_of_classes <- function(expansion, table, classes) {
  branches <- expansion$branches
  count <- nrow(table$map)
  own <- which(classes[branches$class])
  kept <- which(classes)
  values <- seq_along(expansion$means)
  entries <- function(v, w) {
    products <- expansion$products[[v]][[w]]
    moments <- (products[branches$class] * branches$p * branch_moments(expansion, table, c(v, w)))[own]
    places <- function(value) {
      totals <- expansion$total[own] + (value - 1L) * table$coded$categories
      c(totals, count + (value - 1L) * length(kept) + seq_along(kept))
    }
    size <- count + length(values) * length(kept)
    sparse_matrix(places(v), places(w), c(moments, -products[kept]), size, size)
  }
  covariance <- Reduce(`+`, Map(entries, rep(values, length(values)), rep(values, each = length(values))))
  expected <- expansion$expected[class_rows(kept, expansion), , drop = FALSE]
  sources <- rbind(as_columns(identity_rows(count)), expected)
  diagonal <- Matrix::diag(covariance)
  list(
    covariance = as_sparse_rows(covariance), sources = sources, squares = diagonal[seq_len(count)],
    variances = pmax(as.vector(diagonal %*% sources^2), 0)
  )
}
