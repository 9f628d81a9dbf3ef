#' @export
completed.vcensus_calibrated_imputation <- function(x, i = 1) { # nolint: object_name_linter.
  check_whole_number(i, "i", max = 1)
  x <- upgraded(x)
  names <- names(x$targets)
  imputed <- lapply(unclass(x$data)[names], Negate(is_known))
  with_earlier_flags(fill_in(x$data, as.list(with_imputations(x$data, x$targets))[names], imputed), x)
}

#' Inspect a calibrated imputation
#'
#' The plot has a panel for each imputed variable, with the share of each category among its imputed
#' values after every sweep. The dashed line is the mean probability that the model gives to the
#' values that were drawn. Lines that still drift at the end call for more `iterations`; shares with
#' known totals are flat.
#'
#' @param x,object A fit from [calibrated_impute()].
#' @param variables The variables to plot. By default the 12 with most missing values.
#' @param ... Graphical parameters for [plot()].
#' @return `summary()` gives a list whose `variables` is a data frame.
#' @examples
#' people <- synthetic_town[c("sex", "age", "education")]
#' people$education[seq(1, 3725, by = 4)] <- NA
#' people$age[seq(1, 3725, by = 7)] <- NA
#' fit <- calibrated_impute(people, seed = 1)
#' summary(fit)
#' plot(fit)
#' @export
plot.vcensus_calibrated_imputation <- function(x, variables = NULL, ...) {
  x <- upgraded(x)
  holes <- imputed_counts(x)
  variables <- variables %||% head(names(holes)[order(-holes)], 12L)
  if (length(variables) == 0L || !all(variables %in% names(holes))) {
    fail("argument", "Only imputed variables can be plotted. This fit has {length(holes)}: {few(names(holes))}.")
  }
  old <- panel_grid(length(variables), c(4, 4, 2, 0.5))
  on.exit(graphics::par(old))
  for (target in x$targets[variables]) {
    shares <- t(target$history$counts) / holes[[target$name]]
    sweeps <- seq_len(nrow(shares))
    heights <- range(0, shares, target$history$plausibility)
    plot_frame(list(...), x = range(sweeps), y = heights, xlab = "sweep", ylab = "share", main = target$name)
    graphics::matlines(sweeps, shares, lty = 1, col = grDevices::hcl.colors(ncol(shares), "Dark 3"))
    graphics::lines(sweeps, target$history$plausibility, lty = 2, lwd = 2)
  }
  invisible(x)
}

imputed_counts <- function(fit) {
  vapply(fit$targets, \(target) sum(target$history$counts[, 1]), numeric(1))
}

#' @rdname plot.vcensus_calibrated_imputation
#' @export
print.vcensus_calibrated_imputation <- function(x, ...) {
  print_fit(x, calibrated_heading(upgraded(x)))
}

calibrated_heading <- function(fit) {
  bound <- names(Filter(\(target) target$has_totals, fit$targets))
  c(
    paste0("<vcensus calibrated imputation> ", counted(length(fit$targets), "variable")),
    paste0(
      "Method: ", counted(fit$sweeps, "sweep"), ", ", counted(length(fit$rules$edits), "rule"),
      if (length(bound) > 0L) paste0(", totals for ", few(bound, quote = FALSE), " (", fit$adjustment, ")"), "."
    ),
    paste0("Units: ", big(nrow(fit$data)), ", with ", counted(sum(imputed_counts(fit)), "imputed value"), ".")
  )
}

#' @rdname plot.vcensus_calibrated_imputation
#' @export
summary.vcensus_calibrated_imputation <- function(object, ...) {
  object <- upgraded(object)
  targets <- unname(object$targets)
  variables <- data.frame(
    variable = as.character(names(object$targets)), imputed = unname(imputed_counts(object)),
    categories = vapply(targets, \(target) length(target$categories), integer(1)),
    totals = vapply(targets, `[[`, logical(1), "has_totals"),
    mean_probability = vapply(targets, \(target) tail(target$history$plausibility, 1L), numeric(1))
  )
  new_fit_summary(calibrated_heading(object), list(variables = variables), object)
}
