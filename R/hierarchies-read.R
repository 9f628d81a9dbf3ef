#' Read a hierarchy from a file
#'
#' Reads the groups into which a variable's categories fall, for the argument `hierarchies` of [census_table()] and
#' [mass_impute()].
#'
#' Two kinds of file are read, in UTF-8, UTF-16 or Windows-1252:
#'
#' - A `.hrc` file of tau-ARGUS has one code on each line, and each group is followed by its members. A code has one
#'   lead string, usually `@`, for each level that it lies below the top. The grand total is not listed.
#' - A table has a header, and fields that are separated by commas, semicolons or tabs. Its columns are `code` and
#'   `parent`, or one for each level, or the `level` and `name` of the package sdcHierarchies. [census_table()]
#'   describes these layouts.
#'
#' Codes are text, so they keep their leading zeros. Spaces around them are removed. Blank lines, a title above a table
#' and comments after `#` are skipped. A cycle, a code under two parents and a skipped level are errors that give the
#' line or the code.
#'
#' @param path The path of the file.
#' @param ... Must be empty.
#' @param lead The lead string of a file with one code on each line. By default it is `@`, or in a file without any, the
#'   indentation or the sign with which the lines start.
#' @return A data frame with a row for each `code`, and its `parent`, which is `NA` at the top.
#' @examples
#' path <- tempfile(fileext = ".hrc")
#' writeLines(c("working age", "@young", "@middle", "old"), path)
#' read_hierarchy(path)
#' @export
read_hierarchy <- function(path, ..., lead = NULL) {
  check_dots(...)
  check_supplied("path")
  if (!is.null(lead) && (!rlang::is_string(lead) || !nzchar(lead))) {
    fail("argument", "{.arg lead} must be one string, such as {.val @}.")
  }
  lines <- read_text_lines(path, "hierarchy")
  subject <- paste("The hierarchy in", encodeString(path, quote = "'"))
  separator <- guess_separator(lines[!grepl("^\\s*#", lines)])
  content <- grep("^\\s*(#|$)", lines, invert = TRUE, value = TRUE)
  is_listed <- guess_separator(trimmed(content)) == "\n" ||
    any(grepl("^\\s*@", lines)) && guess_separator(head(content, 1L)) == "\n" &&
      !any(grepl("^\\s*\"?@+\"?\\s*[,;\t]\\s*\\S", lines))
  is_table <- is.null(lead) &&
    (grepl("[.][ct]sv$", path, ignore.case = TRUE) || !grepl("[.]hrc$", path, ignore.case = TRUE) && !is_listed)
  found <- with_diagnostics(
    if (is_table) read_hierarchy_table(lines, separator, subject, path) else read_nested_codes(lines, lead, subject)
  )
  plain_frame(found)
}

