#' Protect tables with cell keys
#'
#' Describes the cell-key method for the argument `protect` of [census_table()]. It adds a small noise to every count,
#' and gives a cell the same noise in every table that holds it.
#'
#' @section The noise:
#' Each record has a fixed random key, and the keys of a cell's records pick its noise from a perturbation table.
#' Without `ptable`, that table is made from `max_noise`, `variance` and `threshold`. `vignette("methods")` describes
#' both steps.
#'
#' Zero stays zero. Margins get their own noise, so a protected table does not add up. A share or rate is the ratio of
#' two protected counts, so a share can exceed one.
#'
#' @section What can be protected:
#' Counts of persons or households, and shares and rates of them, from [mass_impute()], [calibrated_impute()] or
#' [adjust_coverage()] with a row for each unit. The fit may be the last of a [chain][vcensus-chains]. Sums, means,
#' quantiles, weighted estimates, `correct_bias` and the averaged tables of [milc()] count no set of records, and are
#' refused.
#'
#' @section What a protected table holds:
#' Much of an ordinary table depends on its raw counts, so a protected one holds less. Below, a cell is *small* if its
#' published count is under ten times the largest noise. For its `se`, so is a ratio whose denominator exceeds it by
#' less than that. A *level* is the inner table or one of its margins: see [cell_levels()].
#'
#' - `se` includes the noise, with the largest variance that any count gets. It is rounded to steps of 1%, and in
#'   smaller cells of up to 10%, so that a step is about as wide as the noise.
#' - Small cells do not show their own `se`. Their variance before the noise is their published count plus one, times
#'   one rounded factor for their level. That is right on average over the estimated cells, and too large for a cell
#'   that the register alone fills. They also get any doubt about the model that some cell of their level has.
#' - `cv` and the reason `high_cv` follow from the published figures. No cell has the status `structural_zero` or
#'   `no_sample`, which would tell a true zero. The reason `few_respondents` goes to every small count in an estimated
#'   level, and to a larger one that is estimated from fewer respondents than `min_sample`, or than three.
#' - `n_sample` is `NA`. There is no `bias`, no `vcov()`, no replicates, and no interval that needs them.
#' - Notes in [diagnostics()] that may hold counts are withheld. So check the unprotected table first.
#'
#' @section What it does not protect against:
#' - **New keys or new noise.** Tables of the same units with other keys or parameters can be averaged. Draw the keys
#'   once, store them with the records and keep them secret. Whoever has the keys can take the noise off.
#' - **Very many tables.** A count that can be added up from other cells in many ways is known more closely than its
#'   noise suggests, and the bound on the noise now and then gives an exact count away.
#' - **What holds for a whole group.** If nearly all persons of a group fall in one cell, the table says so. A published
#'   count above zero shows that somebody is there, and so does a category that is listed only because it occurs.
#' - **Inference from accuracy.** Standard errors and statuses are coarsened, but come from the confidential data. The
#'   method gives no formal guarantee such as differential privacy.
#' - **Anything else that you release,** such as an unprotected table, a message of an error, or the fit.
#'
#' @param key The column of the population that holds the keys, such as `~record_key`. They must be spread evenly
#'   between 0 and 1, as those of [runif()] are, and none may be missing.
#' @param ... Must be empty.
#' @param ptable Your own perturbation table: a data frame, or the path of a file such as the package ptable writes for
#'   tau-ARGUS or SAS. It needs the count `i`, the noise `v` or the published count `j`, and the probability `p` or its
#'   cumulated value `p_int_ub`.
#' @param max_noise The most by which a count may change.
#' @param variance The variance of the noise. A count gets less only if `max_noise` leaves no room for it.
#' @param threshold No count from 1 to this number is published.
#' @return An object for `protect` in [census_table()].
#' @references Thompson, G., Broadfoot, S. and Elazar, D. (2013). Methodology for the automatic confidentialisation of
#'   statistical outputs from remote servers at the Australian Bureau of Statistics. UNECE Work Session on Statistical
#'   Data Confidentiality.
#'
#'   Giessing, S. (2016). Computational issues in the design of transition probabilities and disclosure risk estimation
#'   for additive noise. Privacy in Statistical Databases, 237-251.
#' @examples
#' persons <- town$population
#' persons$record_key <- runif(nrow(persons))
#' fit <- mass_impute(education ~ sex + age, persons, town$design, ~person, seed = 1)
#' census_table(fit, ~ age + education, margins = TRUE, protect = cell_key(~record_key))
#' census_table(fit, ~education, within = ~sex, protect = cell_key(~record_key))
#' @export
cell_key <- function(key, ..., ptable = NULL, max_noise = 3, variance = 1.5, threshold = 0) {
  check_dots(...)
  check_supplied("key")
  if (!rlang::is_formula(key, lhs = FALSE) || !is.symbol(key[[2]])) {
    fail("formula", c(
      "{.arg key} must name one column, as in {.code ~record_key}.",
      i = "Store the keys in the population, so that every table gets the same."
    ))
  }
  if (!is.null(ptable) && !(missing(max_noise) && missing(variance) && missing(threshold))) {
    fail("argument", "Give {.arg ptable}, or else {.arg max_noise}, {.arg variance} and {.arg threshold}, not both.")
  }
  rows <- if (is.null(ptable)) entropy_ptable(max_noise, variance, threshold) else read_ptable(ptable)
  new_cell_key(as.character(key[[2]]), rows)
}

