#' Impute several variables under edit rules and known totals
#'
#' Fills in every missing value of a file, so that no record breaks a rule and totals that are
#' already known come out exactly.
#'
#' A start-up phase gives each missing value, or *hole*, a first value with which its record can still pass the rules.
#' It places the variables with totals first. Each sweep then takes the variables in turn: it fits a
#' multinomial model to the records in which the variable was observed, sets forbidden categories to
#' zero, and draws again. Where totals are known, the probabilities are first adjusted to them by
#' [adjust_probabilities()] and the draw is [round_controlled()].
#'
#' Whether one variable's totals can be met is decided exactly. For several variables that rules
#' link, the start-up searches for 500 rounds and then gives an error.
#'
#' @section Models:
#' A variable with missing values is categorical. By default its model has the main effects of all
#' other columns, in which whole numbers with at most 50 different values are categories. A column
#' of text or whole numbers that differs in every row is taken for an id, and left out.
#'
#' Main effects bias a table of three or more variables. Each table in `tables` therefore adds the interactions of its
#' other variables to the model of every variable in it that has holes. An undeclared table is [tested][vcensus_table]
#' against the observed values, and gets the status `model_bias` if a model fails there.
#'
#' Under rules and with rare categories, maximum likelihood often has no solution. So every coefficient has a weak
#' normal prior with standard deviation 5, and numeric covariates are standardised. A level that nobody
#' has is imputed only if the totals or the rules call for it.
#'
#' @section Variance:
#' `"bootstrap"` follows section 6 of de Waal and Daalmans (2023). It builds a file of the same size from copies of the
#' records whose table variables were all observed, which `n_sample` counts. Their other variables keep
#' the imputed values. It then deals out the observed patterns of missing values at random, and imputes
#' that file to its own totals. To save time it starts from the fitted models, and fits them again only in its last two
#' sweeps. Totals that are estimates get a new draw of their error each time. This measures the error of the imputation,
#' not of any sampling of the file.
#'
#' Those authors assume that values are missing completely at random. Here they need only be missing at random. If a
#' logistic model on the other variables predicts a table variable's holes, significantly at 1%, records are copied and
#' patterns dealt within up to 40 groups of that chance. A cell gets the status `model_bias` if its odds of a missing
#' value are over 1.5 times those of its groups, and significantly higher at 5% after Holm's correction.
#'
#' @section Totals that are estimates:
#' Tables from one sample have correlated errors, which matter in any cell or contrast that depends on several of them.
#' Make them in one call, as in `census_table(fit, list(~ sex + education, ~ region + activity), variance =
#' "bootstrap")`, or from [milc()] with its own variance. They then share their replicates, and their errors are drawn
#' jointly. Any other tables count as independent, with a note in [diagnostics()].
#'
#' A total with the status `model_bias` casts doubt on all that is imputed in its group, such as its region: on its own
#' variable, and on those that depend on that one through their models or the rules. Cells with such values get the
#' reason `doubtful_totals`, unless other totals fix them. So does a cell that lies wholly in totals with the status
#' `no_sample`.
#'
#' @param data A data frame with a row per unit. See [vcensus-input].
#' @param ... Must be empty.
#' @param edits Rules that every record must pass: see [edit_rules()].
#' @param totals A list of known counts for the whole file, such as `list(education = table(...))`.
#'   Each is a named vector, table or data frame. It is about one variable with missing values, and
#'   may cross it with fully observed ones. Totals that are estimates may be a table of counts from [census_table()],
#'   whose covariance then enters the bootstrap. They are scaled to the number of records, raised to any larger observed
#'   count, and rounded. Like exact totals, they must be possible under the rules.
#' @param formulas A formula or a list of them, such as `education ~ age * sex`, to replace the
#'   default model of the variable on the left.
#' @param iterations The number of sweeps, each of which imputes every variable once.
#' @param adjust How probabilities are adjusted to totals: see [adjust_probabilities()].
#' @param seed A seed for the draws. The order of the rows does not affect them.
#' @param tables The tables to be published: a formula or a list of them, with categorical variables.
#' @return A fit of class `vcensus_calibrated_imputation`, for [completed()], [census_table()],
#'   [diagnostics()] and [plot()][plot.vcensus_calibrated_imputation].
#' @references de Waal, T. and Daalmans, J. (2023). Calibrated imputation for multivariate categorical
#'   data. AStA Advances in Statistical Analysis. \doi{10.1007/s10182-023-00481-z}
#' @examples
#' people <- synthetic_town[c("sex", "age", "education")]
#' people$education[people$age == "young" & people$education == "high"] <- "medium"
#' known <- table(people$education)
#' people$education[seq(1, 3725, by = 4)] <- NA
#' people$age[seq(1, 3725, by = 7)] <- NA
#'
#' rules <- edit_rules(if (age == "young") education != "high")
#' fit <- calibrated_impute(people, edits = rules, totals = list(education = known), seed = 1)
#' table(completed(fit)$education)
#' census_table(fit, ~ age + education, replicates = 50, seed = 1)
#' @export
calibrated_impute <- function(data, ..., edits = NULL, totals = NULL, formulas = NULL, iterations = 10,
                              adjust = c("ipf", "poisson", "binomial"), seed = NULL, tables = NULL) {
  check_dots(...)
  check_supplied("data")
  input <- unit_input(data, "data")
  data <- input$data
  check_data(data, "data")
  check_columns(names(data), data, "data")
  check_whole_number(iterations, "iterations", max = 10000)
  adjustment <- choose_option(adjust, "adjust", adjustments)
  edits <- as_edit_rules(edits %||% list())
  seed <- resolve_seed(seed)
  with_diagnostics({
    data <- own_copy(data)
    targets <- with_known_totals(incomplete_variables(data), totals, data)
    setting <- restrict_categories(targets, edits, data)
    specified <- specify_sweeps(setting$targets, setting$rules, formulas, declared_formulas(tables), data)
    targets <- run_sweeps(setting$targets, specified, adjustment, iterations, seed)
    tables <- detached_formulas(tables, names(data))
    fit <- new_calibrated_imputation(data, targets, setting$rules, specified$problem, adjustment, iterations, tables)
    chained(fit, input)
  })
}

