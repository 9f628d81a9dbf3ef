#' @rdname vcensus_table
#' @param n The number of cells to list. By default all of a small table, and a screenful of a large one, in which
#'   totals and groups have priority. Without `n`, a table with margins is laid out as a cross-table if that fits.
#' @param digits The number of significant digits of a typical standard error.
#' @export
print.vcensus_table <- function(x, ..., n = NULL, digits = NULL) {
  if (!is_intact(upgraded(x))) {
    print(as.data.frame(x), ...)
    return(invisible(x))
  }
  table <- table_parts(x)
  cells <- with_variables(printed_columns(table$cells), table$layout)
  digits <- digits %||% 3L
  check_whole_number(digits, "digits", max = 22)
  if (!is.null(n)) {
    check_whole_number(n, "n", max = Inf)
  }
  shown <- if (is.null(n)) crossed_view(table, digits)
  if (is.null(shown)) {
    rows <- coarsest_rows(table$layout$ranks, nrow(cells), n %||% screenful(cells, digits))
    shown <- list(lines = cell_lines(take_rows(cells, rows), length(rows), digits), cells = length(rows))
  }
  cat(table_heading(table), shown$lines, sep = "\n")
  if (shown$cells < nrow(cells)) {
    cat("... and ", counted(nrow(cells) - shown$cells, "more cell"), ": see as.data.frame()\n", sep = "")
    cat("Status: ", describe_status(table$cells$status), "\n", sep = "")
  }
  print_diagnostics_count(x)
  invisible(x)
}

# The column `reason` is printed only if it says more than the status does.
printed_columns <- function(cells) {
  if (any(cells$status == "model_bias")) {
    replace(cells, "reason", list(replace(cells$reason, is.na(cells$reason), "")))
  } else {
    cells[names(cells) != "reason"]
  }
}

cell_lines <- function(cells, n, digits) {
  utils::capture.output(print(format_cells(head(cells, n), digits), row.names = FALSE))
}

# A wide table is printed in several blocks of columns, so it shows fewer cells.
screenful <- function(cells, digits) {
  if (nrow(cells) <= 20L) {
    return(20L)
  }
  blocks <- length(cell_lines(cells, 10L, digits)) %/% 11L
  min(max(18L %/% blocks - 1L, 1L), 10L)
}

table_heading <- function(table) {
  deletions <- table$uncertainty$deletions$scales$lengths
  count <- table$uncertainty[["count"]] %||% nrow(
    table$uncertainty$replicates
  ) %||% if (!is.null(deletions)) sum(deletions)
  noun <- if (table$variance == "between") "imputation" else "replicate"
  source <- if (table$variance == "linearization") " of the fit"
  c(
    paste0("<vcensus table> ", measure_label(table$layout), ", ", counted(table$layout$cells, "cell")),
    if (!is.null(table$layout$where)) paste("Subset:", table$layout$where),
    paste0(
      "Estimator: ", table$method, ". Variance: ", table$variance,
      if (!is.null(count)) paste0(" (", counted(count, noun), source, ")"), "."
    ),
    table$assumed
  )
}

# Shows as many decimals as give the typical standard error its `digits`.
format_cells <- function(cells, digits) {
  sizes <- c(cells$se[which(cells$se > 0)], if (!any(cells$se > 0, na.rm = TRUE)) abs(cells$estimate) / 10)
  typical <- stats::median(sizes[which(sizes > 0)])
  decimals <- if (is.na(typical)) 0 else min(max(digits - 1 - floor(log10(typical)), 0), 10)
  misleading <- which(cells$status == "no_sample" & cells$se == 0)
  for (name in intersect(c("estimate", "se", "bias", "bias_se"), names(cells))) {
    whole <- all(cells[[name]] == round(cells[[name]]), na.rm = TRUE)
    shown <- if (whole) 0 else decimals
    cells[[name]] <- formatC(round(cells[[name]], shown) + 0, format = "f", digits = shown, big.mark = ",")
  }
  cells$cv <- formatC(cells$cv, format = "f", digits = 3L)
  cells[misleading, c("se", "cv")] <- "-"
  cells
}

describe_status <- function(status) {
  counts <- table(status)
  paste(big(counts[counts > 0]), names(counts)[counts > 0], collapse = ", ")
}

#' @rdname vcensus_table
#' @export
summary.vcensus_table <- function(object, ...) {
  table <- table_parts(object)
  cells <- table$cells
  structure(list(
    heading = table_heading(table),
    status = table(status = cells$status),
    cv = stats::quantile(cells$cv, c(0, 0.25, 0.5, 0.75, 1), na.rm = TRUE),
    se = SE(object),
    monte_carlo_error = if (table$variance == "bootstrap" || !is.null(table$uncertainty[["count"]])) {
      rlang::set_names(monte_carlo_errors(table$uncertainty), cell_names(table$layout))
    },
    condition = table$checks$condition,
    steps = variance_shares(table$uncertainty),
    diagnostics = diagnostics(object)
  ), class = "summary.vcensus_table")
}

#' @export
print.summary.vcensus_table <- function(x, ...) {
  cat(x$heading, "", "Cells by status:", sep = "\n")
  print(c(x$status))
  if (!anyNA(x$cv)) {
    cat("\nCoefficient of variation:\n")
    print(round(x$cv, 3L))
  }
  if (!is.null(x$steps)) {
    cat("\nEach step's share of the variance, over all cells and at most in one:\n")
    print(x$steps, digits = 2L, row.names = FALSE)
  }
  if (any(x$monte_carlo_error > 0, na.rm = TRUE)) {
    percent <- signif(100 * stats::quantile(x$monte_carlo_error / x$se, c(0.5, 1), na.rm = TRUE), 2L)
    cat("\nMonte Carlo error of the standard errors: median ", percent[1], "%, largest ", percent[2], "%.\n", sep = "")
  }
  if (!is.null(x$condition)) {
    cat(
      "\nPredicted and observed sample counts differ by at most ",
      format(max(abs(x$condition)), digits = 3L), " in a cell.\n",
      sep = ""
    )
  }
  print_diagnostics(x$diagnostics)
  invisible(x)
}

print_diagnostics <- function(found, limit = 10L) {
  if (nrow(found) > 0L) {
    shown <- head(found, limit)
    cat("\nDiagnostics:\n")
    cat(strwrap(paste0("- ", shown$where, ": ", shown$message), exdent = 2L), sep = "\n")
    if (nrow(found) > limit) {
      cat("... and ", nrow(found) - limit, " more: see diagnostics()\n", sep = "")
    }
  }
}
