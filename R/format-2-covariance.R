# The covariances of a table that release 0.2.0 made from a model with random effects.
#
# Such a table has an uncertainty of the kind "shrinkage". It holds the `sampled` targets of its `model` with each
# total's `gradients`, the `statistics` that sum the totals, the `cells` as slopes by the statistics, and the `scatter`.
# A cell with gradient g has the mean squared error g' H^-1 (P + B) H^-1 g, where H is the negative Hessian, P holds the
# precisions of the effects, and B is the variance of the weighted score for independent respondents. If the model has a
# `design`, the products of different units' contributions are added as that design weighs them.

# nolint start: object_name_linter.
#' @export
cell_covariance.vcensus_uncertainty_shrinkage <- function(uncertainty, layout) {
  cells <- as_columns(uncertainty$statistics) %*% as_columns(uncertainty$cells)
  sampled <- uncertainty$model$sampled
  parts <- Map(\(target, own) saved_model_errors(target, as_columns(own) %*% cells), sampled, uncertainty$gradients)
  covariance <- Reduce(`+`, lapply(parts, `[[`, "covariance"), cell_covariance(uncertainty$scatter, layout))
  design <- uncertainty$model$design
  varying <- which(uncertainty$se > 0)
  if (!is.null(design) && length(varying) %in% seq_len(max(5e7 / length(design$own), 64))) {
    z <- call_core(
      "design_contributions", shared = design$basis$shared, transform = design$basis$transform,
      totals = core_linearized(uncertainty$linear$totals),
      statistics = as_sparse_rows(
        as_columns(uncertainty$linear$statistics) %*% as_columns(uncertainty$cells)[, varying, drop = FALSE]
      )
    )
    dim(z) <- c(length(design$own), length(varying))
    for (index in seq_along(parts)) {
      units <- sampled[[index]]$respondents$unit$codes
      z[units, ] <- z[units, ] + parts[[index]]$contributions(varying)
    }
    unexplained <- covariance[varying, varying, drop = FALSE] - crossprod(z * sqrt(design$own))
    diag(unexplained) <- pmax(diag(unexplained), 0)
    covariance[varying, varying] <- unexplained + contribution_covariances(design$basis, z)
  }
  # In a table that was too large for those products, cells shared design effects. The saved errors hold them.
  scale <- sqrt(divide_or_zero(uncertainty$se^2, pmax(diag(covariance), 0)))
  covariance * tcrossprod(scale)
}
# nolint end

# The `covariance` of the cells with these `gradients` by the coefficients, and a function that gives each respondent's
# `contributions` to some of those cells.
saved_model_errors <- function(target, gradients) {
  model <- saved_model(target)
  stages <- ncol(model$p) - 1L
  regressions <- if (target$model$family == "multinomial") list(seq_len(stages)) else as.list(seq_len(stages))
  parts <- lapply(seq_along(regressions), function(index) {
    regression <- saved_regression(target, model, index, regressions[[index]])
    own <- regression$placement %*% gradients
    solved <- \(step, cells = TRUE) Matrix::solve(regression$hessian(step), as.matrix(own[, cells, drop = FALSE]))
    # H^-1 (P + B) H^-1 is H^-1 less its derivative as the weights w move along w^2 - w.
    step <- 1e-4 / max(abs(model$weight - 1), 1e-6)
    plain <- solved(0)
    list(
      covariance = as.matrix(Matrix::crossprod(own, plain + (plain - solved(step)) / step)),
      contributions = \(cells) as.matrix(regression$scores %*% solved(0, cells))
    )
  })
  covariance <- Reduce(`+`, lapply(parts, `[[`, "covariance"), matrix(0, ncol(gradients), ncol(gradients)))
  list(
    covariance = (covariance + t(covariance)) / 2,
    contributions = \(cells) Reduce(`+`, lapply(parts, \(part) part$contributions(cells)), 0)
  )
}

