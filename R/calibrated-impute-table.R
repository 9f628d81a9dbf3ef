# Tables of a calibrated imputation.

# nolint start: object_name_linter.
#' @export
variance_methods.vcensus_calibrated_imputation <- function(fit) {
  "bootstrap"
}

#' @export
table_records.vcensus_calibrated_imputation <- function(fit) {
  new_table_records(with_imputations(fit$data, fit$targets), "data", imputed = names(fit$targets))
}

#' @export
estimate_totals.vcensus_calibrated_imputation <- function(fit, table, options) {
  with_totals(table, record_totals(table$coded), list(
    coded = table$coded, factors = table$factors,
    targets = intersect(request_columns(table$request), names(fit$targets)),
    impossible = list(empty_domain = in_empty_domain(table), edit_rule = forbidden_cells(table, fit))
  ))
}

#' @export
estimate_errors.vcensus_calibrated_imputation <- function(fit, tables, options) {
  bootstrap_calibrated(fit, tables, options$plan)
}

#' @export
describe_cells.vcensus_calibrated_imputation <- function(fit, table, options) {
  cell <- table$details$coded$domain
  n_sample <- tabulate(cell$codes[observed_rows(fit$data, table$details$targets)], table$layout$cells)
  excess <- options$variance != "none" & has_excess_holes(sum_by(cell), n_sample)
  note("excess_holes", table$layout$name[any(excess)], "{counted(sum(excess), 'cell')}
       had far more missing values than the rest, so the bootstrap's standard errors are too small there.")
  new_cell_description("calibrated imputation", n_sample, c(table$details$impossible, list(excess_holes = excess)))
}
# nolint end

# The data as a plain data frame, with the targets at their `codes`.
with_imputations <- function(data, targets) {
  values <- \(target) take_values(typed_levels(target$categories, target$template, target$levels), target$codes)
  new_frame(replace(as.list(data), names(targets), lapply(targets, values)), nrow(data))
}

observed_rows <- function(data, columns) {
  which(Reduce(`&`, lapply(unclass(data)[columns], is_known), rep(TRUE, nrow(data))))
}

# For each cell, whether no record with its levels can pass the edit rules.
forbidden_cells <- function(table, fit) {
  grid <- level_grid(table$layout$levels)
  code <- function(name) {
    if (name %in% names(fit$targets)) {
      return(match(levels(grid[[name]]), fit$targets[[name]]$categories)[grid[[name]]])
    }
    fit$rules$columns[[name]]$codes[match(as.integer(grid[[name]]), as.integer(table$factors[[name]]))]
  }
  names <- as.character(intersect(names(grid), names(fit$rules$levels)))
  !is_completable(fit$rules, lapply(rlang::set_names(names), code), nrow(grid))
}

# The bootstrap gives every cell the file's share of holes. A cell's variance grows with its odds of a hole,
# so at 1.5 times the file's odds its standard error should be a fifth larger.
has_excess_holes <- function(sizes, observed, limit = 1.5) {
  holes <- sizes - observed
  share <- sum(holes) / sum(sizes)
  p_values <- stats::p.adjust(replace(stats::pbinom(holes - 1, sizes, share, FALSE), sizes == 0, NA), "holm")
  sizes > 0 & p_values < 0.05 & holes * (1 - share) > limit * share * observed
}
