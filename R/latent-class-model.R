# From data to the contexts and patterns of a latent class model.

# Returns the `model`, the `responses` and each row's `pattern` among them, and per pattern whether it is
# `complete` and the `counts` of the cases that are fitted. `covariates` has the model's variables by row, and with a
# survey `weighted` says how the counts follow from it.
specify_latent <- function(variables, covariates, edits, tables, errors, units, options) {
  data <- units$data
  source <- source_of(units, "data")
  indicators <- indicator_codes(variables, data, source)
  complete <- Reduce(`&`, lapply(indicators, \(indicator) !is.na(indicator$codes)))
  fitted <- if (options$cases == "complete") which(complete) else seq_len(nrow(data))
  if (length(fitted) == 0L) {
    fail("sample", c("No row has all its indicators.", i = "Use {.code cases = \"all\"}."))
  }
  formulas <- covariate_formulas(covariates, names(variables))
  excluded <- c(names(variables), names(indicators), units$frequencies$name)
  distinct <- lapply(unique(formulas), code_covariates, data, source, fitted, excluded)
  coded <- distinct[vapply(formulas, \(formula) Position(\(x) identical(x, formula), unique(formulas)), integer(1))]
  describe <- function(variable, coded) {
    columns <- model_column_names(coded$terms, coded$values)
    c(variable, list(terms = coded$terms, covariate_levels = lapply(coded$values, levels), columns = columns))
  }
  fixed <- lapply(coded, \(x) categorical_terms(x$terms, x$values))
  grouped <- specify_groups(tables, errors, variables, fixed, options$association, units, fitted)
  model <- list(
    variables = Map(describe, variables, coded), edits = as_edit_rules(edits %||% list()),
    association = options$association, groups = grouped$groups
  )
  check_parameter_count(model)
  restrictions <- latent_restrictions(model, indicators, data, source)
  cases <- count_cases(model, coded, grouped$factors, indicators, restrictions, units, options$cases == "all")
  by_row <- do.call(c, lapply(distinct, \(x) lapply(x$values, take_values, x$pattern$codes)))
  cases$covariates <- by_row[!duplicated(names(by_row))]
  for (index in seq_along(variables)) {
    note_empty_cells(model, index, coded[[index]]$values, cases)
  }
  c(cases, list(model = model))
}

# The `responses`, each row's `pattern`, and the patterns' `counts` and flags for being `complete`.
count_cases <- function(model, coded, factors, indicators, restrictions, units, fits_all) {
  size <- nrow(units$data)
  survey <- units$survey
  blanks <- fits_all && !is.null(survey)
  if (blanks) {
    indicators <- with_blanked_rows(indicators, survey)
  }
  cases <- code_responses(model, coded, factors, indicators, restrictions, size, if (blanks) survey$rows)
  cases$complete <- Reduce(`&`, lapply(indicators, \(indicator) !is.na(indicator$codes[cases$pattern$first])))
  if (is.null(survey)) {
    cases$counts <- sum_by(cases$pattern, units$count) * (cases$complete | fits_all)
    return(cases)
  }
  blanked <- if (blanks) select_codes(cases$pattern, -seq_len(size))
  cases$pattern <- select_codes(cases$pattern, seq_len(size))
  cases$weighted <- survey_counts(survey, cases$pattern, blanked, cases$complete)
  cases$counts <- pattern_counts(cases$weighted)
  cases
}

