# Area effects for the declared tables of a dual-system estimate, after Fay and Herriot (1979).
#
# A part is a combination of a post-stratum and the declared variables. Its ratio is that of its post-stratum, times one
# factor for its cell in each declared margin. The factors are scaled so that the parts add up to their post-stratum.

# - `sets` has the variable names of each declared table, and is empty without any.
# - `listed` and `sampled` have the part of each row of the totals and of the design, and `class` the post-stratum of
#   each part.
# - `census` has each part's census count, and `factors` its ratio over that of its post-stratum.
# - `effects` has for each margin its `name`, each part's `cell`, the standard deviation `sd` of the true effects, and
#   each cell's `shrinkage` and standard `error`.
new_coverage_parts <- function(sets, listed, sampled, post_stratum, census, factors, effects) {
  list(
    sets = sets, listed = listed, sampled = sampled, class = post_stratum, census = census, factors = factors,
    effects = effects
  )
}

# Without declared tables, the parts are the post-strata.
whole_post_strata <- function(listed, sampled, counts) {
  count <- listed$levels
  post_stratum <- as_codes(seq_len(count), count)
  new_coverage_parts(list(), listed, sampled, post_stratum, sum_by(listed, counts), rep(1, count), list())
}

estimate_parts <- function(formulas, groups, post_strata, totals, counts, captures, ratios, sample) {
  tables <- known_table_variables(formulas, character())
  sets <- lapply(tables, \(table) as.character(names(table)))
  margins <- Filter(\(margin) !all(margin %in% names(groups)), all_margins(sets))
  if (length(margins) == 0L) {
    return(whole_post_strata(post_strata$listed, post_strata$sampled, counts))
  }
  declared <- read_declared(formulas, NULL, 1, totals, totals_source(totals), counts)
  parts <- code_post_strata(
    c(groups, declared$variables[setdiff(names(declared$variables), names(groups))]), totals, sample
  )
  post_stratum <- integer(parts$listed$levels)
  post_stratum[parts$listed$codes] <- post_strata$listed$codes
  surveyed <- which(!is.na(parts$sampled$codes))
  post_stratum[parts$sampled$codes[surveyed]] <- post_strata$sampled$codes[surveyed]
  post_stratum <- as_codes(post_stratum, post_strata$listed$levels)
  census <- sum_by(parts$listed, counts)
  note_unsampled_areas(parts$factors[names(declared$variables)], parts$sampled$codes[surveyed], which(census > 0))

  rows <- sampled_rows(captures, parts$sampled, sample)
  factors <- rep(1, length(census))
  effects <- list()
  for (margin in margins) {
    cell <- code_patterns(parts$factors[margin])[c("codes", "levels")]
    synthetic <- rows$census * (ratios[post_stratum$codes] * factors)[rows$part]
    rows$synthetic <- replace(synthetic, is.na(synthetic), 0)
    shrunk <- shrink_areas(direct_areas(select_codes(cell, rows$part), rows))
    factors <- factors * (1 + shrunk$effect[cell$codes])
    effects <- c(effects, list(c(list(name = paste(margin, collapse = ":"), cell = cell), shrunk[-1])))
  }
  new_coverage_parts(
    sets, parts$listed, parts$sampled, post_stratum, census, drop(benchmarked(factors, post_stratum, census)), effects
  )
}

# The design's rows that have a weight, each with its `part` and `cluster`.
sampled_rows <- function(captures, part, sample) {
  kept <- which(captures$weight > 0)
  rows <- take_rows(captures[c("weight", "census", "population")], kept)
  rows$part <- part$codes[kept]
  rows$cluster <- sample_clusters(sample$design)$codes[kept] %||% kept
  rows
}

