# What a mass imputation holds. Each part has one constructor.

# - `data` holds the population's records, and `count` the number of units that each stands for, or NULL for one.
# - `frequencies` describes the frequency table that the records came from, if any: see `describe_frequencies()`.
# - `sample` is the design without its data: see `link_sources()`. It has `degrees` of freedom.
# - `steps` come from `new_fitted_step()`, in the order of their imputation.
# - `hierarchies` are the default ones of its tables, or NULL.
# - `condensed` is a short version of the records of one regression, for tables of the model's own variables, or NULL.
# - `common` comes from `new_common_parts()`, and is NULL for one regression.
# - `households` comes from `new_households()`, and is NULL without them.
# - `revision` counts the fits through which its values have been kept by `previous`, or is NULL.
# - `tables` is the formula or the list of formulas that the user declared, or NULL.
# - `formula` is the user's model, or NULL in a fit of format 1. `mass_impute()` fills in both.
new_mass_imputation <- function(data, count, frequencies, sample, steps, hierarchies = NULL, condensed = NULL,
                                common = NULL, households = NULL, revision = NULL) {
  new_result(list(
    data = data, count = count, frequencies = frequencies, sample = sample, degrees = design_degrees(sample),
    steps = steps, hierarchies = hierarchies, condensed = condensed, common = common, households = households,
    revision = revision, tables = NULL, formula = NULL
  ), c("vcensus_mass_imputation", "vcensus_fit"))
}

# What the tables of several steps or of donors need beyond the steps themselves.
#
# - `sampled` has the `unit` in the design and the record's `row` of every sampled unit.
# - `represented` has, for each step, the number of units that each of those stands for: see `chained_response()`.
# - `registered` has the records' profiles, from `registered_profiles()`.
# - `basis` is prepared for the variances of the design: see `linearization_basis()`.
# - `rules` are the edit rules on the kinds of all steps, or NULL.
# - `declared` names the fully known variables of the declared tables.
new_common_parts <- function(sampled, represented, registered, basis, rules, declared) {
  list(
    sampled = sampled, represented = represented, registered = registered, basis = basis, rules = rules,
    declared = declared
  )
}

# One formula of a mass imputation. The code for regressions alone calls such a step its `target`.
#
# - `names`, `family`, `values`, `parents`, `stream`, `is_shared`, `applies`, `gaps`, `set_aside` and
#   `weakened` are as in `new_planned_step()`.
# - `records` and `respondents` come from the constructors below, and `lookups` from `new_lookup()`.
# - `groupings` lists the levels of the hierarchies in its declared tables: see `with_groupings()`.
# - `balance` comes from `new_balance()`, and is NULL for independent draws.
# - A regression has the fields of `new_regression()`, and else there are `donors` from `new_donors()`.
# - `influence` comes from `new_influence()`. It is NULL for a hot deck, with random effects and in a fit of one step,
#   whose `basis` holds the same.
# - `draws` has the code of every record's value, observed or imputed. `draw_steps()` fills it in.
new_fitted_step <- function(planned, records, respondents, lookups, groupings, balance, regression, donors = NULL,
                            influence = NULL, draws = NULL) {
  c(planned[c("names", "family", "values", "parents", "stream")], regression %||% new_regression(), list(
    records = records, respondents = respondents, lookups = lookups, groupings = groupings, balance = balance,
    donors = donors, influence = influence, draws = draws, is_shared = is_shared_step(planned),
    applies = planned[["applies"]], gaps = planned[["gaps"]], set_aside = planned[["set_aside"]],
    weakened = planned[["weakened"]]
  ))
}

# - `variable` has the target's `name`, its `levels` in the user's order and a `template` of its type. Its `categories`
#   are the levels in the order of the codes, of which the first `modelled` occur among the respondents. Where codes
#   share a label, `observed` has the respondents' own values.
# - `model`, `patterns` and `estimates` come from the constructors below.
# - `basis` holds the respondents' scores, prepared for design variances: see `linearization_basis()`. Without random
#   effects its transform is the inverse information, so that a total's loadings are its gradient. Only a fit of one
#   step has it.
# - `thin` says for each group whether it has too few respondents for its coefficients. Random effects never have.
#
# The first three are those of a `target` from `specify_imputation()`. Without one, all fields are NULL.
new_regression <- function(target = NULL, estimates = NULL, basis = NULL) {
  thin <- if (!is.null(target)) {
    respondents_per_coefficient(target, estimates) < fewest_per_coefficient
  }
  list(
    variable = target$variable, model = target$model, patterns = target$patterns, estimates = estimates, basis = basis,
    thin = thin
  )
}

# The errors of a step's coefficients are the sparse rows `inverse` times those of the sum of the unit rows `scores`.
new_influence <- function(scores, inverse) {
  list(scores = scores, inverse = inverse)
}

# The draws are balanced on some `sets` of variable names and on their margins, each of which has one of the `weights`.
# If only the margins of at most two variables are balanced, `sizes` has each variable's number of levels.
# If the records are households and some sets count their persons, `mean_size` is the mean number of those.
new_balance <- function(sets, weights, sizes = NULL, mean_size = NULL) {
  list(sets = sets, weights = weights, sizes = sizes, mean_size = mean_size)
}

