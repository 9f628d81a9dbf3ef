# A design as the pseudo-population bootstrap needs it: primary sampling units (PSUs) in strata,
# each with its expected number of copies.

# `sample$sizes` are the known sizes of the register and of the rest, if there is a population.
# `sample$scale` is roughly the factor that makes the weights add up to the population, if known.
resampling_frame <- function(sample, variance = "bootstrap") {
  design <- sample$design
  sizes <- sample$sizes
  check_resampling_design(design)
  stage <- first_random_stage(design_stages(design))
  psu <- stage$psu
  single <- psu$levels == length(sample$weights)
  if (single && !is.null(sample$order)) {
    psu <- code_patterns(list(stage$stratum$codes, sample$order))
  }
  stratum <- as_codes(stage$stratum$codes[psu$first], stage$stratum$levels)
  part <- if (single && !is.null(sizes)) sample$part[psu$first] else rep(1L, psu$levels)

  copies <- expected_copies(design, stage, psu, stratum)
  fraction <- stage$fraction[psu$first]
  if (single && !is.null(sizes)) {
    response <- response_chances(sample)[psu$first]
    copies <- scale_copies(copies / response, part, sizes)
    fraction <- fraction * response
  } else if (is.null(design$fpc$popsize)) {
    copies <- check_inverse_probabilities(copies, sample)
  }
  note_lonely_psus(stage, variance)
  fractions <- if (variance == "bootstrap") 1 / copies[psu$codes] else stage$fraction
  note_later_stages(design, stage, fractions)
  frame <- list(
    psu = psu[c("codes", "levels")], stratum = stratum, copies = pmax(copies, 1), part = part, fraction = fraction
  )
  frame <- add_absent_psus(frame, stage$sampled[stage$stratum$first])
  frame$part <- as_codes(frame$part, length(sample_parts))
  frame$adjustments <- design_adjustments(design)
  frame$response <- if (!single) response_deviations(sample, pmin(fractions, 1), variance)
  frame
}

check_resampling_design <- function(design) {
  if (!inherits(design, "survey.design2") || has_cluster_calibration(design)) {
    fail("design", c(
      "This design cannot be resampled.",
      i = "That takes a design from {.fn survey::svydesign} without joint inclusion probabilities,
           not calibrated within clusters.",
      i = "For a table, use {.code variance = \"linearization\"} where the estimator has it."
    ))
  }
}

# Where a PSU was certain to be taken, it leaves its stratum, and the units of its next stage are resampled.
first_random_stage <- function(stages) {
  result <- stages[[1]]
  distinct <- unique(result$labels)
  result$labels <- as_label(distinct)[match(result$labels, distinct)]
  result$depth <- rep(1L, length(result$sampled))
  for (depth in seq_along(stages)[-1]) {
    stage <- stages[[depth]]
    deeper <- is_certain(result$fraction)
    certain_psus <- tabulate(result$stratum$codes[deeper & !duplicated(result$psu$codes)], result$stratum$levels)
    result$sampled <- result$sampled - certain_psus[result$stratum$codes]
    for (codes in c("stratum", "psu")) {
      result[[codes]] <- code_patterns(list(result[[codes]]$codes, stage[[codes]]$codes * deeper))
    }
    result$sampled[deeper] <- stage$sampled[deeper]
    result$fraction[deeper] <- stage$fraction[deeper]
    result$labels[deeper] <- as_label(stage$labels[deeper])
    result$depth[deeper] <- depth
  }
  result$psu <- code_patterns(list(result$stratum$codes, result$psu$codes))
  result
}

design_weights <- function(design) {
  1 / Reduce(`*`, as.data.frame(design$allprob))
}

# The inverse inclusion probability of each PSU. Where the design does not give it, it is the PSU's
# smallest weight: exact for whole clusters, and else an upper bound.
expected_copies <- function(design, stage, psu, stratum) {
  has_fpc <- stage$fraction[psu$first] > 0
  from_fpc <- 1 / stage$fraction[psu$first]
  single <- psu$levels == length(psu$codes) && ncol(design$cluster) == 1L
  if (all(has_fpc) && (isTRUE(design$pps) || !single)) {
    return(from_fpc)
  }
  staged <- NCOL(design$allprob) > 1L && ncol(design$cluster) > 1L
  weights <- if (staged) 1 / design$allprob[, 1] else design_weights(design)
  weights <- unname(weights)
  smallest <- order(psu$codes, replace(weights, weights <= 0, Inf))
  copies <- as.double(weights[smallest][!duplicated(psu$codes[smallest])])
  typical <- divide_or_zero(sum_by(stratum, copies), sum_by(stratum, as.double(copies > 0)))[stratum$codes]
  relative <- ifelse(copies > 0, copies / typical, 1)
  ifelse(has_fpc, ifelse(is_certain(1 / from_fpc), 1, from_fpc * relative), pmax(typical * relative, typical == 0))
}

