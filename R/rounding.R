#' Adjust probabilities to known totals
#'
#' Changes each unit's probabilities so that they add up to one, and over the units to the known
#' total of each category. Zeros stay zero.
#'
#' `"ipf"` is the limit of iterative proportional fitting. `"poisson"` and `"binomial"` first approximate each unit's
#' probability given the total, by the distribution of that name, and then fit proportionally too. `vignette("methods")`
#' has the formulas.
#'
#' @param p A matrix of probabilities, with a row per unit and a column per category.
#' @param totals The total of each category. Names are matched to the column names.
#' @param method The adjustment.
#' @return A matrix like `p`.
#' @inherit calibrated_impute references
#' @examples
#' p <- rbind(c(0.5, 0.25, 0.25), c(0.25, 0.5, 0.25), c(0.25, 0.5, 0.25), c(0.25, 0.25, 0.5))
#' adjusted <- adjust_probabilities(p, c(2, 1, 1))
#' adjusted
#' round_controlled(adjusted, seed = 1)
#' @export
adjust_probabilities <- function(p, totals, method = c("ipf", "poisson", "binomial")) {
  check_supplied(c("p", "totals"))
  method <- choose_option(method, "method", adjustments)
  p <- check_matrix(p, "p")
  check_size(ncol(p), "categories", "`p`", "It must have a column per category.")
  bad <- which(rowSums(p < 0) > 0 | rowSums(p) == 0 | !is.finite(rowSums(p)))
  if (length(bad) > 0L) {
    fail("argument", "{.arg p} is negative or all zero in {name_rows(bad)}.")
  }
  totals <- column_totals(totals, p)
  found <- call_core("adjust_probabilities", p = c(t(p / rowSums(p))), totals = totals, adjustment = method)
  if (!is.null(found$crowded)) {
    confined <- sum(rowSums(p[, !found$crowded, drop = FALSE]) == 0)
    fail("totals", c(
      "The totals cannot be met with the zeros in {.arg p}.",
      x = "{counted(confined, 'row')} can only have {few((colnames(p) %||% seq_len(ncol(p)))[found$crowded])},
           where the totals leave room for {big(sum(totals[found$crowded]))}."
    ))
  }
  p[] <- matrix(found$p, nrow(p), byrow = TRUE)
  p
}

adjustments <- c("ipf", "poisson", "binomial")

check_matrix <- function(x, name) {
  x <- if (is.data.frame(x)) as.matrix(x) else x
  if (!is.matrix(x) || !is.numeric(x) || length(x) == 0L || !all_finite(x)) {
    fail("argument", "{.arg {name}} must be a numeric matrix, without missing or infinite values.")
  }
  storage.mode(x) <- "double"
  x
}

column_totals <- function(totals, p) {
  if (is.data.frame(totals) && ncol(totals) == 2L) {
    totals <- rlang::set_names(totals[[2]], as_label(totals[[1]]))
  }
  if (!is.numeric(totals) || length(totals) != ncol(p) || !all_finite(totals) || any(totals < 0)) {
    fail("totals", "{.arg totals} must be {counted(ncol(p), 'number')} of zero or more, one for each column.")
  }
  totals <- in_order_of(totals, colnames(p))
  if (abs(sum(totals) - nrow(p)) > 1e-8 * nrow(p)) {
    fail("totals", "{.arg totals} add up to {big(sum(totals))}, but {.arg p} has {counted(nrow(p), 'row')}.")
  }
  as.double(totals) * (nrow(p) / sum(totals))
}

in_order_of <- function(totals, columns) {
  if (is.null(names(totals)) || is.null(columns)) {
    return(totals)
  }
  order <- match(as_utf8(columns), as_utf8(names(totals)))
  if (anyNA(order) || anyDuplicated(order)) {
    fail("totals", "{.arg totals} must be named as the columns: {few(columns)}.")
  }
  totals[order]
}

#' Unbiased controlled rounding
#'
#' Rounds every entry of a matrix up or down at random, by Cox's method. The expected value of each
#' entry is the original. Row sums, column sums and the grand total stay as they are if they are
#' whole, and else go to one of the two nearest whole numbers.
#'
#' @param x A numeric matrix or two-way table.
#' @param ... Must be empty.
#' @param seed A seed.
#' @return A matrix like `x`, of whole numbers.
#' @references Cox, L. H. (1987). A constructive procedure for unbiased controlled rounding. Journal
#'   of the American Statistical Association, 82, 520-524.
#' @examples
#' x <- matrix(c(1.5, 2.5, 0.2, 3.8, 4.3, 0.7), 2)
#' addmargins(round_controlled(x, seed = 1))
#' @export
round_controlled <- function(x, ..., seed = NULL) {
  check_dots(...)
  check_supplied("x")
  x <- check_matrix(x, "x")
  # The work grows with the number of columns, so the shorter side takes that part.
  turn <- if (ncol(x) > nrow(x)) t else identity
  slack <- \(sums) ifelse(abs(sums - round(sums)) < 1e-7, 0, ceiling(sums) - sums)
  fractions <- turn(unclass(x - floor(x)))
  fractions <- cbind(fractions, slack(rowSums(fractions)))
  fractions <- rbind(fractions, slack(colSums(fractions)))
  rounded <- call_core("round_controlled", x = c(t(fractions)), columns = ncol(fractions), seed = resolve_seed(seed))
  rounded <- matrix(rounded, nrow(fractions), byrow = TRUE)[-nrow(fractions), -ncol(fractions), drop = FALSE]
  x[] <- floor(x) + turn(rounded)
  x
}
