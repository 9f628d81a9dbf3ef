#' Models and tables of households
#'
#' Marks a model or a table as one of households. It needs a fit whose population was grouped by `household` in
#' [mass_impute()]. Those groups may as well be families or dwellings.
#'
#' @section Variables:
#' A variable of households is a column that is the same for all members, or a summary of the members such as
#' `max(age)`, `sum(age < 15)` or `any(sex == "female")`. `size` is the number of members, unless the population has a
#' column of that name. Summaries other than `sum()`, `mean()`, `min()`, `max()`, `any()`, `all()` and `length()` are
#' computed household by household, which is slower.
#'
#' A summary cannot use a target of persons. Members are drawn independently, so a count of households with nobody in
#' work would be biased. Impute such a variable as a household's target instead.
#'
#' @section Models:
#' A household's target is drawn once, and all members get that value. If any member has it from the register or the
#' survey, all do. A responding household has the sum of its sampled members' weights divided by its size. Households'
#' targets are imputed before those of persons, which may use them. Rules may join the two.
#'
#' A declared table of persons that names a household's target shapes that model too: a household gets the mean of its
#' members' random effects, and the model gets the term `log(size)` unless it uses `size`. Where a target of persons
#' depends on the household's, the members' registered values of it enter the model as random effects too. Members'
#' survey answers bear on a household without a value only through the rules.
#'
#' @param formula A formula, or a list of them.
#' @return The formula with its mark, for `formula` and `tables` in [mass_impute()] and for [census_table()].
#' @examples
#' persons <- town$population
#' persons$home <- (seq_len(nrow(persons)) + 1) %/% 2
#' homes <- persons[persons$home %% 4 == 0, ]
#' homes$car <- ave(homes$income, homes$home) > 500
#' design <- survey::svydesign(~home, weights = rep(4, nrow(homes)), data = homes)
#'
#' fit <- mass_impute(
#'   per_household(car ~ sum(income)), persons, design,
#'   id = ~person, household = ~home, seed = 1
#' )
#' census_table(fit, per_household(~ any(age == "old") + car))
#' census_table(fit, ~ age + car)
#' @export
per_household <- function(formula) {
  check_supplied("formula")
  if (rlang::is_bare_list(formula)) {
    return(lapply(formula, per_household))
  }
  if (!rlang::is_formula(formula, scoped = TRUE)) {
    fail("formula", "{.arg formula} must be a formula such as {.code y ~ x} or {.code ~ x}.")
  }
  structure(formula, class = c("vcensus_per_household", "formula"))
}

#' @export
print.vcensus_per_household <- function(x, ...) {
  cat("per_household(", deparse1(unmarked(x)), ")\n", sep = "")
  invisible(x)
}

is_per_household <- function(formula) {
  inherits(formula, "vcensus_per_household")
}

unmarked <- function(formula) {
  structure(formula, class = "formula")
}

fail_no_households <- function() {
  fail("argument", c(
    "{.fn per_household} needs to know who lives with whom.",
    i = "Name the column of households in {.arg household} of {.fn mass_impute} or {.fn adjust_coverage}."
  ))
}

# A household's value is often imputed for persons by mistake. This notes a target of persons that is the same for all
# respondents in each of the design's last clusters, where that cannot be chance.
note_shared_target <- function(step) {
  design <- step$sources$sample$design
  groups <- (sample_households(design) %||% sample_clusters(design)$codes)[step$sources$sampled$unit]
  if (is.null(groups)) {
    return(invisible())
  }
  values <- known_values(step, step$sources$sampled$row)
  clusters <- code_patterns(list(groups))$levels
  agreement <- sum(proportions(tabulate(values))^2)
  is_constant <- code_patterns(list(groups, values))$levels == clusters
  is_shared <- is_constant && (length(values) - clusters) * log(agreement) < log(1e-6)
  note("household_target", step_label(step)[is_shared], "It is the same for all respondents in each cluster of the
       sample, but is drawn for each person. If it is a household's value, give `household` and put its formula in
       `per_household()`.")
}

# The errors of the sample come from its design, which must therefore know that households were taken whole.
note_split_households <- function(linked) {
  design <- linked$sample$design
  if (inherits(design, "svyrep.design")) {
    return(invisible())
  }
  household <- select_codes(linked$household, linked$sampled$row)
  sizes <- sum_by(linked$household)
  sampled <- sum_by(household)
  is_large <- sizes > 1 & sampled > 0
  fraction <- length(household$codes) / sum(linked[["count"]] %||% nrow(linked$data))
  is_whole <- sum(is_large) >= 20 && mean((sampled == sizes)[is_large]) > (1 + fraction) / 2
  has_none <- is_whole && is.null(sample_clusters(design))
  note("unclustered_design", "design"[has_none], "Whole households were sampled, but the design has no clusters, so the
       standard errors are too small. Name the households in `svydesign()`.")
}
