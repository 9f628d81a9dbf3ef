#' Impute variables for a whole population
#'
#' Fits a model to the sampled units outside the register, and draws a value for every unit that neither source
#' observes. [census_table()] then gives any table with standard errors. The variable to impute is the *target*, and the
#' units for which `population` already has it are its *register*. `vignette("methods")` has the formulas and further
#' limits.
#'
#' @section Declared tables:
#' An imputed file is right only for the tables that its model holds, so *declare* those that you will publish in
#' `tables`. Their margins get random effects: a large cell follows its own sample, and a small one the margins. **Give
#' the design its clusters**, and any households as a further stage, as in `svydesign(~ cluster + household)`.
#'
#' **Intervals promise coverage on average over a declared table's cells.** A cell that is unlike its margins is covered
#' less often. The average can fall from 95% to 90% for a rare value that households share, or where the table's
#' variables nearly determine the target, and to 88% with a few hundred respondents. In small areas, an ordered target's
#' first and last categories can fall to 85%, but suffer less with `model = "multinomial"`. For totals and means, put
#' the summed variable in the formula.
#'
#' @section Several targets:
#' Formulas are imputed in their order, and later ones may use earlier targets. Put first the targets that have a
#' register or are best answered. With `count`, all must have the same register.
#'
#' @section Donors:
#' With `model = "hot_deck"` the right side of the formula gives the donor classes, and a unit takes the value of a
#' respondent in the same one. Where there is none, variables are dropped from the right. The target may be of any type,
#' and `a + b ~ ...` takes both values from one donor. `"matching"` is predictive mean matching, for a number.
#'
#' `tables` does not affect who donates, so put a table's variables in the formula. Tables can sum a donated number, or
#' group it with `cut()`. With `count` or a database, a donated target can have at most 500 values.
#'
#' @section Variances:
#' The `variance` of [census_table()] is one of these:
#'
#' - `"linearization"`, the default, suits every fit.
#' - `"double_sum"` is the formula of Scholtus and Daalmans (2020), for one continuation-ratio model of persons without
#'   `tables` or `correct_bias`. It can be too small at large sampling fractions.
#' - `"bootstrap"` also gives [replicates()] and percentile intervals.
#'
#' A regression without random effects needs 20 respondents for each coefficient. With fewer, standard errors can be too
#' small, and cells then get the status `model_bias`.
#'
#' @section Model bias:
#' No variance includes the bias of a model that lacks a table's variables, which can be far larger than the standard
#' error. Tables therefore report `bias`, and an undeclared one that fails its [test][vcensus_table] gets the status
#' `model_bias`. Declare it, or use `correct_bias = TRUE`, whose estimates are noisier, may be negative and match no
#' file. [vcensus-status] explains every flag.
#'
#' @param formula The target on the left and the model on the right, which may have interactions, functions and splines,
#'   but no offsets or random effects. For several targets, a list of such formulas.
#' @param population A data frame or database table with a row per unit and the covariates (see [vcensus-input]), or an
#'   earlier fit (see [vcensus-chains]). Units whose target is known here form the register; the column may be absent.
#' @param design A survey design with the whole sample, the target and the id. A sampled unit in the register keeps the
#'   register's value and does not enter the model.
#' @param id The column or columns that identify a unit in both sources, such as `~person`.
#' @param ... Must be empty.
#' @param register A condition that is true for the register's rows, such as `~ source == "register"`. It is needed
#'   where the target in `population` also holds the survey's values. `mass_impute()` also takes a list, named by
#'   target.
#' @param by Variables whose groups each get a model of their own.
#' @param count For a population given as a frequency table, the column of counts.
#' @param keep With `count` or a database, the table variables that are needed beyond those of the model and of any
#'   declared tables.
#' @param model The first two are logistic regressions for a categorical target: continuation ratios take the categories
#'   in their order, and the multinomial model needs no order. The others use donors. For several targets, give one for
#'   each formula, or a list such as `list(hours = "matching")` for those that differ from the default.
#' @param edits Rules on the targets and the population's columns: see [edit_rules()]. A forbidden category is never
#'   imputed.
#' @param seed The same data and seed give the same file in any row order. Any change in the data changes the draws as a
#'   new seed would: to keep them, use `previous`.
#' @param tables The tables to be published: a formula or a list of them, with categorical variables, written as for
#'   [census_table()].
#' @param hierarchies A list of hierarchies, named by variable: see [census_table()]. Tables are declared at every level
#'   of them, and use them by default.
#' @param balance Whether to keep the declared cells within a few persons of their expected counts, so that they hardly
#'   depend on the seed. Without `tables`, it applies to the model's terms.
#' @param household The column or columns of `population` that identify a household, a family or a dwelling. Models and
#'   tables in [per_household()] need it.
#' @param applies Conditions that say to whom each target applies, such as `list(activity = ~ age >= 15)`. They may use
#'   earlier targets. Other units must have no value in any source. They keep `NA`, and are left out of that target's
#'   tables.
#' @param unmatched What to do with sampled units whose id is not in `population`. `"drop"` leaves them out of the model
#'   and reports them in [diagnostics()]. It is refused with `count`, or if they are over half of the sample or of its
#'   weight.
#' @param previous An earlier fit, whose imputed values are kept as far as the new chances allow. Both fits need a data
#'   frame with a row per unit, and the same ids.
#'
#' @return A fit of class `vcensus_mass_imputation`, for [census_table()], [completed()], [diagnostics()] and the
#'   [methods][predict.vcensus_mass_imputation] of a model. It holds the population and the sample, so it is as
#'   confidential as they are.
#' @references Scholtus, S. and Daalmans, J. (2020). Variance estimation after mass imputation with an application to
#'   the Dutch population census. UNECE Workshop on Statistical Data Editing.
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
