# Latent class models for a survey with a design: a weighted likelihood, and a bootstrap of primary sampling units.

# Adds the `survey` to the `units`, and to their data any indicators that only the design has. The survey has the `rows`
# of its units in the data, in the order of their ids, and their `weight`, `cluster` and `stratum`. A subset of a design
# has lost clusters, which the units' `absent_clusters` count by stratum.
with_survey <- function(units, latent, design, id) {
  if (is.null(design)) {
    if (!is.null(id)) {
      fail("argument", "{.arg id} links the data to a {.arg design}, which is missing.")
    }
    return(units)
  }
  if (is.null(id) || !is.null(units$count)) {
    fail("argument", "With a {.arg design}, the data must have a row per unit and {.arg id} must name their ids.")
  }
  sample <- read_design(design)
  if (!inherits(sample$design, "survey.design2")) {
    fail("design", "A latent class model needs a design from {.fn survey::svydesign}, without joint probabilities.")
  }
  sampled <- which(sample$weights > 0)
  link <- link_ids(id, units$data, sample$data, sampled)
  formulas <- Filter(rlang::is_formula, as_listed(latent))
  indicators <- unlist(lapply(formulas, \(formula) all.vars(formula[[length(formula)]])))
  for (name in setdiff(intersect(indicators, names(sample$data)), names(units$data))) {
    units$data[[name]] <- take_values(sample$data[[name]], sampled[match(seq_len(nrow(units$data)), link$rows)])
  }
  sorted <- order(link$rank[link$rows])
  sampled <- sampled[sorted]
  stage <- first_random_stage(design_stages(sample$design))
  note_lonely_psus(stage, "bootstrap")
  in_order <- \(codes) as_codes(match(codes[sampled], unique(codes[sampled])), length(unique(codes[sampled])))
  cluster <- in_order(stage$psu$codes)
  stratum <- in_order(stage$stratum$codes)
  present <- tabulate(stratum$codes[!duplicated(cluster$codes)], stratum$levels)
  units$survey <- list(rows = link$rows[sorted], weight = sample$weights[sampled], cluster = cluster, stratum = stratum)
  units$absent_clusters <- pmax(stage$sampled[sampled][!duplicated(stratum$codes)] - present, 0)
  units
}

# With `cases = "all"`, every row counts once with the indicators that the whole population has. A sampled row adds its
# weight times the rest of its likelihood, which is that of the row less that of the row without its sampled indicators.
# So this returns the `indicators` with such a blanked copy of each sampled row at their end.
with_blanked_rows <- function(indicators, survey) {
  extend <- function(indicator) {
    codes <- unclass(indicator$codes)
    is_sampled <- all(is.na(codes[-survey$rows]))
    indicator$codes <- c(codes, if (is_sampled) rep(NA, length(survey$rows)) else codes[survey$rows])
    indicator
  }
  lapply(indicators, extend)
}

# How the counts of the patterns follow from the survey. Each sampled unit adds its `weight` to its own `pattern`, and
# with `blanked` patterns one less its weight to that one. The unsampled rows add the `rest`.
survey_counts <- function(survey, pattern, blanked, complete) {
  own <- select_codes(pattern, survey$rows)
  weight <- survey$weight
  rest <- sum_by(pattern) - sum_by(own)
  if (is.null(blanked)) {
    outside <- setdiff(which(complete[pattern$codes]), survey$rows)
    if (length(outside) > 0L) {
      fail("id", c(
        "{count_rows(outside)} of {.arg data} with all indicators {cli::qty(length(outside))}{?is/are} not in {.arg
         design}.",
        x = "See {name_rows(outside)}.", i = "Give the design of the whole survey."
      ))
    }
    weight <- weight * complete[own$codes]
    return(list(pattern = own, weight = weight * sum(weight) / sum(weight^2), rest = 0 * rest))
  }
  # The weights are scaled to Kish's effective size, or further down if some count would be negative.
  room <- (rest + sum_by(blanked)) / sum_by(blanked, weight)
  scale <- min(sum(weight) / sum(weight^2), if (any(rest > 0)) room[blanked$codes])
  list(pattern = own, weight = weight * scale, blanked = blanked, rest = rest)
}

pattern_counts <- function(counts, multipliers = 1, rest = counts$rest) {
  blanked <- if (!is.null(counts$blanked)) sum_by(counts$blanked, multipliers * (1 - counts$weight))
  pmax(rest + sum_by(counts$pattern, multipliers * counts$weight) + (blanked %||% 0), 0)
}

# The counts of the patterns in `m` resamples, one after another. Each draws n - 1 of a stratum's n clusters with
# replacement (Rao and Wu, 1988). Absent clusters are drawn too, so that the size of a subset stays random. Error rates
# are as uncertain in a large sample of a small population as in any other, so there is no finite population correction.
# These resamples decide the imputed files, which a seed must give in every release. So they keep R's generator, and do
# not come from the core as other multipliers do.
resampled_counts <- function(counts, survey, absent_clusters, m, seed) {
  strata <- split(seq_len(survey$cluster$levels), survey$stratum$codes[!duplicated(survey$cluster$codes)])
  in_stratum <- function(present, absent) {
    n <- present + absent
    if (n == 1) 1 else tabulate(sample.int(n, n - 1, replace = TRUE), present) * n / (n - 1)
  }
  resample <- function(index) {
    multipliers <- unlist(Map(in_stratum, lengths(strata), absent_clusters))[order(unlist(strata))]
    pattern_counts(counts, multipliers[survey$cluster$codes], stats::rpois(length(counts$rest), counts$rest))
  }
  with_seed(seed, unlist(lapply(seq_len(m), resample), use.names = FALSE))
}
