# The errors of tables from a model with random effects. A cell's mean squared error has three parts:
#
# - the mean square of what the fit's replicates do to the cell's expected value;
# - the scatter of the true values around their expectation;
# - the scatter of the imputed values, most of which balanced draws remove.
#
# The last two are multiples of the variance of independent draws, which the core computes exactly.

# The fit with what all tables of a call share. They must all count the same records, so those are condensed only if
# that serves every one of the `requests`.
for_simulated_tables <- function(fit, requests, options) {
  is_inside <- \(request) all(lengths(outside_variables(request, fit)) == 0L)
  fit <- with_condensed(fit, if (all(vapply(requests, is_inside, logical(1)))) fit$condensed)
  fit["condensed"] <- list(NULL)
  if (uses_replicates(options)) {
    fit$steps[[1]] <- with_replicates(target_of(fit), fit$sample, target_of(fit)$basis)
  }
  fit$probabilities <- pattern_probabilities(target_of(fit))
  fit$sampled <- sampled_target(target_of(fit))
  fit
}

# A corrected table takes the fitted probabilities as given, so its errors are those of the design.
uses_replicates <- function(options) {
  options$variance != "none" && !options$correct_bias
}

# The target with only the respondents' records and patterns.
sampled_target <- function(target) {
  target <- among_respondents(target)
  kept <- sort(unique(target$records$pattern$codes))
  target$records$pattern <- as_codes(match(target$records$pattern$codes, kept), length(kept))
  replace(target, "patterns", list(select_patterns(target$patterns, kept)))
}

# What `plain_sums()` gives, for a model with random effects. The `scatter` has the core's moments, and the table's
# known `variables` and summed `values` by record.
effects_sums <- function(fit, table, statistics, options) {
  target <- target_of(fit)
  coded <- table$coded
  linear <- call_core(
    "imputation_linearize", !!!core_imputation(fit$sampled, NULL),
    table = core_table(coded_rows(coded, target$respondents$row$codes)), sums_only = !options$correct_bias,
    corrected = options$correct_bias, balanced = FALSE
  )
  denominator <- table$layout$denominator
  moments <- call_core(
    "effects_moments", population = core_population(target, fit$count), table = core_table(coded),
    probabilities = fit$probabilities, statistics = if (uses_replicates(options)) statistics,
    denominator = if (!is.null(denominator)) as_codes(denominator, rows_height(statistics)),
    with_matrix = keeps_covariances(table$layout) && nrow(table$map)^2 / coded$domain$levels <= 5e7
  )
  linear$expected <- moments$expected
  records <- list(variables = table$factors[domain_names(table$request, step_names(fit$steps))], values = coded$values)
  list(linear = linear, scatter = if (uses_replicates(options)) c(moments, records))
}

simulated_imputations <- function(fit, tables, options) {
  if (options$variance == "bootstrap") {
    check_replicate_sizes(tables, replicate_count(options$plan))
  }
  replicates <- table_replicates(target_of(fit), fit, options)
  kept <- vapply(tables, \(table) kept_replicates(table$layout, replicates$count, options), numeric(1))
  # The tables of a batch share one pass over the population, and hold about this many numbers meanwhile.
  numbers <- vapply(tables, \(table) replicates_per_block * nrow(table$map), numeric(1)) +
    kept * vapply(tables, \(table) table$layout$cells, numeric(1))
  if (sum(numbers) > 1e7) {
    # R does not know that the core is about to need gigabytes, so it would keep the garbage of a large programme.
    gc()
  }
  batches <- unname(split(seq_along(tables), cumsum(numbers) %/% 1e8))
  of_batch <- function(batch, index) {
    set_phase("Computing standard errors", index, length(batches))
    own <- tables[batch]
    model <- propagated(fit, own, kept[batch], blocks = replicates$blocks, replicates = replicates$count)
    scatter <- if (options$variance == "bootstrap") {
      propagated(fit, own, kept[batch], seed = options$plan$seed, replicates = replicates$count)
    }
    Map(simulated_table_uncertainty, own, model, scatter %||% list(NULL), list(fit), replicates$count)
  }
  unlist(Map(of_batch, batches, seq_along(batches)), recursive = FALSE)
}

