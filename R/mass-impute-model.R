# Specifying and fitting the imputation model.

# The target from both sources. `known` has a code for every record that either observes. The codes
# follow `categories`: first those that respondents have, which the model has too.
read_target <- function(name, sources, family) {
  listed <- sources$data[[name]]
  observed <- take_values(sources$sample$data[[name]], sources$sampled$unit)
  informative <- !is.null(listed) && (sources$sample$sizes[["register"]] > 0 || is.factor(listed))
  registered <- if (informative) listed else take_values(observed, integer())
  pair <- align_categories(registered, observed, name)
  if (family %in% regression_families) {
    check_categorical(observed, pair$sample, name)
  }
  if (family == "continuation_ratio") {
    check_category_order(list(registered, observed), pair, name)
  }
  modelled <- used_levels(pair$sample)
  categories <- union(modelled, levels(pair$sample))
  codes <- match(levels(pair$sample), categories)

  known <- if (informative) codes[pair$population] else rep(NA_integer_, nrow(sources$data))
  if (informative) {
    known <- keep_register_values(known, sources, name)
    note_unsampled_categories(name, setdiff(categories[tabulate(known, length(categories)) > 0L], modelled))
  }
  known[sources$sampled$row] <- codes[pair$sample]
  list(
    name = name, levels = levels(pair$sample), categories = categories, modelled = length(modelled),
    template = type_template(if (informative || is_labelled(listed)) listed else observed, observed),
    observed = if (shares_labels(observed)) observed,
    known = as_codes(known, length(categories))
  )
}

# Numbers with over 50 values are no categories if they have fractions, or under ten respondents for each value.
check_categorical <- function(observed, category, name) {
  remedy <- "Impute a number with `model = \"hot_deck\"` or `model = \"matching\"`."
  if (is.numeric(observed) && !is.object(observed)) {
    count <- length(used_levels(category))
    if (count > 50L && (any(observed != round(observed)) || length(observed) < 10 * count)) {
      fail("size", c(
        "{.var {name}} has {big(count)} different numbers in the sample, which are too many to be categories.",
        i = "{remedy} If they are codes, make it a factor."
      ))
    }
  }
  check_size(nlevels(category), "categories", "The target", remedy)
}

check_category_order <- function(columns, pair, name) {
  is_text <- vapply(columns, \(x) is.character(x) && !is_labelled(x), logical(1))
  ordering <- unlist(lapply(columns[!is_text], \(x) levels(as_category(x, name))))
  if (all(is_text) || (any(is_text) && !all(used_levels(pair$sample) %in% ordering))) {
    fail("type", c(
      "The order of the categories of {.var {name}} is not known, because it is text.",
      i = "Make it a factor with the levels in order, or use {.code model = \"multinomial\"}."
    ))
  }
}

