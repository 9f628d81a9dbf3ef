interval_types <- c("normal", "t", "log", "gamma", "percentile", "bc", "bca")

#' Confidence intervals for the cells of a table
#'
#' Gives each cell an interval of one of these types. `vignette("methods")` has the formulas.
#'
#' - `"normal"` is symmetric around the estimate, and suits cells with many respondents.
#' - `"t"` is wider, to allow for a standard error that rests on few primary sampling units, or on few imputations of
#'   [milc()].
#' - `"log"` never reaches below zero, which suits small counts.
#' - `"gamma"` is for weighted counts (Fay and Feuer, 1997). It allows for units that the sample missed, and is meant
#'   for cells with few respondents or none.
#' - `"percentile"` takes quantiles of the bootstrap replicates. Use 1,000 replicates or more for this type and the next
#'   two.
#' - `"bc"` corrects those quantiles for replicates that are not centred on the estimate.
#' - `"bca"` also corrects them for skewness.
#'
#' No limit of a count lies below the number of units that the sources have already observed in the cell. The limits
#' of a share, and of a rate whose numerator lies within its denominator, stay between 0 and 1.
#' A type that does not suit the estimator is refused with the reason. Where one cell has no
#' interval it gets `NA`, with a warning.
#'
#' @param object A table.
#' @param parm The cells, by name or position. By default all.
#' @param level The confidence level.
#' @param type The kind of interval. The default is `"normal"`, except for weighted counts (`"gamma"`),
#'   [dual_system()] (`"bca"`, or `"t"` with the jackknife) and [milc()] (`"log"` for counts, else `"t"`).
#' @param ... Must be empty.
#' @return A matrix with a row per cell and the two limits.
#' @references Baillie, M., Brown, J., Taylor, A. and Abbott, O. Variance estimation. Office for
#'   National Statistics, on the 2011 Census coverage assessment.
#'
#'   Fay, M. P. and Feuer, E. J. (1997). Confidence intervals for directly standardized rates: a method based on the
#'   gamma distribution. Statistics in Medicine, 16, 791-801.
#' @examples
#' fit <- mass_impute(education ~ sex + age, town$population, town$design, ~person, seed = 1)
#' confint(census_table(fit, ~education), type = "log")
#' @export
confint.vcensus_table <- function(object, parm, level = 0.95, type = NULL, ...) {
  check_dots(...)
  check_number(level, "level", below = 1)
  table <- table_parts(object)
  rules <- table$uncertainty$intervals
  type <- choose_option(type %||% rules$default, "type", interval_types)
  if (type %in% names(rules$refused)) {
    fail("interval", c("This table has no {.val {type}} interval.", i = "{rules$refused[[type]]}"))
  }
  if (type == "gamma" && is.null(rules$gamma)) {
    fail("interval", c("This table has no {.val gamma} interval.", i = "That is for counts from weighting."))
  }
  names <- cell_names(table$layout)
  selected <- if (missing(parm)) seq_along(names) else select_cells(parm, names)
  tails <- c(1 - level, 1 + level) / 2
  cells <- table$cells[selected, ]
  limits <- switch(type,
    normal = cells$estimate + outer(cells$se, stats::qnorm(tails)),
    t = cells$estimate + outer(cells$se, t_quantiles(tails, rules$degrees)),
    log = if (rules$pool_logs) {
      pooled_log_limits(table$uncertainty, selected, t_quantiles(tails, rules$degrees))
    } else {
      degrees <- if (table$variance == "between") rules$degrees else Inf
      log_limits(cells$estimate, outer(cells$se, t_quantiles(tails, degrees)))
    },
    gamma = gamma_limits(cells, rules$gamma$register[selected], rules$gamma$unit_weight, tails),
    replicate_limits(table, selected, tails, type)
  )
  if (!is.null(rules$least)) {
    limits <- pmax(limits, rules$least[selected])
  }
  if (isTRUE(table$layout$is_proportion)) {
    limits <- pmin(pmax(limits, 0), 1)
  }
  dimnames(limits) <- list(names[selected], paste(format(100 * tails, trim = TRUE, digits = 3L), "%"))
  absent <- is.na(limits[, 1]) & !is.na(cells$estimate)
  if (any(absent)) {
    warn("There is no {.val {type}} interval for {counted(sum(absent), 'cell')}: {few(rownames(limits)[absent])}.")
  }
  limits
}

