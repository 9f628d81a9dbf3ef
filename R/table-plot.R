#' Plot a table
#'
#' @param x A table.
#' @param type `"estimates"` draws each cell with its interval; `"cv"` draws the coefficient of
#'   variation against the number of sampled units. Colours show the cells' status. `"convergence"`
#'   draws each bootstrap standard error against the number of replicates, for at most 200 cells.
#' @param level The confidence level of the intervals.
#' @param ... Graphical parameters for [plot()], such as `main`.
#' @return `x`, invisibly.
#' @examples
#' fit <- mass_impute(education ~ sex + age, town$population, town$design, ~person, seed = 1)
#' tab <- census_table(fit, ~ age + sex + education)
#' plot(tab)
#' plot(tab, type = "cv")
#' @export
plot.vcensus_table <- function(x, type = c("estimates", "cv", "convergence"), level = 0.95, ...) {
  table <- table_parts(x)
  switch(choose_option(type, "type", c("estimates", "cv", "convergence")),
    estimates = plot_estimates(table, if (has_covariances(table$uncertainty)) confint(x, level = level), list(...)),
    cv = plot_cv(table, list(...)),
    convergence = plot_convergence(table, list(...))
  )
  invisible(x)
}

status_colours <- c(
  structural_zero = "grey70", no_sample = "#CC79A7", model_bias = "#D55E00",
  imprecise = "#E69F00", ok = "#0072B2"
)

# An empty plot; the user's parameters override the defaults.
plot_frame <- function(given, ...) {
  do.call(plot, utils::modifyList(list(..., type = "n", las = 1, bty = "l"), given))
}

# Splits the device into panels. Returns the parameters to restore.
panel_grid <- function(count, margins) {
  old <- graphics::par("mfrow", "mar", "font.main", "cex.main")
  graphics::par(mfrow = rev(grDevices::n2mfrow(count)), mar = margins, font.main = 1, cex.main = 1)
  old
}

status_legend <- function(status) {
  shown <- used_levels(status)
  if (!identical(shown, "ok")) {
    graphics::legend(
      "bottom",
      legend = shown, col = status_colours[shown], pch = 19, horiz = TRUE, bty = "n",
      inset = c(0, 1), xpd = TRUE, cex = 0.8
    )
  }
}

plot_estimates <- function(table, limits, given) {
  cells <- table$cells
  limits <- limits %||% cbind(cells$estimate, cells$estimate)
  if (all(is.na(cells$estimate))) {
    fail("argument", "No cell has an estimate to plot.")
  }
  labelled <- nrow(cells) <= 40L
  labels <- if (labelled) strtrim(cell_names(table$layout), 30L)
  margin <- if (labelled) max(graphics::strwidth(labels, "inches", cex = 0.8)) + 0.3 else 0.9
  old <- graphics::par(mai = replace(graphics::par("mai"), 2L, margin))
  on.exit(graphics::par(old))

  position <- seq_len(nrow(cells))
  plot_frame(
    given, x = range(limits, cells$estimate, finite = TRUE), y = c(1, nrow(cells)),
    ylim = c(nrow(cells) + 0.5, 0.5), xlab = table$layout$measure, ylab = if (labelled) "" else "cell",
    yaxt = if (labelled) "n" else "s"
  )
  if (labelled) {
    graphics::axis(2L, position, labels, las = 1, tick = FALSE, cex.axis = 0.8, gap.axis = -1)
    graphics::abline(h = position, col = "grey92")
  }
  colours <- status_colours[as.character(cells$status)]
  graphics::segments(limits[, 1], position, limits[, 2], position, col = colours, lwd = 1 + labelled)
  graphics::points(cells$estimate, position, col = colours, pch = 19, cex = if (labelled) 0.9 else 0.3)
  status_legend(cells$status)
}

plot_cv <- function(table, given) {
  cells <- table$cells[which(is.finite(table$cells$cv) & table$cells$n_sample > 0), ]
  if (nrow(cells) == 0L) {
    fail("argument", "No cell has both sampled units and a coefficient of variation.")
  }
  plot_frame(
    given, x = cells$n_sample, y = cells$cv, log = "x", ylim = c(0, max(cells$cv)),
    xlab = "sampled units in the cell", ylab = "coefficient of variation"
  )
  graphics::points(cells$n_sample, cells$cv, col = status_colours[as.character(cells$status)], pch = 19, cex = 0.7)
  status_legend(cells$status)
}

plot_convergence <- function(table, given) {
  varying <- which(table$cells$se > 0)
  if (table$variance != "bootstrap" || length(varying) == 0L) {
    fail("argument", "This plot needs bootstrap replicates that vary.")
  }
  shown <- varying[unique(round(seq(1, length(varying), length.out = 200L)))]
  squares <- scaled_deviations(table$uncertainty)[, shown, drop = FALSE]^2
  count <- seq_len(nrow(squares))
  added <- rep_len(table$uncertainty$added, nrow(table$cells))[shown]
  paths <- sqrt(apply(squares, 2L, cumsum) * nrow(squares) / count + rep(added, each = nrow(squares)))
  count <- count[count >= min(10L, nrow(squares) - 1L)]
  plot_frame(
    given, x = range(count), y = range(0, paths[count, ]), xlab = "replicates", ylab = "standard error"
  )
  colours <- status_colours[as.character(table$cells$status[shown])]
  graphics::matlines(count, paths[count, , drop = FALSE], col = colours, lty = 1)
  status_legend(table$cells$status[shown])
}