# The model as it applies to any data.
#
# - `family` is "continuation_ratio" or "multinomial".
# - `terms` come from `model_terms()`, and `levels` has the levels of each of their variables, or NULL for a number.
# - `columns` names the columns of the model matrix.
# - `by` lists the variables whose `groups` each have coefficients of their own. Both are NULL without groups.
# - `edits` are the rules.
# - `effects` comes from `new_effects_model()`, and is NULL without random effects.
# - `declared` names the known variables of the declared tables, and `groupings` lists the levels of their hierarchies:
#   see `with_groupings()`.
new_imputation_model <- function(family, terms, levels, columns, by, groups, edits, effects = NULL, declared = NULL,
                                 groupings = NULL) {
  list(
    family = family, terms = terms, levels = levels, columns = columns, by = by, groups = groups, edits = edits,
    effects = effects, declared = declared, groupings = groupings
  )
}

# Each cell of the `margins` has a random effect. They are sets of names of the `variables`, which have these `levels`.
# A name may stand for a level of a hierarchy instead, or for the rule group: see `with_rule_group()`.
new_effects_model <- function(variables, levels, margins) {
  list(variables = variables, levels = levels, margins = margins)
}

# The distinct combinations of the model's variables in some data.
#
# - `count` is their number.
# - `terms` has each term's variables by pattern: see `coded_terms()`.
# - `group` has the code of each pattern's group, or is NULL.
# - `restrictions` says what the rules allow in each pattern, or is NULL: see `pattern_restrictions()`.
# - `effects` has the widest of the margins with random effects, or is NULL: see `new_coded_margins()`.
new_model_patterns <- function(count, terms, group, restrictions, effects = NULL) {
  list(count = count, terms = terms, group = group, restrictions = restrictions, effects = effects)
}

# The codes of each record's `pattern`, and of its value where that is `known` from the register or the survey. In a
# step with parents, the pattern is that of the known covariates alone.
new_target_records <- function(pattern, known) {
  list(pattern = pattern, known = known)
}

# The sampled units outside the register whose category was observed.
#
# - `unit` is each one's row in the design, and `row` its record in the population.
# - `weight` is the design's weight, scaled to add up to the population outside the register. The model uses it.
# - `uplift` is NULL without nonresponse. Else `weight * uplift` is the number of units that a respondent represents.
# - `pattern` has the codes of their patterns in the model, or is NULL if those are the patterns of their records.
new_respondents <- function(unit, row, weight, uplift, pattern = NULL) {
  list(unit = unit, row = row, weight = weight, uplift = uplift, pattern = pattern)
}

# The same respondents, as the `rows` of a population with `count` records.
at_rows <- function(respondents, rows, count) {
  new_respondents(respondents$unit, as_codes(rows, count), respondents$weight, respondents$uplift)
}

respondent_patterns <- function(step) {
  step$respondents$pattern %||% select_codes(step$records$pattern, step$respondents$row$codes)
}

# The step with the respondents' records as its whole population.
among_respondents <- function(step) {
  rows <- step$respondents$row$codes
  step$records <- new_target_records(respondent_patterns(step), select_codes(step$records$known, rows))
  step$respondents <- at_rows(step$respondents, seq_along(rows), length(rows))
  step
}

represented_units <- function(respondents) {
  respondents$weight * (respondents$uplift %||% 1)
}

# What is kept of the core's fit.
#
# - `coefficients` come by group, then by column, then by stage. Those that are not `free` are aliased, and zero.
#   With random effects, the sums of those in the cells of the widest margins follow, by cell and then by stage.
# - `independent` says for each group and column whether the column is independent of the earlier ones.
# - `penalised` says for each regression whether it needed the weak penalty.
# - `unseen` lists the patterns that the respondents of their group cannot predict.
# - `effects` comes from `new_effect_estimates()`, and is NULL without random effects.
new_model_estimates <- function(fitted, effects = NULL) {
  list(
    coefficients = fitted$coefficients, free = fitted$free, independent = fitted$independent,
    penalised = fitted$penalised, unseen = fitted$unseen, effects = effects
  )
}

# What is kept of the core's fit of the random effects.
#
# - `estimates` has the `variances` and `precisions` of each term in each linear predictor. For each predictor it has
#   the `dispersions` of the residuals, and the `cluster_shares` and `household_shares` of their variance.
# - `degrees` are those of freedom, also by term and predictor. Each term has a number of `sampled_cells`.
# - `sample` comes from `new_effects_sample()`.
# - `replicates` are the core's blocks of simulated errors, which `with_replicates()` draws from the `stream`.
new_effect_estimates <- function(fitted, sample, stream) {
  list(
    estimates = fitted$estimates, degrees = fitted$degrees, sampled_cells = fitted$sampled_cells, sample = sample,
    stream = stream, replicates = NULL
  )
}

# The random numbers of one target: the fit's `seed`, and the target's `index` among the targets.
new_stream <- function(seed, index = 1L) {
  list(seed = seed, index = index)
}

# The user's seeds have 32 bits and the core's 64, so no two targets share their random numbers.
stream_seed <- function(stream) {
  stream$seed + (stream$index - 1) * 2^32
}

# A record for each pattern and category that occurs, with the observed units apart from the imputed ones. The fields
# stand in for those of the same name in the fit and in its target.
new_condensed_records <- function(data, count, records, respondents, draws) {
  list(data = data, count = count, records = records, respondents = respondents, draws = draws)
}

# The step of a fit with one regression.
target_of <- function(fit) {
  fit$steps[[1]]
}