note_unsampled_areas <- function(factors, sampled, needed) {
  for (name in names(factors)) {
    absent <- unsampled_levels(factors[[name]], sampled, \() needed)
    note("unsampled_level", name[length(absent) > 0L], "No sampled area has {few(absent)}. The ratios of the post-strata
         apply there, and the standard errors allow for that.")
  }
}

# Scales each column of `factors` so that their mean over each post-stratum's census count is one.
benchmarked <- function(factors, post_stratum, census) {
  means <- rowsum(as.matrix(factors) * census, post_stratum$codes) / sum_by(post_stratum, census)
  factors / replace(means, is.na(means), 1)[post_stratum$codes, , drop = FALSE]
}

# Each cell's `direct` estimate over its synthetic one, less one, with its sampling variance as `noise`. That is endless
# for a cell that is not `sampled`.
direct_areas <- function(cell, rows) {
  expected <- sum_by(cell, rows$synthetic, rows$weight)
  sampled <- expected > 0
  direct <- divide_or_zero(sum_by(cell, rows$population, rows$weight) - expected, expected)
  noise <- replace(area_noise(cell, rows, direct) / expected^2, !sampled, 1e10)
  list(direct = direct, noise = pmax(noise, 1e-20), sampled = sampled)
}

# A direct estimate is its cell's true effect plus sampling error. The standard deviation of the true effects has a flat
# prior, and is averaged over. Its own uncertainty then enters the errors, which matters with few cells.
shrink_areas <- function(areas) {
  direct <- areas$direct
  noise <- areas$noise
  sampled <- areas$sampled
  variances <- (3 * sqrt(mean((direct^2 + noise)[sampled])) * (seq_len(200L) - 0.5) / 200)^2
  total <- outer(noise, variances, `+`)
  log_likelihood <- -0.5 * colSums((log(total) + direct^2 / total)[sampled, , drop = FALSE])
  posterior <- proportions(exp(log_likelihood - max(log_likelihood)))
  kept <- rep(variances, each = length(noise)) / total
  mean_kept <- drop(kept %*% posterior)
  error <- sqrt(mean_kept * noise + direct^2 * pmax(drop(kept^2 %*% posterior) - mean_kept^2, 0))
  list(effect = mean_kept * direct, sd = sqrt(sum(variances * posterior)), shrinkage = 1 - mean_kept, error = error)
}

# The sampling variance of each cell's weighted population. One cell has too few clusters to show its own, so it is
# taken to be proportional to the sum of w^2 times the synthetic population, with one factor from all cells.
area_noise <- function(cell, rows, direct) {
  synthetic <- rows$synthetic
  pieces <- code_patterns(list(cell$codes, rows$cluster))
  sizes <- sum_by(pieces, synthetic, rows$weight^2)
  cell_sizes <- sum_by(cell, synthetic, rows$weight^2)
  free <- sum(sizes * (1 - divide_or_zero(sizes, cell_sizes[cell$codes[pieces$first]])))
  # If no cell has two clusters, all variation counts as noise.
  has_repeats <- free > 1e-9 * sum(sizes)
  residuals <- sum_by(pieces, rows$population - synthetic * (1 + has_repeats * direct[cell$codes]), rows$weight)
  cell_sizes * sum(residuals^2) / if (has_repeats) free else sum(sizes)
}

part_ratios <- function(fit) {
  fit$ratios[fit$parts$class$codes] * fit$parts$factors
}

# The errors that no resample shows each have a standard normal source: one for each uncertain assumption, and one for
# each cell of each margin. These are their numbers, for the assumptions and then for the margins.
source_counts <- function(fit) {
  c(
    vapply(fit$assumptions, \(x) length(x$se) * any(x$se > 0), numeric(1)),
    vapply(fit$parts$effects, \(effect) effect$cell$levels, numeric(1))
  )
}

# How the ratios of the parts change for each column of `draws`, which has a row for each source of error.
ratio_changes <- function(fit, draws) {
  parts <- fit$parts
  counts <- source_counts(fit)
  of_source <- \(index, rows) draws[sum(counts[seq_len(index - 1L)]) + rows, , drop = FALSE]
  factors <- matrix(parts$factors, length(parts$factors), ncol(draws))
  for (index in seq_along(parts$effects)) {
    effect <- parts$effects[[index]]
    cells <- effect$cell$codes
    factors <- factors * (1 + effect$error[cells] * of_source(length(fit$assumptions) + index, cells))
  }
  changes <- fit$ratios[parts$class$codes] * (benchmarked(factors, parts$class, parts$census) - parts$factors)
  for (index in which(counts[seq_along(fit$assumptions)] > 0)) {
    assumption <- fit$assumptions[[index]]
    post_stratum <- parts$class$codes
    changes <- changes + parts$factors * assumption$shift[post_stratum] * of_source(index, assumption$row[post_stratum])
  }
  changes
}

areas_summary <- function(parts) {
  describe <- function(effect) {
    data.frame(term = effect$name, cells = effect$cell$levels, sd = effect$sd, shrinkage = mean(effect$shrinkage))
  }
  do.call(rbind, lapply(parts$effects, describe))
}
