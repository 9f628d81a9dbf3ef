# A design may hold objects of the Matrix package. Their classes differ between its versions, so an object that one
# version saved can fail under another. A fit therefore keeps them as plain data, and makes them again where the survey
# package needs them.

# Applies `change()` to every part of `x` for which `is_wanted()` holds. Data frames are left alone.
with_changed_parts <- function(x, is_wanted, change) {
  if (is_wanted(x)) {
    return(change(x))
  }
  if (is.list(x) && !is.data.frame(x)) {
    x <- `attributes<-`(lapply(unclass(x), with_changed_parts, is_wanted, change), attributes(x))
  }
  x
}

without_matrices <- function(x) {
  with_changed_parts(x, \(part) isS4(part) && identical(attr(class(part), "package"), "Matrix"), plain_matrix)
}

with_matrices <- function(x) {
  restore <- \(part) if (part$is_decomposed) Matrix::qr(as_columns(part$columns)) else as_columns(part$columns)
  with_changed_parts(x, \(part) inherits(part, "vcensus_plain_matrix"), restore)
}

# The `columns` of a matrix as sparse rows, and whether it `is_decomposed` by QR.
plain_matrix <- function(x) {
  x <- renewed(x)
  is_decomposed <- inherits(x, "sparseQR")
  if (is_decomposed) {
    x <- as.matrix(Matrix::qr.Q(x) %*% Matrix::qrR(x))
    x[abs(x) < 1e-14 * rep(sqrt(nrow(x) * colSums(x^2)), each = nrow(x))] <- 0
  }
  entries <- Matrix::which(x != 0, arr.ind = TRUE)
  columns <- sparse_rows(entries[, 2], entries[, 1], x[entries], ncol(x), nrow(x))
  structure(list(columns = columns, is_decomposed = is_decomposed), class = "vcensus_plain_matrix")
}

# An S4 object that another version of Matrix saved, with the slots that its class has today.
renewed <- function(x) {
  loadNamespace("Matrix")
  object <- methods::new(methods::getClass(class(x)[1], where = asNamespace("Matrix")))
  for (name in intersect(names(attributes(x)), methods::slotNames(object))) {
    slot <- attr(x, name, exact = TRUE)
    methods::slot(object, name, check = FALSE) <- if (isS4(slot)) renewed(slot) else slot
  }
  object
}