keep_register_values <- function(known, sources, name) {
  if (sum(tabulate(known)) == sum(sources$in_register)) {
    return(known)
  }
  stray <- setdiff(which(!sources$in_register & !is.na(known)), sources$sampled$row)
  if (length(stray) > 0L) {
    note("replaced_values", name, "It has a value in {counted(length(stray), 'row')} of `population`
         outside both the register and the sample. Those are imputed.")
  }
  replace(known, !sources$in_register, NA)
}

# Returns the `target` as far as it is known before the fit, the `sources` with the chances of response, and the
# `balancing` from `specify_balance()` if `balance` asks for it. For each factor and for the groups, `unsampled()`
# flags the patterns with a level that no respondent has.
specify_imputation <- function(terms, groups, family, sources, variable, edits, declared, hierarchies, balance) {
  data <- sources$data
  source <- source_of(sources, "population")
  terms <- fix_bases(terms, data, sources$sampled$row, source)
  restrictions <- restrict_target(edits, variable, data, source)
  extra <- c(lapply(groups, category_variable, data, source), declared$factors, restriction_factor(restrictions))
  coded <- code_model(terms, data, source, extra)
  declared$factors <- coded$extra[length(groups) + seq_along(declared$factors)]
  sampled <- coded$pattern$codes[sources$sampled$row]
  delayedAssign("needed", coded$pattern$codes[is.na(variable$known$codes)])
  note_unsampled_declared(declared, sampled, \() needed)
  declared <- with_groupings(declared, hierarchies)
  model <- demote_unsampled(terms, coded$values, declared, sampled, \() needed)
  terms <- model$terms
  values <- coded$values[names(terms$variables)]

  stages <- variable$modelled - 1
  together <- if (family == "multinomial") max(stages, 1) else 1
  check_model_size(terms, values, together, stages, "Or leave such terms to `tables`.")
  values <- keep_sampled_levels(values, sampled, \() needed, remedy = "Or name it, spelt alike, in one of the
    `tables`, and in no term with a number: levels without sample are then imputed too.")
  group <- model_groups(coded$extra[seq_along(groups)], sampled, \() needed)
  check_model_size(terms, values, together, stages * max(length(group$labels), 1L), "Or leave such terms to `tables`.")
  restrictions <- pattern_restrictions(restrictions, coded$extra[[length(extra)]], variable$modelled)
  if (family == "continuation_ratio") {
    model$declared <- with_rule_group(model$declared, rule_group_factor(restrictions))
  }
  effects <- specify_effects(model$declared, terms, values, groups)
  check_size(
    if (is.null(effects)) 0 else as.double(coded$pattern$levels) * variable$modelled, "patterns times categories",
    "The model of the declared tables", "Group continuous covariates, or declare tables with fewer variables."
  )
  patterns <- new_model_patterns(
    coded$pattern$levels, coded_terms(terms, values), group$codes, restrictions,
    coded_effects(effects, model$declared$factors, declared$members)
  )
  sources <- model_response(sources, patterns$terms, coded$pattern, group$codes)
  note_weight_total(sources$sample)
  target <- list(
    variable = variable[names(variable) != "known"],
    model = new_imputation_model(
      family, terms, lapply(values, levels), model_column_names(terms, values), groups, group$labels, edits, effects,
      names(declared$variables), declared$groupings
    ),
    patterns = patterns, records = new_target_records(coded$pattern, variable$known),
    respondents = imputation_respondents(sources)
  )
  balancing <- if (balance) specify_balance(declared, terms, values, groups, group)
  unsampled <- function() {
    group <- code_patterns(coded$extra[seq_along(groups)], patterns$count)$codes
    factors <- lapply(Filter(is.factor, coded$values[names(terms$variables)]), as.integer)
    lapply(c(factors, list(`(group)` = group)), \(x) !x %in% x[sampled])
  }
  list(sources = sources, target = target, balancing = balancing, unsampled = unsampled)
}

imputation_respondents <- function(sources) {
  sample <- sources$sample
  units <- sources$sampled$unit
  weights <- sample$weights[units]
  new_respondents(
    unit = as_codes(units, length(sample$weights)), row = as_codes(sources$sampled$row, nrow(sources$data)),
    weight = weights * (sample$sizes[["outside"]] / sum(weights)),
    uplift = if (!is.null(sample$response)) sum(weights) / sum(adjusted_weights(sample)) / sample$response[units]
  )
}

# The groups that have respondents. Patterns in other groups are never used, and get the first.
model_groups <- function(factors, sampled, needed) {
  if (length(factors) == 0L) {
    return(NULL)
  }
  only <- factors[[1]]
  if (length(factors) == 1L && length(used_levels(only[sampled])) == nlevels(only)) {
    return(list(codes = as_codes(only), labels = paste(names(factors), "=", levels(only))))
  }
  all <- code_patterns(rev(factors))
  kept <- sort(unique(all$codes[sampled]))
  absent <- if (length(kept) < all$levels) setdiff(all$codes[needed()], kept)
  if (length(absent) > 0L) {
    fail("level", c(
      "No sampled unit outside the register is in the group {few(describe_row(factors, all$first[absent]))}.",
      i = "Merge it with another group."
    ))
  }
  codes <- if (length(kept) < all$levels) match(all$codes, kept, nomatch = 1L) else all$codes
  list(codes = as_codes(codes, length(kept)), labels = describe_row(factors, all$first[kept]))
}

# The target's `estimates`, and the respondents' `scores` with their `inverse_information`.
fit_imputation <- function(target, count, sample, stream) {
  weighted <- if (has_effects(target)) effects_sample(target, sample)
  fitted <- call_core(
    "imputation_fit", !!!core_imputation(target, count),
    effects = if (has_effects(target)) core_effects(target, weighted),
    .phase = paste("Fitting the model of", target$variable$name)
  )
  effects <- if (has_effects(target)) new_effect_estimates(fitted$effects, weighted, stream)
  estimates <- new_model_estimates(fitted, effects)
  note_sparse_fits(target, estimates)
  note_missing_fpc(target$respondents, sample)
  list(estimates = estimates, scores = fitted$scores, inverse_information = fitted$inverse_information)
}

# The probabilities of the model's categories, one of the `patterns` after another.
pattern_probabilities <- function(target, patterns = target$patterns) {
  specification <- core_imputation_model(target, patterns)
  call_core("imputation_predict", specification = specification, coefficients = target$estimates$coefficients)
}

# The category that each stage is about.
stage_labels <- function(target) {
  modelled <- target$variable$categories[seq_len(target$variable$modelled)]
  if (target$model$family == "multinomial") modelled[-1] else modelled[-length(modelled)]
}

note_sparse_fits <- function(target, estimates) {
  groups <- target$model$groups %||% "model"
  regressions <- if (target$model$family == "multinomial") {
    groups
  } else {
    paste0(rep(groups, each = length(stage_labels(target))), ", stage ", stage_labels(target))
  }
  note("penalty", regressions[which(estimates$penalised)],
       "The likelihood has no maximum (separation or an empty level), so a weak penalty was used.")
  unseen <- target$patterns$group$codes[estimates$unseen] %||% rep(1L, length(estimates$unseen))
  note("unsampled_pattern", groups[sort(unique(unseen))], "Some units have a combination of covariates
       that the sample cannot predict. They get about the overall proportions, and their standard
       errors are too small.")
  independent <- matrix(estimates$independent, ncol = length(groups))
  for (group in which(colSums(!independent) > 0)) {
    note("aliased", groups[group], "Left out as collinear or empty:
         {few(target$model$columns[!independent[, group]])}.")
  }
}

# The respondents' share of the population outside the register.
sampling_fraction <- function(respondents, sample) {
  length(respondents$weight) / sample$sizes[["outside"]]
}

note_missing_fpc <- function(respondents, sample) {
  fraction <- sampling_fraction(respondents, sample)
  if (inherits(sample$design, "survey.design2") && is.null(sample$design$fpc$popsize) && fraction > 0.25) {
    note("no_fpc", "design", "{round(100 * fraction)}% of the units were sampled, but the design has no
         `fpc`. The analytical standard errors are therefore too large.")
  }
}
