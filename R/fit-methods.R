#' The completed data
#'
#' @param x A fit from [mass_impute()], [calibrated_impute()], [milc()] or [adjust_coverage()].
#' @param i Which imputation, where there are several.
#' @return The data that was given, in the same class and row order, filled in. For each imputed
#'   variable a logical column `<variable>_imp` marks the imputed values. A population given as a
#'   frequency table comes back as one, and so does a database table. [write_completed()] stores the
#'   values of each person in the database. A target that the survey has with haven's labels keeps its codes and labels,
#'   and `haven::as_factor()` makes it a factor.
#' @examples
#' fit <- mass_impute(education ~ sex + age, town$population, town$design, ~person, seed = 1)
#' head(completed(fit))
#' @export
completed <- function(x, i = 1) {
  UseMethod("completed")
}

#' @export
completed.default <- function(x, i = 1) {
  fail("argument", "{.arg x} must be a fit that imputes, not {.obj_type_friendly {x}}.")
}

# Sets `columns` in the user's data, each with the flags of what was `imputed`.
fill_in <- function(data, columns, imputed) {
  flags <- paste0(names(columns), "_imp", recycle0 = TRUE)
  taken <- intersect(flags, names(data))
  if (length(taken) > 0L) {
    fail("column", c("The data already has a column {.var {taken}}.", i = "Rename it, and fit again."))
  }
  for (index in seq_along(columns)) {
    name <- names(columns)[index]
    data[[name]] <- with_observed_codes(columns[[index]], data[[name]])
    data[[flags[index]]] <- imputed[[index]]
  }
  if (inherits(data, "data.table")) {
    attr(data, "index") <- NULL
    if (any(names(columns) %in% attr(data, "sorted"))) {
      attr(data, "sorted") <- NULL
    }
  }
  own_copy(data)
}

# For a fit without a method of its own, the default would fail obscurely or give NULL.
fail_no_method <- function(what) {
  fail("argument", c("This kind of fit has no {what}.", i = "Make a table with {.fn census_table}, and use that."))
}

#' @export
plot.vcensus_fit <- function(x, ...) {
  fail_no_method("plot")
}

#' @export
coef.vcensus_fit <- function(object, ...) {
  fail_no_method("coefficients")
}

#' @export
vcov.vcensus_fit <- function(object, ...) {
  fail_no_method("standard errors")
}

print_fit <- function(fit, heading) {
  cat(c(heading, chain_heading(fit)), sep = "\n")
  print_diagnostics_count(fit)
  invisible(fit)
}

# The summary of any fit: a heading and some named data frames.
new_fit_summary <- function(heading, tables, fit) {
  heading <- c(heading, chain_heading(fit))
  structure(c(tables, list(heading = heading, diagnostics = diagnostics(fit))), class = "summary.vcensus_fit")
}

#' @export
print.summary.vcensus_fit <- function(x, ..., n = 40L) {
  cat(x$heading, sep = "\n")
  for (name in setdiff(names(x), c("heading", "diagnostics"))) {
    cat("\n$", name, "\n", sep = "")
    print(head(x[[name]], n), digits = 4L, row.names = FALSE)
    if (nrow(x[[name]]) > n) {
      cat("... and ", counted(nrow(x[[name]]) - n, "more row"), "\n", sep = "")
    }
  }
  print_diagnostics(x$diagnostics)
  invisible(x)
}
