# The errors of tables from a model with random effects.
#
# The core gives each cell's mean squared error as if the respondents were independent. Where the design has clusters,
# strata or calibration, the products of different respondents' contributions are added as the design weighs them.

# The target with only the patterns on which its model was fitted, and only the respondents' records.
sampled_target <- function(target) {
  target <- among_respondents(target)
  kept <- sort(unique(c(target$records$pattern$codes, target$estimates$unseen)))
  target$records$pattern <- as_codes(match(target$records$pattern$codes, kept), length(kept))
  target$estimates$unseen <- match(target$estimates$unseen, kept)
  target$patterns <- select_patterns(target$patterns, kept)
  target$model <- target$model["family"]
  target[c("variable", "model", "patterns", "records", "respondents", "estimates")]
}

select_patterns <- function(patterns, kept) {
  select <- function(x) {
    if (is.null(x$codes)) x$values <- take_values(x$values, kept) else x$codes <- unclass(x$codes)[kept]
    x
  }
  restrictions <- patterns$restrictions
  if (!is.null(restrictions)) {
    restrictions$class <- select(restrictions$class)
  }
  effects <- patterns$effects
  effects$variables <- lapply(effects$variables, select)
  new_model_patterns(
    length(kept), lapply(patterns$terms, \(term) list(factors = lapply(term$factors, select))),
    if (!is.null(patterns$group)) select(patterns$group), restrictions, effects
  )
}

# What the errors of all tables of a fit share: its `sampled` targets with random effects, and the `design` where it
# matters. The design has its `basis`, and the factor by which each unit's `own` squared contribution enters its
# variance.
new_shrinkage_model <- function(targets, basis, sample) {
  own <- 1 - inclusion_fractions(sample) + (response_factors(sample) %||% 0)
  design <- if (!has_independent_units(sample$design)) list(basis = basis, own = own)
  list(sampled = lapply(targets, sampled_target), design = design)
}

has_independent_units <- function(design) {
  if (!inherits(design, "survey.design2") || !is.null(design$postStrata)) {
    return(FALSE)
  }
  stage <- design_stages(design)[[1]]
  stage$stratum$levels == 1L && stage$psu$levels == length(stage$psu$codes)
}

# For each of the `model`'s targets, each total has a row of `gradients` by its coefficients. Each cell has the
# `variance` that those give it if the respondents are independent, and `scatter` has the rest of its errors under the
# model. `linear` has the errors from which the units' other contributions to the design's variance follow.
shrinkage_errors <- function(model, gradients, linear, scatter = NULL, variances = NULL) {
  new_errors("shrinkage", list(
    model = model, gradients = gradients, linear = linear, scatter = scatter, variances = variances
  ))
}

linearized_shrinkage <- function(fit, tables) {
  residuals <- \(table) residual_errors(table, fit, empty_rows(nrow(table$map), 1L), 1)
  shrinkage_of_tables(
    fit$shrinkage, tables, lapply(tables, \(table) list(table$details$linear$loadings)), lapply(tables, residuals),
    lapply(tables, \(table) scatter_errors(table$details$scatter, fit$degrees))
  )
}

# The last three arguments have the parts of `shrinkage_errors()` for each table. The tables share the costly factors.
shrinkage_of_tables <- function(model, tables, gradients, linear, scatter) {
  of_target <- function(number) {
    own <- function(table, gradients) {
      cells <- slope_rows(table$layout, cell_slopes(table$layout, table$values))
      list(gradients = gradients[[number]], statistics = table$details$statistics, cells = cells)
    }
    parts <- unname(Map(own, tables, gradients))
    call_core("shrinkage_variances", !!!core_mixed_fit(model$sampled[[number]]), tables = parts)
  }
  variances <- pmax(Reduce(`+`, lapply(seq_along(model$sampled), of_target)), 0)
  cells <- vapply(tables, \(table) table$layout$cells, integer(1))
  Map(shrinkage_errors, list(model), gradients, linear, scatter, split(variances, rep(seq_along(tables), cells)))
}

# The `statistics` sum the totals of the `errors`, and each of the `cells` is a row of slopes by the statistics. The
# `scatter` is a linearised uncertainty of the same cells.
shrinkage_uncertainty <- function(errors, statistics, cells, scatter = NULL) {
  new_uncertainty("shrinkage", list(
    model = errors$model, gradients = errors$gradients, statistics = statistics, cells = cells, scatter = scatter,
    variances = errors$variances, linear = if (!is.null(errors$model$design)) errors$linear[c("totals", "statistics")],
    intervals = scatter$intervals
  ))
}

# nolint start: object_name_linter.
#' @export
cell_uncertainty.vcensus_shrinkage_errors <- function(errors, table) {
  scatter <- cell_uncertainty(errors$scatter, table)
  shrinkage_uncertainty(errors, table$details$statistics, slope_rows(table$layout, scatter$slopes), scatter)
}

