# How a table takes up the errors and the doubts of the earlier steps of a chain.

# For each of the `requests`, the results of `earlier_errors()` for each of its summed values.
chain_errors <- function(fit, requests, options) {
  if (is.null(fit[["input"]]) || options$variance == "none") {
    return(list(NULL))
  }
  set_phase("Carrying the errors of earlier steps")
  # A table of households counts the first member of each.
  persons <- fit[["persons"]]
  first <- if (!is.null(persons)) list(`(first)` = column_variable("(first)"))
  job <- function(request) {
    given <- if (is.null(persons)) request$given else take_rows(request$given, persons$households$code$codes)
    shown <- setdiff(names(request$variables), request$hidden)
    new_job(request$name, c(request$variables, first), shown, request$margins, request$hierarchies, given)
  }
  values <- requests[[1]]$values
  found <- lapply(unique(values), \(value) earlier_errors(persons %||% fit, lapply(requests, job), value, options))
  found <- found[match(values, unique(values))]
  lapply(seq_along(requests), \(index) lapply(found, `[[`, index))
}

# For each cell, whether an earlier step bears on it.
rests_on_chain <- function(table, fit) {
  if (is.null(fit[["input"]])) {
    return(FALSE)
  }
  earlier <- chain_columns(fit$input)
  through_models <- any(model_columns(fit) %in% earlier)
  if (is_adjusted(fit$input) || through_models && adjusts_coverage(fit)) {
    return(TRUE)
  }
  by_tier(table, function(tier) {
    any(request_columns(tier$request) %in% c(earlier, if (through_models) estimated_columns(fit)))
  })
}

# Adds to a tabulation's uncertainty the errors that were `found` for its values, and gives it the `inherited` doubts.
with_chain_errors <- function(table, found, fit) {
  if (all(lengths(found) == 0L)) {
    return(table)
  }
  levels <- c(table$inner$levels, if (!is.null(fit[["persons"]])) list(`(first)` = "TRUE"))
  by_value <- lapply(found, errors_at, levels)
  steps <- by_value[[which.max(lengths(by_value))]]
  statistics <- inner_statistics(table)
  is_affected <- rests_on_chain(table, fit)
  of_step <- function(index, field) {
    title <- steps[[index]]$title
    own <- lapply(by_value, \(errors) Find(\(error) error$title == title, errors)[[field]])
    width <- max(vapply(own, NCOL, integer(1)))
    padded <- lapply(own, \(x) cbind(x, matrix(0, table$inner$cells, width - (ncol(x) %||% 0L))))
    multiply_rows(statistics, do.call(rbind, padded))
  }
  slopes <- cell_slopes(table$layout, rowMeans(table$values))
  roots <- lapply(seq_along(steps), \(index) is_affected * cell_changes(table$layout, slopes, of_step(index, "root")))
  names(roots) <- vapply(steps, `[[`, character(1), "title")
  table$uncertainty <- chained_uncertainty(table, roots, step_title(fit))
  table$se <- replace(sqrt(rowSums(table$uncertainty$variances)), is.na(table$estimate), NA)
  doubts <- function(index) {
    amounts <- of_step(index, "doubted")[seq_len(table$layout$cells), , drop = FALSE]
    inherited_doubts(table, steps[[index]], amounts, table$uncertainty$variances[, index] / table$se^2, fit)
  }
  table$inherited <- is_affected & Reduce(`|`, lapply(seq_along(steps), doubts))
  table
}

# The sparse matrix that sums the inner cells of each value into a table's statistics.
inner_statistics <- function(table) {
  cells <- table$inner$cells
  map <- data.frame(cell = seq_len(cells), value = rep(seq_along(table$request$values), each = cells))
  holds <- lapply(table$request$conditions$values[unique(map$value)], condition_by_cell, table$request, table$inner)
  map$weight <- filled(as.double(unlist(holds)))
  map$end <- table$map$end[match(map$cell, table$map$cell)]
  with_statistics(replace(table, "map", list(map)))$statistics
}

