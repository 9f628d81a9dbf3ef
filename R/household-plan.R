# The steps of households are planned, fitted and drawn as a mass imputation whose records are households. The fit of
# persons then takes them over as its first steps, in which each member has its household's pattern and values.

# Returns the households' own `requests`, `settings` and `linked` sources, the `members`, and for each sampled person
# the position of its household among the sampled ones as `place`. It is NULL if no step is about households.
link_households <- function(requests, linked, settings) {
  is_shared <- vapply(requests, `[[`, logical(1), "is_shared")
  targets <- as.character(step_names(requests[is_shared]))
  members <- new_members(
    linked$data, linked$household, settings$household, source_of(linked, "population"), targets,
    step_names(requests[!is_shared]), household_counts(linked)
  )
  note_split_households(linked)
  tables <- lapply(Filter(is_per_household, settings$formulas), household_formula, members)
  if (!any(is_shared)) {
    return(NULL)
  }
  sampled <- sampled_households(linked)
  sample <- linked$sample
  sample$weights[sampled$unit] <- sampled$weight
  sample$household <- NULL
  own <- requests[is_shared]
  rows <- replace(rep(NA_integer_, length(sample$weights)), linked$sampled$unit, linked$sampled$row)
  for (index in seq_along(own)) {
    request <- own[[index]]
    in_register <- step_register(request, linked, has_common_register(requests), is_needed = FALSE)
    for (name in request$names) {
      members$columns[[name]] <- shared_values(name, linked$data[[name]], which(in_register), members, "population")
      answers <- shared_values(name, sample$data[[name]], linked$sampled$unit, members, "design", rows)
      sample$data[[name]] <- take_values(answers, replace(rep(NA_integer_, length(rows)), sampled$unit, sampled$row))
    }
    own[[index]]$formula <- household_formula(request$formula, members, is_model = TRUE)
    own[[index]][c("applies", "register")] <- list(household_variable(request$applies, members), NULL)
  }
  settings$by <- if (!is.null(settings$by)) household_formula(settings$by, members)
  personal <- requests[!is_shared]
  has_register <- \(name) !is.null(linked$data[[name]]) && any(is_known(linked$data[[name]]))
  registered <- Filter(has_register, step_names(personal))
  settings$formulas <- c(tables, member_formulas(settings$formulas, own, personal, registered))
  own <- lapply(own, with_size_term, settings$formulas, members)
  settings[c("id", "members")] <- list(~`(household)`, linked$household)
  members$columns[["(household)"]] <- seq_len(linked$household$levels)
  data <- Filter(Negate(is.null), household_frame(members))
  check_household_columns(data, targets, members)
  is_counted <- !is.null(linked[["count"]])
  sources <- list(
    data = data, count = members$count, frequencies = if (is_counted) list(),
    rank = if (!is_counted) seq_len(nrow(data)) - 1L, sample = sample, sampled = sampled[c("unit", "row")]
  )
  list(
    requests = own, settings = settings, linked = sources, members = members,
    place = match(linked$household$codes[linked$sampled$row], sampled$row)
  )
}

# The number of like households that each household of the `linked` population stands for, or NULL for unit rows.
household_counts <- function(linked) {
  if (!is.null(linked[["count"]])) replace(numeric(linked$household$levels), linked$household$codes, linked$count)
}

# One sampled member stands for each sampled household as its `unit` in the design, and `row` is the household's code.
# The `weight` is the sum of its sampled members' weights over its size, which is the weight share method. For whole
# households with one weight, it is that weight.
sampled_households <- function(linked) {
  sampled <- linked$sampled
  household <- select_codes(linked$household, sampled$row)
  first <- which(!duplicated(household$codes))
  weights <- sum_by(household, linked$sample$weights[sampled$unit]) / sum_by(linked$household)
  list(unit = sampled$unit[first], row = household$codes[first], weight = weights[household$codes[first]])
}

# Each household's value of a target, from any of some `places` in the column `x` of a `source`. `rows` has the member
# at each place of `x`. The result is NULL without such a column.
shared_values <- function(name, x, places, members, source, rows = seq_along(x)) {
  if (is.null(x)) {
    return(NULL)
  }
  places <- places[is_known(x)[places]]
  household <- select_codes(members$household, rows[places])
  x <- take_values(x, places)
  first <- replace(rep(NA_integer_, household$levels), household$codes, seq_along(places))
  varying <- varying_households(x, household, first)
  if (length(varying) > 0L) {
    fail("household", c(
      "The members of {count_of_households(varying, members)} have different values of {.var {name}} in
       {.arg {source}}.",
      household_examples(varying, x, household$codes, members),
      i = "Correct them, or make all but one of them missing."
    ))
  }
  take_values(x, first)
}

# A later error would give the numbers of households, which the user does not know.
check_household_columns <- function(data, targets, members) {
  for (name in setdiff(names(data), targets)) {
    missing <- which(!stats::complete.cases(without_labels(data[[name]])))
    if (length(missing) > 0L) {
      fail_missing(name, members$first[missing], members$source)
    }
  }
}

