# Design variances of linearised statistics. Stratified, multistage and calibrated designs are
# described to the core; all others go through `survey::svytotal()`.

# Totals whose errors are weighted sums over the sample. A unit's contribution to a total is its shared row in the
# basis times the total's row of `loadings`, plus its entry in the unit rows `direct`. The sparse matrix `extra` holds
# any covariance of the totals that does not come from the design.
new_linearized_totals <- function(loadings, direct, extra = NULL) {
  count <- rows_height(loadings)
  list(loadings = loadings, direct = direct, extra = extra %||% empty_rows(count, count))
}

# What all linearised totals of a sample have in common: the `shared` unit rows, the `design` as sums of squares and
# calibrations, and the `moments` of the shared rows under it. For a design that the core does not know, `survey` has
# what `survey_covariance()` needs instead. `first` are calibrations that apply before the design's own.
linearization_basis <- function(sample, shared, first = list()) {
  partitions <- variance_partitions(sample$design)
  factors <- response_factors(sample)
  if (is.null(partitions)) {
    through <- c(sample[c("design", "weights")], list(options = survey_options(), first = first))
    through$response_factors <- factors
    return(c(given_covariance_basis(shared), list(survey = through)))
  }
  partitions <- add_unit_factors(partitions, factors)
  design <- list(partitions = partitions, adjustments = design_adjustments(sample$design, first))
  moments <- call_core("design_moments", design = core_design(design), shared = shared)
  moments <- list(gram = moments$gram, projections = moments$projections)
  list(design = design, shared = shared, moments = moments)
}

# Lets loadings refer to combinations of the first shared columns, one for each row of the `transform`.
with_transform <- function(basis, transform) {
  if (rows_height(transform) > 0L) {
    basis$transform <- transform
    basis$moments$gram <- if (is.null(basis$survey)) {
      call_core("design_transform", gram = basis$moments$gram, transform = transform)
    }
  }
  basis
}

# A basis without a design, whose shared columns have a known covariance matrix.
given_covariance_basis <- function(shared, covariance = NULL) {
  list(
    design = list(partitions = list(), adjustments = list(steps = list(), order = integer())),
    shared = shared,
    moments = list(gram = covariance, projections = numeric())
  )
}

survey_options <- function() {
  names <- c("survey.lonely.psu", "survey.adjust.domain.lonely", "survey.ultimate.cluster")
  lapply(rlang::set_names(names), getOption)
}

# The sums of squares in a design's variance, or NULL if only the survey package knows them.
variance_partitions <- function(design) {
  if (!inherits(design, "survey.design2") || isTRUE(design$pps) || has_cluster_calibration(design)) {
    return(NULL)
  }
  partitions <- list()
  reached <- 1
  for (stage in design_stages(design)) {
    added <- stage_partitions(stage, reached, is_first = length(partitions) == 0L)
    if (is.null(added)) {
      return(NULL)
    }
    partitions <- c(partitions, added)
    reached <- reached * stage$fraction
  }
  partitions
}

# Adds each unit's squared contribution, times its factor.
add_unit_factors <- function(partitions, factors) {
  if (!any(factors > 0)) {
    return(partitions)
  }
  index <- Position(\(partition) is.null(partition$groups), partitions, nomatch = length(partitions) + 1L)
  replace(partitions, index, list(list(groups = NULL, factors = factors + (partitions[index][[1]]$factors %||% 0))))
}

# A stratum with n of N units adds (1 - n / N) n / (n - 1) times the squares of its units' totals around their mean,
# times the sampling fractions that the earlier stages have `reached`. This returns that factor for every unit.
stage_scales <- function(stage, reached) {
  lonely <- lonely_units(stage)
  n <- stage$sampled
  scale <- reached * ifelse(is_certain(stage$fraction), 0, 1 - stage$fraction) * n / pmax(n - 1, 1)
  if (lonely_psu_option() != "adjust") {
    scale[lonely] <- 0
  }
  if (lonely_psu_option() != "average") {
    return(scale)
  }
  others <- stage$stratum$levels - length(unique(stage$stratum$codes[lonely]))
  if (others == 0L) {
    fail("design", "Every stratum has only one sampling unit, so there is no variance to average.")
  }
  scale * stage$stratum$levels / others
}

stage_partitions <- function(stage, reached, is_first) {
  lonely <- lonely_units(stage)
  if (!core_knows_stage(stage, length(lonely) > 0L, is_first)) {
    return(NULL)
  }
  n <- stage$sampled
  scale <- stage_scales(stage, reached)
  centring <- replace(-scale / n, lonely, 0)
  single <- stage$psu$levels == length(n)
  partitions <- list(
    list(groups = if (!single) stage$psu, factors = if (single) scale else scale[stage$psu$first]),
    list(groups = stage$stratum, factors = centring[stage$stratum$first])
  )
  is_centred <- length(lonely) > 0L && lonely_psu_option() == "adjust" && lonely_centre() == "mean"
  c(partitions, if (is_centred) mean_centring(stage, lonely, scale))
}

