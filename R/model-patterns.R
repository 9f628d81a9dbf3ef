# From rows to the patterns of a model's variables.

# Codes the rows of `data` by the model's variables and the factors in `extra`. Returns each row's
# `pattern`, and per pattern the `values` of the variables and the `extra` factors.
code_model <- function(terms, data, source, extra = list()) {
  bases <- terms$variables[terms$is_basis]
  plain <- Map(model_value, terms$variables[!terms$is_basis], list(data), list(source))
  columns <- unique(unlist(lapply(bases, used_columns, data, source)))
  inputs <- Map(\(x, name) as_model_value(expression_codes(x, name), name), unclass(data)[columns], columns)

  keys <- unlist(lapply(c(extra, plain, inputs), matrix_columns), recursive = FALSE)
  keys <- keys[!is_repeated(keys)]
  distinct <- rows_look_distinct(keys, nrow(data))
  pattern <- if (distinct) as_codes(seq_len(nrow(data)), nrow(data)) else code_patterns(keys, nrow(data))
  per_pattern <- \(values) if (distinct) values else lapply(values, take_scattered, pattern$first)
  rows_of <- \(patterns) which(pattern$codes %in% patterns)
  inputs <- check_complete(per_pattern(inputs), rows_of, source)
  values <- c(per_pattern(plain), lapply(bases, evaluate_basis, inputs, source))
  list(
    pattern = pattern,
    values = check_complete(values[names(terms$variables)], rows_of, source),
    extra = per_pattern(extra)
  )
}

# As `duplicated()` for a list of long vectors, which that function would read whole to hash them.
is_repeated <- function(columns) {
  repeats <- \(index) any(vapply(columns[seq_len(index - 1L)], identical, logical(1), columns[[index]]))
  vapply(seq_along(columns), repeats, logical(1))
}

# As `take_values()`, but quicker for millions of scattered rows of a factor.
take_scattered <- function(x, rows) {
  if (!is.factor(x) || length(rows) < 1e5) {
    return(take_values(x, rows))
  }
  codes <- call_core("take_codes", column = as_codes(x), rows = as_codes(rows, length(x)))
  structure(codes, levels = levels(x), class = class(x))
}

# Merging rows is not worth its cost if nearly all of an evenly spaced probe differ.
rows_look_distinct <- function(keys, rows, probe = 1e5) {
  if (rows < 2 * probe || all(vapply(keys, is.factor, logical(1)))) {
    return(FALSE)
  }
  code_patterns(lapply(keys, `[`, round(seq(1, rows, length.out = probe))))$levels > 0.98 * probe
}

model_value <- function(variable, data, source) {
  name <- variable_name(variable)
  as_model_value(plain_column(evaluate_for_units(variable, data, source), name), name)
}

as_model_value <- function(x, name) {
  if (is.factor(x) || !typeof(x) %in% c("integer", "double")) {
    return(as_category(x, name))
  }
  if (is.matrix(x)) {
    return(matrix(as.double(x), nrow(x), dimnames = list(NULL, colnames(x))))
  }
  as.double(x)
}

matrix_columns <- function(x) {
  if (is.matrix(x)) lapply(seq_len(ncol(x)), \(j) x[, j]) else list(x)
}

# In blocks, because spline functions need many times the memory of their result.
evaluate_basis <- function(variable, inputs, source, block = 2^16) {
  rows <- NROW(inputs[[1]])
  result <- NULL
  for (start in seq(1, rows, by = block)) {
    part <- start:min(start + block - 1, rows)
    value <- as.matrix(evaluate_variable(variable, take_rows(inputs, part), source))
    result <- result %||% matrix(0, rows, ncol(value), dimnames = list(NULL, colnames(value)))
    result[part, ] <- value
  }
  result
}

check_complete <- function(values, rows_of, source) {
  for (name in names(values)) {
    x <- values[[name]]
    if (!is_complete(x)) {
      bad <- if (is.numeric(x)) !is.finite(x) else is.na(x)
      fail_missing(plain_names(name), rows_of(which(rowSums(as.matrix(bad)) > 0)), source)
    }
    if (is.double(x) && !is.object(x)) {
      check_magnitude(x, name, source)
    }
  }
  values
}

is_complete <- function(x) {
  if (is.numeric(x)) all_finite(x) else !anyNA(unclass(x))
}

# Drops the levels that no sampled pattern has, after checking that no `needed()` pattern has them.
# Patterns with such a level are never used, and get the first level instead.
keep_sampled_levels <- function(values, sampled, needed, unit = "sampled unit outside the register", remedy = NULL) {
  restrict <- function(x, name) {
    levels <- if (is.factor(x)) used_levels(x[sampled])
    note_constant(name[length(levels) == 1L])
    if (!is.factor(x) || length(levels) == nlevels(x)) {
      return(x)
    }
    absent <- unsampled_levels(x, sampled, needed)
    if (length(absent) > 0L) {
      fail("level", c(
        "No {unit} has {.var {name}} {few(absent)}.",
        i = "Merge {cli::qty(length(absent))}{?that level/those levels} with another.", i = remedy
      ))
    }
    new_factor(match(levels(x), levels, nomatch = 1L)[x], levels)
  }
  Map(restrict, values, plain_names(names(values)))
}

note_constant <- function(names) {
  note("constant_term", names, "It has one value only, so it has no effect in the model.")
}

# The levels of a factor that some `needed()` pattern has, but no `sampled` one.
unsampled_levels <- function(x, sampled, needed) {
  levels <- used_levels(x[sampled])
  if (length(levels) < nlevels(x)) setdiff(used_levels(x[needed()]), levels)
}

# The names of a formula's variables, without the backticks around unusual ones.
plain_names <- function(names) {
  gsub("^`|`$", "", as.character(names))
}

# Other data's `values` under a model's `levels`. Patterns with a level that it lacks are an error if
# `strict`, and else `unknown`.
recode_values <- function(values, levels, patterns, strict) {
  recode <- function(x, levels, name) {
    if (is.factor(x) == is.null(levels)) {
      fail("type", "{.var {name}} must be {if (is.null(levels)) 'numeric' else 'categorical'}, as in the fit.")
    }
    absent <- if (is.factor(x)) setdiff(used_levels(x), levels)
    if (strict && length(absent) > 0L) {
      fail("level", "The model does not know {.var {name}} {few(absent)}.")
    }
    if (is.factor(x)) with_levels(x, levels) else x
  }
  values <- Map(recode, values, levels, names(values))
  unknown <- Reduce(`|`, lapply(Filter(is.factor, values), is.na), logical(patterns))
  list(values = lapply(values, \(x) if (is.factor(x)) replace(x, is.na(x), levels(x)[1]) else x), unknown = unknown)
}

# Those of the `patterns` from `new_model_patterns()` that have the numbers in `kept`.
select_patterns <- function(patterns, kept) {
  select <- function(x) {
    if (is.null(x$codes)) x$values <- take_values(x$values, kept) else x$codes <- unclass(x$codes)[kept]
    x
  }
  restrictions <- patterns$restrictions
  if (!is.null(restrictions)) {
    restrictions$class <- select(restrictions$class)
  }
  effects <- patterns$effects
  effects$variables <- lapply(effects$variables, select)
  new_model_patterns(
    length(kept), lapply(patterns$terms, \(term) list(factors = lapply(term$factors, select))),
    if (!is.null(patterns$group)) select(patterns$group), restrictions, effects
  )
}
