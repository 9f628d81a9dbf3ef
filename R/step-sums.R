# The core's sums over the completions of the records in `step-units.R`.

# For each table, the sums over the completions of some `records`.
#
# - `totals` are the expected ones, and `covariance` is that of independent draws, as sparse rows, if it is wanted.
# - For each total, `imputed` has the expected units that lack a step of the table, and `informed` those of them on
#   which there is evidence. For each step, `thin` has the units that it imputes from too few respondents, and
#   `unsupported` those for which it has no like donor. Each is NULL where there are none.
expected_sums <- function(units, records, with_covariance) {
  steps <- seq_along(units$steps)
  values <- length(records$sums)
  blocks <- vapply(units$tables, \(table) as.double(values * table$category$levels), numeric(1))
  squares <- with_covariance * blocks^2 * vapply(units$tables, `[[`, numeric(1), "domains")
  check_size(max(squares), "cells times categories", "A table", "Split it into smaller tables.")
  of_table <- function(found, block) {
    # The core gives `imputed` and `informed` in the first two rows, and then `thin` and `unsupported` for each step.
    counts <- matrix(found$units, 2L + 2L * length(steps))
    categories <- block / values
    by_total <- c(matrix(seq_len(ncol(counts)), categories)[, rep(seq_len(ncol(counts) / categories), each = values)])
    column <- \(index) if (any(counts[index, ] != 0)) counts[index, by_total]
    list(
      totals = found$totals, imputed = counts[1L, by_total], informed = column(2L),
      thin = lapply(2L * steps + 1L, column), unsupported = lapply(2L * steps + 2L, column),
      covariance = if (with_covariance) block_rows(found$covariances, block)
    )
  }
  of_batch <- function(batch) {
    records$domains$subsets <- records$domains$subsets[batch]
    found <- call_core(
      "steps_sums", steps = units$steps, values = units$values, tables = units$tables[batch], population = records,
      with_covariances = with_covariance
    )
    Map(of_table, found, blocks[batch])
  }
  # The covariances of one batch of tables take about 250 MB.
  unlist(lapply(unname(split(seq_along(blocks), cumsum(squares) %/% 3e7)), of_batch), recursive = FALSE)
}

# A block-diagonal matrix as sparse rows, from the `entries` of its blocks of some `size`, row after row.
block_rows <- function(entries, size) {
  kept <- which(entries != 0) - 1L
  row <- kept %/% size
  count <- length(entries) / size
  list(
    starts = c(0L, cumsum(tabulate(row + 1L, count))), columns = as.integer(row %/% size * size + kept %% size + 1L),
    values = entries[kept + 1L], width = count
  )
}
