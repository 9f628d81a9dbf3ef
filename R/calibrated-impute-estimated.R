# Totals that are themselves estimates, given as a table from `census_table()`.

# Returns the inner `cells` with a count above zero, their `counts`, and a `root` whose product with itself is their
# covariance. The cells have a flag `is_sampled`, and `biased` lists all inner cells with the status `model_bias`. A
# table that shares its replicates with others has their `series`, and the `loadings` of the root on them.
read_estimated_totals <- function(x, data) {
  table <- table_parts(x)
  if (table$layout$measure != "count" || !has_covariances(table$uncertainty)) {
    fail("totals", c(
      "A table in {.arg totals} must hold counts, and have standard errors.",
      i = "Totals without error can be given with {.fn as.table}."
    ))
  }
  if (!is.null(table$layout$where)) {
    fail("totals", c("A table in {.arg totals} must count the whole file.", i = "Make it without {.arg subset}."))
  }
  cells <- level_grid(table$layout$levels)
  check_columns(names(cells), data, "data")
  counts <- table$cells$estimate * is_inner_cell(table$layout)
  if (length(cells) == 0L || abs(sum(counts) / nrow(data) - 1) > 0.05) {
    fail("totals", c(
      "The table {table$layout$name} adds up to {big(round(sum(counts)))}, but {.arg data} has {counted(nrow(data),
       'row')}.",
      i = "Give the totals of the whole file, by some of its variables."
    ))
  }
  kept <- which(counts > 0)
  covariance <- vcov(x)[kept, kept, drop = FALSE]
  if (!all_finite(covariance)) {
    fail("totals", "The table {table$layout$name} in {.arg totals} lacks some standard errors.")
  }
  spectrum <- eigen(covariance, symmetric = TRUE)
  used <- which(spectrum$values > 1e-10 * max(spectrum$values))
  root <- spectrum$vectors[, used, drop = FALSE] * rep(sqrt(spectrum$values[used]), each = length(kept))
  status <- table$cells$status
  series <- table$uncertainty[["series"]]
  list(
    cells = take_rows(cells, kept), counts = counts[kept], root = root, is_sampled = status[kept] != "no_sample",
    biased = take_rows(cells, which(status == "model_bias" & is_inner_cell(table$layout))), series = series,
    loadings = if (!is.null(series)) replicate_loadings(root, table$uncertainty$replicates[, kept, drop = FALSE])
  )
}

# Scales the estimates of each group to its number of records. Their errors then add up to zero in the group.
scaled_to_groups <- function(table, groups, name) {
  group <- as_codes(groups$cells, length(groups$labels))
  given <- sum_by(group, table$counts)[group$codes]
  sizes <- tabulate(groups$records, group$levels)[group$codes]
  note("rescaled_totals", name[any(abs(given - sizes) > 0.5)], "Its estimated totals were scaled to the number of
       records, by up to {signif(100 * max(abs(sizes / given - 1)), 2L)}%.")
  group_errors <- rowsum(table$root, group$codes)[match(group$codes, sort(unique(group$codes))), , drop = FALSE]
  table$root <- sizes / given * (table$root - table$counts / given * group_errors)
  table$counts <- table$counts * sizes / given
  table
}

# Makes whole numbers of zero or more out of the counts that are `needed`, a matrix of levels by groups, and keeps the
# sum of each group.
whole_needs <- function(needed, name) {
  note("raised_totals", name[any(needed < -0.5)], "In {counted(sum(needed < -0.5), 'cell')} more units are observed than
       were estimated. The other cells make room for them.")
  whole <- function(x) {
    holes <- round(sum(x))
    x <- pmax(x, 0) * divide_or_zero(holes, sum(pmax(x, 0)))
    floor(x) + (rank(floor(x) - x, ties.method = "first") <= holes - sum(floor(x)))
  }
  matrix(apply(needed, 2L, whole), nrow(needed))
}

# The root of the covariance of a target's `needed` counts, with a row for each category in each group.
needed_root <- function(target) {
  errors <- target$errors
  if (!is.null(errors)) {
    rows <- match(errors$labels, target$categories) + length(target$categories) * (errors$groups - 1L)
    root <- matrix(0, length(target$needed), ncol(errors$root))
    root[rows[!is.na(rows)], ] <- errors$root[!is.na(rows), ]
    root
  }
}
