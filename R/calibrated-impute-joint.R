# The joint errors of several tables of estimated totals. The tables of one call share their replicates, whose products
# estimate the covariances between them. Each table keeps exactly its own covariance matrix.

# Marks the replicates of the `tables` of one call as one `series`. The mark is the sum of each table's standard errors,
# which other replicates would not give.
with_common_series <- function(tables) {
  series <- unname(vapply(tables, \(table) sum(attr(table, "parts")$cells$se, na.rm = TRUE), numeric(1)))
  mark <- function(table) {
    if (length(tables) > 1L && !is.null(attr(table, "parts")$uncertainty[["replicates"]])) {
      attr(table, "parts")$uncertainty$series <- series
    }
    table
  }
  lapply(tables, mark)
}

# A table's errors are drawn as L z, with the `root` L and standard normal z. This returns the matrix Q for which L Q is
# nearest to the deviations D of the `replicates`, among those with singular values of one or zero. It is U V', where
# U S V' = L'D (orthogonal Procrustes). If the covariance is that of the replicates, L Q is D up to its scale.
replicate_loadings <- function(root, replicates) {
  if (ncol(root) == 0L) {
    return(matrix(0, 0L, nrow(replicates)))
  }
  deviations <- t(replicates) - colMeans(replicates, na.rm = TRUE)
  parts <- svd(crossprod(root, replace(deviations, is.na(deviations), 0)))
  used <- parts$d > 1e-11 * parts$d[1]
  tcrossprod(parts$u[, used, drop = FALSE], parts$v[, used, drop = FALSE])
}

note_independent_totals <- function(targets) {
  estimated <- Filter(\(errors) length(errors$root) > 0L, lapply(targets, `[[`, "errors"))
  series <- unique(lapply(estimated, `[[`, "series"))
  if (length(estimated) > 1L && (length(series) > 1L || is.null(series[[1]]))) {
    note("independent_totals", toString(names(estimated)), "Their tables of totals do not all share replicates, so their
         errors count as independent. If they come from one sample, that misstates the error of what depends on several.
         Then make them from one fit in one call: `census_table(fit, list(...), variance = \"bootstrap\")`. After
         `milc()`, leave `variance` out.")
  }
}

# For each target, NULL or a matrix with a draw of the errors of its totals for each replicate. The targets of a series
# share standard normal draws u. With loadings Q, a target's own draws z become z + Q (u - Q'z), which is standard
# normal too.
draw_total_errors <- function(targets, plan) {
  count <- replicate_count(plan)
  normals <- \(rows) matrix(stats::rnorm(rows * count), rows, count)
  targets <- unname(targets)
  series <- lapply(targets, `[[`, "series")
  with_seed(plan$seed, {
    draws <- lapply(targets, \(target) if (!is.null(target$root)) normals(ncol(target$root)))
    for (shared in unique(Filter(length, series[duplicated(series)]))) {
      members <- which(vapply(series, identical, logical(1), shared))
      common <- normals(ncol(targets[[members[1]]]$loadings))
      for (index in members) {
        loadings <- targets[[index]]$loadings
        draws[[index]] <- draws[[index]] + loadings %*% (common - crossprod(loadings, draws[[index]]))
      }
    }
    Map(\(target, own) if (!is.null(own)) target$root %*% own, targets, draws)
  })
}
