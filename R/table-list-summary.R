# The figures of a quality report on a list of tables, and their plot.

source_names <- c("register", "survey", "imputed", "not_applicable")

# A row for each target of each step in a fit's chain, with the numbers of its values by source.
chain_sources <- function(fit) {
  of_step <- function(step) {
    counts <- target_sources(step)
    values <- matrix(as.double(unlist(counts)), ncol = 4L, byrow = TRUE, dimnames = list(NULL, source_names))
    title <- if (inherits(step, "vcensus_dual_system")) "1: dual_system" else step_title(step)
    data.frame(step = rep(title, length(counts)), target = as.character(names(counts)), values)
  }
  do.call(rbind, lapply(chain_of(fit), of_step))
}

# A list by target of the numbers of values, in the order of `source_names`.
target_sources <- function(fit) {
  UseMethod("target_sources")
}

# nolint start: object_name_linter, object_length_linter.
#' @export
target_sources.vcensus_mass_imputation <- function(fit) {
  label <- \(step) paste0(step_label(step), if (is_shared_step(step)) " (households)")
  rlang::set_names(lapply(fit$steps, value_sources, fit), vapply(fit$steps, label, character(1)))
}

#' @export
target_sources.vcensus_reweighting <- function(fit) {
  lapply(fit$targets, \(target) c(fit$sample$sizes[["register"]], length(fit$weights), 0, 0))
}

#' @export
target_sources.vcensus_dual_system <- function(fit) {
  list(`(records)` = c(sum(fit$counts), 0, 0, 0))
}

#' @export
target_sources.vcensus_coverage_adjustment <- function(fit) {
  list(`(records)` = c(sum(fit$multiplicity > 0L), 0, sum(pmax(fit$multiplicity - 1L, 0L)), 0))
}

#' @export
target_sources.vcensus_calibrated_imputation <- function(fit) {
  lapply(imputed_counts(fit), \(holes) c(nrow(fit$data) - holes, 0, holes, 0))
}

# Only a value of an exact indicator counts as observed. It is the survey's if the fit has a design.
#' @export
target_sources.vcensus_milc <- function(fit) {
  lapply(fit$model$variables, function(variable) {
    exact <- names(Filter(\(indicator) indicator$exact, variable$indicators))
    is_observed <- Reduce(`|`, lapply(unclass(fit$data)[exact], is_known), logical(nrow(fit$data)))[fit$order]
    observed <- sum(is_observed * (fit[["count"]] %||% 1))
    c(if (is.null(fit[["survey"]])) c(observed, 0) else c(0, observed), fit$size - observed, 0)
  })
}
# nolint end

# A row for each level of each table, from the coarsest, with its number of cells in each status.
status_by_level <- function(x) {
  if (!is_table_list(x)) {
    fail("argument", c("The list is empty, or holds more than tables.", i = "Use {.fn lapply} on its tables."))
  }
  of_table <- function(table, title) {
    ranks <- cell_levels(table)
    level <- if (length(ranks) > 0L) interaction(unname(as.list(ranks)), drop = TRUE) else factor(1L)
    describe <- function(row) {
      rank <- vapply(ranks, \(x) as.character(x[row]), character(1))
      shown <- ifelse(rank == "finest", names(ranks), paste0(names(ranks), " (", rank, ")"))[rank != "total"]
      if (length(shown) > 0L) paste(shown, collapse = " x ") else "total"
    }
    counts <- as.data.frame.matrix(base::table(level, table_parts(table)$cells$status))
    labels <- vapply(match(levels(level), level), describe, character(1))
    data.frame(table = title, level = labels, cells = tabulate(level), counts, row.names = NULL)
  }
  do.call(rbind, Map(of_table, unname(x), table_titles(x)))
}

#' @rdname vcensus_tables
#' @export
summary.vcensus_tables <- function(object, ...) {
  structure(list(
    cells = status_by_level(object), sources = attr(object[], "sources", exact = TRUE),
    diagnostics = diagnostics(object)
  ), class = "summary.vcensus_tables")
}

#' @export
print.summary.vcensus_tables <- function(x, ...) {
  cells <- x$cells
  if (nrow(cells) > 30L) {
    cat("Cells by table and status (`$cells` has each level):\n")
    counts <- rowsum(cells[c("cells", cell_statuses)], cells$table, reorder = FALSE)
    cells <- data.frame(table = rownames(counts), counts)
  } else {
    cat("Cells by table, level and status:\n")
  }
  print(Filter(\(column) any(column != 0), cells), row.names = FALSE)
  cat("\nValues by source:\n")
  print(format(x$sources, big.mark = ",", scientific = FALSE), row.names = FALSE)
  print_diagnostics(x$diagnostics)
  invisible(x)
}

#' @rdname vcensus_tables
#' @export
plot.vcensus_tables <- function(x, ...) {
  cells <- status_by_level(x)
  # Each table has a row for its title, above those of its levels.
  position <- seq_len(nrow(cells)) + cumsum(!duplicated(cells$table))
  labels <- strtrim(cells$level, 50L)
  old <- graphics::par(mai = replace(graphics::par("mai"), 2L, label_margin(labels)))
  on.exit(graphics::par(old))
  plot_frame(
    list(...), x = c(0, 100), y = range(position), ylim = c(max(position) + 0.5, 0.5), yaxt = "n", ylab = "",
    xlab = "% of the cells"
  )
  size <- min(graphics::par("pin")[2] / graphics::par("csi") / max(position), 0.8)
  left <- 0
  for (status in rev(cell_statuses)) {
    right <- left + 100 * cells[[status]] / cells$cells
    graphics::rect(left, position - 0.4, right, position + 0.4, col = status_colours[[status]], border = NA)
    left <- right
  }
  graphics::axis(2L, position, labels, las = 1, tick = FALSE, cex.axis = size, gap.axis = -1)
  graphics::text(0, position[!duplicated(cells$table)] - 1, unique(cells$table), adj = 0, font = 2, cex = size)
  status_legend(factor(cell_statuses[colSums(cells[cell_statuses]) > 0], rev(cell_statuses)), outer = TRUE)
  invisible(x)
}
