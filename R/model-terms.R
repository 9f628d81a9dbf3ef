# From the right side of a formula to the terms from which the core makes the rows of the model
# matrix. No matrix of rows by coefficients is built.

model_terms <- function(formula, data, exclude = character()) {
  columns <- setdiff(names(data), exclude)
  template <- new_frame(rlang::rep_named(columns, list(logical())), 0L)
  terms <- tryCatch(
    # R warns of a changed list of variables where a formula takes an excluded column out of `.`.
    stats::delete.response(suppressWarnings(stats::terms(formula, data = template))),
    error = \(error) fail("formula", "{.arg formula} is not a valid model.", error)
  )
  if (!is.null(attr(terms, "offset"))) {
    fail("formula", "Offsets are not supported.")
  }
  variables <- as.list(attr(terms, "variables"))[-1]
  if (any(vapply(variables, rlang::is_call, logical(1), c("|", "||")))) {
    fail("formula", c(
      "Random effects cannot be written in {.arg formula}.",
      i = "For effects by area, name the area in a table of {.arg tables}, as in {.code tables = ~ area + target}.",
      i = "For a logical {.code |}, wrap the term in {.fn I}."
    ))
  }
  layout <- attr(terms, "factors")
  used <- if (length(layout) > 0L) rowSums(layout) > 0 else logical(length(variables))
  if (!any(used) && attr(terms, "intercept") == 0L) {
    fail("formula", "{.arg formula} must have an intercept or a term.")
  }
  list(
    variables = rlang::set_names(
      lapply(variables[used], with_constants, environment(formula), names(data)), rownames(layout)[used]
    ),
    layout = if (any(used)) layout[used, , drop = FALSE] else matrix(0L, 0L, 0L),
    intercept = attr(terms, "intercept") == 1L
  )
}

# The terms of a model with an intercept and each variable in a named list of `values`.
main_effects <- function(values) {
  list(layout = `rownames<-`(diag(1L, length(values)), names(values)), intercept = TRUE)
}

terms_columns <- function(terms) {
  unique(unlist(lapply(terms$variables, all.vars)))
}

# Bases such as `poly()` and `ns()` depend on the data. Like `lm()`, this fixes them on the rows
# that are fitted. Summaries such as `mean(x)` are fixed first, on all rows.
fix_bases <- function(terms, data, rows, source) {
  fix <- function(variable) {
    if (rlang::quo_is_symbol(variable)) {
      return(variable)
    }
    columns <- used_columns(variable, data, source)
    fitted <- take_rows(unclass(data)[columns], rows)
    value <- tryCatch(
      suppressWarnings(evaluate_variable(variable, fitted, source)),
      vcensus_error = function(error) {
        check_complete(Map(plain_column, unclass(data)[columns], columns), identity, source)
        stop(error)
      }
    )
    rlang::quo_set_expr(variable, stats::makepredictcall(value, rlang::quo_get_expr(variable)))
  }
  if (!rows_are_counted(source)) {
    terms$variables <- lapply(terms$variables, with_fixed_summaries, data, source)
  }
  fixed <- lapply(terms$variables, fix)
  terms$is_basis <- !unlist(Map(identical, fixed, terms$variables)) %||% logical()
  terms$variables <- fixed
  terms
}

# Each term as a list of its variables, and for each whether it is coded by contrasts. Without an
# intercept the first factor keeps all its levels, as in `model.matrix()`.
term_codings <- function(terms, values) {
  layout <- terms$layout
  factors <- which(layout > 0L & vapply(values, is.factor, logical(1)))
  if (!terms$intercept && length(factors) > 0L) {
    layout[factors[1]] <- 2L
  }
  codings <- lapply(seq_len(ncol(layout)), function(term) {
    inside <- layout[, term] > 0L
    rlang::set_names(layout[inside, term] == 1L, rownames(layout)[inside])
  })
  c(if (terms$intercept) list(logical()), codings)
}

term_widths <- function(terms, values) {
  width <- \(x, contrast) if (is.factor(x)) nlevels(x) - contrast else NCOL(x)
  term_width <- \(coding) prod(unlist(Map(width, values[names(coding)], coding)))
  vapply(term_codings(terms, values), term_width, numeric(1))
}

# The model has so many linear `predictors`, of which some are fitted `together`.
check_model_size <- function(terms, values, together = 1, predictors = together, alternative = NULL) {
  values <- lapply(values, \(x) if (is.factor(x)) new_factor(integer(), used_levels(x)) else x)
  width <- sum(term_widths(terms, values))
  levels <- vapply(values, nlevels, integer(1))
  remedy <- if (any(levels > 1L)) {
    sprintf("`%s` has %s levels. Merge levels or drop terms.", names(which.max(levels)), big(max(levels)))
  } else {
    "Drop terms."
  }
  remedy <- paste(c(remedy, alternative), collapse = " ")
  check_size(width * together, "coefficients in one regression", "The model", remedy)
  check_size(width * predictors, "coefficients", "The model", remedy)
}

model_column_names <- function(terms, values) {
  labels <- function(x, name, contrast) {
    suffix <- if (is.factor(x)) {
      levels(x)[seq_len(nlevels(x)) > contrast]
    } else if (NCOL(x) > 1L) {
      colnames(x) %||% seq_len(ncol(x))
    } else {
      ""
    }
    paste0(name, suffix, recycle0 = TRUE)
  }
  term_names <- function(coding) {
    if (length(coding) == 0L) "(Intercept)" else cross_labels(Map(labels, values[names(coding)], names(coding), coding))
  }
  unlist(lapply(term_codings(terms, values), term_names))
}

# All combinations of some labels, the first changing fastest.
cross_labels <- function(labels, sep = ":") {
  grid <- expand.grid(unname(labels), stringsAsFactors = FALSE, KEEP.OUT.ATTRS = FALSE)
  do.call(paste, c(unname(grid), sep = sep))
}

# Each term as a list of its `factors`, with their values by pattern: codes with a flag for the `contrast`, or the
# `values` of some numeric `columns`.
coded_terms <- function(terms, values) {
  describe <- function(x, contrast) {
    if (is.factor(x)) c(as_codes(x), contrast = contrast) else list(values = x, columns = NCOL(x))
  }
  lapply(term_codings(terms, values), \(coding) list(factors = Map(describe, values[names(coding)], coding)))
}