# For each table, the `mean_squares` of its cells' errors and the `errors` in the `kept` replicates. The core varies the
# coefficients if `...` has their `blocks`, and else the units' categories.
propagated <- function(fit, tables, kept, ...) {
  factors <- list()
  describe <- function(table, kept) {
    place <- \(x) Position(\(other) identical(other, x), factors, nomatch = length(factors) + 1L)
    for (x in table$details$scatter$variables) {
      factors[[place(x)]] <<- x
    }
    slopes <- slope_rows(table$layout, cell_slopes(table$layout, table$values))
    variables <- vapply(table$details$scatter$variables, place, integer(1))
    list(variables = variables, statistics = table$details$statistics, slopes = slopes, kept = kept)
  }
  described <- unname(Map(describe, tables, kept))
  target <- target_of(fit)
  coded <- core_table(list(values = tables[[1]]$details$scatter$values))
  call_core(
    "effects_propagate", specification = core_imputation_model(target), population = core_population(target, fit$count),
    probabilities = fit$probabilities, variables = lapply(factors, as_codes), values = coded$values,
    categories = length(target$variable$categories), tables = described, ...
  )
}

# `model` and `scatter` come from `propagated()`. Only the bootstrap has the latter.
simulated_table_uncertainty <- function(table, model, scatter, fit, count) {
  layout <- table$layout
  moments <- table$details$scatter
  slopes <- cell_slopes(layout, table$values)
  factors <- scatter_factors(table, fit)
  changes <- matrix(model$errors, layout$cells)
  replicates <- if (!is.null(scatter)) {
    both <- changes + sqrt(2 - is_balanced_tier(table$tiers[[1]])) * scatter$errors
    t(table$estimate + both - rowMeans(both))
  }
  rest <- if (rows_height(moments$matrix) > 0L) {
    independent <- list(covariance = moments$matrix, statistics = table$details$statistics)
    cell_uncertainty(scatter_errors(independent, fit$degrees), table)
  }
  added <- factors * cell_variances_of(moments, layout, slopes)
  simulated_uncertainty(count, model$mean_squares, added, changes, rest, factors, fit$degrees, replicates)
}

# The variances of the cells, from the `variances` of the statistics and the `covariances` of the ratios' two parts.
cell_variances_of <- function(moments, layout, slopes) {
  squares <- slopes$numerator^2 * moments$variances[seq_len(layout$cells)]
  if (is.null(layout$denominator)) {
    return(pmax(squares, 0))
  }
  squares <- squares + slopes$denominator^2 * moments$variances[layout$denominator]
  variances <- squares + 2 * slopes$numerator * slopes$denominator * moments$covariances
  ifelse(variances < 1e-12 * squares, 0, variances)
}

# For each cell, how many times the variance of independent draws its error holds. The true values add their design
# effect. The imputed values add one, unless they are balanced: then the counts keep only the variance of rounding, and
# a sum also that from the spread of its values.
scatter_factors <- function(table, fit) {
  target <- target_of(fit)
  domains <- table$details$scatter$domains
  # A ratio of records' values varies through their spread within its cell, which no balance removes.
  values <- table$details$scatter$values
  is_ratio <- length(values) == 2L && !all(vapply(values, is.null, logical(1)))
  in_households <- real_household_effects(fit, table)
  by_tier(table, function(tier) {
    if (!target$variable$name %in% request_columns(tier$request)) {
      return(0)
    }
    truth <- scatter_design_effect(target, tier$domain$codes[table$details$respondents$domain$codes]) +
      in_households(target, tier)
    if (!is_balanced_tier(tier) || is_ratio) {
      return(truth + 1)
    }
    sums <- lapply(domains, \(x) sum_by(tier$domain, x))
    removed <- divide_or_zero(sums$sums^2, sums$units * sums$squares)
    # Rounding cannot add more than independent draws would, which matters in tiny domains.
    independent <- sums$spread / length(target$variable$categories)
    draws <- 1 - removed * independent / (independent + tier$rounding)
    # A cell can span several domains of the hidden variables, which count by their variances.
    pairs <- cell_domains(table, tier)
    weight <- independent[pairs$domain] + 1e-12
    truth + divide_or_zero(sum_by(pairs$cell, draws[pairs$domain], weight), sum_by(pairs$cell, weight))
  })
}
