# Sparse matrices of the Matrix package, for products that R composes. A column of one is a row of the core's sparse
# rows.

# Entries in the same place are added up.
sparse_matrix <- function(row, column, value, height, width) {
  Matrix::sparseMatrix(row, column, x = rep_len(as.double(value), length(row)), dims = c(height, width))
}

as_columns <- function(rows) {
  Matrix::sparseMatrix(rows$columns, p = rows$starts, x = rows$values, dims = c(rows$width, rows_height(rows)))
}

as_sparse_rows <- function(x) {
  x <- Matrix::drop0(x)
  list(starts = x@p, columns = x@i + 1L, values = x@x, width = nrow(x))
}

scale_columns <- function(x, factors) {
  x@x <- x@x * rep(factors, diff(x@p))
  x
}
