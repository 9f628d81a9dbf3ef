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

# Calibration makes up for nonresponse only as far as its `terms` explain it. This says whether it would leave some
# stratum a tenth too large or too small, well beyond chance.
has_uneven_response <- function(sources, terms, pattern) {
  if (is.null(sources$nonrespondents)) {
    return(FALSE)
  }
  units <- response_units(sources, pattern)
  strata <- code_patterns(list(response_strata(sources$sample$design, units$unit, rep(1L, nrow(units)))))
  chances <- fitted_response(cbind(units, stratum = 1L), terms)
  gaps <- sum_by(strata, units$weight * (units$responded / chances - 1))
  se <- sqrt(sum_by(strata, units$weight^2 * (1 / chances - 1)))
  p_values <- stats::p.adjust(2 * stats::pnorm(-abs(divide_or_zero(gaps, se))), "holm")
  uneven <- any(p_values < 0.001 & abs(gaps) > 0.1 * sum_by(strata, units$weight))
  note("uneven_response", if (uneven) "model", "Response differs between the strata in a way that the model does not
       explain, so estimates may be biased. Add the strata to the model.")
  uneven
}

# The classes that get an intercept of their own: the design's strata within groups. Small strata are
# pooled, those that were mostly taken apart from the rest.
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
  classes <- code_patterns(units[c("pattern", "stratum")])
  rows <- call_core("model_rows", terms = core_terms(terms), patterns = units$pattern[classes$first])
  strata <- code_patterns(list(units$stratum[classes$first]))
  rows <- sparse_rows(
    c(seq_len(classes$levels), entry_rows(rows)), c(strata$codes, strata$levels + rows$columns),
    c(rep(1, classes$levels), rows$values), classes$levels, strata$levels + rows$width
  )
  counts <- rbind(sum_by(classes, units$weight * !units$responded), sum_by(classes, units$weight * units$responded))
  chances <- call_core("logit_probabilities", rows = rows, counts = c(counts), unit_weight = mean(units$weight))
  # Nobody stands for more units than were sampled.
  pmax(chances[classes$codes], 1 / nrow(units))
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
