#' Plot a table
#'
#' A table of up to 40 cells is drawn whole. A larger one is drawn without its margins, in a panel for each category of
#' its last variables. There the cells are sorted by size, counts have a square-root scale, and as many cells are named
#' as there is room for.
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

# The legend stands above the plot or, with `outer`, at the foot of the whole device.
status_legend <- function(status, outer = FALSE) {
  shown <- used_levels(status)
  place <- if (outer) {
    list(graphics::grconvertX(0.5, "ndc"), graphics::grconvertY(0, "ndc"), xjust = 0.5, yjust = 0)
  } else {
    list("bottom", inset = c(0, 1))
  }
  if (!identical(shown, "ok")) {
    style <- list(legend = shown, col = status_colours[shown], pch = 19, horiz = TRUE, bty = "n", xpd = NA, cex = 0.8)
    do.call(graphics::legend, c(place, style))
  }
}

# Up to this many cells are all drawn in their own order, each with its label.
most_labelled <- 40L

plot_estimates <- function(table, limits, given) {
  layout <- table$layout
  cells <- table$cells[c("estimate", "status")]
  cells[c("lower", "upper")] <- limits %||% cells$estimate
  if (all(is.na(cells$estimate))) {
    fail("argument", "No cell has an estimate to plot.")
  }
  if (nrow(cells) > most_labelled) {
    return(plot_panels(cells, layout, given))
  }
  cells$label <- strtrim(cell_names(layout), 30L)
  old <- graphics::par(mai = replace(graphics::par("mai"), 2L, label_margin(cells$label)))
  on.exit(graphics::par(old))
  plot_intervals(cells, utils::modifyList(list(xlab = layout$measure), given))
  status_legend(cells$status)
}

label_margin <- function(labels) {
  longest <- head(labels[order(-nchar(labels))], most_labelled)
  max(graphics::strwidth(longest, "inches", cex = 0.8)) + 0.3
}

# A large table gets a panel for each category of its last variables, as far as twelve panels go. In each panel the
# inner cells are sorted by their estimates. Counts of areas differ so much in size that they get a square-root scale.
plot_panels <- function(cells, layout, given) {
  inner <- which(is_inner_cell(layout) & !is.na(cells$estimate))
  grid <- lapply(take_rows(level_grid(layout$levels), inner), \(x) with_levels(x, used_levels(x)))
  sizes <- vapply(grid, nlevels, integer(1))
  others <- rev(seq_along(grid)[-which.max(sizes)])
  is_panel <- seq_along(grid) %in% others[cumprod(sizes[others]) <= 12]
  labels <- \(factors) do.call(paste, c(unname(factors), sep = ":"))
  cells <- take_rows(cells, inner)
  cells$label <- strtrim(labels(grid[!is_panel]), 20L)
  titles <- if (any(is_panel)) labels(grid[is_panel]) else rep("", length(inner))
  panels <- split(seq_along(inner), match(titles, titles))

  old <- c(panel_grid(length(panels), c(3.6, 1, 2, 1)), graphics::par("oma", "mgp"))
  on.exit(graphics::par(old))
  margin <- min(label_margin(cells$label), graphics::par("fin")[1] / 2)
  graphics::par(mai = replace(graphics::par("mai"), 2L, margin), oma = c(1.5, 0, 0, 0), mgp = c(2.2, 0.6, 0))
  for (rows in panels) {
    own <- take_rows(cells, rows[order(-cells$estimate[rows])])
    defaults <- list(xlab = layout$measure, main = titles[rows[1]])
    plot_intervals(own, utils::modifyList(defaults, given), on_roots = layout$measure == "count")
  }
  status_legend(cells$status, outer = TRUE)
}

# Draws some `cells` below each other. Where they are many, only as many get their label as there is room for.
plot_intervals <- function(cells, given, on_roots = FALSE) {
  scaled <- if (on_roots) \(x) sign(x) * sqrt(abs(x)) else identity
  position <- seq_len(nrow(cells))
  limits <- signif(range(cells$estimate, cells$lower, cells$upper, finite = TRUE), 12L)
  if (!is.null(given$xlim)) {
    limits <- given$xlim
    given$xlim <- scaled(limits)
  }
  plot_frame(
    given, x = scaled(limits), y = range(position), ylim = c(nrow(cells) + 0.5, 0.5), ylab = "", yaxt = "n",
    xaxt = if (on_roots) "n" else "s"
  )
  if (on_roots) {
    ticks <- unique(signif(sign(pretty(scaled(limits))) * pretty(scaled(limits))^2, 1L))
    graphics::axis(1L, scaled(ticks), big(ticks))
  }
  is_few <- nrow(cells) <= most_labelled
  room <- graphics::par("pin")[2] / graphics::par("csi") / nrow(cells)
  size <- if (is_few) min(max(room, 0.5), 0.8) else 0.8
  labelled <- seq(1, nrow(cells), by = ceiling(size / room))
  graphics::axis(2L, labelled, cells$label[labelled], las = 1, tick = FALSE, cex.axis = size, gap.axis = -1)
  graphics::abline(h = labelled, col = "grey92")
  colours <- status_colours[as.character(cells$status)]
  pale <- grDevices::adjustcolor(colours, if (is_few) 1 else 0.4)
  graphics::segments(scaled(cells$lower), position, scaled(cells$upper), position, col = pale, lwd = 1 + is_few)
  graphics::points(scaled(cells$estimate), position, col = colours, pch = 19, cex = if (is_few) 0.9 else 0.3)
}

plot_cv <- function(table, given) {
  check_unprotected(table, "numbers of sampled units")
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
  check_no_quantiles(table)
  check_unprotected(table, "replicates")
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
