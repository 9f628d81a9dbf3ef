#' Read a hierarchy from a file
#'
#' Reads the groups into which a variable's categories fall, for the argument `hierarchies` of [census_table()] and
#' [mass_impute()].
#'
#' Two kinds of file are read, in UTF-8, UTF-16 or Windows-1252:
#'
#' - A `.hrc` file of tau-ARGUS has one code on each line, and each group is followed by its members. A code has one
#'   leading `@` for each level that it lies below the top. The grand total is not listed.
#' - A table has a header, and fields that are separated by commas, semicolons or tabs. Its columns are `code` and
#'   `parent`, or one for each level from fine to coarse, or the `level` and `name` of the package sdcHierarchies.
#'
#' Codes are text, so they keep their leading zeros. Spaces around them are removed. Blank lines, a title above a table
#' and comments after `#` are skipped. A cycle, a code under two parents and a skipped level are errors that give the
#' line or the code.
#'
#' @param path The path of the file.
#' @return A data frame with a row for each `code`, and its `parent`, which is `NA` at the top.
#' @examples
#' path <- tempfile(fileext = ".hrc")
#' writeLines(c("working age", "@young", "@middle", "old"), path)
#' read_hierarchy(path)
#' @export
read_hierarchy <- function(path) {
  check_supplied("path")
  lines <- read_text_lines(path, "hierarchy")
  subject <- paste("The hierarchy in", encodeString(path, quote = "'"))
  separator <- guess_separator(lines[!grepl("^\\s*#", lines)])
  first <- head(grep("^\\s*(#|$)", lines, invert = TRUE, value = TRUE), 1L)
  is_nested <- separator == "\n" || any(grepl("^\\s*@", lines)) && guess_separator(first) == "\n" &&
    !any(grepl("^\\s*\"?@+\"?\\s*[,;\t]\\s*\\S", lines))
  is_table <- grepl("[.][ct]sv$", path, ignore.case = TRUE) || !grepl("[.]hrc$", path, ignore.case = TRUE) && !is_nested
  found <- with_diagnostics(
    if (is_table) read_hierarchy_table(lines, separator, subject, path) else read_nested_codes(lines, subject)
  )
  plain_frame(found)
}

read_nested_codes <- function(lines, subject) {
  lines <- trimmed(lines)
  used <- which(nzchar(lines) & !grepl("^#(\\s|$)", lines))
  code <- sub("^[@\\h]*", "", lines[used], perl = TRUE)
  depth <- 1L + nchar(gsub("[^@]", "", substr(lines[used], 1L, nchar(lines[used]) - nchar(code))))
  places <- sprintf("line %d", used)
  if (!all(nzchar(code))) {
    fail("hierarchy", "{subject} has no code in {places[!nzchar(code)][1]}.")
  }
  checked_hierarchy(nested_links(code, depth, places, subject), subject)
}

read_hierarchy_table <- function(lines, separator, subject, path) {
  rows <- split_fields(lines, separator)
  has <- \(names) vapply(head(rows, 50L), \(cells) all(names %in% tolower(cells)), logical(1))
  filled <- vapply(head(rows, 50L), \(cells) sum(nzchar(cells)), integer(1))
  first <- c(which(has(c("code", "parent")) | has(c("level", "name"))), which(filled > 1L))[1]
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
  names <- tolower(names(columns))
  own <- c(match(c("code", "name"), names, nomatch = 0L), 1L)
  own <- own[own > 0L][1]
  is_parent <- names == "parent" & anyNA(columns[[own]])
  literal <- seq_along(columns) == own | is_parent
  replace(columns, literal, lapply(columns[literal], \(x) replace(x, is.na(x), "NA")))
}
