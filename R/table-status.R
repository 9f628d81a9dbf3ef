# The status of a cell, and the reason for it.

cell_statuses <- c("structural_zero", "no_sample", "model_bias", "imprecise", "ok")

# Every reason to flag a cell, with the status that it gives. A cell gets the first reason that applies. The help page
# `vcensus-status` explains each.
cell_reasons <- c(
  empty_domain = "structural_zero",
  edit_rule = "structural_zero",
  not_applicable = "structural_zero",
  no_sampled_unit = "no_sample",
  imputed_input = "model_bias",
  earlier_doubt = "model_bias",
  imputed_covariate = "model_bias",
  never_observed = "model_bias",
  no_like_donor = "model_bias",
  no_matches = "model_bias",
  doubtful_totals = "model_bias",
  significant_bias = "model_bias",
  failed_fit = "model_bias",
  few_per_coefficient = "model_bias",
  uneven_weights = "model_bias",
  uneven_response = "model_bias",
  incomplete_variance = "model_bias",
  excess_holes = "model_bias",
  not_identified = "model_bias",
  swapped_labels = "model_bias",
  weakly_identified = "model_bias",
  misfit = "model_bias",
  invalid_variance = "imprecise",
  high_cv = "imprecise",
  few_respondents = "imprecise",
  no_variance = "imprecise"
)

# The reason for each cell, or NA where none applies. `flags` is a list named by reason, of logical vectors with a
# value for each cell or one for all cells.
first_reasons <- function(flags) {
  stopifnot(names(flags) %in% names(cell_reasons))
  reasons <- rep(NA_character_, max(lengths(flags)))
  for (reason in rev(intersect(names(cell_reasons), names(flags)))) {
    reasons[which(rep_len(flags[[reason]], length(reasons)))] <- reason
  }
  reasons
}

status_of <- function(reasons) {
  codes <- match(cell_reasons, cell_statuses)[match(reasons, names(cell_reasons))]
  new_factor(replace(codes, is.na(reasons), match("ok", cell_statuses)), cell_statuses)
}