select_cells <- function(parm, names) {
  is_whole <- rlang::is_integerish(parm, finite = TRUE) && (all(parm > 0) || all(parm < 0))
  selected <- if (is.logical(parm) || is_whole) seq_along(names)[parm] else match(as.character(parm), names)
  if (anyNA(selected)) {
    fail("argument", c("{.arg parm} names cells that the table lacks.", i = "It has {few(names)}."))
  }
  selected
}

t_quantiles <- function(tails, degrees) {
  if (degrees < 1) {
    fail("interval", "The design has no degrees of freedom for a {.val t} interval.")
  }
  stats::qt(tails, degrees)
}

log_limits <- function(estimate, distances) {
  limits <- estimate * exp(distances / estimate)
  zero <- which(estimate == 0)
  limits[zero, ] <- pmax(distances[zero, ], 0)
  limits[which(estimate < 0), ] <- NA
  limits
}

gamma_limits <- function(cells, register, unit_weight, tails) {
  quantile <- function(tail, mean, variance) {
    varies <- which(mean > 0 & variance > 0)
    shape <- mean[varies]^2 / variance[varies]
    replace(mean + 0 * variance, varies, stats::qgamma(tail, shape, scale = variance[varies] / mean[varies]))
  }
  weighted <- pmax(cells$estimate - register, 0)
  # No unit can be missing from a structural zero, or from a margin that the weights were calibrated to.
  is_exact <- cells$status == "structural_zero" | cells$n_sample > 0 & cells$se <= 1e-7 * abs(cells$estimate)
  unseen <- ifelse(is_exact, 0, unit_weight)
  variance <- ifelse(is_exact, 0, cells$se^2)
  register + cbind(
    quantile(tails[1], weighted, variance), quantile(tails[2], weighted + unseen / 2, variance + unseen^2 / 2)
  )
}

pooled_log_limits <- function(uncertainty, selected, quantiles) {
  values <- uncertainty$replicates[, selected, drop = FALSE]
  shift <- 0.5 * (colSums(values == 0) > 0)
  logs <- log(t(values) + shift)
  se <- sqrt(uncertainty$scale[1] * rowSums((logs - rowMeans(logs))^2))
  limits <- (uncertainty$centre[selected] + shift) * exp(outer(se, quantiles)) - shift
  pmin(pmax(limits, 0), uncertainty$most[selected], na.rm = TRUE)
}

replicate_limits <- function(table, selected, tails, type) {
  limits <- vapply(selected, function(cell) {
    estimate <- table$cells$estimate[cell]
    values <- sort(table$uncertainty$replicates[, cell])
    if (!is.null(table$uncertainty$stretch)) {
      values <- estimate + (values - estimate) * table$uncertainty$stretch[cell]
    }
    if (length(values) < 2L || is.na(estimate)) {
      return(c(NA_real_, NA_real_))
    }
    if (diff(range(values)) <= 1e-9 * abs(estimate)) {
      return(rep(if (identical(table$cells$se[cell], 0)) estimate else NA_real_, 2L))
    }
    levels <- switch(type,
      percentile = tails,
      bc = corrected_levels(tails, values, estimate, 0),
      bca = corrected_levels(tails, values, estimate, table$uncertainty$acceleration[cell])
    )
    replicate_quantiles(values, levels)
  }, numeric(2))
  t(limits)
}

# NA where all replicates lie on one side of the estimate, or the acceleration is too large.
corrected_levels <- function(tails, values, estimate, acceleration) {
  tied <- abs(values - estimate) <= 1e-12 * abs(estimate)
  bias <- stats::qnorm(mean(ifelse(tied, 0.5, values < estimate)))
  shifted <- bias + stats::qnorm(tails)
  divisor <- 1 - acceleration * shifted
  if (is.finite(bias) && isTRUE(all(divisor > 0))) stats::pnorm(bias + shifted / divisor) else c(NA_real_, NA_real_)
}

# The quantile at p is the (B + 1) p-th of B sorted values, interpolated on the normal scale.
replicate_quantiles <- function(sorted, levels) {
  count <- length(sorted)
  position <- pmin(pmax((count + 1) * levels, 1), count)
  below <- pmin(floor(position), count - 1)
  score <- \(position) stats::qnorm(position / (count + 1))
  share <- (score(position) - score(below)) / (score(below + 1) - score(below))
  sorted[below] + share * (sorted[below + 1] - sorted[below])
}
