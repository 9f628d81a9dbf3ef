# Categories come in many types. Inside the package they are factors with UTF-8 levels.

as_category <- function(x, name) {
  if (is_labelled(x)) {
    return(labelled_category(x))
  }
  if (is.factor(x)) {
    return(relabel(x, levels(x)))
  }
  if (!is.atomic(x) || !is.null(dim(x)) || is.complex(x) || is.raw(x)) {
    fail("type", "{.var {name}} must hold categories, not {.obj_type_friendly {x}}.")
  }
  if (is.logical(x)) {
    return(new_factor(as.integer(x) + 1L, c("FALSE", "TRUE")))
  }
  if (is.character(x)) {
    values <- unique(x)
    labels <- as_utf8(values)
    levels <- sort(unique(labels), method = "radix")
    return(new_factor(match(labels, levels)[match(x, values)], levels))
  }
  numeric_category(x)
}

numeric_category <- function(x) {
  # A double loses the last bits of a 64-bit integer, so those are a second key.
  keys <- if (inherits(x, "integer64")) list(suppressWarnings(as.double(x)), as.integer(x %% 2048L)) else list(x)
  patterns <- code_patterns(keys)
  values <- x[patterns$first]
  labels <- ifelse(is.na(values), NA, as_label(values))
  levels <- unique(as.character(labels[!is.na(labels)]))
  new_factor(match(labels, levels)[patterns$codes], levels)
}

new_factor <- function(codes, levels) {
  attributes(codes) <- list(levels = levels, class = "factor")
  codes
}

# Gives a factor's levels new labels, merging equal ones. A level for NA is a category.
relabel <- function(x, labels) {
  labels <- as_utf8(ifelse(is.na(labels), "<NA>", labels))
  if (identical(labels, levels(x)) && !anyDuplicated(labels) && all(Encoding(levels(x)) != "latin1")) {
    return(x)
  }
  new_factor(match(labels, unique(labels))[x], unique(labels))
}

# The same categories under other levels; missing where `levels` lacks them.
with_levels <- function(x, levels) {
  if (identical(levels(x), levels)) x else new_factor(match(levels(x), levels)[x], levels)
}

used_levels <- function(x) {
  levels(x)[tabulate(x, nlevels(x)) > 0L]
}

levels_by_frequency <- function(x) {
  counts <- tabulate(x, nlevels(x))
  levels(x)[order(-counts, levels(x), method = "radix")][seq_len(sum(counts > 0L))]
}

# Values as text, with all the digits of whole numbers.
as_label <- function(x) {
  x <- without_labels(x)
  if (!is.double(x) || is.object(x)) {
    return(as.character(x))
  }
  ifelse(is.finite(x) & x == round(x), sprintf("%.0f", x + 0), as.character(x))
}

# Text without a declared encoding is UTF-8 if it can be. Otherwise it is in the locale's encoding,
# or where that is UTF-8 or ASCII, in Latin-1.
as_utf8 <- function(x) {
  x <- as.character(x)
  undeclared <- Encoding(x) %in% c("unknown", "bytes")
  valid <- validUTF8(x)
  if (any(!valid & Encoding(x) == "UTF-8")) {
    shown <- iconv(x[!valid & Encoding(x) == "UTF-8"], "UTF-8", "ASCII", sub = "byte")
    fail("encoding", c(
      "Some text is marked as UTF-8, but is not: {few(unique(shown))}.",
      i = "Read it in the encoding in which it was saved, or convert it with {.fn iconv}."
    ))
  }
  utf8_locale <- l10n_info()[["UTF-8"]]
  if (!utf8_locale && any(undeclared & valid)) {
    Encoding(x[undeclared & valid]) <- "UTF-8"
  }
  if (any(undeclared & !valid) && (utf8_locale || Sys.getlocale("LC_CTYPE") %in% c("C", "POSIX"))) {
    Encoding(x[undeclared & !valid]) <- "latin1"
  }
  enc2utf8(x)
}

# Labels of two sources that differ only in case or spaces are a slip, not two categories.
check_lookalikes <- function(first, second, name, sources) {
  plain <- \(labels) gsub("[[:space:]\u00a0]+", "", tolower(labels))
  own <- setdiff(second, first)
  twin <- first[match(plain(own), plain(first))]
  if (any(!is.na(twin))) {
    fail("level", c(
      "Labels of {.var {name}} differ only in case or spaces.",
      x = "{sources[1]} has {few(twin[!is.na(twin)])}; {sources[2]} has {few(own[!is.na(twin)])}.",
      i = "Spell them alike."
    ))
  }
}

