# Objects of format 2, which release 0.2.0 saved. Format 3 differs only in mass imputations and their tables.

from_format_2 <- function(x) {
  if (inherits(attr(x, "parts", exact = TRUE)$uncertainty, "vcensus_uncertainty_shrinkage")) {
    attr(x, "parts")$uncertainty$se <- attr(x, "parts")$cells$se
  }
  if (!is_fit(x)) {
    return(structure(x, format_version = format_version))
  }
  if (!inherits(x, "vcensus_mass_imputation")) {
    return(replace(x, "format_version", format_version))
  }
  fit <- if (is.null(x$steps)) {
    target <- x$targets[[1]]
    step <- step_of_target(if (has_effects(target)) effects_of_format_2(target, x$sample, target$stream) else target)
    new_mass_imputation(x$data, x$count, x$frequencies, x$sample, list(step), x$hierarchies, x$condensed)
  } else {
    steps_of_format_2(x)
  }
  kept <- c("tables", "formula", "diagnostics")
  replace(fit, kept, lapply(kept, \(name) x[[name]]))
}

# In formats 1 and 2, a fit of one regression had a `target` in place of a step.
step_of_target <- function(target) {
  variable <- target$variable
  respondents <- do.call(new_respondents, target$respondents)
  variables <- list(c(variable, list(units = respondents$unit$codes)))
  by_name <- \(x) rlang::set_names(x, variable$name)
  values <- new_step_values(
    by_name(variables), by_name(list(seq_along(variable$categories))), known_values(target, respondents$row$codes),
    rep(TRUE, length(respondents$weight)), by_name(list(integer()))
  )
  planned <- list(
    names = variable$name, family = target$model$family, values = values, parents = integer(), stream = target$stream
  )
  regression <- new_regression(target, target$estimates, target$basis)
  new_fitted_step(
    planned, target$records, respondents, list(new_lookup()), target$model$groupings, target$balance, regression,
    draws = target$draws
  )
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
