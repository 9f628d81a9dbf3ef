#' Chains of estimators
#'
#' Where an estimator takes a row for each unit, it also takes a fit that has a [completed()] file. So you can fill a
#' register's holes with [calibrated_impute()], correct it with [milc()], add the missed persons with
#' [adjust_coverage()], and then impute from a survey with [mass_impute()]. The tables of the last fit hold the errors
#' of all steps, and inherit their doubts.
#'
#' `print()` lists the steps. [diagnostics()] has a column `step`, `summary()` of a table gives each step's share of the
#' variance, and `completed()` has the flags of all steps. A step after `milc()` uses its first imputation.
#'
#' Pass the fit, and not its completed file. If a data frame has flags such as `education_imp`, the cells that use
#' `education` get the status `model_bias`, since its error is then unknown.
#'
#' The steps count as independent, so a step that is adjusted to known totals does not undo an earlier error, and two
#' steps that rest on one survey have no covariance. `replicates` and `seed` of [census_table()] apply to the replicates
#' that carry the earlier errors: see `vignette("methods")`.
#'
#' @section Imputed covariates:
#' A covariate that was imputed without regard to a target is unrelated to it, so respondents with such a value would
#' weaken the model. [mass_impute()] therefore fits its models on the respondents whose covariates were observed, or
#' were classified with a probability of 95% or more. The others keep their answers, and the small bias that this leaves
#' is part of the standard errors. If under a quarter of the respondents would remain, all are used, and tables that
#' cross the two variables get the status `model_bias`.
#'
#' @examples
#' persons <- town$population[c("person", "sex", "age")]
#' persons$age[persons$person %% 5 == 0] <- NA
#' filled <- calibrated_impute(persons, formulas = age ~ sex, seed = 1)
#' fit <- mass_impute(education ~ sex + age, filled, town$design, ~person, seed = 1)
#' fit
#' summary(census_table(fit, ~ age + education, replicates = 50))
#' @name vcensus-chains
NULL

# The standard error of one completed file of `milc()` rests on this many imputations.
chained_imputations <- 40L

# The `data` that an estimator works on, from its `argument` `x`. If that is a fit, the result also has it as `fit`, and
# the data is its completed file without the flags. The units of any `sample`, which have these `id`s, stay in that
# file.
unit_input <- function(x, argument, count = NULL, sample = NULL, id = NULL) {
  if (!inherits(x, "vcensus_fit")) {
    return(list(data = x))
  }
  fit <- upgraded(x)
  if (inherits(fit, c("vcensus_reweighting", "vcensus_dual_system"))) {
    fail("argument", c(
      "{.arg {argument}} must be data, or a fit that has a completed file.",
      i = if (inherits(fit, "vcensus_dual_system")) "Make one with {.fn adjust_coverage}."
    ))
  }
  if (!is.null(count) || !is.null(fit[["frequencies"]])) {
    fail("argument", c(
      "A fit can be the {.arg {argument}} of another only with a row for each unit.",
      i = "Give the first step a data frame of units, and leave out {.arg count}."
    ))
  }
  if (inherits(fit, "vcensus_milc")) {
    fit <- with_more_imputations(fit, max(chained_imputations, length(fit$imputations)))
  }
  if (inherits(fit, "vcensus_coverage_adjustment") && !is.null(sample)) {
    fit <- with_sampled_records(fit, sample, id)
  }
  data <- completed(fit)
  for (name in flag_names(fit)) {
    data[[name]] <- NULL
  }
  list(data = data, fit = fit)
}

# A `fit` that was made from some `input` of `unit_input()`.
chained <- function(fit, input) {
  fit$input <- input$fit
  fit
}

# The fits of a chain, from the first to this one.
chain_of <- function(fit) {
  c(if (!is.null(fit[["input"]])) chain_of(fit$input), list(fit))
}

# "2: milc"
step_title <- function(fit) {
  functions <- c(
    vcensus_mass_imputation = "mass_impute", vcensus_reweighting = "calibrated_weight", vcensus_milc = "milc",
    vcensus_calibrated_imputation = "calibrated_impute", vcensus_coverage_adjustment = "adjust_coverage"
  )
  paste0(length(chain_of(fit)), ": ", functions[[class(fit)[1]]])
}

