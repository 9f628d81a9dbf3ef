# A term such as `I(x - mean(x))` depends on all the rows of the fit. It must mean the same for any other rows.

# Replaces each part of a variable that sums up its columns, such as `mean(x)`, by its value in `data`.
with_fixed_summaries <- function(variable, data, source) {
  columns <- used_columns(variable, data, source)
  fix <- function(part, is_whole = FALSE) {
    used <- intersect(all.vars(part), columns)
    if (!is.call(part) || length(used) == 0L || rlang::is_call(part, c("function", "~"))) {
      return(part)
    }
    for (index in seq_along(part)[-1]) {
      if (is.call(part[[index]])) {
        part[[index]] <- fix(part[[index]])
      }
    }
    value <- if (!is_whole) try_expression(rlang::quo_set_expr(variable, part), unclass(data)[used])
    if (is.atomic(value) && length(value) > 0L && NROW(value) != nrow(data)) value else part
  }
  rlang::quo_set_expr(variable, fix(rlang::quo_get_expr(variable), is_whole = TRUE))
}

# Checks that the `variables` can be computed for `newdata` as they were for the `fitted` data.
check_transferable <- function(variables, fitted, newdata) {
  for (name in names(Filter(Negate(rlang::quo_is_symbol), variables))) {
    columns <- unclass(fitted)[intersect(all.vars(variables[[name]]), names(fitted))]
    if (!identical(columns, unclass(newdata)[names(columns)]) && depends_on_other_rows(variables[[name]], columns)) {
      fail("formula", c(
        "{.code {name}} depends on other rows than the one it describes, so it means something else in {.arg newdata}.",
        i = "Make it a column, or write it with numbers, and fit again."
      ))
    }
  }
}

# Whether some rows get other values by themselves than among the first 10,000.
depends_on_other_rows <- function(variable, columns) {
  if (length(columns) == 0L) {
    return(FALSE)
  }
  columns <- take_rows(columns, seq_len(min(NROW(columns[[1]]), 10000L)))
  plain <- \(x) if (is.factor(x)) as.character(x) else as.vector(unclass(x))
  whole <- try_expression(variable, columns)
  differs <- function(rows) {
    part <- try_expression(variable, take_rows(columns, rows))
    is.atomic(whole) && !is.null(part) && !isTRUE(all.equal(plain(part), plain(take_values(whole, rows))))
  }
  rows <- seq_len(nrow(columns))
  any(vapply(list(1L, rev(tail(rows, 3L)), rows[c(TRUE, FALSE)]), differs, logical(1)))
}
