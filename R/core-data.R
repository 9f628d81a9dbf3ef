# The three value types that R and the core share, and the tools for them. They are part of the saved format.
#
# - Codes: integer `codes` from 1 to `levels`, or NA.
# - Sparse rows: a matrix of some `width`, with the `columns` and `values` of each row from its entry in `starts`.
# - Unit rows: a row for each sampled unit, which is its `scale` times the one of the sparse `rows` for its pattern,
#   whose number is saved as `class`.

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

# The `selected` rows of a matrix, where NA gives a row of zeros.
select_rows <- function(rows, selected) {
  call_core("select_rows", rows = rows, selected = as_codes(as.integer(selected), rows_height(rows)))
}

# Some matrices side by side. They have the same height, unless they stand on the `diagonal`.
join_rows <- function(matrices, diagonal = FALSE) {
  call_core("join_rows", matrices = lapply(matrices, \(rows) list(rows = rows)), diagonal = diagonal)
}

# The product of sparse rows and a vector or matrix, as a matrix.
multiply_rows <- function(rows, x) {
  x <- as.matrix(x)
  storage.mode(x) <- "double"
  product <- call_core("multiply_rows", rows = rows, dense = x, columns = ncol(x))
  dim(product) <- c(rows_height(rows), ncol(x))
  product
}

unit_rows <- function(rows, pattern, scale) {
  list(rows = rows, class = as.integer(pattern), scale = as.double(scale))
}

# Gives the whole sample the values `x` of some of its `units`, and `rest` elsewhere.
spread_to_sample <- function(x, units, rest = 0) {
  replace(rep(rest, units$levels), units$codes, x)
}

no_unit_rows <- function(width, units = 0L) {
  unit_rows(empty_rows(0L, width), rep(1L, units), numeric(units))
}
