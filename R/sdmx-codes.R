# The codes of an SDMX file: those of the tables' categories, of their totals and of the constants.

# Checks an argument that maps names to texts. The names must be among the `known` ones, if those are given.
text_map <- function(x, argument, known = NULL) {
  if (length(x) == 0L) {
    return(character())
  }
  is_flat <- if (is.list(x)) all(vapply(x, is_one_value, logical(1))) else is.atomic(x) && !anyNA(x)
  if (!is_flat || is.null(names(x)) || anyNA(names(x)) || anyDuplicated(names(x))) {
    fail("argument", "{.arg {argument}} must be a named vector, with each name once and no missing value.")
  }
  texts <- if (is.list(x)) vapply(x, sdmx_text, character(1)) else sdmx_text(x)
  x <- stats::setNames(as_utf8(texts), as_utf8(names(x)))
  if (!is.null(known) && !all(names(x) %in% known)) {
    fail("argument", "{.arg {argument}} names {few(setdiff(names(x), known))}, but the tables have only {few(known)}.")
  }
  x
}

is_one_value <- function(x) {
  (is.atomic(x) || inherits(x, "POSIXlt")) && length(x) == 1L && !is.na(x)
}

# Values as text. A factor gives its labels, and dates and times are written as in ISO 8601.
sdmx_text <- function(x) {
  if (inherits(x, "POSIXt")) {
    sub("([0-9]{2})$", ":\\1", format(as.POSIXct(x), "%Y-%m-%dT%H:%M:%S%z"))
  } else if (inherits(x, "difftime")) {
    fail("argument", c("A {.cls difftime} is no SDMX code.", i = "Give it as text, such as {.val P1Y}."))
  } else {
    as_label(x)
  }
}

# One list of codes may serve many tables, so it may have labels that these lack.
checked_code_lists <- function(codes, names) {
  if (length(codes) > 0L && (!rlang::is_bare_list(codes) || !rlang::is_named(codes) || !all(names(codes) %in% names))) {
    fail("argument", "{.arg codes} must be a list that is named by variables of the tables, which are {few(names)}.")
  }
  Map(\(x, name) text_map(x, paste0("codes$", name)), codes, names(codes))
}

check_codes <- function(codes, subject, remedy) {
  invalid <- codes[!grepl("^[A-Za-z0-9_$][A-Za-z0-9_@$-]*\\z", codes, perl = TRUE, useBytes = TRUE)]
  if (length(invalid) > 0L) {
    fail("code", c(
      "{.code {subject}} has {few(unname(invalid))}, which SDMX does not allow as a code.",
      i = "A code holds only letters, digits and `_@$-`, and here it cannot start with `@` or `-`.", i = "{remedy}"
    ))
  }
}

# Whether each text is one of SDMX's periods, times or ranges of time. A range is a start and a duration.
is_sdmx_time <- function(x) {
  zone <- "(Z|[+-]\\d\\d:\\d\\d)?"
  period <- "\\d{4}(-\\d\\d|-[ASTQMWD]\\d{1,3})?"
  start <- "\\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\\d|3[01])(T\\d\\d:\\d\\d:\\d\\d(\\.\\d+)?)?"
  duration <- "P(?=.)(\\d+Y)?(\\d+M)?(\\d+D)?(T(?=.)(\\d+H)?(\\d+M)?(\\d+(\\.\\d+)?S)?)?"
  grepl(sprintf("^(%s%s|%s%s(/%s)?)\\z", period, zone, start, zone, duration), x, perl = TRUE, useBytes = TRUE)
}

check_constants <- function(constants) {
  remedy <- "Use a valid code, or a time such as 2021-Q2, 2021-04-01 or 2021-04-01/P1Y."
  check_codes(constants[!is_sdmx_time(constants)], "constants", remedy)
  # Inside `c()`, a date becomes its days since 1970, and a time its seconds.
  counted <- constants[names(constants) == "TIME_PERIOD" & grepl("^([0-9]{5}|[0-9]{9,})$", constants)]
  if (length(counted) > 0L) {
    fail("code", c(
      "{.var TIME_PERIOD} is {few(unname(counted))}, which is no time.",
      i = "{.fn c} turns a date into a number. Give {.arg constants} as a {.fn list}."
    ))
  }
}

