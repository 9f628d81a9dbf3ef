# Known totals as a data frame with the `variables` and a column `count_name`. They may come as such
# a data frame, as a table, or for one variable as a named vector.
as_totals_frame <- function(totals, variables, count_name, source) {
  if (is.data.frame(totals)) {
    check_data(totals, source)
    return(take_rows(totals, seq_len(nrow(totals))))
  }
  labels <- if (is.null(dim(totals))) list(names(totals)) else dimnames(totals)
  if (!is.numeric(totals) || length(labels) == 0L || any(lengths(labels) == 0L)) {
    fail("totals", "{.arg {source}} must be a data frame, a table or a named vector of counts.")
  }
  unnamed <- !nzchar(rlang::names2(labels))
  unused <- setdiff(variables, names(labels))
  if (length(labels) == 1L && length(variables) == 1L) {
    names(labels) <- variables
  } else if (sum(unnamed) == length(unused)) {
    names(labels)[unnamed] <- unused
  } else if (any(unnamed)) {
    fail("totals", c("The dimensions of {.arg {source}} need names.", i = "Make it with {.fn xtabs}."))
  }
  frame <- level_grid(labels)
  frame[[count_name]] <- as.double(totals)
  frame
}

# The rows of known totals are counted, and keep the user's numbers.
totals_source <- function(totals) {
  counted_source("totals", seq_len(nrow(totals)))
}

check_not_negative <- function(x, name, source) {
  bad <- which(x < 0)
  if (length(bad) > 0L) {
    fail("count", "{.var {name}} is negative in {name_rows(bad)} of {.arg {source}}.")
  }
  x
}