chain_heading <- function(fit) {
  describe <- function(step) {
    columns <- estimated_columns(step)
    paste0("  ", step_title(step), "()", if (length(columns) > 0L) paste(" of", few(columns, quote = FALSE)))
  }
  if (!is.null(fit[["input"]])) c("Chain:", vapply(chain_of(fit), describe, character(1)))
}

# The columns that a fit itself imputes or estimates.
estimated_columns <- function(fit) {
  as.character(c(step_names(fit[["steps"]]), names(fit[["targets"]]), names(fit[["model"]]$variables)))
}

# The columns that a fit or any earlier step of its chain imputes or estimates.
chain_columns <- function(fit) {
  unique(unlist(lapply(chain_of(fit), estimated_columns)))
}

adjusts_coverage <- function(fit) {
  inherits(fit, "vcensus_coverage_adjustment")
}

# Whether any step up to this one does.
is_adjusted <- function(fit) {
  any(vapply(chain_of(fit), adjusts_coverage, logical(1)))
}

flag_names <- function(fit) {
  paste0(c(chain_columns(fit), if (is_adjusted(fit)) "record"), "_imp", recycle0 = TRUE)
}

# Gives the completed `data` of a fit the flags of its earlier steps. Its rows are these `rows` of its input.
with_earlier_flags <- function(data, fit, rows = TRUE) {
  if (is.null(fit[["input"]])) {
    return(data)
  }
  earlier <- as.list(completed(fit$input))[flag_names(fit$input)]
  for (name in names(earlier)) {
    data[[name]] <- earlier[[name]][rows] | (data[[name]] %||% FALSE)
  }
  own_copy(data)
}

# For each row of a fit's completed file, whether some of these `columns` has a value that may well be wrong.
is_uncertain <- function(fit, columns) {
  own <- intersect(columns, estimated_columns(fit))
  flags <- if (inherits(fit, "vcensus_milc")) {
    lapply(own, \(name) class_certainty(fit, name) < 0.95)
  } else if (length(own) > 0L) {
    as.list(completed(fit))[paste0(own, "_imp")]
  }
  earlier <- if (!is.null(fit[["input"]])) is_uncertain(fit$input, setdiff(columns, own))
  Reduce(`|`, flags, (earlier %||% logical(nrow(fit$data)))[if (adjusts_coverage(fit)) fit$rows else TRUE])
}

# An adjusted file with the records of all the units in a survey `design`, which has these `id`s.
with_sampled_records <- function(fit, design, id) {
  removed <- setdiff(seq_len(nrow(fit$data)), fit$rows)
  if (length(removed) == 0L || is.null(id)) {
    return(fit)
  }
  sample <- read_design(design)
  columns <- id_columns(id, fit$data, sample$data)
  ids <- \(data) Map(as_id, unclass(data)[columns], columns)
  sampled <- lapply(ids(sample$data), `[`, sample$weights > 0)
  rows <- call_core("link_ids", population = ids(fit$data), sample = sampled)$rows
  restored <- sum(rows %in% removed)
  note("restored_records", "population"[restored > 0L], "The adjustment for coverage had removed
       {counted(restored, 'sampled unit')}. Their records were put back, and others removed in their place.")
  if (restored > 0L) with_records_kept(fit, rows[!is.na(rows)]) else fit
}

# The rows of a fit's completed file that some survey in its chain has sampled.
rows_in_surveys <- function(fit) {
  of_step <- function(step) {
    first <- step[["steps"]][[1]]
    c(step[["common"]]$sampled$row %||% first$respondents$row$codes, first$set_aside, step[["survey"]]$rows)
  }
  own <- c(of_step(fit), if (!is.null(fit[["input"]])) rows_in_surveys(fit$input))
  if (adjusts_coverage(fit)) stats::na.omit(match(own, fit$rows)) else unique(own)
}
