# The format of saved objects. Every exported function and method starts with `x <- upgraded(x)`, so the rest of the
# package sees only objects of the current format.

format_version <- 3L

# A fit: a plain list of `fields` with its format version. `with_diagnostics()` fills in `diagnostics`.
new_result <- function(fields, class) {
  structure(
    c(list(format_version = format_version), fields, list(diagnostics = NULL)),
    class = c(class, "vcensus_result")
  )
}

# The object in the current format. Each older format has a function that gives the current one.
upgraded <- function(x) {
  version <- attr(x, "format_version", exact = TRUE) %||% .subset2(x, "format_version")
  if (identical(version, format_version)) {
    return(x)
  }
  if (!identical(version, 1L) && !identical(version, 2L)) {
    fail("format", c(
      "This object has format version {version %||% 'unknown'}.",
      i = "This release reads versions up to {format_version}: update vcensus."
    ))
  }
  # Formats 1 and 2 kept the design as it was, in a fit and also in a linearised table.
  if (!is.data.frame(x)) {
    x <- without_matrices(x)
  } else if (!is.null(attr(x, "parts", exact = TRUE))) {
    attr(x, "parts") <- without_matrices(attr(x, "parts", exact = TRUE))
  }
  if (version == 1L) from_format_1(x) else from_format_2(x)
}
