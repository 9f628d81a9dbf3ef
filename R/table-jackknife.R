# From the jackknife's replicates to the uncertainty of a table. The replicates are read a few at a time and never kept,
# because each shows what one sampling unit contributes.

#' @export
cell_uncertainty.vcensus_jackknife_errors <- function(errors, table) { # nolint: object_name_linter.
  layout <- table$layout
  batches <- function(count) {
    unname(split(seq_len(count), seq_len(count) %/% max(2e5 %/% max(layout$cells, nrow(table$map)), 1)))
  }
  cells_in <- \(batch) t(replicated_cells(table, errors$totals(batch)))
  sums <- defined <- numeric(layout$cells)
  for (batch in batches(length(errors$scale))) {
    cells <- cells_in(batch)
    sums <- sums + rowSums(cells, na.rm = TRUE)
    defined <- defined + rowSums(!is.na(cells))
  }
  # Where every unit was certain to be sampled, none is deleted.
  centre <- if (length(errors$scale) == 0L) table$estimate else sums / defined
  scales <- c(errors$scale, unlist(lapply(errors$further, \(own) rep(own$scale, ncol(own$changes)))))
  moments <- new_moments(layout, length(scales))
  for (batch in batches(length(errors$scale))) {
    moments <- with_deviations(moments, cells_in(batch) - centre, errors$scale[batch], centre)
  }
  slopes <- cell_slopes(layout, table$values)
  for (own in errors$further) {
    for (batch in batches(ncol(own$changes))) {
      changes <- cell_changes(layout, slopes, multiply_rows(table$statistics, own$changes[, batch, drop = FALSE]))
      moments <- with_deviations(moments, changes, rep(own$scale, length(batch)), centre)
    }
  }
  # Where a cell is undefined in some replicates, its others count for more.
  defined <- defined + (length(scales) - length(errors$scale)) * !is.na(centre)
  inflation <- ifelse(defined > 1 | length(scales) <= 1L, pmax(length(scales), 1) / pmax(defined, 1), NA)
  note_undefined_replicates(layout, sum(defined < length(scales) & !is.na(centre)))
  condensed_uncertainty(
    moments$squares * inflation, errors$intervals,
    covariance = if (!is.null(moments$products)) moments$products * tcrossprod(sqrt(inflation)),
    sketch = if (!is.null(moments$sketch)) t(moments$sketch),
    deletions = list(scales = rle(unname(scales)), centre = centre)
  )
}

# The sums over some of so many `replicates` of a table: each cell's `squares`, and either the `products` of all pairs
# or a `sketch`, as `condensed_uncertainty()` describes them. A replicate enters a share `density` of the sketch's rows.
new_moments <- function(layout, replicates) {
  cells <- layout$cells
  is_exact <- cells <= most_exact_cells && as.double(cells)^2 * replicates <= 5e9 || cells <= 300L
  rows <- replicates_per_block * sketch_blocks(cells, as.double(cells) * replicates / 50)
  list(
    squares = numeric(cells), products = if (is_exact) matrix(0, cells, cells),
    sketch = if (!is_exact && keeps_covariances(layout)) matrix(0, rows, cells), batches = 0L,
    density = min(max(8, 5e8 / cells / replicates) / rows, 1)
  )
}

# Adds to the `moments` some `deviations` from the `centre`, with a column for each replicate, which has a `scale`.
with_deviations <- function(moments, deviations, scale, centre) {
  deviations[is.na(deviations) | abs(deviations) < 1e-9 * abs(centre)] <- 0
  deviations <- t(deviations) * sqrt(scale)
  moments$batches <- moments$batches + 1L
  moments$squares <- moments$squares + colSums(deviations^2)
  if (!is.null(moments$products)) {
    moments$products <- moments$products + crossprod(deviations)
  } else if (!is.null(moments$sketch)) {
    normals <- standard_normals(nrow(moments$sketch), length(scale), moments$batches)
    signs <- sign(normals) * (abs(normals) >= stats::qnorm(1 - moments$density / 2))
    used <- which(rowSums(signs != 0) > 0)
    moments$sketch[used, ] <- moments$sketch[used, ] + multiply_rows(
      dense_to_rows(signs[used, , drop = FALSE]), deviations
    )
  }
  moments
}
