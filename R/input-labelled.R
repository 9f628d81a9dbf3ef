# Labelled columns from SPSS and Stata, read from their attributes so that haven is not needed.

is_labelled <- function(x) {
  inherits(x, "haven_labelled")
}

value_labels <- function(x) {
  labels <- attr(x, "labels", exact = TRUE)
  labels[!is.na(labels) & !is_declared_missing(labels, x)]
}

is_declared_missing <- function(values, x) {
  range <- attr(x, "na_range", exact = TRUE)
  missing <- values %in% attr(x, "na_values", exact = TRUE)
  if (is.null(range)) missing else missing | (!is.na(values) & values >= range[1] & values <= range[2])
}

# The bare values, with NA for those declared missing.
labelled_values <- function(x) {
  values <- as.vector(unclass(x))
  replace(values, is_declared_missing(values, x), NA)
}

without_labels <- function(x) {
  if (is_labelled(x)) labelled_values(x) else x
}

# Categories in the order of their codes. A code without a label is its own label.
labelled_category <- function(x) {
  values <- labelled_values(x)
  labels <- value_labels(x)
  codes <- sort(unique(c(unname(labels), unique(values))), method = "radix")
  text <- as_label(codes)
  text[match(labels, codes)] <- names(labels)
  relabel(new_factor(match(values, codes), text), text)
}

# In a model a labelled number is a category if all its values have labels, and else a number.
labelled_covariate <- function(x, name) {
  values <- labelled_values(x)
  labelled <- unique(values[!is.na(values)]) %in% value_labels(x)
  if (is.character(values) || all(labelled)) {
    return(labelled_category(x))
  }
  if (any(labelled)) {
    note("partly_labelled", name, "Only some values have labels, so it is used as a number.")
  }
  values
}

# The codes that stand for some labels in a labelled column; NA where it has none.
labelled_codes <- function(labels, template) {
  known <- value_labels(template)
  codes <- suppressWarnings(as.vector(labels, typeof(template)))
  found <- match(labels, as_utf8(names(known)))
  replace(codes, !is.na(found), known[found[!is.na(found)]])
}

# Where one source has labels and the other only the codes, both get the labels.
share_value_labels <- function(columns) {
  labelled <- Filter(is_labelled, columns)
  if (length(labelled) == 0L) {
    return(columns)
  }
  kept <- attributes(labelled[[1]])[c("labels", "na_values", "na_range")]
  same_kind <- \(x) !is.object(x) && is.numeric(x) && !is.character(unclass(labelled[[1]]))
  lapply(columns, function(x) {
    if (same_kind(x)) {
      attributes(x) <- c(kept[lengths(kept) > 0L], list(class = "haven_labelled"))
    }
    x
  })
}

shares_labels <- function(x) {
  is_labelled(x) && anyDuplicated(names(value_labels(x))) > 0L
}

# Codes that share a label are one category, which is filled in with the first of them. This puts the `observed` codes
# back into the `rows` of a `filled` column that have their label.
with_observed_codes <- function(filled, observed, rows = seq_along(observed)) {
  if (!shares_labels(observed) || !is_labelled(filled)) {
    return(filled)
  }
  same <- which(as.character(labelled_category(observed)) == as.character(labelled_category(filled))[rows])
  `attributes<-`(replace(unclass(filled), rows[same], unclass(observed)[same]), attributes(filled))
}