# Equation (5) of Kuijvenhoven and Scholtus: the copies of each part add up to its known size.
# Certainty units keep their one copy, unless the weights are no inverse probabilities at all.
scale_copies <- function(copies, part, sizes) {
  for (name in names(sizes)) {
    inside <- part == sample_parts[[name]]
    certain <- inside & abs(copies - 1) < 1e-7
    if (sum(copies[inside]) < sizes[[name]] / 2 && mean(copies[inside]) < 2 || identical(certain, inside)) {
      certain[] <- FALSE
    }
    scaled <- inside & !certain
    copies[scaled] <- copies[scaled] * (sizes[[name]] - sum(certain)) / sum(copies[scaled])
  }
  copies
}

check_inverse_probabilities <- function(copies, sample) {
  scale <- sample$scale %||% (sample$sizes[["outside"]] / sum(adjusted_weights(sample, design_weights(sample$design))))
  if (length(scale) > 0L) {
    return(if (abs(log(scale)) > log(2)) copies * scale else copies)
  }
  if (mean(copies < 1 - 1e-7) > 0.05 || all(copies < 1 + 1e-7)) {
    fail("weights", c(
      "The weights in {.arg design} do not say how large the population is.",
      i = "Give weights that are inverse inclusion probabilities, or give {.arg fpc}."
    ))
  }
  copies
}

note_lonely_psus <- function(stage, variance) {
  lonely <- lonely_units(stage)
  if (variance == "bootstrap" && lonely_psu_option() %in% c("adjust", "average")) {
    note("lonely_psu", paste("stratum", unique(stage$labels[lonely]), recycle0 = TRUE),
         "Its one sampling unit cannot be resampled, so it adds no variance.")
  }
}

note_later_stages <- function(design, stage, fractions) {
  subsampled <- stage$depth < ncol(design$cluster) & design_weights(design) * fractions > 1.001
  fraction <- mean(fractions[subsampled])
  if (any(subsampled) && fraction > 0.05) {
    note("later_stages", "design", "Only whole primary units are resampled. That leaves out about
         {round(100 * fraction)}% of the variance of the later stages; linearisation includes it.")
  }
}

# Copies of a cluster all have its respondents. With sampling fraction f and chance of response r, that leaves out
# f (1 - r) times each respondent's squared contribution. Random factors with these deviations put it back. In the
# bootstrap they multiply weights whose mean square is already 2 - f.
response_deviations <- function(sample, fractions, variance) {
  variances <- fractions * (1 - response_chances(sample)) / if (variance == "bootstrap") 2 - fractions else 1
  units <- which(variances > 0)
  if (length(units) > 0L) {
    units <- units[order(sample$order[units])]
    list(unit = as_codes(units, length(variances)), deviation = sqrt(variances[units]))
  }
}

# A subset of a design has lost PSUs. They return without units, so that its size stays random.
add_absent_psus <- function(frame, sampled) {
  stratum <- frame$stratum
  present <- sum_by(stratum)
  absent <- rep(seq_along(present), pmax(sampled - present, 0))
  if (length(absent) == 0L) {
    return(frame)
  }
  sorted <- order(c(stratum$codes, absent))
  with_typical <- \(x) c(x, (sum_by(stratum, x) / present)[absent])[sorted]
  list(
    psu = as_codes(order(sorted)[frame$psu$codes], length(sorted)),
    stratum = as_codes(c(stratum$codes, absent)[sorted], stratum$levels),
    copies = with_typical(frame$copies), fraction = with_typical(frame$fraction),
    part = c(frame$part, rep(sample_parts[["other"]], length(absent)))[sorted]
  )
}

resampling_plan <- function(replicates, populations, seed) {
  check_whole_number(replicates, "replicates", min = 2)
  check_whole_number(populations, "populations")
  list(replicates = replicates, populations = populations, seed = resolve_seed(seed))
}

replicate_count <- function(plan) {
  as.double(plan$replicates) * plan$populations
}

# The pseudo-population of each replicate that succeeded. Failures are noted.
surviving_populations <- function(succeeded, plan, reason) {
  population <- rep(seq_len(plan$populations), each = plan$replicates)[succeeded]
  check_failures(succeeded, "bootstrap", reason, enough = anyDuplicated(population) > 0L)
  population
}

check_failures <- function(succeeded, variance, reason, enough = TRUE) {
  failed <- sum(!succeeded)
  if (failed > length(succeeded) / 2 || !enough) {
    fail("replicates", c("{failed} of {length(succeeded)} replicates failed.", x = "{reason}"))
  }
  if (failed > 0L) {
    note("failed_replicates", variance, "{failed} of {length(succeeded)} replicates failed and are
         left out, so standard errors may be too small. {reason}")
  }
}