# By pattern: the model matrix `x`, the probabilities `p` and the `group`. By respondent: the `pattern`,
# the `category` and the `weight`. The random terms have these `sizes`.
saved_model <- function(target) {
  patterns <- target$patterns
  all <- seq_len(patterns$count)
  fixed <- call_core("model_rows", terms = core_terms(patterns$terms), patterns = all)
  group <- as.integer(patterns$group$codes %||% rep(1L, length(all)))
  row <- entry_rows(fixed)
  columns <- fixed$columns + (group[row] - 1L) * fixed$width
  x <- sparse_matrix(row, columns, fixed$values, length(all), fixed$width * (patterns$group$levels %||% 1L))
  terms <- lapply(patterns$effects$subsets, \(own) grid_cells(lapply(patterns$effects$variables[own], code_factor)))
  indicators <- lapply(terms, \(term) sparse_matrix(all, as.integer(term$codes), 1, length(all), term$levels))
  weight <- target$respondents$weight
  list(
    x = Reduce(cbind, indicators, x), p = matrix(pattern_probabilities(target), length(all), byrow = TRUE),
    group = group, pattern = target$records$pattern$codes, category = target$records$known$codes,
    weight = weight * sum(weight) / sum(weight^2), sizes = vapply(terms, `[[`, numeric(1), "levels")
  )
}

# The regression with this `index` fits some `stages`. Its `placement` takes gradients by the model's coefficients to
# its own free ones, and `scores` has a row for each respondent. `hessian(step)` gives H at the weights
# w + step (w^2 - w).
saved_regression <- function(target, model, index, stages) {
  categories <- ncol(model$p)
  is_multinomial <- target$model$family == "multinomial"
  # A stage of the continuation-ratio model has two outcomes: a later category, and its own.
  codes <- seq_len(categories)
  to_outcomes <- if (is_multinomial) diag(categories) else cbind(codes > stages, codes == stages)
  q <- model$p %*% to_outcomes
  q <- q / pmax(rowSums(q), 1e-300)
  observed <- to_outcomes[model$category, , drop = FALSE] + 0
  predicted <- if (is_multinomial) codes else 2L
  contrast <- if (is_multinomial) rbind(-1, diag(categories - 1L)) else t(codes[-categories] == stages) + 0

  fixed <- seq_len(ncol(model$x) - sum(model$sizes))
  is_free <- matrix(target$estimates$free, categories - 1L)[stages, fixed, drop = FALSE]
  is_free <- cbind(rbind(if (is_multinomial) FALSE, is_free), matrix(TRUE, length(predicted), sum(model$sizes)))
  variances <- array(target$estimates$effects$variances, c(length(predicted), length(model$sizes), index))[, , index]
  precisions <- matrix(1 / variances, length(predicted))[, rep(seq_along(model$sizes), model$sizes)]
  precisions <- c(numeric(length(is_free) - length(precisions)), precisions)[is_free]
  x <- Matrix::kronecker(model$x, Matrix::Diagonal(length(predicted)))[, c(is_free), drop = FALSE]
  places <- matrix(seq_len(nrow(x)), length(predicted))
  by_unit <- function(patterns, values) {
    own <- places[, patterns, drop = FALSE]
    sparse_matrix(c(col(own)), c(own), t(values), length(patterns), nrow(x))
  }
  means <- by_unit(seq_len(nrow(q)), q[, predicted]) %*% x

  hessian <- function(step) {
    weights <- model$weight * (1 + step * (model$weight - 1)) * rowSums(observed)
    sizes <- sum_by(as_codes(model$pattern, nrow(q)), weights) + saved_pseudo_counts(target, model, index)
    squares <- Matrix::crossprod(sqrt(c(t(sizes * q[, predicted]))) * x) - Matrix::crossprod(sqrt(sizes) * means)
    Matrix::forceSymmetric(squares + Matrix::Diagonal(x = precisions))
  }
  residuals <- model$weight * (observed - rowSums(observed) * q[model$pattern, , drop = FALSE])
  list(
    placement = Matrix::kronecker(Matrix::Diagonal(ncol(model$x)), contrast)[c(is_free), , drop = FALSE],
    scores = by_unit(model$pattern, residuals[, predicted]) %*% x, hessian = hessian
  )
}

# Each pattern's share in the pseudo-observation of its group, where the regression with this `index` had one.
saved_pseudo_counts <- function(target, model, index) {
  groups <- max(model$group)
  is_penalised <- matrix(target$estimates$penalised, ncol = groups)[index, ]
  group <- as_codes(model$group[model$pattern], groups)
  unit_weight <- (sum_by(group, model$weight) / sum_by(group))[model$group]
  sizes <- sum_by(as_codes(model$pattern, length(model$group)), model$weight)
  sizes <- ifelse(sizes > 0, sizes, unit_weight)
  is_penalised[model$group] * unit_weight * sizes / sum_by(as_codes(model$group, groups), sizes)[model$group]
}
