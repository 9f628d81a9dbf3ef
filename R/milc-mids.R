# A fit from `milc()` as an object of the mice package.

#' @rdname milc
#' @export
as_mids <- function(x) {
  if (!inherits(x, "vcensus_milc") || !is.null((x <- upgraded(x))$frequencies)) {
    fail("argument", "{.arg x} must be a fit from {.fn milc} with a row per unit.")
  }
  need_package("mice", "to make a mids object")
  variables <- names(x$model$variables)
  flags <- paste0(variables, "_imp")
  plain <- function(i) {
    data <- as.list(completed(x, i))
    unfit <- names(Filter(\(column) is.list(column) || is.complex(column), data))
    if (length(unfit) > 0L) {
      fail("type", "mice cannot hold {.var {unfit}}: it takes only numbers and categories.")
    }
    new_frame(lapply(data, \(column) if (is_labelled(column)) labelled_category(column) else column))
  }
  first <- plain(1L)
  odd <- names(first)[names(first) != make.names(names(first))]
  if (length(odd) > 0L) {
    fail("column", c("mice cannot hold the column name{?s} {.var {odd}}.", i = "Use syntactic names, and fit again."))
  }
  data <- first[setdiff(names(first), flags)]
  where <- array(FALSE, dim(data), list(NULL, names(data)))
  where[, variables] <- as.matrix(first[flags])
  m <- length(x$imputations)
  # mice cannot start from a column without any value, so the holes are made afterwards.
  mids <- with_seed(1, mice::mice(
    data, m, method = ifelse(names(data) %in% variables, "sample", ""), where = where, maxit = 0,
    remove.collinear = FALSE, remove.constant = FALSE
  ))
  mids$data[variables] <- Map(replace, data[variables], first[flags], NA)
  # Further iterations must leave these imputations alone.
  mids$method[variables] <- ""
  mids$nmis[variables] <- colSums(first[flags])
  for (i in seq_len(m)) {
    filled <- plain(i)
    for (name in variables) {
      mids$imp[[name]][[i]] <- filled[[name]][where[, name]]
    }
  }
  mids
}