# How the variable with this `name` is written in the `column` that all `tables` share.
#
# - `codes` are the user's own, named by label.
# - `total` is the code of its margin, which a table without the variable has in every cell.
# - `is_time` says whether it may hold times.
sdmx_dimension <- function(name, column, tables, codes) {
  layouts <- lapply(tables, `[[`, "layout")
  labels <- unlist(lapply(layouts, \(layout) layout$levels[[name]][category_ranks(layout, name) != "total"]))
  total <- if (total_label %in% setdiff(names(codes), labels)) codes[[total_label]] else "_T"
  dimension <- list(name = name, codes = codes, total = total, is_time = column == "TIME_PERIOD")
  ranks <- lapply(layouts, category_ranks, name)
  if (any(lengths(ranks) == 0L) || "total" %in% unlist(ranks)) {
    check_codes(total[!(dimension$is_time && is_sdmx_time(total))], "codes", "Use a valid code.")
    lapply(layouts[lengths(ranks) > 1L], check_total_code, dimension)
  }
  dimension
}

category_ranks <- function(layout, name) {
  layout$ranks[[name]] %||% rep("finest", length(layout$levels[[name]]))
}

# Only the margin or a single top group may have the code of the total. Both come last among the labels.
check_total_code <- function(layout, dimension) {
  ranks <- category_ranks(layout, dimension$name)
  is_whole <- seq_along(ranks) == length(ranks) & (ranks == "total" | ranks == "group1" & sum(ranks == "group1") == 1L)
  parts <- layout$levels[[dimension$name]][category_codes(layout, dimension) == dimension$total & !is_whole]
  if (length(parts) > 0L) {
    fail("code", c(
      "{few(parts)} of {.var {dimension$name}} would have the same code as its total, {.val {dimension$total}}.",
      i = "Give it another code with {.arg codes}."
    ))
  }
}

# The code of each of a dimension's categories in a table's `layout`.
category_codes <- function(layout, dimension) {
  name <- dimension$name
  labels <- layout$levels[[name]]
  mapped <- match(labels, names(dimension$codes))
  codes <- replace(labels, !is.na(mapped), dimension$codes[mapped[!is.na(mapped)]])
  codes[category_ranks(layout, name) == "total"] <- dimension$total
  example <- sprintf("codes = list(%s = c(\"the label\" = \"CODE\"))", deparse1(as.name(name), backtick = TRUE))
  remedy <- paste0("Map each such label, as in `", example, "`.")
  check_codes(codes[!(dimension$is_time & is_sdmx_time(codes))], name, remedy)
  if (anyDuplicated(codes)) {
    fail("code", c(
      "{few(labels[codes == codes[duplicated(codes)][1]])} of {.var {name}} would have the same code.",
      i = "Give each its own with {.arg codes}."
    ))
  }
  codes
}

# Of the `dimensions` that share a column, the one in a table's `layout`, or else the first.
dimension_in_table <- function(dimensions, layout) {
  names <- vapply(dimensions, `[[`, character(1), "name")
  present <- which(names %in% names(layout$levels))
  if (length(present) > 1L) {
    fail("code", c(
      "{.var {names[present]}} would share a column, but the table {layout$name} crosses them.",
      i = "Make a table for each, or give the finest one a hierarchy."
    ))
  }
  if (length(unique(vapply(dimensions, `[[`, character(1), "total"))) > 1L) {
    fail("code", c("{.var {names}} share a column, but not the code of their total.", i = "Give all the same one."))
  }
  dimensions[[c(present, 1L)[1]]]
}

# The code of each table's measure, or NULL if all have the same measure and the user gave no `codes` for it.
measure_codes <- function(tables, codes) {
  measures <- vapply(tables, \(x) paste(c(measure_label(x$layout), x$layout$where), collapse = " where "), character(1))
  labels <- unique(measures)
  if (length(labels) == 1L && length(codes) == 0L) {
    return(NULL)
  }
  own <- gsub("^_|_$", "", gsub("[^A-Za-z0-9]+", "_", labels, perl = TRUE))
  own <- chartr(paste(letters, collapse = ""), paste(LETTERS, collapse = ""), own)
  own[labels %in% names(codes)] <- codes[intersect(labels, names(codes))]
  check_codes(own, "codes$measure", "Use a valid code.")
  if (anyDuplicated(own)) {
    fail("code", c(
      "The measures {few(labels[own == own[duplicated(own)][1]])} would have the same code.",
      i = "Give each its own in {.code codes$measure}."
    ))
  }
  own[match(measures, labels)]
}
