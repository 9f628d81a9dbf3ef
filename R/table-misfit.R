# The test of a model against the sample, in a whole table and in its margins. Tests of single cells have too little
# power, because a model that lacks a variable is a little wrong in many cells.

# A model that holds fails a test at most this often. A table may be tested twice, and then stays under one in ten.
misfit_level <- 0.03

# - `units` are unit rows with each sampled unit's weighted residual in each total of a table.
# - `category` has the code of each total's category, or NA for a total that is not tested.
# - `scales` has each total's rough variance under the model, and `unit_scale` is one typical unit's share in that.
# - `cluster` has the code of each unit's cluster, or is NULL. Without clusters a unit may stand for a `count` of them.
new_residuals <- function(units, category, scales, unit_scale, cluster = NULL, count = NULL) {
  list(units = units, category = category, scales = scales, unit_scale = unit_scale, cluster = cluster, count = count)
}

# The p-value of each of the `margins`, which are sets of names of the `factors`. These have a value for each total.
misfit_p_values <- function(residuals, factors, margins = tested_margins(names(factors))) {
  if (!isTRUE(residuals$unit_scale > 0)) {
    return(rep(1, length(margins)))
  }
  all <- unique(c(margins, all_margins(Filter(\(margin) length(margin) <= 3L, margins))))
  domains <- lapply(all, \(margin) code_patterns(factors[margin], length(residuals$scales))[c("codes", "levels")])
  misfit <- call_core("lack_of_fit", !!!core_residuals(residuals), margins = domains)
  moments <- cbind(mean = misfit$own_squares, variance = misfit$variance, degrees = misfit$degrees)
  is_fitted <- misfit$statistic < 0.01 * misfit$own_squares
  sampled <- \(domain) sum(sum_by(domain, residuals$scales) > 0)
  sizes <- vapply(domains, sampled, integer(1))
  left <- t(vapply(seq_along(margins), unfitted_moments, numeric(3), all, moments, is_fitted, sizes))
  # Half a unit of variance keeps a nearly empty table from failing.
  z <- (misfit$statistic[seq_along(margins)] - left[, 1]) / sqrt(left[, 2] + 0.5)
  degrees <- pmax(left[, 3], 1)
  unname(stats::pchisq(degrees + z * sqrt(2 * degrees), degrees, lower.tail = FALSE))
}

# A smaller margin whose residuals add up to zero, as those of the model's own terms do, takes its degrees of freedom
# out of a test. This returns the `moments` of the margin with the given `index`, less those of the fitted margins
# within it. That subtraction needs a complete grid, so `sizes` has each margin's number of sampled domains.
unfitted_moments <- function(index, margins, moments, is_fitted, sizes) {
  within <- \(index) which(vapply(margins, \(margin) all(margin %in% margins[[index]]), logical(1)))
  inside <- setdiff(within(index), index)
  is_complete <- sizes[index] == prod(sizes[inside[lengths(margins[inside]) == 1L]]) || length(margins[[index]]) == 1L
  if (!is_complete || length(inside) != 2^length(margins[[index]]) - 1) {
    return(moments[index, ])
  }
  own_part <- function(index) {
    parts <- within(index)
    colSums(moments[parts, , drop = FALSE] * (-1)^(length(margins[[index]]) - lengths(margins[parts])))
  }
  fitted <- Filter(\(index) all(is_fitted[within(index)]), inside)
  left <- Reduce(`-`, lapply(fitted, own_part), moments[index, ])
  if (all(left > 0.1 * moments[index, ])) left else moments[index, ]
}

# The whole table, and its margins of at most two variables.
tested_margins <- function(names) {
  names <- as.character(names)
  pairs <- if (length(names) > 1L) utils::combn(names, 2L, simplify = FALSE)
  unique(c(list(character()), as.list(names), pairs, list(names)))
}

# Whether some p-value is significant, allowing for their number.
rejects <- function(p_values, level = misfit_level) {
  any(p_values < level / length(p_values))
}

# The residuals of cases that each fall in one category. `probabilities` has a column for each category, and a case has
# the `row` of its probabilities, its `observed` category and a value of each of the `factors`. Returns the `residuals`,
# and the `factors` by total.
categorical_residuals <- function(probabilities, row, observed, factors, weight = NULL, cluster = NULL, count = NULL) {
  weight <- weight %||% rep(1, length(row))
  domain <- code_patterns(factors, length(row))
  patterns <- code_patterns(list(domain$codes, row, observed))
  size <- ncol(probabilities)
  p <- probabilities[row[patterns$first], , drop = FALSE]
  rows <- full_rows(outer(observed[patterns$first], seq_len(size), `==`) - p)
  rows$columns <- rows$columns + rep((domain$codes[patterns$first] - 1L) * size, each = size)
  rows$width <- domain$levels * size
  squares <- sum_by(patterns, weight^2, count)
  residuals <- new_residuals(
    unit_rows(rows, patterns$codes, weight), as_codes(rep(seq_len(size), domain$levels), size),
    c(t(rowsum(squares * p, domain$codes[patterns$first]))), sum(squares) / sum(count %||% length(row)), cluster, count
  )
  list(residuals = residuals, factors = lapply(factors, \(x) rep(x[domain$first], each = size)))
}

