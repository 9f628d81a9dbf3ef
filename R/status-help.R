#' Statuses, reasons and diagnostics, with their remedies
#'
#' Every cell of a [table][vcensus_table] has a `status`, and a `reason` unless that status is `ok`. Every result also
#' lists its repairs and doubts, each of some `kind`, in [diagnostics()]. This page explains all three.
#'
#' @section Statuses:
#' | `status` | Meaning | What to do |
#' |---|---|---|
#' | `structural_zero` | Nobody can be in this cell. | Publish it as not applicable. |
#' | `no_sample` | No respondent is in this cell, so `se` may understate its error. | Publish a larger cell. |
#' | `model_bias` | The estimate or its standard error cannot be trusted. | Remove the cause that `reason` names. |
#' | `imprecise` | The estimate is too uncertain to publish. | Publish a larger cell. |
#' | `ok` | No check failed. | Publish it with its standard error, after disclosure control. |
#'
#' @section Reasons:
#' A cell gets the first of these that applies.
#'
#' With the status `structural_zero`:
#' - `empty_domain`: No unit has the cell's levels of the fully known variables. Nothing needs to change.
#' - `edit_rule`: The edit rules forbid the cell. If it should be possible, correct the rule.
#' - `not_applicable`: The table's target applies to nobody in the cell.
#'
#' With the status `no_sample`:
#' - `no_sampled_unit`: No respondent outside the register falls in this estimated cell. Merge categories, or publish a
#'   group of a hierarchy.
#'
#' With the status `model_bias`:
#' - `imputed_input`: The cell uses a column that the data flags as imputed, so its error is unknown. Pass the fit that
#'   imputed it instead of its completed file: see [vcensus-chains]. Or it counts households by a summary of values that
#'   an earlier step imputed for each member alone.
#' - `earlier_doubt`: The cell rests on cells that an earlier step of a chain flags. Make a table from that step's own
#'   fit, to see the reason and its remedy.
#' - `imputed_covariate`: The table crosses a target with a covariate that was imputed for most respondents, without
#'   regard to that target. Impute both in one step, or give `milc()` a better indicator for the sample.
#' - `never_observed`: The cell holds units from a range or level in which no sampled unit has the target. If the target
#'   does not apply to them, say so in `applies` of [mass_impute()]. Else nothing in the sample says what they have.
#' - `no_like_donor`: Many of the cell's units lie in a donor class without donors, or are predicted beyond every donor.
#'   No model can say what their values are. Extend the sample, or use coarser donor classes if you take them to be
#'   alike.
#' - `no_matches`: The cell holds persons of a post-stratum of [dual_system()] in which nobody was matched, so its
#'   coverage is unknown. Check the linkage and the fieldwork, or merge it with another.
#' - `doubtful_totals`: After [calibrated_impute()], the cell rests on `totals` that have the status `model_bias`, or
#'   lies wholly in totals with the status `no_sample`. Remove the cause in the table of totals, or use a coarser one.
#' - `significant_bias`: After [mass_impute()], the cell's `bias` is significant and over half its standard error.
#'   Declare the table in `tables`, put a summed variable in the formula, or use `correct_bias = TRUE`.
#' - `failed_fit`: The model does not fit the sample somewhere in this table. Declare the table in `tables`. For donors,
#'   put its variables in their formula.
#' - `few_per_coefficient`: The model of [mass_impute()] is too large for its sample, or its donor classes have too few
#'   donors or clusters, so `se` is too small. Use fewer terms.
#' - `uneven_weights`: The respondents' weights are far from the number of units that they should stand for. Adjust
#'   them for nonresponse, or keep the nonrespondents in the design: see [vcensus-input].
#' - `uneven_response`: The strata differ in response, and the model of [calibrated_weight()] does not explain it. Add
#'   the strata to the model. Or, with several targets, answering one depends on the answer to another. Weight each
#'   target alone, or use [mass_impute()].
#' - `incomplete_variance`: The cell lies in post-strata of [dual_system()] that have one sampling unit, or were mostly
#'   sampled, so the variance misses most of its error. Use coarser post-strata in `by`.
#' - `excess_holes`: After [calibrated_impute()], the cell had more missing values than the bootstrap gives it. Add the
#'   variables that explain why values are missing.
#' - `not_identified`: The data cannot identify the model of [milc()]. Add an indicator or a covariate, or use fewer
#'   classes.
#' - `swapped_labels`: A class of that model is more often reported as another than as itself. Check that the sources
#'   code their categories alike.
#' - `weakly_identified`: The data hardly tell which of two indicators errs. Add an indicator, a strong covariate or
#'   more cases.
#' - `misfit`: That model fails its own test of fit. Let error rates differ with `errors`, extend `covariates` or
#'   `tables`, or give the survey's `design`.
#'
#' With the status `imprecise`:
#' - `invalid_variance`: The variance estimate is negative or undefined, so `se` is `NA`. Use another `variance`. For a
#'   quantile, the cell has too few units on one side of it. Merge categories.
#' - `high_cv`: The coefficient of variation is `max_cv` or more. Merge categories.
#' - `few_respondents`: A weighted cell has fewer than `min_sample` respondents. Merge categories, or use
#'   [mass_impute()] with `tables`. Or a cell's donors come from fewer than `min_sample` clusters. Use coarser donor
#'   classes. Or a cell that is protected by [cell_key()] is small, or is estimated from fewer than `min_sample`
#'   respondents.
#' - `no_variance`: The table was made with `variance = "none"`, so neither this estimate's precision nor its model was
#'   checked. Make it with a variance before you publish it.
#'
#' In a table that release 0.1.0 saved:
#' - `not_recorded`: That release kept no reason for its statuses. Make the table again from the fit.
#'
#' @section Kinds of diagnostic:
#' The kinds `earlier_doubt`, `excess_holes`, `few_per_coefficient`, `imputed_covariate`, `imputed_input`,
#' `invalid_variance`, `misfit`, `never_observed`, `no_like_donor`, `no_matches`, `not_identified`, `swapped_labels`,
#' `uneven_response`, `uneven_weights` and `weakly_identified` announce the reason of the same name. The others follow.
#'
#' About the data and the arguments:
#' - `census_counts`: The population of [adjust_coverage()] has other counts than the `totals` of the dual system. Count
#'   those from the same file.
#' - `hierarchy_layout`: The columns or lines of a hierarchy can be read in several ways. Check the reading that the
#'   note describes. The columns `code` and `parent` leave no doubt.
#' - `household_target`: A target seems to be a household's, but is drawn for each person. Use [per_household()].
#' - `id_column`: A column differs in every row, so the default models leave it out. Name it in `formulas` if it is no
#'   id.
#' - `left_out`: A table's variable or summed value is `NA` for some imputed values, so their units are in no cell. Use
#'   `addNA()` to keep them, or `subset` to leave them out without a note. Units to which a target does not apply are
#'   always left out of its tables.
#' - `max_cv`: That argument is above one, although it is a ratio. Write `0.15` for 15%.
#' - `nonresponse`: Some sampled units lack a target. The estimates allow for that, provided that the model holds what
#'   explains response.
#' - `not_in_previous`: A target is new, or is imputed in another way than in `previous`, so no value of it is kept.
#' - `no_respondent`: Nobody responded in a stratum, so its units are taken to be like the others. Merge it with a
#'   stratum that you believe to be like it.
#' - `numbers_as_categories`: A column of many numbers has missing values, and is imputed as categories. Group it, or
#'   impute it with a donor model of [mass_impute()].
#' - `partial_answers`: Some respondents answered only part of the targets that share a donor. If they are many, give
#'   each target its own formula.
#' - `partly_labelled`: Only some values of a column have labels, so it is used as a number. Make it a factor if its
#'   values are categories.
#' - `renamed_groups`: A code stands at several levels of a hierarchy, so the groups got a prefix. Use distinct codes to
#'   keep your own names.
#' - `replaced_values`: The result replaces values that the input has. Name those rows in `register`, or rename the
#'   column, if you want to keep them.
#' - `restored_records`: [adjust_coverage()] had removed units of a later survey. They were put back, and nothing needs
#'   to change.
#' - `set_aside`: Respondents with an imputed covariate were left out of a model: see [vcensus-chains]. If they are
#'   many, impute both variables in one call of [mass_impute()].
#' - `similar_codes`: A hierarchy has codes that are spelt almost alike. If they are one code, spell them alike.
#' - `similar_column`: The population lacks a target, but has a column whose name differs only in case, spaces or
#'   punctuation. If that is the register, give it the target's name.
#' - `table_without_target`: A declared table has no imputed variable, so it shapes no model. Add the target if you
#'   meant to.
#' - `unmatched`: Sampled units that the population lacks were left out of the model. If they are more than it can have
#'   missed, check that both sources write their ids alike.
#' - `unused_argument`: An argument has no effect with this variance. Leave it out.
#' - `unused_class`: A post-stratum was sampled but has no census count. Check the labels in `totals`.
#' - `unused_formula`: A variable has a formula but no missing values. Leave the formula out.
#' - `unused_hierarchy`: A table has an expression of a column, to which the column's hierarchy does not apply. Name the
#'   hierarchy by that expression.
#'
#' About the design:
#' - `approximate_design`: A large sample with joint probabilities or two phases counts as drawn with replacement in the
#'   errors of several targets or donors. Make the design with [survey::svydesign()] and its strata instead.
#' - `later_stages`: Only whole primary sampling units are resampled, which leaves out part of the variance within them.
#'   The note gives the share, and the standard error loses about half of that. Linearisation includes that part, but
#'   [dual_system()] has none, also as a step of a chain.
#' - `lonely_psu`: A stratum has one sampling unit, and adds no variance. Merge it with another.
#' - `no_fpc`: Much of the population was sampled, but the design has no finite population correction, so standard
#'   errors are too large. Give `fpc` to [survey::svydesign()].
#' - `single_area`: A coverage ratio rests on one sampling unit, so it has no variance. Use coarser post-strata.
#' - `unclustered_design`: Whole households were sampled, but the design takes their members as independent. Name the
#'   households as clusters in [survey::svydesign()].
#' - `weight_total`: The weights add up to far more or less than the population. Check that both cover the same units,
#'   and that no nonrespondents were dropped.
#'
#' About the model:
#' - `aliased`: A column of the model is empty or follows from the others. Predictions are not affected, and you can
#'   leave the term out.
#' - `boundary`: A probability of a latent class model is estimated at zero. Use a `prior` above zero.
#' - `coarser_donors`: A donor class had no donor, and took them from a coarser one. Put the variables that matter least
#'   at the right of the formula.
#' - `constant_term`: A variable has one value only. Leave it out.
#' - `donor_reuse`: A few donors give their values to very many units. Use coarser donor classes.
#' - `low_entropy`: The indicators separate the latent classes poorly. Add an indicator or a covariate.
#' - `model_bias`: A table has cells of that status. The message says how to fit again.
#' - `negative_weights`: Linear calibration gave negative weights. Use raking or `bounds`.
#' - `no_convergence`: A fit stopped before its maximum. Use a simpler model.
#' - `penalty`: Some category never occurs with some level, so a weak penalty decides its chance there. Merge levels,
#'   or state an edit rule if the combination is impossible.
#' - `pooled_rows`: Many rows of a coverage survey had no match, and were pooled to avoid bias. Nothing needs to change.
#' - `random_term`: A term has levels without respondents, so it became a random effect. Nothing needs to change.
#' - `single_maximum`: Only one start reached the best likelihood. Raise `starts`.
#' - `unobserved_category`: Some records can pass the rules only with a category that nobody has. Check the rules.
#' - `unsampled_category`: Only the register has a category, so it is never imputed. Merge it with another if it also
#'   occurs outside the register.
#' - `unsampled_level`: A level has no respondent, so its cells rest on the model alone. Their standard errors allow for
#'   that, and nothing needs to change.
#' - `unsampled_pattern`: The sample cannot predict some units, which get about the overall proportions and too small a
#'   standard error. Move the variable from the formula to `tables`, or merge its levels.
#' - `untested`: The coverage survey lacks a table's variable, so equal coverage across it is assumed. Add the variable
#'   to the `design` of [dual_system()].
#'
#' About totals:
#' - `doubtful_totals`: Some estimated totals were flagged in their own table. See the reason of this name.
#' - `independent_totals`: Several tables of totals have no replicates in common, so their errors count as independent.
#'   That is right for separate samples. Else make them in one call of [census_table()], with the bootstrap.
#' - `known_table`: A table is estimated although the population gives it exactly. Count it there, or put its variables
#'   in the weighting model.
#' - `raised_totals`: More units were observed in a cell than its estimated total allows, so that total was raised. If
#'   this happens often, use a coarser table of totals.
#' - `redundant_margin`: A total follows from the others or from the data, and is not used. You can leave it out.
#' - `rescaled_totals`: Estimated totals were scaled to the number of records. If the change is large, check that both
#'   cover the same units.
#'
#' About standard errors:
#' - `chain_too_fine`: A table has too many cells to carry the errors of all imputed covariates. Its standard errors
#'   lack a small part, which coarser tables have.
#' - `condition_2`: The double sum may be too small, because predicted and observed sample counts differ. Use
#'   linearisation.
#' - `factored_double_sum`: In large domains the double sum left out its smallest terms. Linearisation is a check.
#' - `failed_replicates`: Some replicates could not be computed, so standard errors may be too small. Use a simpler
#'   model or wider bounds.
#' - `few_complete_records`: The bootstrap of [calibrated_impute()] has few complete records to copy. Use a table with
#'   fewer imputed variables.
#' - `no_pseudo_population`: The bootstrap has nobody to copy in some cells. The message says what they got instead.
#'   Merge categories.
#' - `not_mcar`: Missing values depend on other variables, which the bootstrap allows for. It cannot allow for a
#'   dependence on the missing values themselves, so judge whether that is likely.
#' - `unbalanced_revision`: The values kept from `previous` are no longer balanced on the declared tables, so standard
#'   errors are larger. Leave `previous` out to start afresh.
#' - `undefined`: A ratio has the denominator zero, and is `NA`. Merge categories.
#' - `undefined_replicates`: A ratio has no value in some replicates, and its standard error rests on the others. Use
#'   linearisation, or merge categories.
#' - `withheld`: A table that is protected by [cell_key()] has notes that may hold counts. Make it without `protect` to
#'   read them.
#'
#' From [simulate_accuracy()]:
#' - `failed_runs`: Some runs gave an error and are left out. Run `estimate(draw())` alone to see why.
#' - `warnings`: Some runs gave a warning. The message has the first.
#'
#' @name vcensus-status
NULL