# One variable from the population and from the sample, as two factors with the same levels. The
# order is the population's, unless only the sample declares one.
align_categories <- function(population, sample, name, sources = c("`population`", "`design`")) {
  pair <- share_value_labels(list(population = population, sample = sample))
  declared <- vapply(pair, \(x) is.factor(x) || is_labelled(x), logical(1))
  factors <- lapply(pair, as_category, name)
  used <- lapply(factors, used_levels)
  check_lookalikes(used$population, used$sample, name, sources)
  if (all(lengths(used) > 0L) && !any(used$sample %in% levels(factors$population)) &&
    !any(used$population %in% levels(factors$sample))) {
    fail("level", c(
      "{.var {name}} has no category in common between {sources[1]} and {sources[2]}.",
      x = "{sources[1]} has {few(used$population)}; {sources[2]} has {few(used$sample)}.",
      i = "Code both in the same way."
    ))
  }
  levels <- merge_levels(factors, declared, all(vapply(pair, is.numeric, logical(1))))
  lapply(factors, with_levels, levels)
}

merge_levels <- function(factors, declared, numeric) {
  sets <- lapply(factors, levels)
  if (!any(declared)) {
    levels <- union(sets[[1]], sets[[2]])
    return(levels[order(if (numeric) as.double(levels) else levels, method = "radix")])
  }
  leads <- if (declared[[1]] && (!declared[[2]] || all(used_levels(factors[[2]]) %in% sets[[1]]))) {
    1L
  } else if (!declared[[1]] || all(sets[[1]] %in% sets[[2]])) {
    2L
  } else {
    1L
  }
  merge_orders(sets[[leads]], factors[[3L - leads]])
}

# Adds to some `levels` those in use in `x`, each after the level that it follows there.
merge_orders <- function(levels, x) {
  known <- match(levels(x), levels)
  added <- is.na(known) & tabulate(x, nlevels(x)) > 0L
  follows <- c(0L, known[!is.na(known)])[cumsum(!is.na(known)) + 1L]
  c(levels, levels(x)[added])[order(c(seq_along(levels), follows[added] + 0.5))]
}

# Some of a variable's `levels`, as values of the type of `template`.
typed_levels <- function(labels, template, levels = labels) {
  as_type_of(new_factor(match(labels, levels), levels), template)
}

# The value of each of a target's codes, in the user's type.
typed_values <- function(variable) {
  variable[["values"]] %||% typed_levels(variable$categories, variable$template, variable$levels)
}

# What `as_type_of()` needs of a column. That is only its type, but a class such as dates cannot be made from labels, so
# there it is one value of each category, also of the `other` source's.
type_template <- function(x, other = NULL) {
  if (!is.object(x) || is.factor(x) || is_labelled(x)) {
    return(take_values(x, integer()))
  }
  values <- unique(if (identical(class(other), class(x))) c(x, other) else x)
  x <- x[seq_along(values)]
  x[] <- values
  unname(x[!is.na(x)])
}

# A factor in the type of `template`, a column as the user holds it.
as_type_of <- function(x, template) {
  if (is.factor(template)) {
    levels <- merge_orders(levels(as_category(template, "")), x)
    shown <- if (anyNA(levels(template))) replace(levels, levels == "<NA>", NA) else levels
    return(structure(match(levels(x), levels)[x], levels = shown, class = class(template)))
  }
  if (is.object(template) && !is_labelled(template)) {
    found <- match(levels(x), as.character(as_category(template, "")))
    return(if (anyNA(found[match(used_levels(x), levels(x))])) x else template[found[x]])
  }
  values <- if (is_labelled(template)) {
    labelled_codes(levels(x), template)
  } else {
    suppressWarnings(as.vector(levels(x), typeof(template)))
  }
  if (anyNA(values[match(used_levels(x), levels(x))])) {
    return(x)
  }
  values <- values[x]
  attributes(values) <- attributes(template)[setdiff(names(attributes(template)), "names")]
  values
}

# The group of each number, where the values `among` fall into so many groups of about equal size.
quantile_groups <- function(x, groups, among = x) {
  breaks <- unique(stats::quantile(among, seq_len(groups - 1) / groups, type = 1L, names = FALSE))
  findInterval(x, breaks, left.open = TRUE) + 1L
}