#' @export
cell_variances.vcensus_uncertainty_shrinkage <- function(uncertainty, layout) {
  variances <- uncertainty$variances + cell_variances(uncertainty$scatter, layout)
  if (is.null(uncertainty$model$design)) {
    return(variances)
  }
  varying <- which(variances > 0)
  if (fits_design_budget(uncertainty, length(varying))) {
    return(replace(variances, varying, design_variances(uncertainty, varying, variances)))
  }
  note("pooled_design_effect", layout$name, "The table is too large for a design effect in each cell, so cells of
       like size share one.")
  variances * pooled_design_effects(uncertainty, variances)
}

#' @export
cell_covariance.vcensus_uncertainty_shrinkage <- function(uncertainty, layout) {
  covariance <- Reduce(`+`, call_shrinkage("shrinkage_covariance", uncertainty))
  dim(covariance) <- rep(rows_height(uncertainty$cells), 2L)
  covariance <- (covariance + t(covariance)) / 2
  if (!is.null(uncertainty$scatter)) {
    covariance <- covariance + cell_covariance(uncertainty$scatter, layout)
  }
  varying <- which(diag(covariance) > 0)
  if (is.null(uncertainty$model$design) || length(varying) == 0L) {
    return(covariance)
  }
  if (!fits_design_budget(uncertainty, length(varying))) {
    return(covariance * tcrossprod(sqrt(pooled_design_effects(uncertainty, diag(covariance)))))
  }
  z <- unit_contributions(uncertainty, varying)
  unexplained <- covariance[varying, varying] - crossprod(z * sqrt(uncertainty$model$design$own))
  diag(unexplained) <- pmax(diag(unexplained), 0)
  covariance[varying, varying] <- unexplained + contribution_covariances(uncertainty$model$design$basis, z)
  covariance
}
# nolint end

# What a `routine` gives for each target.
call_shrinkage <- function(routine, uncertainty, cells = uncertainty$cells) {
  call <- function(target, gradients) {
    statistics <- uncertainty$statistics
    call_core(routine, !!!core_mixed_fit(target), gradients = gradients, statistics = statistics, cells = cells)
  }
  Map(call, uncertainty$model$sampled, uncertainty$gradients)
}

# The design's part takes a number for each cell and sampled unit. At most this many are made for one table.
design_budget <- 5e7

sample_size <- function(uncertainty) {
  length(uncertainty$model$design$own)
}

fits_design_budget <- function(uncertainty, cells) {
  cells <= max(design_budget / sample_size(uncertainty), 64)
}

# A matrix with the weighted contribution of each sampled unit to some `cells`.
unit_contributions <- function(uncertainty, cells) {
  rows <- select_rows(uncertainty$cells, cells)
  basis <- uncertainty$model$design$basis
  z <- call_core(
    "design_contributions", shared = basis$shared, transform = basis$transform,
    totals = core_linearized(uncertainty$linear$totals), statistics = combine_rows(rows, uncertainty$linear$statistics)
  )
  dim(z) <- c(sample_size(uncertainty), length(cells))
  mixed <- call_shrinkage("shrinkage_contributions", uncertainty, rows)
  for (number in seq_along(mixed)) {
    units <- uncertainty$model$sampled[[number]]$respondents$unit$codes
    z[units, ] <- z[units, ] + mixed[[number]]
  }
  z
}

# The design's covariances of the column totals of `z`: for some `pairs`, or else the whole matrix.
contribution_covariances <- function(basis, z, pairs = NULL) {
  direct <- unit_rows(full_rows(z), seq_len(nrow(z)), rep(1, nrow(z)))
  totals <- new_linearized_totals(empty_rows(ncol(z), basis$shared$rows$width), direct)
  linearized_covariances(basis, totals, identity_rows(ncol(z)), pairs)
}

# The variances of some `cells` under the design. The model's `variances` already hold each unit's own square, so that
# is taken out of them, as far as they go.
design_variances <- function(uncertainty, cells, variances) {
  design <- uncertainty$model$design
  size <- max(1, (design_budget / 5) %/% sample_size(uncertainty))
  of_block <- function(block) {
    z <- unit_contributions(uncertainty, block)
    own <- seq_along(block)
    pmax(variances[block] - drop(design$own %*% z^2), 0) +
      contribution_covariances(design$basis, z, list(first = own, second = own))
  }
  as.double(unlist(lapply(split(cells, (seq_along(cells) - 1L) %/% size), of_block)))
}

# Sorts the cells by their `variances` into four classes, and gives each the mean design effect of some of its cells.
pooled_design_effects <- function(uncertainty, variances, classes = 4L) {
  varying <- which(variances > 0)
  varying <- varying[order(signif(variances[varying], 6L))]
  class <- ceiling(classes * seq_along(varying) / length(varying))
  probes <- max(design_budget / 2 / sample_size(uncertainty), 64)
  probed <- ceiling((seq_len(probes) - 0.5) * length(varying) / floor(probes))
  effects <- design_variances(uncertainty, varying[probed], variances) / variances[varying[probed]]
  replace(rep(1, length(variances)), varying, tapply(effects, class[probed], mean)[class])
}

# The mean squared errors and products of the fixed coefficients, as a matrix in the core's order.
fixed_covariance <- function(target, basis, sample) {
  count <- length(target$model$columns) * max(length(target$model$groups), 1L) * length(stage_labels(target))
  totals <- new_linearized_totals(empty_rows(count, basis$shared$rows$width), no_unit_rows(count))
  errors <- shrinkage_errors(
    new_shrinkage_model(list(target), basis, sample), list(identity_rows(count, length(target$estimates$coefficients))),
    linearized_errors(basis, totals, NULL, identity_rows(count))
  )
  cell_covariance(shrinkage_uncertainty(errors, identity_rows(count), identity_rows(count)), layout = NULL)
}
