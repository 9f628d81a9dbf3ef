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

# Once some step has random effects, all tables are judged under the models: see `mass-impute-shrinkage.R`. The steps
# without them then add the variance of independent respondents, and the scatter of the true values stands in for the
# respondents' own residuals.
joint_errors <- function(fit, tables, options) {
  sums <- lapply(tables, \(table) table$details$linear$of_estimate)
  with_own_scatter <- function(errors, table) {
    if (options$correct_bias) errors else with_scatter(errors, table$details$linear$scatter)
  }
  designed <- Map(\(sum, table) joint_linearized_errors(sum, fit$basis, table, fit), sums, tables)
  if (is.null(fit$shrinkage) || options$correct_bias) {
    return(Map(with_own_scatter, designed, tables))
  }
  others <- function(sum, table) {
    with_own_scatter(joint_linearized_errors(without_residuals(sum), fit$independent_basis, table, fit), table)
  }
  shrinkage_of_tables(fit$shrinkage, tables, lapply(sums, `[[`, "gradients"), designed, Map(others, sums, tables))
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
  truth <- as.double(!is.null(fit$shrinkage))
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
    parts <- c(parts, list(part(has_evidence, rep(truth + 1, length(times)))))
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
