#' Impute variables for a whole population
#'
#' Fits a model to the sampled units outside the register, and draws a value for every unit that neither source
#' observes. [census_table()] then gives any table with standard errors. The variable to impute is the *target*, and the
#' units for which `population` already has it are its *register*. A categorical target gets a logistic regression,
#' fitted by pseudo maximum likelihood. Numbers and other types come from donors.
#'
#' @section Several targets:
#' A list of formulas is imputed in its order, and a later model may use earlier targets. Each target has its own
#' register and its own nonresponse. A model is fitted on the respondents for whom the earlier targets in it are known
#' too. Where a unit's later target is known and an earlier one is not, the earlier one is drawn given the later, by
#' Bayes' rule. For that purpose a known number is grouped into at most ten bands.
#'
#' Every standard error holds the errors of all the models. Rules between targets hold in every record. A declared table
#' shapes the regression of each target that it names, by its fully known variables and the earlier targets. An
#' expression in a table may use the targets of several formulas, as in `total = ~ I(hours * (job == "manual"))`.
#'
#' A target's chance of response may depend on the earlier targets, so put first those that are best answered. Time and
#' memory grow in proportion to the number of targets, also with continuous covariates. Only a unit that knows a later
#' target and lacks earlier ones costs the product of their categories, so put the targets with a register first too.
#' With `count`, all targets must have the same register.
#'
#' @section Households:
#' `household` groups the persons. A formula in [per_household()] then gives all members one value, and a table in
#' `per_household()` counts households. The standard errors of all tables use the real households.
#'
#' @section Targets that do not apply to all:
#' `applies = list(activity = ~ age >= 15, occupation = ~ activity == "employed")` imputes each target only where its
#' condition is true. The edit rule `if (age < 15) is.na(activity)` means the same. Other units keep `NA`, are no
#' nonrespondents, and are left out of the tables that use that target. No source may give them a value. In a later
#' model, an earlier target that does not apply is a level of its own, or zero if it is a number.
#'
#' If a target is missing for every sampled unit of some range or level, and `applies` does not say why, the cells that
#' impute it there get the status `model_bias`.
#'
#' @section Donors:
#' With `model = "hot_deck"` the right side of the formula gives the classes, and a unit takes its value from a
#' respondent in its class. Donors are drawn in proportion to their weights, with replacement. The target may be of any
#' type, and `a + b ~ ...` takes both values from one donor. A class without donors drops variables from the right until
#' it has some. That is listed in [diagnostics()], and so is a donor who can expect ten units or more and five times the
#' average.
#'
#' `model = "matching"` is predictive mean matching, for a number. A weighted linear regression predicts it. The donors
#' are sorted by their predictions into bins, and a unit draws from the bin of its own prediction. With \eqn{n} donors a
#' bin has at least \eqn{n^{0.4}} of them, and there are at most 500 bins.
#'
#' A donated number can be summed with `total` or `denominator`, or grouped as in `cut(hours, c(0, 20, 40, 99))`.
#' `tables` does not shape classes or bins, so put a table's variables in the formula. Where they are lacking, the
#' warning shows that formula. A cell gets the status `model_bias` if a tenth of its imputed units come from classes
#' with a single donor. It also does if enough of them to move it lie in a class without donors, or are predicted beyond
#' every donor. From a frequency table or a database, a donated target can have at most 500 values.
#'
#' @section Declared tables:
#' An imputed file is right only for the tables that its model holds. Name those that you will publish in `tables`,
#' which *declares* them. Every margin of such a table, with the target left out, then gets a normal random effect in
#' each stage (the regression of one category), unless the formula has that term. The variances of the effects are
#' estimated by the method of Fellner and Schall. A large cell therefore follows its own sample, a small one follows the
#' table's margins, and a level without sample is imputed from the other variables. The groups of `by` share the
#' effects. If the formula has a declared factor with such a level, the terms with that factor become random too.
#' [summary()][predict.vcensus_mass_imputation] lists the terms, and [plot()][plot.vcensus_mass_imputation] shows the
#' shrinkage. With `edits`, the continuation-ratio model also gives separate effects to units for which the rules allow
#' different categories. Those terms have `(rules)` in their name.
#'
#' The model must describe the units that were not sampled, so a respondent of weight \eqn{w} counts as \eqn{w - 1}.
#' Members of a household or cluster are alike, and the fit estimates by how much. So **give the design its clusters**,
#' and its households as a further stage if you have them, as in `svydesign(~ cluster + household)`. If the formula has
#' every margin of the declared tables, nothing is random, and the fit is the same as without them.
#'
#' Time and memory grow in proportion to the number of tables, so one fit can serve a whole programme of them.
#'
#' @section Errors of declared tables:
#' Standard errors are root mean squared errors, which include the error of shrinkage. **They promise coverage on
#' average over a table's cells**: about 95% of the cells have their true value in their 95% interval, but a cell that
#' is unlike its margins is covered less often. Where errors are skewed the average can fall to 90%. That happens for a
#' rare value that whole households share, and where a table's variables nearly determine the target. The promise holds
#' for counts and shares in the declared tables and their margins. It holds for totals and means if the formula has the
#' summed variable, or that variable is unrelated to the target within cells.
#'
#' The fit keeps *replicates*, each of which is the error of a fit to simulated effects and residuals. They follow from
#' `seed`, so separate calls of [census_table()] agree. There are 208 in a large model and up to 5,008 in a small one,
#' so a standard error has a simulation error of at most 5% and 1%. To their mean square a cell adds the scatter of its
#' true values, times the design effect of the clusters, and the noise that the draws leave. The bootstrap finds its
#' standard errors in the same way from `replicates` of them, and also gives [replicates()] and percentile intervals.
#' The double sum is refused.
#'
#' The replicates allow for weights and clusters in every cell. In a clustered sample they also let small cells differ
#' more from their margins than large ones do. What strata and calibration gain is allowed for in each category's
#' overall level only, and for at most 31 categories. The variances of the effects count as known. With only a few
#' hundred respondents they are poorly estimated, and average coverage can fall to 88%. The effects of different stages
#' count as independent. Where an area shifts all of an ordered target up or down, the first and last categories are
#' therefore covered less often than the middle ones, down to 85% in small areas. `model = "multinomial"` suffers less.
#'
#' @section Balanced draws:
#' With `balance`, the draws are coordinated so that each cell of the declared tables and their margins is within a
#' few persons of its expected count. Published numbers then hardly depend on the seed. Where the tables have over 64
#' margins, the tables themselves and their margins of one or two known variables are balanced. Each unit is still drawn
#' with its own probabilities, so other tables get no bias. Without `tables`, the cells of the model's terms are
#' balanced within the groups of `by`. Standard errors of balanced tables leave out the noise that the balance removes.
#'
#' @section Revisions:
#' With `previous`, a unit that was imputed in both fits keeps its value with the probability `min(1, new / old)` of its
#' two chances, and else draws among the values that have become likelier. It then has exactly its new chances, and no
#' method changes fewer units. Units are found by `id`, and households by `household`. The draws are balanced given the
#' kept values, so a cell is off its expected count by what the units that left it had drawn. That is a tenth of the
#' noise of independent draws if 1% have left. When it has grown large, a note says so and the standard errors hold it.
#'
#' @section Sparse data:
#' Maximum likelihood is used where it exists. Under separation, or where no respondent of some level reaches
#' a stage, that one regression gets a single extra observation, spread over the covariate
#' patterns in the categories' overall proportions. The same applies where a group has units to
#' impute with a combination of levels that its sample lacks. Each case is in [diagnostics()].
#'
#' @section Variances:
#' Let \eqn{h_i} be 1 for the units of a cell (or the value summed), \eqn{p_i} the probability of its
#' category and \eqn{y_i} the indicator of it. Without declared tables, every variance includes the noise of the draws,
#' \eqn{\sum h_i^2 p_i (1 - p_i)} over the imputed units.
#'
#' - `"linearization"`, the default, adds the design variance of the weighted total of
#'   \eqn{g' H^{-1} s_i + h_i (y_i - p_i) / w_i}. Here \eqn{s_i} is a unit's score, \eqn{H} the
#'   information and \eqn{g} the derivative of the cell's expected imputed total.
#' - `"double_sum"` is equation (4) of Scholtus and Daalmans (2020), for the continuation-ratio
#'   model. It assumes that predicted and observed sample counts agree in each cell, their
#'   condition (2), and is too small at large sampling fractions if they do not. Products of two
#'   covariances are left out between domains, and in a domain with over 1,000 patterns.
#' - `"bootstrap"` is their pseudo-population bootstrap; see [pseudo_bootstrap()]. Its replicates
#'   are shifted to centre on the estimate. A domain without sampled units is absent from the
#'   pseudo-population, so its cells get the linearised variance.
#'
#' With several targets or donors, the linearised errors come from replicates that follow from `seed`. Each changes the
#' weights at random with the design's variance, and with them every model and every donor's chance. There are 208 in a
#' large fit and up to 5,008 in a small one. The bootstrap takes those changes from its resamples instead of imputing
#' again, and the double sum is refused.
#'
#' The analytical variances are large-sample results. With fewer than 20 respondents for each coefficient they are more
#' than about 5% too small, and the cells get the status `model_bias`. A formula with fewer terms cures that.
#'
#' @section Model bias:
#' No variance includes the bias of a model that lacks a table's variables, and that bias can be far
#' larger. Tables therefore report `bias`, \eqn{\sum (w_i - 1) h_i (p_i - y_i)} over the respondents
#' with weights scaled to the population outside the register, and [adjusted for nonresponse][vcensus-input].
#' An undeclared table is [tested against the sample][vcensus_table], as a whole and through its margins, and each
#' cell's bias is tested at 5% after Holm's correction. A large sample detects a bias that harms no interval, so a
#' failed test counts only if the root mean square of the biases may be over half a standard error. Then every cell with
#' imputed units gets the status `model_bias`, and the warning shows the `tables` that cure it. Each margin is judged
#' alone. With `correct_bias = TRUE` a table holds the expected imputed total less the bias instead, which is noisier,
#' may be negative and matches no file.
#'
#' @param formula The target on the left and the model on the right. It may have interactions, functions and
#'   splines, but no offsets or random effects. For several targets, a list of such formulas.
#' @param population A data frame or database table with a row per unit and the covariates. Units
#'   whose target is known here form the register; the column may be absent. See [vcensus-input]. It may
#'   also be an earlier fit: see [vcensus-chains].
#' @param design A survey design with the whole sample, the target and the id. A sampled unit in
#'   the register keeps the register's value and does not enter the model.
#' @param id The column or columns that identify a unit in both sources, such as `~person`.
#' @param ... Must be empty.
#' @param register A condition that is true for the register's rows, such as
#'   `~ source == "register"`. It is needed where the target in `population` also holds the survey's
#'   values. It may be a list that is named by target.
#' @param by Variables whose groups each get a model of their own.
#' @param count For a population given as a frequency table, the column of counts.
#' @param keep With `count` or a database, the table variables that are needed beyond the model's.
#' @param model The continuation-ratio model takes the categories in their order. The multinomial
#'   model needs no order. `"hot_deck"` and `"matching"` use donors. A list such as `list(hours = "matching")` gives
#'   targets their own models, and leaves the others at the default. A vector gives one for each formula.
#' @param edits Rules on the targets and the population's columns: see [edit_rules()]. A forbidden
#'   category has probability zero in the fit, the draws and every variance.
#' @param seed A seed for the draws, and for the replicates of declared tables. The same data and seed give the same
#'   file in any row order. Any change in the data, even one person fewer, changes the draws as a new seed would: to
#'   keep them, use `previous`.
#' @param tables The tables to be published: a formula or a list of them, written as for [census_table()]. Their
#'   variables must be categorical. With `count` or a database they are kept without `keep`.
#' @param hierarchies A list of hierarchies, named by variable: see [census_table()]. A table with such a variable is
#'   declared at every level of it, so that each level gets its random effects and is balanced. They are also the
#'   default hierarchies of the fit's tables.
#' @param balance Whether to balance the draws.
#' @param household The column or columns of `population` that identify a household, a family or a dwelling.
#' @param applies A list of conditions, named by target, that say to whom each applies. They may use earlier targets.
#' @param unmatched What to do with sampled units whose id is not in `population`. `"drop"` leaves them out of the
#'   model, and [diagnostics()] gives their number and their share of the weight. They stay in the design, as the units
#'   outside a `subset()` do. Tables then describe `population`, without those whom it missed. It is an error if they
#'   are over half of the sample or of its weight, and with `count`, where units have no ids.
#' @param previous An earlier fit, whose imputed values are kept as far as the new chances allow.
#'
#' @return A fit of class `vcensus_mass_imputation`, for [census_table()], [completed()],
#'   [diagnostics()] and the [methods][predict.vcensus_mass_imputation] of a model. It holds the population and the
#'   sample, so it is as confidential as they are.
#' @references Scholtus, S. and Daalmans, J. (2020). Variance estimation after mass imputation with
#'   an application to the Dutch population census. UNECE Workshop on Statistical Data Editing.
#'
#'   Yang, S. and Kim, J. K. (2020). Asymptotic theory and inference of predictive mean matching imputation using a
#'   superpopulation model framework. Scandinavian Journal of Statistics, 47, 839-861.
#' @examples
#' fit <- mass_impute(
#'   education ~ sex * (age + income), town$population, town$design,
#'   id = ~person, seed = 1
#' )
#' fit
#' census_table(fit, ~ age + education)
#'
#' declared <- mass_impute(
#'   education ~ income, town$population, town$design,
#'   id = ~person, tables = ~ sex + age + education, seed = 1
#' )
#' census_table(declared)
#'
#' # Here only the survey knows the income.
#' both <- mass_impute(
#'   list(education ~ sex + age, income ~ sex + age + education),
#'   town$population[names(town$population) != "income"], town$design,
#'   id = ~person, model = list(income = "hot_deck"), seed = 1
#' )
#' census_table(both, ~education, total = ~income, denominator = ~1)
#' @export
mass_impute <- function(formula, population, design, id, ..., register = NULL, by = NULL, count = NULL, keep = NULL,
                        model = c("continuation_ratio", "multinomial", "hot_deck", "matching"), edits = NULL,
                        seed = NULL, tables = NULL, hierarchies = NULL, balance = !is.null(tables),
                        household = NULL, applies = NULL, unmatched = c("error", "drop"), previous = NULL) {
  check_dots(...)
  check_supplied(c("formula", "population", "design"))
  steps <- step_requests(formula, model, register)
  ruled <- conditions_in_rules(as_edit_rules(edits %||% list()), step_names(steps))
  steps <- with_applies(steps, applies, ruled$conditions)
  check_flag(balance, "balance")
  unmatched <- choose_option(unmatched, "unmatched", c("error", "drop"))
  id <- if (!missing(id)) id
  settings <- list(
    id = id, by = by, edits = ruled$edits, absence_rules = ruled$taken, formulas = declared_formulas(tables),
    hierarchies = hierarchies, balance = balance, seed = resolve_seed(seed),
    household = if (!is.null(household)) formula_columns(household, "household")
  )
  previous <- check_previous(previous, population, count, id)
  with_diagnostics(with_progress({
    set_phase("Reading the data", parts = Inf)
    input <- unit_input(population, "population", count, design, id)
    population <- input$data
    settings$input <- input$fit
    columns <- imputation_columns(steps, settings, population)
    note_similar_columns(step_names(steps), population)
    linked <- link_steps(steps, columns, population, design, id, count, keep, household, unmatched)
    fit <- impute_steps(plan_revisions(plan_imputation(steps, linked, settings), previous, id))
    if (!is.null(fit$frequencies$link)) {
      fit$frequencies$link$seed <- settings$seed
    }
    given <- list(formula = if (length(steps) > 1L) formula else steps[[1]]$formula, tables = tables)
    chained(replace(fit, names(given), detached_formulas(given, c(names(linked$data), step_names(steps)))), input)
  }))
}

