# A design's calibrations, as the core's adjustments. Each takes weighted contributions z to their
# residuals z - B (A'B)^-1 A' z. B is `outer`, and A has the same rows with the factors `inner`.

design_adjustments <- function(design, first = list()) {
  steps <- first
  order <- seq_along(first)
  for (calibration in design$postStrata) {
    raking <- inherits(calibration, "raking")
    added <- if (raking) {
      lapply(calibration, poststratum_adjustment, weighted = FALSE)
    } else if (inherits(calibration, "greg_calibration")) {
      list(regression_adjustment(calibration))
    } else {
      list(poststratum_adjustment(calibration, weighted = TRUE))
    }
    # The survey package sweeps ten times over raked margins.
    order <- c(order, rep(length(steps) + seq_along(added), if (raking) 10L else 1L))
    steps <- c(steps, added)
  }
  columns <- sum(vapply(steps, \(step) as.double(step$outer$rows$width), numeric(1)))
  check_size(columns, "coefficients", "The design's calibration", "Calibrate to fewer margins.")
  list(steps = unname(steps), order = as.integer(order))
}

has_cluster_calibration <- function(design) {
  within_clusters <- \(x) inherits(x, "greg_calibration") && x$stage > 0
  any(vapply(design$postStrata, within_clusters, logical(1)))
}

poststratum_adjustment <- function(poststrata, weighted) {
  weights <- as.double(attr(poststrata, "weights"))
  before <- as.double((if (weighted) attr(poststrata, "oldweights")) %||% 1)
  patterns <- code_patterns(list(as.integer(poststrata)))
  list(
    outer = unit_rows(identity_rows(patterns$levels), patterns$codes, weights),
    inner = divide_or_zero(before, weights)
  )
}

# survey keeps only the QR decomposition of the weighted calibration variables. Multiplying it out
# and dividing each row by its first entry gives back rows that are sparse and repeat.
regression_adjustment <- function(calibration) {
  x <- decomposed_matrix(calibration$qr)
  leading <- numeric(nrow(x))
  for (j in seq_len(ncol(x))) {
    x[abs(x[, j]) < 1e-14 * sqrt(nrow(x) * sum(x[, j]^2)), j] <- 0
    leading <- ifelse(leading == 0, abs(x[, j]), leading)
  }
  x <- signif(x / ifelse(leading == 0, 1, leading), 11L)
  patterns <- code_patterns(matrix_columns(x))
  weights <- as.double(calibration$w)
  list(
    outer = unit_rows(dense_to_rows(x[patterns$first, , drop = FALSE]), patterns$codes, weights * leading),
    inner = divide_or_zero(leading, weights)
  )
}

decomposed_matrix <- function(decomposition) {
  if (inherits(decomposition, "vcensus_plain_matrix")) {
    return(as.matrix(as_columns(decomposition$columns)))
  }
  qr.X(decomposition, ncol = ncol(decomposition$qr))
}

adjustment_residuals <- function(step, contributions) {
  rows <- step$outer$rows
  x <- multiply_rows(rows, diag(rows$width))[step$outer$class, , drop = FALSE] * (step$outer$scale != 0)
  product <- crossprod(x * step$inner, x * step$outer$scale)
  scale <- divide_or_zero(1, sqrt(diag(product)))
  projected <- crossprod(x * step$inner, contributions)
  coefficients <- qr.coef(qr(product * outer(scale, scale), tol = 1e-11), projected * scale) * scale
  contributions - step$outer$scale * x %*% ifelse(is.na(coefficients), 0, coefficients)
}