read_nested_codes <- function(lines, lead, subject) {
  is_comment <- grepl("^#(\\s|$)", trimmed(lines)) & !startsWith(lead %||% "@", "#")
  used <- which(nzchar(trimmed(lines)) & !is_comment)
  lines <- lines[used]
  places <- sprintf("line %d", used)
  is_guessed <- is.null(lead)
  lead <- as_utf8(lead %||% guess_lead(lines, subject))
  if (nzchar(trimmed(lead))) {
    lead <- trimmed(lead)
    leads <- regmatches(lines, regexpr(sprintf("^(\\Q%s\\E|\\h)*", gsub("\\E", "\\E\\\\E\\Q", lead, fixed = TRUE)),
                                       lines, perl = TRUE))
    depth <- 1L + (nchar(leads) - nchar(gsub(lead, "", leads, fixed = TRUE))) %/% nchar(lead)
  } else {
    leads <- indentation(lines)
    depth <- indented_depths(leads, nchar(lead), places, subject)
  }
  code <- trimmed(substring(lines, nchar(leads) + 1L))
  if (!all(nzchar(code))) {
    fail("hierarchy", "{subject} has no code in {places[!nzchar(code)][1]}.")
  }
  note("hierarchy_layout", subject[is_guessed && length(code) > 0L && all(depth == 1L)], "No code lies in a group. If
       the file marks its levels, give the mark as `lead`.")
  checked_hierarchy(nested_links(with_one_spelling(list(code), subject)[[1]], depth, places, subject), subject)
}

indentation <- function(lines) {
  sub("(?s)^(\\h*).*", "\\1", lines, perl = TRUE)
}

# The depth of lines with these `indents`, where a level takes so many characters as the `width` says.
indented_depths <- function(indents, width, places, subject) {
  steps <- (nchar(indents) - nchar(indents[1])) / width
  is_mixed <- grepl("\t", indents) & any(grepl("[^\t]", indents))
  uneven <- which(steps < 0 | steps != round(steps) | is_mixed)
  if (length(uneven) > 0L) {
    fail("hierarchy", c(
      "{subject} is indented unevenly in {places[uneven[1]]}.",
      i = "Indent every level alike, with either spaces or tabs, or start it with one more {.val @}."
    ))
  }
  1L + as.integer(steps)
}

# The lead string of some `lines`. It is "@" unless they have none and show another.
guess_lead <- function(lines, subject) {
  codes <- trimmed(lines)
  if (length(lines) < 2L || any(startsWith(codes, "@"))) {
    return("@")
  }
  # Codes themselves start with some signs, as in "_Z", "<15" and "(a)". A single sign before a digit may be a minus.
  signs <- sub("^([^\\p{L}\\p{N}\\h_<(\\[\"']*).*", "\\1", codes, perl = TRUE)
  marked <- which(nzchar(signs))
  widths <- nchar(indentation(lines)) - nchar(indentation(lines[1]))
  # Numbers may be aligned to the right.
  is_padded <- any(widths < 0L) | all(grepl("^[0-9]+$", codes), nchar(lines) == nchar(lines[1]))
  is_indented <- any(widths > 0L) & !is_padded
  is_signed <- all(length(marked) > 0L, !nzchar(signs[1]), !all(grepl("^[-+.>]=?[0-9]", codes[marked])))
  if (is_signed && (!is_indented || all(widths[marked] == widths[marked[1]]))) {
    lead <- signs[marked][which.min(nchar(signs[marked]))]
    is_sure <- length(marked) > 1L && all(gsub(lead, "", signs, fixed = TRUE) == "", widths[-marked] == 0L)
  } else if (is_indented) {
    lead <- strrep(" ", min(widths[widths > 0L]))
    is_sure <- sum(widths > 0L) > 1L && length(marked) == 0L
  } else {
    return("@")
  }
  note("hierarchy_layout", subject[!is_sure], "Its levels are taken to be marked by {few(lead)}. Give the mark as
       `lead`.")
  lead
}

read_hierarchy_table <- function(lines, separator, subject, path) {
  rows <- split_fields(lines, separator)
  has <- \(names) vapply(head(rows, 50L), \(cells) all(names %in% tolower(cells)), logical(1))
  filled <- vapply(head(rows, 50L), \(cells) sum(nzchar(cells)), integer(1))
  is_list <- vapply(head(rows, 50L), \(cells) any(is_header(cells, "code")) && any(is_header(cells, "parent")), NA)
  first <- c(which(is_list | has(c("level", "name"))), which(filled > 1L))[1]
  if (is.na(first) || first == length(rows)) {
    fail("hierarchy", "{subject} must have a header with at least two columns, and some rows below it.")
  }
  rows <- rows[first:length(rows)]
  x <- as.list(table_of_fields(rows, path, "hierarchy"))
  x <- x[nzchar(names(x))]
  if (any(names(x) %in% unlist(x))) {
    fail("hierarchy", c(
      "{subject} has no header, or repeats it: {few(intersect(names(x), unlist(x)))} is also a code.",
      i = "Name the columns once, in the first line."
    ))
  }
  as_hierarchy(new_frame(with_literal_na(x), length(rows) - 1L), subject, paste("line", names(rows)[-1]))
}

# An unquoted NA is a code where a code must stand, as Namibia's is. It is a parent only if it is a code too.
with_literal_na <- function(columns) {
  headers <- plain_headers(names(columns))
  sizes <- vapply(columns, \(x) length(unique(x)), integer(1))
  own <- order(headers != "code", !(headers == "name" & "level" %in% headers), is_header(headers, "name"), -sizes)[1]
  is_parent <- is_header(headers, "parent") & anyNA(columns[[own]])
  literal <- seq_along(columns) == own | is_parent
  replace(columns, literal, lapply(columns[literal], \(x) replace(x, is.na(x), "NA")))
}
