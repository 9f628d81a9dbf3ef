# Text files and tables, in the encodings and layouts in which people save them.

# An error in the content has the given `cause`.
read_text_lines <- function(path, cause) {
  if (!rlang::is_string(path) || !is_regular_file(path) || file.access(path, 4L) != 0L) {
    fail("file", "{.arg path} must name a file that can be read.")
  }
  check_size(file.size(path), "bytes in a text file", "This file", "Is it the right file?")
  bytes <- readBin(normalizePath(path), "raw", file.size(path))
  encoding <- guess_encoding(bytes, path)
  text <- tryCatch(iconv(list(bytes), encoding, "UTF-8"), error = \(error) NA)
  if (is.na(text) || !validUTF8(text) || grepl("[\001-\010]", text, useBytes = TRUE)) {
    fail("file", c("{.file {path}} is not a text file.", i = "Save it as text or CSV, in UTF-8."))
  }
  lines <- strsplit(gsub("\ufeff|\u001a", "", text), "\r*\n|\r")[[1]]
  fence <- grep("^\\s*(```|~~~)", lines)
  if (length(fence) > 0L) {
    fail(cause, c("Line {fence[1]} of {.file {path}} is a Markdown code fence.", i = "Remove the lines of backticks."))
  }
  lines
}

# R does not tell a file from a pipe, a socket or a device. Those have no size, so the shell is asked about empty files.
is_regular_file <- function(path) {
  utils::file_test("-f", path) &&
    (file.size(path) > 0 || .Platform$OS.type != "unix" || system2("test", c("-f", shQuote(path.expand(path)))) == 0L)
}

guess_encoding <- function(bytes, path) {
  zeros <- which(bytes == 0)
  if (length(zeros) > 0L && !bytes[1] %in% as.raw(0xfe:0xff) && length(zeros) < length(bytes) / 8) {
    line <- sum(bytes[seq_len(zeros[1])] == 0x0a) + 1L
    fail(
      "file",
      c(
        "{.file {path}} has a NUL byte in line {line}, so it is damaged or not a text file.",
        i = "Save it again as text."
      )
    )
  }
  if (length(zeros) > 0L) {
    if (bytes[1] == 0xfe || bytes[1] != 0xff && mean(zeros %% 2L) > 0.5) "UTF-16BE" else "UTF-16LE"
  } else if (validUTF8(rawToChar(bytes))) {
    "UTF-8"
  } else if (any(bytes == 0xc3 & c(bytes[-1], as.raw(0L)) %in% as.raw(0x80:0xbf))) { # An accented letter in UTF-8.
    fail("file", c("{.file {path}} mixes UTF-8 with another encoding.", i = "Save it in UTF-8."))
  } else {
    "CP1252"
  }
}

# The separator that some `lines` have most often, or a line break if they have none.
guess_separator <- function(lines) {
  separators <- c("\t", ";", ",")
  bare <- gsub("\"[^\"]*\"", "", lines)
  counts <- vapply(separators, \(x) sum(nchar(bare) - nchar(gsub(x, "", bare, fixed = TRUE))), numeric(1))
  if (any(counts > 0L)) separators[which.max(counts)] else "\n"
}

# The fields of each row that is neither empty nor a comment, named by the row's line. An unquoted NA is missing.
#
# `read.table()` would strip the quotes inside an unquoted field. Here a field is quoted only if its quotes enclose all
# of it. A quote inside it is doubled, or escaped as `write.table()` does.
split_fields <- function(lines, separator) {
  text <- paste0(replace(lines, grepl("^\\s*#", lines), ""), "\n", collapse = "")
  quoted <- " *\"((?:[^\"]++|\"\")*+)\" *"
  escaped <- " *\"((?:[^\"\\\\]++|\\\\.)*+)\" *"
  pattern <- sprintf("(%s|%s|[^%3$s\n]*)[%3$s\n]", quoted, escaped, separator)
  # Matching by characters would take quadratic time in a long text with accents.
  fields <- regmatches(text, gregexpr(pattern, text, perl = TRUE, useBytes = TRUE))[[1]]
  Encoding(fields) <- "UTF-8"
  starts_row <- c(TRUE, head(endsWith(fields, "\n"), -1L))
  breaks <- nchar(fields) - nchar(gsub("\n", "", fields, fixed = TRUE))
  line <- (1L + cumsum(breaks) - breaks)[starts_row][cumsum(starts_row)]
  fields <- substr(fields, 1L, nchar(fields) - 1L)
  is_missing <- trimws(fields) == "NA"
  is_quoted <- grepl(paste0("^", quoted, "$"), fields, perl = TRUE)
  is_escaped <- !is_quoted & grepl(paste0("^", escaped, "$"), fields, perl = TRUE)
  inside <- sub("(?s)^ *\"(.*)\" *$", "\\1", fields, perl = TRUE)
  fields[is_quoted] <- gsub("\"\"", "\"", inside[is_quoted], fixed = TRUE)
  fields[is_escaped] <- gsub("\\\"", "\"", inside[is_escaped], fixed = TRUE)
  Filter(\(cells) any(nzchar(cells)), split(replace(trimws(fields), is_missing, NA), line))
}

# A data frame from the `rows` of `split_fields()`, of which the first is the header. A row that is too long is an error
# with the given `cause`.
table_of_fields <- function(rows, path, cause) {
  header <- rows[[1]]
  # `write.table()` gives row numbers no name in the header.
  is_numbered <- \(cells) length(cells) == length(header) + 1L && grepl("^[0-9]+$", cells[1])
  if (length(rows) > 1L && all(vapply(rows[-1], is_numbered, logical(1)))) {
    header <- c("", header)
  }
  long <- Filter(\(cells) any(nzchar(cells[-seq_along(header)])), rows)
  if (length(long) > 0L) {
    fail(cause, c(
      "Line {names(long)[1]} of {.file {path}} has more fields than its header: {few(long[[1]])}.",
      i = "Put quotes around a field that contains the separator."
    ))
  }
  column <- \(index) vapply(rows[-1], \(cells) if (index <= length(cells)) cells[index] else "", "", USE.NAMES = FALSE)
  new_frame(rlang::set_names(lapply(seq_along(header), column), replace(header, is.na(header), "NA")))
}
