# A gap is a range or a level of some variable in which a target is missing for every sampled unit. That is rarely
# nonresponse. Usually the question does not apply there, and the user has not said so.

# The condition that is true in a planned step's gaps, as a quosure, or NULL if it has none. All columns but the
# `excluded` ones are searched, and so are the `earlier` targets.
find_gaps <- function(step, earlier, excluded) {
  sources <- step$sources
  if (is.null(sources$nonrespondents)) {
    return(NULL)
  }
  rows <- c(sources$sampled$row, sources$nonrespondents$row)
  units <- c(sources$sampled$unit, sources$nonrespondents$unit)
  is_missing <- seq_along(rows) > length(sources$sampled$row)
  cluster <- sample_clusters(sources$sample$design)$codes[units] %||% units
  is_searched <- \(x) is.null(dim(x)) && typeof(x) %in% c("logical", "integer", "double", "character")
  columns <- c(
    take_rows(Filter(is_searched, unclass(sources$data)[!names(sources$data) %in% excluded]), rows),
    unlist(lapply(earlier, \(own) as.list(take_rows(own$values$table, known_values(own, rows)))), recursive = FALSE)
  )
  found <- Filter(length, Map(column_gaps, columns, names(columns), list(is_missing), list(cluster)))
  if (length(found) == 0L) {
    return(NULL)
  }
  largest <- found[[which.max(vapply(found, `[[`, numeric(1), "units"))]]
  shown <- deparse1(largest$condition)
  note("never_observed", step_label(step), "It is missing for all {counted(largest$units, 'sampled unit')} with
       `{shown}`, and was imputed there too. If it does not apply to them, say so in `applies`.")
  conditions <- lapply(found, \(own) call("(", own$condition))
  rlang::new_quosure(Reduce(\(a, b) call("|", a, b), conditions), baseenv())
}

# The gaps in one column `x` of the sampled units: their `condition` and their number of `units`. A gap must have so
# many clusters that random nonresponse would make one like it less than once in 10,000 samples.
column_gaps <- function(x, name, is_missing, cluster) {
  is_number <- is.numeric(unclass(x)) && (!is.object(x) || is_labelled(x))
  x <- if (is_number) as.double(expression_codes(x, name)) else if (is.object(x) && !is.factor(x)) NULL else x
  kept <- which(!is.na(x))
  if (length(kept) == 0L) {
    return(NULL)
  }
  x <- x[kept]
  value <- code_patterns(list(if (is_number) x else as_category(x, name)))
  is_empty <- sum_by(value, as.double(!is_missing[kept])) == 0
  run <- if (is_number) cumsum(!is_empty) + 1L else seq_along(is_empty)
  inside <- which(is_empty[value$codes])
  pairs <- code_patterns(list(run[value$codes[inside]], cluster[kept[inside]]))
  clusters <- tabulate(run[value$codes[inside[pairs$first]]], max(run))
  gaps <- which(clusters * log(mean(is_missing[kept])) + log(value$levels) < log(1e-4))
  if (length(gaps) == 0L) {
    return(NULL)
  }
  is_gap <- is_empty & run %in% gaps
  values <- x[value$first]
  condition <- if (is_number) {
    between <- \(gap) between_condition(name, c(-Inf, values[!is_empty])[gap], c(values[!is_empty], Inf)[gap])
    Reduce(\(a, b) call("|", a, b), lapply(gaps, between))
  } else {
    call("%in%", as.name(name), as.vector(values[is_gap]))
  }
  list(condition = condition, units = sum(is_gap[value$codes]))
}

between_condition <- function(name, lower, upper) {
  limits <- list(call(">", as.name(name), lower), call("<", as.name(name), upper))
  Reduce(\(a, b) call("&", a, b), limits[is.finite(c(lower, upper))])
}