# - `column` names the keys, and `ptable` has the columns `i`, `v`, `p` and `p_int_ub`, sorted by the first and last.
# - `parameters` are what a protected table tells of the noise. Their `variance` is the largest that any count gets.
new_cell_key <- function(column, ptable) {
  used <- ptable[ptable$p > 0, ]
  published <- used$i + used$v
  parameters <- list(
    method = "cell key", max_noise = max(abs(used$v)), variance = signif(max(rowsum(used$p * used$v^2, used$i)), 4L),
    threshold = min(published[published > 0]) - 1
  )
  structure(list(column = column, ptable = ptable, parameters = parameters), class = "vcensus_cell_key")
}

#' @export
print.vcensus_cell_key <- function(x, ...) {
  cat("<vcensus cell key> ", x$column, "\n", describe_protection(x$parameters), "\n", sep = "")
  invisible(x)
}

describe_protection <- function(parameters) {
  paste0(
    "Protected by cell keys: noise of at most ", parameters$max_noise, ", with variance ", parameters$variance,
    if (parameters$threshold > 0) paste(", and no count from 1 to", parameters$threshold), "."
  )
}

is_protected <- function(table) {
  !is.null(attr(table, "parts", exact = TRUE)$protection)
}

# Refuses the fits and the `requests` whose cells count no set of records.
check_protectable <- function(protect, fit, requests, options) {
  if (!inherits(protect, "vcensus_cell_key")) {
    fail("argument", "{.arg protect} must come from {.fn cell_key}, not be {.obj_type_friendly {protect}}.")
  }
  if (inherits(fit, c("vcensus_reweighting", "vcensus_dual_system"))) {
    fail_unprotectable("A weighted estimate is no count of records.", "Use `mass_impute()` or `adjust_coverage()`.")
  }
  if (inherits(fit, "vcensus_milc")) {
    fail_unprotectable(
      "A table of `milc()` is the mean of several files, so no one set of records lies in a cell.",
      "Protect the tables of a later step in a chain, which has one file."
    )
  }
  if (!is.null(fit[["frequencies"]]) || !is.null(fit[["count"]])) {
    fail_unprotectable(
      "The fit has counts from a frequency table or a database, and so no record with a key for each unit.",
      "Fit it on a data frame with a row for each unit."
    )
  }
  if (options$correct_bias) {
    fail_unprotectable("With `correct_bias`, a cell is no count of records.", "Declare the table in `tables` instead.")
  }
  for (request in requests) {
    if (!is.null(request$quantile)) {
      fail_unprotectable("A quantile is some unit's own value.", "Count the units in intervals made with `cut()`.")
    }
    if (protect$column %in% request_columns(request)) {
      fail_unprotectable("It uses the keys themselves, which must stay secret.", "Leave their column out of the table.")
    }
  }
}

fail_unprotectable <- function(reason, remedy) {
  fail("argument", c("This table cannot be protected with cell keys.", x = "{reason}", i = "{remedy}"))
}

# `what` names something that the `parts` of a protected table lack.
check_unprotected <- function(parts, what) {
  if (!is.null(parts$protection)) {
    fail_withheld(what)
  }
}

fail_withheld <- function(what) {
  fail("argument", c(
    "A protected table has no {what}, because they could give its raw counts away.",
    i = "For your own use, make the table without {.arg protect}."
  ))
}