# - `data` is the user's data, with its holes.
# - `targets` lists the variables with holes. Each has its `name`, `levels` and a `template` of its type; the
#   `categories` that can be drawn, and the `codes` of all its values among those; whether it `has_totals`; the
#   `history` of the sweeps and the `coefficients` of the last; and for estimated totals the `root` of their
#   covariance: see `needed_root()`. Those also bring their `series`, `loadings` and `doubts`: see
#   `with_known_totals()`.
# - `rules` are the edit rules, bound to the data: see `bind_edits()`.
# - `problem`, the `adjustment` to totals and the number of `sweeps` let the bootstrap impute again.
# - `tables` is the formula or the list of formulas that the user declared, or NULL.
new_calibrated_imputation <- function(data, targets, rules, problem, adjustment, sweeps, tables = NULL) {
  new_result(list(
    data = data, targets = targets, rules = rules, problem = problem, adjustment = adjustment, sweeps = sweeps,
    tables = tables
  ), c("vcensus_calibrated_imputation", "vcensus_fit"))
}

# Each variable with missing values: its `levels`, the `observed` factor and a `template` of its type.
incomplete_variables <- function(data) {
  read <- function(x, name) {
    if (is.double(x) && !is.object(x) && any(x != round(x) | is.infinite(x), na.rm = TRUE)) {
      fail_missing(name, which(!is.finite(x)), "data", "Only categories are imputed: fill it in, or leave it out.")
    }
    observed <- as_category(x, name)
    check_size(nlevels(observed), "categories", paste0("`", name, "`"), "Only categorical variables are imputed.")
    note("numbers_as_categories", name[is.numeric(x) && !is.object(x) && nlevels(observed) > most_codes], "It has
         missing values, so its {nlevels(observed)} different numbers are taken for categories.")
    list(name = name, levels = levels(observed), observed = observed, template = type_template(x))
  }
  incomplete <- Filter(\(x) !all(is_known(x)), as.list(data))
  Map(read, incomplete, as.character(names(incomplete)))
}

# Gives each target its `categories` in the core, and the `codes` of its observed values. They are the
# levels in use, unless the rules need others, and come by falling frequency so that neither labels
# nor their order affect the draws.
restrict_categories <- function(targets, edits, data) {
  bind <- function(all_levels) {
    targets <- lapply(targets, choose_categories, all_levels, edit_variables(edits))
    open <- lapply(targets, typed_values)
    list(targets = targets, rules = bind_edits(edits, data, "data", open))
  }
  observed <- \(setting) lapply(setting$targets, `[[`, "codes")
  setting <- bind(FALSE)
  if (length(failing_rows(setting$rules, observed(setting), nrow(data))) > 0L) {
    setting <- bind(TRUE)
    describe <- \(names, row) describe_row(unclass(data)[names], row)
    check_records(setting$rules, observed(setting), nrow(data), "data", describe)
    note("unobserved_category", "edits", "Some records can pass only with a category that nobody has.")
  }
  setting
}

choose_categories <- function(target, all_levels, in_rules) {
  counts <- tabulate(target$observed, length(target$levels))
  needed <- if (is.null(target$needed)) 0 else rowSums(target$needed)
  kept <- counts + needed > 0 | (all_levels && target$name %in% in_rules)
  if (!any(kept)) {
    fail("missing", c("{.var {target$name}} has no observed value.", i = "Leave it out, or give its totals."))
  }
  sorted <- order(-counts, target$levels, method = "radix")
  kept <- sorted[kept[sorted]]
  target$categories <- target$levels[kept]
  target$codes <- match(as.integer(target$observed), kept)
  if (!is.null(target$needed)) {
    target$needed <- target$needed[kept, , drop = FALSE]
  }
  target
}

# Imputes the targets in the core, and returns them as the fit keeps them.
run_sweeps <- function(targets, specified, adjustment, sweeps, seed) {
  outcome <- call_core("calibrated_impute", !!!core_sweeps(specified$problem, adjustment, sweeps), seed = seed)
  if (is.null(outcome$history)) {
    fail_unmet_totals(outcome, targets)
  }
  note_models(outcome$history, targets, specified$column_names)
  keep <- function(target, imputed, history) {
    target$codes[specified$problem$order] <- imputed
    target$history <- list(counts = matrix(history$counts, ncol = sweeps), plausibility = history$plausibility)
    kept <- target[c("name", "levels", "template", "categories", "codes", "history")]
    c(
      kept, list(has_totals = !is.null(target$needed), root = needed_root(target), coefficients = history$coefficients),
      target$errors[c("series", "loadings", "doubts")]
    )
  }
  Map(keep, targets, outcome$imputed, outcome$history)
}

note_models <- function(history, targets, columns) {
  note_for <- function(kind, flags, message) {
    note(kind, if (any(flags)) paste(names(targets)[flags], collapse = ", "), message, parent.frame())
  }
  flags <- \(name) vapply(history, `[[`, logical(1), name)
  note_for("penalty", flags("has_empty_cells"), "Some category never occurs with some level of a covariate.
           The weak penalty decides its chance there.")
  note_for("no_convergence", !flags("converged"), "The model did not converge in the last sweep.")
  aliased <- Map(\(columns, model) columns[!model$independent], columns, history)
  note_for("aliased", lengths(aliased) > 0L, "Collinear or empty, and left to the penalty:
           {few(unique(unlist(aliased)))}.")
}