# The p-values of some `margins` for one weighted residual per case. The cases' variances are about proportional to
# their `scales`, which are brought to the size of the residuals.
weighted_p_values <- function(residuals, factors, scales, cluster, margins = tested_margins(names(factors))) {
  domain <- code_patterns(factors, length(residuals))
  scales <- sum_by(domain, scales) * divide_or_zero(sum(residuals^2), sum(scales))
  residuals <- new_residuals(
    unit_rows(identity_rows(domain$levels), domain$codes, residuals), as_codes(rep(1L, domain$levels), 1L), scales,
    mean(residuals^2), cluster
  )
  misfit_p_values(residuals, take_rows(factors, domain$first), margins)
}

# The codes of the primary sampling units, or NULL if each has one unit.
sample_clusters <- function(design) {
  if (inherits(design, "survey.design2") && anyDuplicated(unclass(design$cluster[[1]])) == 0L) {
    return(NULL)
  }
  keys <- if (inherits(design, "svyrep.design")) {
    # The units of a cluster are left out of the same replicates.
    factors <- weights(design, "analysis") / pmax(as.double(unlist(weights(design, "sampling"))), 1e-300)
    lapply(seq_len(ncol(factors)), \(replicate) as.integer(factors[, replicate] < 0.75))
  } else if (inherits(design, "survey.design2")) {
    list(first_random_stage(design_stages(design))$psu$codes)
  } else {
    ids <- (design$phase1$sample %||% design)$cluster[[1]]
    list(match(ids, ids))
  }
  clusters <- code_patterns(keys)
  if (clusters$levels < length(clusters$codes)) clusters[c("codes", "levels")]
}

# For each cell, whether the model `fails()` its test in the cell's tier. The first tier that fails is reported, with
# the `cure()` for its request.
failed_tiers <- function(table, fails, cure = declaring_cure) {
  first <- NULL
  failed <- by_tier(table, function(tier) {
    failed <- fails(tier)
    first <<- first %||% if (failed) tier$request
    failed
  })
  if (!is.null(first)) {
    note_misfit(first, cure)
  }
  failed
}

note_misfit <- function(request, cure = declaring_cure) {
  note("model_bias", request$name, "The model does not fit the sample in this table. {cure(request)}")
}

# Says how to declare the table of a `request`.
declaring_cure <- function(request) {
  formula <- advised_formula(paste("~", advised_terms(advised_variables(request), request, " + ")), request)
  advice <- c(
    if (!counts_units(request)) " The model may also need the summed variable.",
    if (!is.null(request$quantile)) paste0(" The model may also need `", quoted_name(request$quantile), "`."),
    if (length(request$grouped) > 0L) {
      paste0(" It needs the groups of ", request$grouped[1], " too: as a variable, or in `mass_impute(hierarchies =)`.")
    }
  )
  paste0("Fit again with `tables = ", formula, "`.", paste(advice, collapse = ""))
}

# The variables of a request, as a user would list them. A condition that the table has already is not repeated, and
# neither is one that only says that another of the variables has a value.
advised_variables <- function(request) {
  variables <- request$variables[names(request$variables) != bin_name]
  variables <- variables[!duplicated(vapply(variables, variable_name, character(1)))]
  is_implied <- function(name) {
    others <- unlist(lapply(variables[names(variables) != name], all.vars))
    name %in% intersect(request$hidden, sprintf("(!is.na(%s))", others))
  }
  variables[!vapply(names(variables), is_implied, logical(1))]
}

# In a table of households, a summary of the members has become a column that is named by its text.
advised_terms <- function(variables, request, operator) {
  terms <- paste(vapply(variables, quoted_name, character(1)), collapse = operator)
  if (!isTRUE(request$per_household)) {
    return(terms)
  }
  for (name in grep("^[[:alpha:]][[:alnum:]._]*\\(.*\\)$", unlist(lapply(variables, all.vars)), value = TRUE)) {
    terms <- gsub(deparse1(as.name(name), backtick = TRUE), name, terms, fixed = TRUE)
  }
  terms
}

advised_formula <- function(text, request) {
  if (isTRUE(request$per_household)) paste0("per_household(", text, ")") else text
}

quoted_name <- function(variable) {
  deparse1(rlang::quo_get_expr(variable), backtick = TRUE)
}
