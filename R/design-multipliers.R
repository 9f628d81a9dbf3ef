# Random changes in the weights of a sample, which have the variance of its design. The core draws them.

# - `units` is the size of the sample, and `seed` that of the draws.
# - Each of the `stages` comes from `new_multiplier_stage()`. Each column of the matrix `root` is added with a random
#   sign. The `adjustments` are the calibrations that apply to both.
# - For the bootstrap, the resamples of a `frame` under a `plan` are added too.
new_multipliers <- function(units, seed, stages = list(), root = NULL, adjustments = NULL, frame = NULL, plan = NULL) {
  list(
    units = units, seed = seed, stages = Filter(Negate(is.null), stages), root = root,
    adjustments = adjustments %||% list(steps = list(), order = integer()), frame = frame, plan = plan
  )
}

# One stage of sampling. Each `psu` changes the weights of all its units by plus or minus the root of its variance. Then
# each `stratum` is centred: the sum of its changes, times its `centring`, is subtracted from each. The result is NULL
# if all `variances` are zero.
new_multiplier_stage <- function(psu, variances, stratum = as_codes(rep(1L, psu$levels), 1L), centring = 0) {
  if (any(variances > 0)) {
    list(psu = psu[c("codes", "levels")], stratum = stratum, deviation = sqrt(variances), centring = centring)
  }
}

# A stage in which every unit varies alone. The draws follow the units' ids, and not the order of the rows.
unit_stage <- function(sample, variances) {
  if (any(variances > 0)) {
    units <- code_patterns(list(sample$order, seq_along(variances)))
    new_multiplier_stage(units, variances[units$first])
  }
}

# The multipliers of a `sample`, whose `basis` comes from `linearization_basis()`.
design_multipliers <- function(sample, basis, seed) {
  design <- sample$design
  units <- length(sample$weights)
  own <- list(unit_stage(sample, response_factors(sample)))
  first <- design_adjustments(NULL, basis$survey$first)
  if (inherits(design, "survey.design2") && !has_cluster_calibration(design)) {
    adjustments <- if (is.null(basis$survey)) basis$design$adjustments else design_adjustments(
      design, basis$survey$first
    )
    new_multipliers(units, seed, c(sampling_stages(sample), own), adjustments = adjustments)
  } else if (inherits(design, "svyrep.design")) {
    new_multipliers(units, seed, own, replicate_root(design, sample$weights), first)
  } else if (units <= size_limits[["units in a factored design"]]) {
    parts <- eigen(variance_matrix(design, basis$survey), symmetric = TRUE)
    kept <- parts$values > 1e-9 * parts$values[1]
    root <- parts$vectors[, kept, drop = FALSE] * rep(sqrt(parts$values[kept]), each = units)
    new_multipliers(units, seed, own, root, first)
  } else {
    note("approximate_design", "design", "With over {big(size_limits[['units in a factored design']])} units, the
         clusters of this kind of design are taken to be drawn with replacement. Standard errors may be too large.")
    psu <- sample_clusters(design) %||% as_codes(seq_len(units), units)
    stage <- new_multiplier_stage(psu, rep(1, psu$levels), centring = 1 / psu$levels)
    new_multipliers(units, seed, list(stage), adjustments = first)
  }
}

# A model takes a respondent's value to be random even where everybody was sampled. So these `multipliers` of a `sample`
# get back what the finite population correction took from each unit's own square.
under_model <- function(multipliers, sample) {
  stage <- unit_stage(sample, inclusion_fractions(sample) * response_chances(sample))
  replace(multipliers, "stages", list(c(multipliers$stages, if (!is.null(stage)) list(stage))))
}

# The matrix Q for which z'Q z is the variance of the total of any weighted contributions z. Designs with joint
# probabilities hold it. For the others, the survey package gives it as the covariance of the units' indicators.
# `through` is as in `linearization_basis()`.
variance_matrix <- function(design, through) {
  units <- length(through$weights)
  design <- with_matrices(design)
  calibrated <- function(x, design) {
    adjustments <- design_adjustments(design)
    for (step in adjustments$steps[rev(adjustments$order)]) {
      step[c("inner", "outer")] <- list(step$outer$scale, replace(step$outer, "scale", list(step$inner)))
      x <- adjustment_residuals(step, t(adjustment_residuals(step, x)))
    }
    x
  }
  if (inherits(design, "twophase2")) {
    second <- as.matrix(design$dcheck$phase2)
    as.matrix(design$dcheck$full) - second + calibrated(second, design$phase2)
  } else if (inherits(design, "pps")) {
    x <- as.matrix(design$dcheck[[1]]$dcheck)
    diag(x) <- diag(x) - if (identical(design$variance, "YG")) colSums(x) else 0
    psu <- match(design$dcheck[[1]]$id, unique(design$dcheck[[1]]$id))
    calibrated(x[psu, psu, drop = FALSE], design)
  } else {
    survey_covariance(through[!names(through) %in% c("response_factors", "first")], diag(units))
  }
}

# With k of a stratum's n sampling units present, the share (1 - sqrt(1 - k / n)) / k centres them on the mean of all n.
sampling_stages <- function(sample) {
  stages <- list()
  reached <- 1
  for (stage in design_stages(sample$design)) {
    psu <- stage$psu
    if (psu$levels == length(psu$codes)) {
      psu <- code_patterns(list(stage$stratum$codes, sample$order, psu$codes))
    }
    stratum <- select_codes(stage$stratum, psu$first)
    present <- sum_by(stratum)
    sampled <- stage$sampled[stage$stratum$first]
    centring <- (sampled > 1) * (1 - sqrt(pmax(1 - present / sampled, 0))) / present
    stages <- c(stages, list(new_multiplier_stage(psu, stage_scales(stage, reached)[psu$first], stratum, centring)))
    reached <- reached * stage$fraction
  }
  stages
}

# A matrix whose columns are the relative changes of a design's replicate weights, each times the root of its scale.
replicate_root <- function(design, weights) {
  factors <- as.matrix(weights(design, "analysis")) / ifelse(weights > 0, weights, Inf)
  scales <- rep_len(design$scale * design$rscales, ncol(factors))
  centre <- if (isTRUE(design$mse)) weights > 0 else rowMeans(factors[, scales > 0, drop = FALSE])
  (factors - centre) * rep(sqrt(scales), each = nrow(factors))
}

# Resampling without replacement takes the sampling fraction out of every variance. A further stage puts back what
# should stay: the share of nonresponse or, if the sample `is_modelled`, all of it.
bootstrap_multipliers <- function(sample, plan, is_modelled) {
  sample$scale <- sample$sizes[["outside"]] / sum(adjusted_weights(sample))
  frame <- resampling_frame(sample[!names(sample) %in% c("sizes", "response")])
  kept <- if (is_modelled) {
    new_multiplier_stage(frame$psu, 1 / frame$copies)
  } else {
    unit_stage(sample, response_factors(sample))
  }
  new_multipliers(length(sample$weights), plan$seed, list(kept), frame = frame, plan = plan)
}

# A matrix with a standard normal draw for each of some `sources` of error in each of so many `replicates`.
standard_normals <- function(sources, replicates, seed) {
  matrix(call_core("resample_normals", sources = sources, replicates = replicates, seed = seed), sources)
}