# The names of the columns that the `steps` and `settings` of an imputation use. Whatever can be checked without reading
# the population is checked here.
imputation_columns <- function(steps, settings, population) {
  targets <- step_names(steps)
  models <- lapply(steps, `[[`, "formula")
  conditions <- Filter(Negate(is.null), lapply(steps, `[[`, "applies"))
  if (is.null(settings$household) && any(vapply(c(models, settings$formulas), is_per_household, logical(1)))) {
    fail_no_households()
  }
  check_absence_rules(settings$edits, step_names(Filter(\(step) !is.null(step$applies), steps)))
  groups <- if (!is.null(settings$by)) formula_variables(settings$by, "by")
  if (length(steps) > 1L && any(targets %in% all.vars(settings$by))) {
    fail("formula", c("{.arg by} cannot use a target.", i = "Put an earlier target in the formulas of the later ones."))
  }
  tabled <- unlist(known_table_variables(Filter(Negate(is_per_household), settings$formulas), targets))
  for (step in Filter(Negate(is_shared_step), steps)) {
    check_model_columns(population, step$formula, c(groups, tabled, step$applies), if (length(steps) > 1L) targets)
  }
  used <- c(
    lapply(models, `[[`, 3L), settings$by, conditions, unlist(known_table_variables(settings$formulas, targets))
  )
  c(unlist(lapply(used, all.vars)), edit_variables(settings$edits))
}