# A lonely unit with total t and factor s adds s (t - T / n)^2, where T is the total of all n units. Its s t^2 is
# counted already. For the lonely units that share an s and have the total L, -2 s L T / n is s ((T - L)^2 - L^2 - T^2)
# / n.
mean_centring <- function(stage, lonely, scale) {
  n <- sum(stage$sampled[stage$stratum$first])
  units <- seq_along(scale)
  factors <- scale[lonely[!duplicated(stage$psu$codes[lonely])]]
  apart <- \(s) list(groups = as_codes(1L + units %in% lonely[scale[lonely] == s], 2L), factors = c(s, -s) / n)
  whole <- list(groups = as_codes(rep(1L, length(units)), 1L), factors = sum(factors) / n^2 - sum(unique(factors)) / n)
  c(lapply(unique(factors), apart), list(whole))
}

core_knows_stage <- function(stage, has_lonely, is_first) {
  strata <- stage$stratum
  if (any(stage$fraction != stage$fraction[strata$first][strata$codes])) {
    return(FALSE)
  }
  present <- tabulate(strata$codes[stage$psu$first], strata$levels)
  if (isTRUE(getOption("survey.adjust.domain.lonely")) && any(present == 1L & stage$sampled[strata$first] > 1)) {
    return(FALSE)
  }
  !has_lonely || switch(lonely_psu_option(),
    adjust = lonely_centre() == "zero" || is_first && lonely_centre() == "mean",
    average = is_first,
    certainty = ,
    remove = TRUE,
    FALSE
  )
}

# Versions of survey differ in what they centre a lonely unit on: "zero", or the "mean" of all units.
lonely_centre <- function() {
  probe <- data.frame(y = c(1, 1, 4), stratum = c(1, 1, 2), weight = 1)
  design <- survey::svydesign(~1, strata = ~stratum, weights = ~weight, data = probe)
  switch(as.character(round(c(vcov(survey::svytotal(~y, design))), 6L)), `16` = "zero", `4` = "mean", "unknown")
}

# Covariances of `statistics`, which are combinations of linearised `totals`: for the `pairs` with
# elements `first` and `second`, or else the whole matrix.
linearized_covariances <- function(basis, totals, statistics, pairs = NULL) {
  covariances <- if (is.null(basis$survey)) {
    call_core(
      "design_covariances", !!!core_basis(basis),
      totals = core_linearized(totals), statistics = statistics, pairs = pairs
    )
  } else {
    survey_covariances(basis, totals, statistics, pairs) + extra_covariances(totals, statistics, pairs)
  }
  if (is.null(pairs)) matrix(covariances, rows_height(statistics)) else covariances
}

# The design's covariance matrix of the column totals of `z`, which has a row for each sampled unit.
contribution_covariances <- function(basis, z) {
  direct <- unit_rows(full_rows(z), seq_len(nrow(z)), rep(1, nrow(z)))
  totals <- new_linearized_totals(empty_rows(ncol(z), basis$shared$rows$width), direct)
  linearized_covariances(basis, totals, identity_rows(ncol(z)))
}

extra_covariances <- function(totals, statistics, pairs) {
  totals$loadings <- empty_rows(statistics$width, 0L)
  totals$direct <- no_unit_rows(statistics$width)
  linearized_covariances(given_covariance_basis(no_unit_rows(0L), numeric()), totals, statistics, pairs)
}

# The covariance matrix of the totals of the first `count` shared columns.
shared_covariance <- function(basis, count) {
  loadings <- identity_rows(count, basis$shared$rows$width)
  totals <- new_linearized_totals(loadings, no_unit_rows(count, length(basis$shared$scale)))
  linearized_covariances(basis, totals, identity_rows(count))
}

survey_covariances <- function(basis, totals, statistics, pairs, block = 32L) {
  covariance_of <- function(selected) {
    values <- call_core(
      "design_contributions",
      shared = basis$shared, transform = basis$transform, totals = core_linearized(totals),
      statistics = select_rows(statistics, selected)
    )
    values <- matrix(values, ncol = length(selected))
    covariance <- survey_covariance(basis$survey, values)
    # Joint probabilities and second phases can give a variance that is negative by more than rounding.
    variances <- diag(covariance)
    diag(covariance) <- ifelse(variances < -1e-9 * colSums(values^2), NaN, pmax(variances, 0))
    covariance
  }
  if (is.null(pairs)) {
    return(covariance_of(seq_len(rows_height(statistics))))
  }
  sorted <- order(pairs$second)
  blocks <- split(sorted, (seq_along(pairs$first) - 1L) %/% block)
  covariances <- with_progress(lapply(seq_along(blocks), function(i) {
    if (i > 1L) {
      show_progress((i - 1) / length(blocks))
    }
    both <- cbind(pairs$first[blocks[[i]]], pairs$second[blocks[[i]]])
    selected <- unique(c(both))
    covariance_of(selected)[matrix(match(both, selected), ncol = 2L)]
  }))
  unlist(covariances)[order(sorted)]
}

survey_covariance <- function(through, contributions) {
  for (step in through$first) {
    contributions <- adjustment_residuals(step, contributions)
  }
  values <- contributions / ifelse(through$weights > 0, through$weights, Inf)
  colnames(values) <- seq_len(ncol(values))
  design <- with_matrices(through$design)
  total <- tryCatch(
    rlang::with_options(survey::svytotal(values, design), !!!through$options),
    error = \(error) fail("design", "The survey package cannot compute this design's variance.", error)
  )
  response <- if (!is.null(through$response_factors)) crossprod(contributions * sqrt(through$response_factors))
  unname(as.matrix(vcov(total))) + (response %||% 0)
}