# Notes the levels of a covariate at which no source reports a class that the rules allow there.
note_empty_cells <- function(model, index, values, cases) {
  variables <- model$variables
  responses <- cases$responses
  variable <- variables[[index]]
  classes <- seq_along(variable$categories)
  fitted <- which(cases$counts > 0)
  context <- responses$contexts[fitted]
  class <- joint_classes(variables)[[index]]
  allowed <- t(rowsum(responses$allowed + 0, class))[responses$rule_class$codes[context], , drop = FALSE]
  owner <- split_indicator_names(model)
  reports <- lapply(names(variable$indicators), \(name) indicator_values(responses, owner == name)[fitted])
  for (name in names(Filter(\(x) variable$tied && is.factor(x), values))) {
    level <- droplevels(values[[name]][responses$variables[[index]]$row$codes[context]])
    reported <- Reduce(`+`, lapply(reports, \(codes) table(level, factor(codes, classes))))
    empty <- levels(level)[rowSums(reported == 0 & rowsum(allowed, level) > 0) > 0]
    note("penalty", variable$name[length(empty) > 0L], "Some class is never reported where {.var {name}} is
         {few(empty)}, so the `prior` decides its chance there.")
  }
}

covariate_formulas <- function(covariates, names) {
  formulas <- rlang::rep_named(names, list(stats::as.formula("~1", baseenv())))
  if (is.null(covariates) || rlang::is_formula(covariates, lhs = FALSE)) {
    return(lapply(formulas, \(default) covariates %||% default))
  }
  given <- named_formulas(covariates, "covariates")
  if (!all(names(given) %in% names)) {
    fail("formula", "{.arg covariates} names {.var {setdiff(names(given), names)}}, which is not a latent variable.")
  }
  replace(formulas, names(given), given)
}

code_covariates <- function(formula, data, source, fitted, excluded) {
  terms <- model_terms(formula, data, exclude = excluded)
  taken <- intersect(terms_columns(terms), excluded)
  if (length(taken) > 0L) {
    fail("formula", "{.var {taken}} cannot be a covariate: it is a latent variable, an indicator or the count.")
  }
  terms <- fix_bases(terms, data, fitted, source)
  coded <- code_model(terms, data, source)
  check_model_size(terms, coded$values)
  values <- keep_sampled_levels(
    coded$values, coded$pattern$codes[fitted], \() seq_len(coded$pattern$levels), "complete case"
  )
  list(terms = terms, pattern = coded$pattern, values = values)
}

check_parameter_count <- function(model) {
  classes <- class_numbers(model$variables)
  widths <- lengths(lapply(model$variables, `[[`, "columns"))
  levels <- vapply(model$variables, \(x) sum(lengths(lapply(x$indicators, `[[`, "levels"))), numeric(1))
  pairs <- model$association * (sum(classes - 1)^2 - sum((classes - 1)^2)) / 2
  count <- sum(widths * (classes - 1) + classes * levels * max(length(model$groups$labels), 1L)) + pairs
  remedy <- "Merge categories, use fewer covariates, or declare smaller `tables`."
  check_size(count + random_parameter_count(model), "latent class parameters", "The model", remedy)
}

# Each row's `class` under the rules, and the joint classes that each class has `allowed`.
latent_restrictions <- function(model, indicators, data, source, strict = TRUE) {
  open <- lapply(model$variables, typed_values)
  rules <- bind_edits(model$edits, data, source, open, strict)
  known <- exact_classes(model$variables, indicators)
  describe <- function(names, row) {
    shown <- Map(\(variable, codes) variable$categories[codes[row]], model$variables[names(known)], known)
    record <- c(take_rows(unclass(data)[setdiff(names, names(open))], row), shown)
    describe_row(record[intersect(names(record), names)], 1L)
  }
  if (length(model$edits) > 0L) {
    check_records(rules, known, nrow(data), source, describe)
  }
  allowed_options(rules, lapply(joint_classes(model$variables), as.integer), nrow(data))
}

# The distinct `responses` in some rows, and each row's `pattern` among them. `coded` has each latent variable's
# covariates, and `factors` those of the model's groups. A context is a combination of all these and of the class under
# the rules. The `indicators` may have further values at their end, which go with the contexts of the `repeated` rows.
#
# - `variables` has each latent variable's number of `classes`, its `terms`, and each context's `row` in those.
# - `random_terms` has each random term's latent `variables`, and each context's `cell` in it.
# - `rule_class` has each context's column in `allowed`, which flags the joint classes that the rules allow.
# - `error_group` has each context's group of error rates, or is NULL.
# - `contexts` and the indicators' `columns` have a value for each of the `rows` distinct patterns.
code_responses <- function(model, coded, factors, indicators, restrictions, rows, repeated = NULL) {
  keys <- unique(lapply(coded, \(covariates) covariates$pattern$codes))
  context <- code_patterns(c(keys, list(restrictions$class$codes), factors), rows)
  row_context <- if (is.null(repeated)) context$codes else c(context$codes, context$codes[repeated])
  pattern <- code_patterns(c(list(row_context), lapply(indicators, `[[`, "codes")))
  contexts <- row_context[pattern$first]
  factors <- take_rows(factors, context$first)
  error_group <- error_groups(model$groups, factors)
  select <- \(x, rows) replace(x, "codes", list(unclass(x$codes)[rows]))
  describe <- function(variable, covariates) {
    list(
      classes = length(variable$categories), tied = variable$tied, row = select(covariates$pattern, context$first),
      terms = coded_terms(covariates$terms, covariates$values)
    )
  }
  indicators <- lapply(indicators, select, pattern$first)
  members <- if (!is.null(error_group)) group_members(error_group, contexts, length(model$groups$labels))
  column <- function(indicator) {
    own <- indicators[[indicator$name]]
    if (!is.null(indicator$group)) {
      inside <- members[[indicator$group]]
      own$codes <- replace(rep(NA_integer_, pattern$levels), inside, own$codes[inside])
    }
    own
  }
  random_term <- \(term) list(variables = term$latent, cell = grid_cells(factors[term$margin], context$levels))
  list(pattern = pattern, responses = list(
    variables = unname(Map(describe, model$variables, coded)), association = model$association,
    random_terms = lapply(model$groups$terms, random_term), error_group = error_group,
    rule_class = select(restrictions$class, context$first), allowed = restrictions$allowed,
    contexts = contexts, columns = lapply(unname(split_indicators(model)), column), rows = pattern$levels
  ))
}

# A fitted model's patterns in other data. Rows with a level that the model lacks are `unknown`.
recode_latent <- function(model, data, source) {
  recode <- function(variable) {
    coded <- code_model(variable$terms, data, source)
    found <- recode_values(coded$values, variable$covariate_levels, coded$pattern$levels, strict = source == "newdata")
    unknown <- found$unknown[coded$pattern$codes]
    list(terms = variable$terms, pattern = coded$pattern, values = found$values, unknown = unknown)
  }
  coded <- lapply(model$variables, recode)
  indicators <- indicator_codes(model$variables, data, source)
  restrictions <- latent_restrictions(model, if (source == "newdata") indicators, data, source, FALSE)
  lost <- Map(\(indicator, x) is.na(indicator$codes) & is_known(x), indicators, unclass(data)[names(indicators)])
  factors <- lapply(model$groups$variables, category_variable, data, source)
  factors <- recode_values(factors, model$groups$levels, nrow(data), strict = source == "newdata")
  unknown <- Reduce(`|`, c(lapply(coded, `[[`, "unknown"), lost, list(factors$unknown)))
  unknown <- unknown | is.na(error_groups(model$groups, factors$values) %||% 1L)
  c(code_responses(model, coded, factors$values, indicators, restrictions, nrow(data)), list(unknown = unknown))
}
