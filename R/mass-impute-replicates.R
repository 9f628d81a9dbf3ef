# The replicates of a model with random effects. Each is one simulated error of all its coefficients, and the core makes
# them in blocks. They follow from the fit's seed and are kept in the fit, so all its tables share them.

replicates_per_block <- 16L

# The simulation error of a standard error is about 1 / sqrt(2 B) with B replicates: at most 5%, and 1% in a small
# model. Their number follows from the work that one replicate takes.
default_replicate_count <- function(target) {
  stages <- max(length(stage_labels(target)), 1L)
  rows <- length(target$respondents$weight) + target$patterns$count
  lookups <- as.double(rows) * (length(target$patterns$effects$subsets) + 1) * stages
  work <- lookups + length(target$estimates$coefficients)
  replicates_per_block * min(max(round(1e8 / work / replicates_per_block), 13), 313)
}

# The target with its replicates. `basis` is prepared for the variances of the `sample`'s design.
with_replicates <- function(target, sample, basis) {
  effects <- target$estimates$effects
  if (is.null(effects) || !is.null(effects$replicates)) {
    return(target)
  }
  # A fit of format 2 has only the variances, and took its respondents as independent.
  if (is.null(effects$estimates$precisions)) {
    target$estimates$effects$estimates <- call_core(
      "effects_dependence", !!!core_fitted_effects(target), variances = effects$estimates$variances
    )
  }
  blocks <- simulate_replicates(target, sample, basis, default_replicate_count(target), effects$stream$seed)
  target$estimates$effects$replicates <- blocks
  target
}

# The `count` of the replicates that a table gets, and their `blocks`. These are the fit's own, unless the bootstrap
# asks for more or for another seed.
table_replicates <- function(target, fit, options) {
  effects <- target$estimates$effects
  count <- length(effects$replicates) * replicates_per_block
  if (options$variance != "bootstrap") {
    return(list(count = count, blocks = effects$replicates))
  }
  wanted <- replicate_count(options$plan)
  blocks <- if (wanted <= count && options$plan$seed == effects$stream$seed) {
    effects$replicates[seq_len(ceiling(wanted / replicates_per_block))]
  } else {
    size <- wanted * length(target$estimates$coefficients)
    check_size(size, "coefficients times replicates", "The bootstrap", "Use fewer replicates.")
    simulate_replicates(target, fit$sample, fit$common$basis %||% target$basis, wanted, options$plan$seed)
  }
  list(count = wanted, blocks = blocks)
}

# The seed of a fit's own replicates, or NULL if it has none.
replicates_seed <- function(fit) {
  Find(has_effects, fit[["steps"]])$estimates$effects$stream$seed
}

simulate_replicates <- function(target, sample, basis, count, seed) {
  effects <- target$estimates$effects
  found <- call_core(
    "effects_replicates", !!!core_fitted_effects(target), estimates = effects$estimates,
    blocks = ceiling(count / replicates_per_block), seed = stream_seed(new_stream(seed, effects$stream$index)),
    .phase = paste("Simulating the errors of", target$variable$name)
  )
  correction <- design_correction(target, sample, basis)
  if (is.null(correction)) {
    return(found$blocks)
  }
  common <- \(residuals) c(matrix(residuals, replicates_per_block) %*% t(correction))
  Map(\(block, residuals) replace(block, "common", list(common(residuals))), found$blocks, found$residuals)
}