# The cells that inherit a doubt from the `step` with these errors. A cell does if the step doubts it in its own table.
# It also does if a tenth of it comes, through a later model, from cells that the step doubts: these are its `amounts`.
# A doubt about that finer table alone counts only where the step has a quarter of the variance as its `share`.
inherited_doubts <- function(table, step, amounts, share, fit) {
  reasons <- step$shown$reasons[grid_matches(table$layout$levels, step$shown$levels)]
  is_large <- amounts > 0.1 * abs(rowMeans(table$values)[seq_len(table$layout$cells)])
  is_indirect <- by_tier(table, function(tier) {
    is_later <- request_columns(tier$request) %in% estimated_columns(fit)
    any(is_later) || !all(names(tier$request$variables) %in% names(step$shown$levels))
  })
  flags <- !is.na(reasons) | is_indirect & (is_large[, 2] | is_large[, 1] & filled(share) > 0.25)
  cause <- few(c(unique(reasons[!is.na(reasons)]), if (all(is.na(reasons))) "model_bias"))
  note("earlier_doubt", table$layout$name[any(flags)], "{counted(sum(flags), 'cell')} rest on cells that step
       {step$title} flags with {cause}. Make a table from that step's own fit, to see the remedy.")
  flags
}

# The flags that a chain, or a file with the flags of one, gives the cells of a table.
chain_flags <- function(table, fit) {
  uses <- \(columns) by_tier(table, \(tier) any(request_columns(tier$request) %in% columns))
  data <- (fit[["persons"]] %||% fit)[["data"]]
  flagged <- flagged_columns(data, fit[["frequencies"]]$dropped)
  is_plain <- "record" %in% flagged | uses(flagged) | any(table$request$summarised %in% flagged)
  note("imputed_input", table$layout$name[any(is_plain)], "The data has flags of imputed values in
       {.var {paste0(flagged, '_imp')}}, whose errors are not known here. Pass the fit instead of its completed file.")
  summarised <- if (!is.null(fit[["input"]])) intersect(table$request$summarised, chain_columns(fit$input))
  note("imputed_input", table$layout$name[length(summarised) > 0L], "It summarises the members by {.var {summarised}},
       which an earlier step imputed for each alone. That may bias it, and its error is not carried.")
  weakened <- Filter(\(step) !is.null(step[["weakened"]]), fit[["steps"]])
  list(
    imputed_input = is_plain | length(summarised) > 0L, earlier_doubt = table$inherited %||% FALSE,
    imputed_covariate = Reduce(`|`, lapply(weakened, \(step) uses(step$names) & uses(step$weakened)), FALSE)
  )
}

# The columns of some `data` for which it has flags of imputed values, with "record" for those of added records. The
# `dropped` columns are known by name only.
flagged_columns <- function(data, dropped) {
  flags <- grep("_imp$", names(data), value = TRUE)
  is_set <- \(name) (is.logical(data[[name]]) || all(data[[name]] %in% 0:1)) && any(data[[name]] == 1, na.rm = TRUE)
  flags <- c(Filter(is_set, flags), grep("_imp$", dropped, value = TRUE))
  intersect(sub("_imp$", "", flags), c(names(data), "record"))
}

# What an estimator knows about the cells of a table, with what its earlier steps change in that.
with_chain_description <- function(description, table, fit) {
  is_affected <- rests_on_chain(table, fit)
  description$flags <- c(description$flags, chain_flags(table, fit))
  description$is_carried <- is_affected
  if (any(is_affected)) {
    # Imputed and added units are not observed ones, so they set no limit to an interval.
    description$observed <- description$observed * !is_affected
    description["unit_weight"] <- list(NULL)
  }
  description
}

# The uncertainty of a `table` from the last step, which has this `title`, and the `roots` of the earlier ones.
#
# - `variances` has a column for each step, and `own` is the uncertainty of the last.
# - `root` serves `vcov()`, so a table that is too large for that does not keep it.
# - If the last step has bootstrap `replicates`, the errors of the others are added to them. Percentile intervals
#   `stretch` those to the standard errors.
chained_uncertainty <- function(table, roots, title) {
  own <- table$uncertainty
  variances <- cbind(matrix(vapply(roots, \(x) rowSums(x^2), table$se), ncol = length(roots)), table$se^2)
  colnames(variances) <- c(names(roots), title)
  intervals <- own$intervals
  reason <- "The replicates of a chain's earlier steps hold no bias to correct."
  intervals$refused[setdiff(c("bc", "bca"), names(intervals$refused))] <- reason
  intervals$default <- if (intervals$default %in% c("bc", "bca")) "normal" else intervals$default
  intervals$pool_logs <- FALSE
  replicates <- own[["replicates"]]
  for (root in if (!is.null(replicates)) roots) {
    columns <- rep_len(seq_len(ncol(root)), nrow(replicates))
    replicates <- replicates + t(root[, columns, drop = FALSE]) * sqrt(ncol(root))
  }
  new_uncertainty("chained", list(
    variances = variances, own = own, intervals = intervals, count = own[["count"]], replicates = replicates,
    root = if (keeps_covariances(table$layout)) compact_columns(filled(do.call(cbind, roots))),
    columns = vapply(roots, ncol, integer(1)),
    stretch = if (!is.null(replicates)) sqrt(divide_or_zero(rowSums(variances), apply(replicates, 2L, stats::var)))
  ))
}

# Each step's share of the variance in a table: of its sum over the cells, and the largest in any cell. It is NULL
# without a chain.
variance_shares <- function(uncertainty) {
  variances <- (uncertainty[["shares"]] %||% uncertainty)[["variances"]]
  if (is.matrix(variances)) {
    variances <- variances[which(rowSums(variances) > 0), , drop = FALSE]
    data.frame(
      step = colnames(variances), share = divide_or_zero(colSums(variances), rep(sum(variances), ncol(variances))),
      largest = apply(rbind(0, variances / rowSums(variances)), 2L, max), row.names = NULL
    )
  }
}

# nolint start: object_name_linter.
#' @export
cell_variances.vcensus_uncertainty_chained <- function(uncertainty, layout) {
  rowSums(uncertainty$variances)
}

#' @export
cell_covariance.vcensus_uncertainty_chained <- function(uncertainty, layout) {
  cell_covariance(uncertainty$own, layout) + tcrossprod(uncertainty$root)
}

#' @export
monte_carlo_errors.vcensus_uncertainty_chained <- function(uncertainty) {
  variances <- uncertainty$variances
  last <- ncol(variances)
  has_own <- !is.null(uncertainty$own[["count"]] %||% uncertainty$own[["replicates"]])
  own <- if (has_own) monte_carlo_errors(uncertainty$own)^2 * variances[, last] else 0
  earlier <- variances[, -last, drop = FALSE]^2 %*% (0.5 / uncertainty$columns)
  sqrt(divide_or_zero(own + c(earlier), rowSums(variances)))
}
# nolint end
