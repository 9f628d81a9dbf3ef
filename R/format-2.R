# Objects of format 2, which release 0.2.0 saved. Format 3 differs only in models with random effects.

from_format_2 <- function(x) {
  if (inherits(attr(x, "parts", exact = TRUE)$uncertainty, "vcensus_uncertainty_shrinkage")) {
    attr(x, "parts")$uncertainty$se <- attr(x, "parts")$cells$se
  }
  if (!is_fit(x)) {
    return(structure(x, format_version = format_version))
  }
  x$format_version <- format_version
  if (inherits(x, "vcensus_joint_imputation")) {
    x$independent_basis <- NULL
    for (index in mixed_steps(x$steps)) {
      x$steps[[index]]$target <- effects_of_format_2(x$steps[[index]]$target, x$sample, new_stream(0, index))
    }
  } else if (inherits(x, "vcensus_mass_imputation") && has_effects(target_of(x))) {
    x$targets[[1]] <- effects_of_format_2(target_of(x), x$sample, target_of(x)$stream)
  }
  x
}

# Format 2 had a coefficient for every cell of every margin, which are now summed into the tables. Its model was fitted
# with the design's weights. It has no replicates, so those are simulated when a table needs them.
effects_of_format_2 <- function(target, sample, stream) {
  model <- target$model$effects
  sizes <- vapply(model$margins, \(margin) prod(lengths(model$levels[margin])), numeric(1))
  stages <- length(stage_labels(target))
  coefficients <- matrix(target$estimates$coefficients, stages)
  before <- ncol(coefficients) - sum(sizes) + cumsum(sizes) - sizes
  tables <- widest_margins(model$margins)
  owner <- vapply(model$margins, \(margin) Position(\(table) all(margin %in% table), tables), integer(1))
  of_table <- function(index) {
    grid <- level_grid(model$levels[tables[[index]]])
    effects <- \(term) coefficients[, before[term] + as.integer(grid_cells(grid[model$margins[[term]]])$codes)]
    Reduce(`+`, lapply(which(owner == index), effects))
  }
  if (stages > 0L) {
    target$estimates$coefficients <- c(coefficients[, seq_len(before[1])], unlist(lapply(seq_along(tables), of_table)))
  }
  target$patterns$effects$subsets <- lapply(tables, match, names(target$patterns$effects$variables))
  old <- target$estimates$effects
  target$estimates$effects <- new_effect_estimates(
    list(estimates = old["variances"], degrees = old$degrees, sampled_cells = old$sampled_cells),
    effects_sample(target, sample, target$respondents$weight), stream
  )
  target
}
