# The three value types that R and the core share, and the tools for them. They are part of the saved format.
#
# - Codes: integer `codes` from 1 to `levels`, or NA.
# - Sparse rows: a matrix of some `width`, with the `columns` and `values` of each row from its entry in `starts`.
# - Unit rows: a row for each sampled unit, which is its `scale` times the one of the sparse `rows` for its `class`.

as_codes <- function(codes, levels = nlevels(codes)) {
  list(codes = codes, levels = levels)
}

select_codes <- function(x, rows) {
  as_codes(unclass(x$codes)[rows], x$levels)
}

code_factor <- function(x) {
  new_factor(x$codes, as.character(seq_len(x$levels)))
}

# An order of the rows that depends on their values alone: by some `keys`, then by the other columns.
record_order <- function(keys, data) {
  patterns <- code_patterns(keys, nrow(data))
  is_sortable <- \(x) typeof(x) %in% c("logical", "integer", "double", "character") && is.null(dim(x))
  for (x in Filter(is_sortable, as.list(data))) {
    if (patterns$levels < nrow(data)) {
      patterns <- refine_patterns(patterns, as.vector(unclass(x)))
    }
  }
  order(patterns$codes, method = "radix")
}

refine_patterns <- function(patterns, x) {
  key <- if (is.character(x)) as_category(x, "") else if (is.logical(x)) as.integer(x) else x
  if (identical(key, key[patterns$first][patterns$codes])) patterns else code_patterns(list(patterns$codes, key))
}

# Numbers the distinct rows of some factors and numeric vectors, in the order of their values.
# Returns codes, with the `first` row of each.
code_patterns <- function(columns, rows = length(columns[[1]])) {
  call_core("code_patterns", columns = unname(as.list(columns)), rows = rows)
}

# The cell of each row in the full grid of some factors, the first of which changes fastest.
grid_cells <- function(factors, rows = length(factors[[1]])) {
  if (length(factors) == 1L) {
    return(as_codes(factors[[1]]))
  }
  codes <- integer(rows)
  call_core("grid_cells", variables = lapply(unname(factors), as_codes), cells = codes)
  as_codes(codes, prod(vapply(factors, nlevels, numeric(1))))
}

# Sums of `values * counts` by codes; either is one where it is NULL.
sum_by <- function(groups, values = NULL, counts = NULL) {
  call_core("sum_by", groups = groups, values = values, counts = counts)
}

divide_or_zero <- function(x, y) {
  replace(x / y, y == 0, 0)
}

sparse_rows <- function(row, column, value, height, width) {
  sorted <- order(row, column)
  list(
    starts = c(0L, cumsum(tabulate(row, height))),
    columns = as.integer(column[sorted]),
    values = rep_len(as.double(value), length(row))[sorted],
    width = width
  )
}

empty_rows <- function(height, width) {
  sparse_rows(integer(), integer(), numeric(), height, width)
}

# The same matrix with so many rows of zeros below it.
with_empty_rows <- function(rows, count) {
  replace(rows, "starts", list(c(rows$starts, rep(length(rows$values), count))))
}

identity_rows <- function(size, width = size) {
  sparse_rows(seq_len(size), seq_len(size), 1, size, width)
}

dense_to_rows <- function(x) {
  entries <- which(x != 0, arr.ind = TRUE)
  sparse_rows(entries[, 1], entries[, 2], x[entries], nrow(x), ncol(x))
}

# A matrix as sparse rows that hold every entry, which is quicker where few are zero.
full_rows <- function(x) {
  list(starts = (0:nrow(x)) * ncol(x), columns = rep(seq_len(ncol(x)), nrow(x)), values = c(t(x)), width = ncol(x))
}

rows_height <- function(rows) {
  length(rows$starts) - 1L
}

# The row of every entry.
entry_rows <- function(rows) {
  rep(seq_len(rows_height(rows)), diff(rows$starts))
}

select_rows <- function(rows, selected) {
  sizes <- diff(rows$starts)[selected]
  entries <- sequence(sizes, rows$starts[selected] + 1L)
  rows[c("starts", "columns", "values")] <-
    list(c(0L, cumsum(sizes)), rows$columns[entries], rows$values[entries])
  rows
}

# The product of two sparse matrices. A column may occur more than once in a row, where it stands for the sum.
combine_rows <- function(weights, rows) {
  product <- select_rows(rows, weights$columns)
  product$values <- product$values * rep(weights$values, diff(product$starts))
  product$starts <- product$starts[weights$starts + 1L]
  product
}

# The product of sparse rows and a vector or matrix, as a matrix.
multiply_rows <- function(rows, x) {
  x <- as.matrix(x)
  storage.mode(x) <- "double"
  product <- call_core("multiply_rows", rows = rows, dense = x, columns = ncol(x))
  dim(product) <- c(rows_height(rows), ncol(x))
  product
}

# The same matrix with only the entries that are flagged as `kept`.
keep_entries <- function(rows, kept) {
  if (all(kept)) {
    return(rows)
  }
  list(
    starts = c(0L, cumsum(kept))[rows$starts + 1L], columns = rows$columns[kept], values = rows$values[kept],
    width = rows$width
  )
}

# The same matrix with zeros in the rows that are not flagged as `kept`.
keep_rows <- function(rows, kept) {
  if (all(kept)) {
    return(rows)
  }
  starts <- c(0L, cumsum(diff(rows$starts) * kept))
  replace(select_rows(rows, which(kept)), "starts", list(starts))
}

# Two matrices of the same height, side by side.
rows_beside <- function(left, right) {
  if (left$width == 0L) {
    return(right)
  }
  sorted <- order(c(entry_rows(left), entry_rows(right)), method = "radix")
  list(
    starts = left$starts + right$starts, columns = c(left$columns, right$columns + as.integer(left$width))[sorted],
    values = c(left$values, right$values)[sorted], width = left$width + right$width
  )
}

# The block-diagonal matrix of two matrices.
diagonal_rows <- function(first, second) {
  list(
    starts = c(first$starts, second$starts[-1] + length(first$values)),
    columns = c(first$columns, second$columns + as.integer(first$width)), values = c(first$values, second$values),
    width = first$width + second$width
  )
}

unit_rows <- function(rows, class, scale) {
  list(rows = rows, class = as.integer(class), scale = as.double(scale))
}

# Gives the whole sample the values `x` of some of its `units`, and `rest` elsewhere.
spread_to_sample <- function(x, units, rest = 0) {
  replace(rep(rest, units$levels), units$codes, x)
}

no_unit_rows <- function(width, units = 0L) {
  unit_rows(empty_rows(0L, width), rep(1L, units), numeric(units))
}
