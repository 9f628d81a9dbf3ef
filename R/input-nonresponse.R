# Sampled units whose targets are missing. Response counts as a last phase of sampling, in which each
# unit takes part independently. A sample with nonresponse holds each unit's chance of that as `response`.

# Keeps as `sampled` the units whose targets were all observed. The `nonrespondents` stay in the design.
drop_nonrespondents <- function(sources, targets, consequence) {
  units <- sources$sampled$unit
  known <- Reduce(`&`, lapply(unclass(sources$sample$data)[targets], \(x) is_known(x)[units]))
  if (!any(known)) {
    fail("sample", "{.var {targets}} is missing for every sampled unit outside the register.")
  }
  if (!all(known)) {
    note("nonresponse", paste(targets, collapse = ", "), "Missing for
         {counted(sum(!known), 'sampled unit')} outside the register. {consequence}")
    sources$sample$part[units[!known]] <- sample_parts[["other"]]
    sources$nonrespondents <- lapply(sources$sampled, `[`, !known)
    sources$sampled <- lapply(sources$sampled, `[`, known)
    note_silent_strata(sources$sample$design, units, known)
  }
  sources
}

note_silent_strata <- function(design, units, responded) {
  labels <- if (inherits(design, "survey.design2")) design$strata[[1]][units]
  silent <- setdiff(labels, labels[responded])
  if (length(silent) > 0L) {
    note("no_respondent", "design", "Nobody responded in {cli::qty(length(silent))}strat{?um/a} {few(silent)}. The
         units there are taken to be like those elsewhere, and no standard error includes that risk.")
  }
}

# A row for each sampled unit outside the register.
response_units <- function(sources, pattern) {
  unit <- c(sources$sampled$unit, sources$nonrespondents$unit)
  data.frame(
    unit, pattern = pattern$codes[c(sources$sampled$row, sources$nonrespondents$row)],
    weight = sources$sample$weights[unit], responded = seq_along(unit) <= length(sources$sampled$unit)
  )
}

# Gives the sample its `response`, by a logistic regression on the model's `terms` and the strata in each
# `group` of patterns. It is one for all units but the respondents.
model_response <- function(sources, terms, pattern, group = NULL) {
  if (is.null(sources$nonrespondents)) {
    return(sources)
  }
  units <- response_units(sources, pattern)
  group <- as.integer(group$codes[units$pattern] %||% rep(1L, nrow(units)))
  units$stratum <- response_strata(sources$sample$design, units$unit, group)
  incomplete <- which(units$stratum %in% units$stratum[!units$responded])
  chances <- rep(1, length(sources$sample$weights))
  for (part in split(incomplete, group[incomplete])) {
    chances[units$unit[part]] <- ifelse(units$responded[part], fitted_response(units[part, ], terms), 1)
  }
  sources$sample$response <- chances
  sources
}

# Each unit's chance of response to the last of some `steps`, given its values in the earlier ones. It is one for all
# units but the respondents. The chances are modelled by main effects. `sources` have the `data`, the `sample` and all
# the `sampled` units, with the fully known `variables` of the models.
step_response <- function(steps, sources) {
  step <- steps[[length(steps)]]
  has_answered <- step$values$answered & !step$values$sampled %in% absent_value(step)
  is_asked <- has_answered | is.na(step$values$sampled)
  if (all(has_answered[is_asked])) {
    return(rep(1, length(sources$sample$weights)))
  }
  asked <- lapply(sources$sampled, `[`, is_asked)
  columns <- intersect(unlist(lapply(sources$variables, all.vars)), names(sources$data))
  values <- lapply(sources$variables, unchecked_value, take_rows(unclass(sources$data)[columns], asked$row))
  for (earlier in head(steps, -1L)) {
    known <- lapply(earlier$values$codes, `[`, earlier$values$sampled[is_asked])
    is_registered <- !is.na(known[[1]]) & !earlier$values$answered[is_asked]
    values <- c(values, lapply(c(known, list(is_registered + 0L)), coarse_answers))
  }
  names(values) <- sprintf("x%d", seq_along(values))
  pattern <- code_patterns(unlist(lapply(values, matrix_columns), recursive = FALSE), length(asked$row))
  terms <- coded_terms(main_effects(values), lapply(values, take_values, pattern$first))
  part <- \(kept) list(unit = asked$unit[kept], row = which(kept))
  answers <- has_answered[is_asked]
  units <- list(sample = sources$sample, sampled = part(answers), nonrespondents = part(!answers))
  model_response(units, terms, pattern)$sample$response
}

# The codes of a target as a factor. Over 50 of them are merged into bands, and a missing value is a level of its own.
coarse_answers <- function(codes) {
  if (length(unique(codes)) > 50L) {
    codes <- value_bands(codes, codes[!is.na(codes)])
  }
  code_factor(code_patterns(list(codes)))
}

# A sampled unit stands for others in a step if it answered that step, and has all the earlier ones too. Its weight is
# divided by the product of its `chances` of response so far. Returns, for each step, the units that each of the
# `sampled` ones has so `represented`, and the `sample` with the register and the respondents of the last step.
chained_response <- function(steps, chances, linked) {
  sample <- linked$sample
  unit <- linked$sampled$unit
  total <- sum(linked[["count"]] %||% nrow(linked$data))
  represented <- list()
  has_all <- TRUE
  chance <- 1
  for (index in seq_along(steps)) {
    step <- steps[[index]]
    has_all <- has_all & !is.na(step$values$sampled)
    chance <- chance * replace(chances[[index]][unit], !has_all, 1)
    weights <- (has_all & step$values$answered) * sample$weights[unit] / chance
    if (!any(weights > 0)) {
      targets <- step_names(steps[seq_len(index)])
      fail("sample", "No sampled unit has all of {.var {targets}}, so the bias of their tables cannot be checked.")
    }
    outside <- total - sum(sum_by(step$records$known, linked[["count"]])) + sum(step$values$answered)
    represented[[index]] <- weights * (outside / sum(weights))
  }
  sample$sizes <- c(register = total - outside, outside = outside)
  sample$part[unit] <- ifelse(weights > 0, sample_parts[["outside"]], sample_parts[["other"]])
  sample$response <- if (any(chance < 1)) replace(rep(1, length(sample$weights)), unit, chance)
  list(represented = represented, sample = sample)
}

# Calibration makes up for nonresponse only as far as its `terms` explain it. This says whether it would leave some
# stratum a tenth too large or too small, well beyond chance.
has_uneven_response <- function(sources, terms, pattern) {
  if (is.null(sources$nonrespondents)) {
    return(FALSE)
  }
  units <- response_units(sources, pattern)
  gaps <- response_gaps(units, response_strata(sources$sample$design, units$unit, rep(1L, nrow(units))), terms)
  uneven <- any(gaps$p_values < 0.001 & abs(gaps$shares) > 0.1)
  note("uneven_response", if (uneven) "model", "Response differs between the strata in a way that the model does not
       explain, so estimates may be biased. Add the strata to the model.")
  uneven
}

# Weighting uses only the units that answered all `targets`. This says whether, among those who answered one of them,
# answering the others depends on that answer in a way that the model's `terms` do not explain.
has_selective_answers <- function(sources, targets, terms, pattern) {
  if (is.null(sources$nonrespondents) || length(targets) == 1L) {
    return(FALSE)
  }
  units <- response_units(sources, pattern)
  is_selective <- function(name) {
    answers <- take_values(sources$sample$data[[name]], units$unit)
    own <- which(is_known(answers))
    if (all(units$responded[own])) {
      return(FALSE)
    }
    answers <- as_model_value(plain_column(take_values(answers, own), name), name)
    groups <- coarse_answers(code_patterns(list(answers))$codes)
    any(response_gaps(units[own, ], groups, terms)$p_values < 0.01 / length(targets))
  }
  selective <- Filter(is_selective, targets)
  note("uneven_response", selective, "Whether a unit answered the other targets depends on its answer to this one, so
       estimates are biased. Weight this target alone, or give `mass_impute()` a formula for each.")
  length(selective) > 0L
}

# If response followed the model's `terms`, the respondents among the `units` would stand for each of some `groups`.
# This returns the `shares` by which they miss them, with their `p_values` after Holm's correction.
response_gaps <- function(units, groups, terms) {
  groups <- code_patterns(list(groups))
  chances <- fitted_response(cbind(units, stratum = 1L), terms)
  gaps <- sum_by(groups, units$weight * (units$responded / chances - 1))
  se <- sqrt(sum_by(groups, units$weight^2 * (1 / chances - 1)))
  list(
    shares = gaps / sum_by(groups, units$weight),
    p_values = stats::p.adjust(2 * stats::pnorm(-abs(divide_or_zero(gaps, se))), "holm")
  )
}

# The design's strata within groups, each of which gets an intercept of its own. Small strata are pooled, but those that
# were mostly sampled stay apart from the rest.
response_strata <- function(design, unit, group, smallest = 20, most = 500) {
  if (!inherits(design, "survey.design2")) {
    return(group)
  }
  stage <- design_stages(design)[[1]]
  strata <- code_patterns(list(group, stage$stratum$codes[unit]))
  sizes <- sum_by(strata)
  is_large <- (sizes >= smallest & rank(-sizes, ties.method = "max") <= most)[strata$codes]
  code_patterns(list(group, ifelse(is_large, strata$codes, -(stage$fraction[unit] > 0.5))))$codes
}

fitted_response <- function(units, terms) {
  cells <- code_patterns(units[c("pattern", "stratum")])
  rows <- call_core("model_rows", terms = core_terms(terms), patterns = units$pattern[cells$first])
  strata <- code_patterns(list(units$stratum[cells$first]))
  rows <- sparse_rows(
    c(seq_len(cells$levels), entry_rows(rows)), c(strata$codes, strata$levels + rows$columns),
    c(rep(1, cells$levels), rows$values), cells$levels, strata$levels + rows$width
  )
  counts <- rbind(sum_by(cells, units$weight * !units$responded), sum_by(cells, units$weight * units$responded))
  chances <- call_core("logit_probabilities", rows = rows, counts = c(counts), unit_weight = mean(units$weight))
  # Nobody stands for more units than were sampled.
  pmax(chances[cells$codes], 1 / nrow(units))
}

response_chances <- function(sample) {
  sample$response %||% rep(1, length(sample$weights))
}

# The respondents' weights, raised to make up for the nonrespondents.
adjusted_weights <- function(sample, weights = sample$weights) {
  (weights / response_chances(sample))[sample$part == sample_parts[["outside"]]]
}

# A finite population correction removes a share f of the variance due to nonresponse too.
# A respondent's squared contribution times f (1 - response) puts it back.
response_factors <- function(sample) {
  if (!is.null(sample$response)) inclusion_fractions(sample) * (1 - sample$response)
}

# The sampling fraction of each unit, over all stages.
inclusion_fractions <- function(sample) {
  if (inherits(sample$design, "survey.design2")) {
    Reduce(`*`, lapply(design_stages(sample$design), `[[`, "fraction"))
  } else {
    pmin(divide_or_zero(sum(adjusted_weights(sample)) / sample$sizes[["outside"]], sample$weights), 1)
  }
}