# A planned or fitted step of `households`, as a step of the `linked` persons.
lifted_step <- function(step, households, linked) {
  code <- linked$household$codes
  place <- households$place
  representative <- linked$sampled$row[match(seq_along(households$linked$sampled$row), place)]
  as_member <- \(rows) representative[match(rows, households$linked$sampled$row)]
  step$values[c("sampled", "answered")] <- lapply(step$values[c("sampled", "answered")], `[`, place)
  step$values$filled <- lapply(step$values$filled, \(rows) which(code %in% rows))
  step["set_aside"] <- list(if (!is.null(step$set_aside)) which(code %in% step$set_aside))
  if (is.null(step$respondents)) {
    step$records$known <- select_codes(step$records$known, code)
    step$sources <- list(sampled = list(row = as_member(step$sources$sampled$row)))
    return(step)
  }
  # A gap may lie in a summary of the members, which tables of persons do not have. So it counts everywhere.
  step["gaps"] <- list(if (!is.null(step$gaps)) rlang::new_quosure(TRUE, baseenv()))
  with_records(step, code, as_member(step$respondents$row$codes))
}

# The plan of the `households`' own imputation. They have these planned `steps`, and `plan` is that of the persons.
plan_households <- function(households, steps, plan) {
  members <- households$members
  ruled <- household_rules(plan, length(steps), members)
  households$linked$data[names(ruled$columns)] <- ruled$columns
  for (index in seq_along(steps)) {
    steps[[index]]$values$kind <- plan$steps[[index]]$values$kind
    steps[[index]]$sources$data <- households$linked$data
  }
  own <- households$settings
  own[c("edits", "hierarchies")] <- list(ruled$edits, NULL)
  inner <- plan_of_steps(steps, households$linked, own, is_own = TRUE)
  tables <- Filter(is_member_table, own$formulas)
  inner$declared <- with_member_tables(inner$declared, plan, members, tables, households$linked$count)
  inner[c("hierarchies", "household")] <- list(plan$hierarchies, NULL)
  replace(households, "plan", list(inner))
}

# Imputes the households of a `plan` of persons. Returns their fitted `steps` and `chances` of response as the persons'
# fit takes them over, the persons' `draws` so far with the `code` of each one's household, and the households' own
# `fit`.
impute_households <- function(plan) {
  households <- plan$households
  linked <- plan$linked
  fitted <- fit_steps(households$plan)
  fit <- draw_fit(households$plan, fitted)
  to_members <- function(chances) {
    replace(chances, linked$sampled$unit, chances[households$linked$sampled$unit][households$place])
  }

  # A record that stood for many households has been split by their draws, and each part has all the members.
  rows <- NULL
  code <- linked$household
  if (!is.null(fit$count)) {
    origin <- fit$data[["(household)"]]
    sizes <- as.integer(sum_by(code))
    rows <- order(code$codes)[sequence(sizes[origin], (cumsum(sizes) - sizes + 1L)[origin])]
    code <- as_codes(rep(seq_along(origin), sizes[origin])[order(rows)], length(origin))
    rows <- sort(rows)
  }
  values <- lapply(plan$steps, \(step) if (is.null(rows)) step$records$known$codes else known_values(step, rows))
  values[seq_along(fit$steps)] <- lapply(fit$steps, \(step) step$draws$codes[code$codes])
  balanced <- Map(\(step, own) replace(step, "balance", own["balance"]), fitted$steps, fit$steps)
  list(
    steps = lapply(balanced, lifted_step, households, linked), chances = lapply(fitted$chances, to_members),
    draws = new_draws(rows, fit$count[code$codes], values), code = code, fit = fit
  )
}

# What a fit keeps of its households.
#
# - `ids` names the columns that identify them, and `code` has the codes of each record's household.
# - With a database, a household stands for a `count` of like ones, and a member is split into several records by its
#   draws. Those have the same number in `member`. Both are NULL for unit rows.
# - `data`, `steps`, `common` parts and `tables` are those of the households' own fit, or NULL if no target is a
#   household's. The steps lack the fields that they have in common with the persons' first steps.
new_households <- function(ids, code, count = NULL, member = NULL, own = NULL, tables = NULL) {
  steps <- if (!is.null(own)) lapply(own$steps, \(step) step[!names(step) %in% common_step_fields])
  list(
    ids = ids, code = code, count = count, member = member, data = own$data, steps = steps,
    common = own$common[names(own$common) != "basis"], tables = tables
  )
}

common_step_fields <- c("model", "patterns", "estimates", "influence", "lookups")

# The households of a `plan`, after the draws of their persons. `imputed` comes from `impute_households()`, and `member`
# has each record's place among the records that those draws started from.
kept_households <- function(plan, imputed, member) {
  code <- imputed$code %||% plan$linked$household
  if (is.null(code)) {
    return(NULL)
  }
  count <- imputed$fit$count
  if (!is.null(member)) {
    count <- count %||% household_counts(plan$linked)
    code <- select_codes(code, member)
  }
  tables <- if (!is.null(imputed)) {
    formulas <- Filter(Negate(is_member_table), plan$households$settings$formulas)
    detached_formulas(formulas, c(names(imputed$fit$data), step_names(plan$steps)))
  }
  new_households(plan$household, code, count, member, imputed$fit, tables)
}
