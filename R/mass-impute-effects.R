# The sample as a model with random effects sees it: the respondents' weights, and the groups in which they are alike.

# Each respondent has a `weight` in the fit, and the code of a `cluster` and of a `household`. Either of those is NULL
# where the design has no such groups.
new_effects_sample <- function(weight, cluster, household) {
  list(weight = weight, cluster = cluster, household = household)
}

effects_sample <- function(target, sample, weights = unsampled_weights(represented_units(target$respondents))) {
  units <- target$respondents$unit$codes
  real <- sample[["household"]][units]
  cluster <- sample_clusters(sample$design)$codes[units] %||% real
  household <- real %||% if (!is.null(cluster)) {
    sample_households(sample$design)[units] %||% areas_in_clusters(target, sample)
  }
  groups <- lapply(list(list(cluster), list(cluster, household)), shared_groups)
  if (identical(groups[[1]]$levels, groups[[2]]$levels)) {
    groups[2] <- list(NULL)
  }
  # The weights are scaled to add up to Kish's effective sample size. Otherwise the likelihood would claim the
  # information of the whole population, and nothing would be shrunk.
  new_effects_sample(weights * sum(weights) / sum(weights^2), groups[[1]], groups[[2]])
}

# The model must describe the units that were not sampled, and a respondent of weight w stands for w - 1 of those.
# Calibration can push weights below one, and cutting many of them off at zero would bias the model. So less than one is
# taken off if the cut would be over a twentieth of what is left. Every respondent keeps a trace of weight, so that a
# level which was sampled whole still has a coefficient.
unsampled_weights <- function(weights) {
  is_sound <- \(own) sum(pmax(own - weights, 0)) < 0.05 * sum(pmax(weights - own - 1e-9, 0))
  left <- pmax(weights - Find(is_sound, (10:0) / 10), 0)
  pmax(left, 1e-6 * mean(left))
}

# The codes of the groups that some `keys` form, or NULL if a key is NULL or no group has two members.
shared_groups <- function(keys) {
  if (all(lengths(keys) > 0L)) {
    groups <- code_patterns(keys)
    if (groups$levels < length(groups$codes)) groups[c("codes", "levels")]
  }
}

# Each unit's code in the last stage of sampling that takes several units together, or NULL if that is the first stage.
sample_households <- function(design) {
  if (!inherits(design, "survey.design2") || length(design$cluster) < 2L) {
    return(NULL)
  }
  ids <- lapply(design$cluster, \(x) as.integer(xtfrm(as.factor(x))))
  for (stage in rev(seq_along(ids)[-1])) {
    groups <- shared_groups(ids[seq_len(stage)])
    if (!is.null(groups)) {
      return(groups$codes)
    }
  }
}

# Replicate weights may delete random groups of clusters, which hides how alike a cluster's members are. Those members
# still share an area, so the groups are split by the declared variable with the most levels.
areas_in_clusters <- function(target, sample) {
  if (inherits(sample$design, "svyrep.design")) {
    variables <- target$patterns$effects$variables
    variables <- variables[!names(variables) %in% c(composition_name, size_name)]
    if (length(variables) > 0L) {
      area <- variables[[which.max(vapply(variables, `[[`, numeric(1), "levels"))]]
      unclass(area$codes)[respondent_patterns(target)$codes]
    }
  }
}

# The true values scatter more than independent draws if the members of a cluster or household are alike and fall in the
# same domain. This returns that design effect, as the respondents show it. `domain` has the code of each.
scatter_design_effect <- function(target, domain) {
  effects <- target$estimates$effects
  weights <- represented_units(target$respondents)
  excess <- function(groups, shares) {
    if (is.null(groups) || !any(shares > 0)) {
      return(0)
    }
    sizes <- tabulate(target$records$known$codes[target$respondents$row$codes], length(shares))
    together <- code_patterns(list(groups$codes, domain))
    stats::weighted.mean(shares, sizes) * (sum(sum_by(together, sqrt(weights))^2) / sum(weights) - 1)
  }
  estimates <- effects$estimates
  1 + excess(effects$sample$cluster, estimates$cluster_shares) +
    excess(effects$sample$household, estimates$household_shares)
}
