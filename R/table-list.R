#' A list of tables
#'
#' For a list of formulas, [census_table()] gives a list of tables that can also be used as one result. `[` keeps that
#' class, and `c()` and `lapply()` give plain lists. `dplyr::bind_rows()` needs a named list to be plain.
#'
#' `summary()` has the figures of a quality report. Its `cells` counts the cells by table, level and status. A level
#' names the [cell_levels()] of the table's variables. Its `sources` says for each target of each step how many values
#' came from the `register` or the `survey`, were `imputed`, or are `not_applicable`. Weighting and a dual system impute
#' nothing, an adjustment for coverage imputes records, and [milc()] draws every value of a latent variable that has no
#' exact indicator. If a table is protected, these numbers are rounded to tens. Over 30 levels are printed by table.
#'
#' `plot()` shows the share of each status at each level, and so at which levels the tables can be published.
#'
#' `as.data.frame()` stacks the cells under a first column `table`. A variable that a table lacks is `NA` there.
#'
#' @param x,object A list of tables from [census_table()].
#' @param ... For `plot()`, graphical parameters. Else not used.
#' @param row.names,optional Not used.
#' @return `summary()` gives a list of the data frames `cells`, `sources` and `diagnostics`.
#' @examples
#' fit <- mass_impute(education ~ sex + age, town$population, town$design, ~person, seed = 1)
#' tables <- census_table(fit, list(~ sex + education, ~ age + education), margins = TRUE)
#' summary(tables)
#' plot(tables)
#' @name vcensus_tables
NULL

# `sources` comes from `chain_sources()`. The list must not hold exact counts beside protected tables.
new_table_list <- function(tables, sources) {
  if (any(vapply(tables, is_protected, logical(1)))) {
    sources[source_names] <- lapply(sources[source_names], round, -1L)
  }
  structure(tables, sources = sources, class = c("vcensus_tables", "list"))
}

# Whether `x` is a list of tables, and no program has put anything else in it.
is_table_list <- function(x) {
  inherits(x, "vcensus_tables") && length(x) > 0L && all(vapply(x, inherits, logical(1), "vcensus_table"))
}

plain_list <- function(x) {
  lapply(x, identity)
}

# A table without a name in the list goes by its formula.
table_titles <- function(x) {
  formulas <- vapply(x, \(table) table_parts(table)$layout$name, character(1), USE.NAMES = FALSE)
  make.unique(ifelse(nzchar(rlang::names2(x)), rlang::names2(x), formulas))
}

#' @export
`[.vcensus_tables` <- function(x, ...) {
  new_table_list(plain_list(x)[...], attr(x, "sources", exact = TRUE))
}

#' @rdname vcensus_tables
#' @export
print.vcensus_tables <- function(x, ...) {
  if (!is_table_list(x)) {
    print(plain_list(x), ...)
    return(invisible(x))
  }
  statuses <- vapply(x, \(table) describe_status(table_parts(table)$cells$status), character(1))
  cat(paste("<vcensus tables>", counted(length(x), "table")), paste0(table_titles(x), ": ", statuses), sep = "\n")
  print_diagnostics_count(x)
  invisible(x)
}

#' @rdname vcensus_tables
#' @export
as.data.frame.vcensus_tables <- function(x, row.names = NULL, optional = FALSE, ...) { # nolint: object_name_linter.
  if (!is_table_list(x)) {
    return(as.data.frame(plain_list(x), ...))
  }
  frames <- lapply(unname(x), as.data.frame)
  variables <- unlist(lapply(x, \(table) head(names(table), length(table_parts(table)$layout$levels))))
  names <- unique(c(variables, unlist(lapply(frames, names))))
  stack <- function(name) {
    template <- Find(\(frame) name %in% names(frame), frames)[[name]]
    unlist(lapply(frames, \(frame) frame[[name]] %||% template[rep(NA_integer_, nrow(frame))]))
  }
  titles <- table_titles(x)
  columns <- c(list(factor(rep(titles, vapply(frames, nrow, integer(1))), titles)), lapply(names, stack))
  new_frame(rlang::set_names(columns, make.unique(c("table", names))))
}

# Bare lists stand in for a list of tables wherever vctrs, and so dplyr, selects or combines its elements.
#' @exportS3Method vctrs::vec_proxy
vec_proxy.vcensus_tables <- function(x, ...) { # nolint: object_name_linter.
  plain_list(x)
}

#' @exportS3Method vctrs::vec_restore
vec_restore.vcensus_tables <- function(x, to, ...) { # nolint: object_name_linter.
  plain_list(x)
}