# The simulated residuals know the weights and the clusters. They do not know what strata and calibration gain, nor that
# a cluster's residuals in different stages go together. Both matter most for the overall level of each stage, which
# follows from S, the sums of the residuals, as I^-1 S with the information I. Let V be the covariance of S under the
# design, and U that under the simulation's assumptions, both estimated from the real residuals. With T U T' = V, the
# replicates get the further error I^-1 (T - 1) S in all units. This returns that matrix, or NULL if there is no gain or
# if the sample is too small to estimate V.
design_correction <- function(target, sample, basis) {
  stages <- length(stage_labels(target))
  if (has_independent_units(sample$design) || stages == 0L || stages > min(30, design_degrees(sample) / 3)) {
    return(NULL)
  }
  scores <- intercept_scores(target)
  cluster <- target$estimates$effects$sample$cluster
  assumed <- crossprod(if (is.null(cluster)) scores$residuals else rowsum(scores$residuals, cluster$codes))
  if (target$model$family == "continuation_ratio") {
    assumed <- diag(diag(assumed), stages)
  }
  # The scatter of the true values is added apart, so the finite population correction is undone here.
  units <- target$respondents$unit$codes
  kept <- pmax(1 - inclusion_fractions(sample) + (response_factors(sample) %||% 0), 1e-3)
  contributions <- matrix(0, length(sample$weights), stages)
  contributions[units, ] <- scores$residuals
  designed <- contribution_covariances(basis, contributions / sqrt(kept))
  if (!all(is.finite(designed))) {
    return(NULL)
  }
  whitening <- matrix_power(assumed, -1 / 2)
  gain <- matrix_power(whitening %*% designed %*% whitening, 1 / 2) - diag(stages)
  matrix_power(scores$information, -1) %*% matrix_power(assumed, 1 / 2) %*% gain %*% whitening
}

has_independent_units <- function(design) {
  if (!inherits(design, "survey.design2") || !is.null(design$postStrata)) {
    return(FALSE)
  }
  stage <- design_stages(design)[[1]]
  stage$stratum$levels == 1L && stage$psu$levels == length(stage$psu$codes)
}

# Each respondent's weighted `residuals` in all stages, and the `information` of an intercept in each stage.
intercept_scores <- function(target) {
  rows <- target$respondents$row$codes
  patterns <- select_patterns(target$patterns, respondent_patterns(target)$codes)
  p <- matrix(pattern_probabilities(target, patterns), nrow = length(rows), byrow = TRUE)
  observed <- outer(target$records$known$codes[rows], seq_len(ncol(p)), `==`)
  weight <- target$estimates$effects$sample$weight
  if (target$model$family == "multinomial") {
    p <- p[, -1L, drop = FALSE]
    information <- diag(colSums(weight * p), ncol(p)) - crossprod(sqrt(weight) * p)
    return(list(residuals = weight * (observed[, -1L, drop = FALSE] - p), information = information))
  }
  stages <- seq_len(ncol(p) - 1L)
  from_stage <- lower.tri(diag(ncol(p)), diag = TRUE)[, stages, drop = FALSE]
  q <- divide_or_zero(p[, stages, drop = FALSE], p %*% from_stage)
  weight <- weight * (observed %*% from_stage)
  list(
    residuals = weight * (observed[, stages, drop = FALSE] - q),
    information = diag(colSums(weight * q * (1 - q)), length(stages))
  )
}

# A power of a positive semi-definite matrix. Its null space stays that of the result.
matrix_power <- function(x, power) {
  parts <- eigen(x, symmetric = TRUE)
  powers <- ifelse(parts$values > 1e-10 * max(parts$values, 0), abs(parts$values)^power, 0)
  parts$vectors %*% (powers * t(parts$vectors))
}

# The mean squared errors and products of the fixed coefficients, as a matrix in the core's order.
fixed_covariance <- function(target, basis, sample) {
  blocks <- with_replicates(target, sample, basis)$estimates$effects$replicates
  is_intercept <- rep(target$model$columns == "(Intercept)", max(length(target$model$groups), 1L))
  stages <- length(stage_labels(target))
  of_block <- function(block) {
    common <- matrix(block$common, replicates_per_block)[, rep(seq_len(stages), each = length(is_intercept))]
    matrix(block$fixed + common * rep(is_intercept, each = replicates_per_block), replicates_per_block)
  }
  by_column <- c(t(matrix(seq_len(length(is_intercept) * stages), ncol = stages)))
  errors <- do.call(rbind, lapply(blocks, of_block))[, by_column, drop = FALSE]
  crossprod(errors) / nrow(errors)
}
