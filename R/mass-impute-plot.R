#' Plot the declared tables of a mass imputation
#'
#' Draws each declared cell's imputed count against its direct estimate, which is the register's count plus the weights
#' of the cell's respondents. Large cells should lie on the diagonal. Small cells scatter around it, because their
#' direct estimates are noisy and the model shrinks them towards the table's margins. Both axes have a square-root
#' scale.
#'
#' @param x A fit from [mass_impute()] with `tables`.
#' @param ... Graphical parameters for [plot()].
#' @return `x`, invisibly.
#' @examples
#' fit <- mass_impute(
#'   education ~ income, town$population, town$design, ~person,
#'   tables = ~ sex + age + education, seed = 1
#' )
#' plot(fit)
#' @export
plot.vcensus_mass_imputation <- function(x, ...) {
  fit <- upgraded(x)
  formulas <- declared_formulas(fit$tables)
  if (length(formulas) == 0L) {
    fail("argument", c(
      "This fit has no declared tables to plot.",
      i = "Give {.arg tables} to {.fn mass_impute}, or plot a table from {.fn census_table}."
    ))
  }
  old <- panel_grid(length(formulas), c(4.1, 5.1, 2.6, 1.1))
  on.exit(graphics::par(old))
  for (formula in formulas) {
    plot_against_direct(direct_comparison(fit, formula), deparse1(formula), list(...))
  }
  invisible(x)
}

# The `imputed` count of each cell, and its `direct` estimate.
direct_comparison <- function(fit, formula) {
  request <- table_request(unmarked(formula))
  if (is_per_household(formula)) {
    households <- among_households(fit, list(request))
    fit <- households$fit
    request <- households$requests[[1]]
  }
  # Each respondent's weight needs a row of its own, which the condensed records lack.
  fit$condensed <- NULL
  weights <- fit$count %||% rep(1, nrow(fit$data))
  if (is_one_regression(fit$steps)) {
    table <- tabulate_request(fit, request)
    target <- target_of(fit)
    weights[target$respondents$row$codes] <- represented_units(target$respondents)
    drawn <- target$draws
    known <- target$records$known
  } else {
    table <- step_tabulation(request, fit)
    represented <- fit$common$represented[[max(table$drawn$used, 1L)]]
    is_known <- Reduce(`&`, lapply(fit$steps[table$drawn$used], \(step) !is.na(step$records$known$codes)), TRUE)
    weights <- replace(weights * is_known, fit$common$sampled$row[represented > 0], represented[represented > 0])
    drawn <- known <- table$drawn$category
  }
  cells <- \(category, count) sum_by_cell(table, tally_categories(table$coded, category, count)$totals)
  list(imputed = cells(drawn, fit$count), direct = cells(known, weights))
}

plot_against_direct <- function(cells, title, given) {
  limits <- sqrt(range(0, cells$direct, cells$imputed))
  plot_frame(given, x = limits, y = limits, axes = FALSE, main = title, xlab = "direct estimate", ylab = "")
  graphics::title(ylab = "imputed count", line = 4)
  ticks <- unique(signif(pretty(limits)^2, 1L))
  for (side in 1:2) {
    graphics::axis(side, sqrt(ticks), big(ticks), las = 1)
  }
  graphics::box(bty = "l")
  graphics::abline(0, 1, col = "grey60")
  colour <- grDevices::adjustcolor(status_colours[["ok"]], if (length(cells$direct) > 200L) 0.4 else 1)
  graphics::points(sqrt(cells$direct), sqrt(cells$imputed), col = colour, pch = 19, cex = 0.6)
}
