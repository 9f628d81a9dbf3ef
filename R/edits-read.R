# Rule files, in the encodings and layouts in which people save them.

#' @rdname edit_rules
#' @export
read_edits <- function(path) {
  check_supplied("path")
  if (!rlang::is_string(path) || !utils::file_test("-f", path) || file.access(path, 4L) != 0L) {
    fail("file", "{.arg path} must name a file that can be read.")
  }
  lines <- read_text_lines(path)
  fence <- grep("^\\s*(```|~~~)", lines)
  if (length(fence) > 0L) {
    fail(
      "edits", c("Line {fence[1]} of {.file {path}} is a Markdown code fence.", i = "Remove the lines of backticks.")
    )
  }
  header <- find_header(lines)
  is_yaml <- any(grepl("^rules *: *($|#|\\[)", lines))
  rules <- if (!is_yaml && options_end(lines) > 0L) {
    read_yaml_document(head(lines, options_end(lines) - 1L), path)
    parse_rules(replace(lines, seq_len(options_end(lines)), ""), path)
  } else if (is_yaml || grepl("[.]ya?ml$", path, ignore.case = TRUE)) {
    yaml_rules(lines, path)
  } else if (!is.null(header)) {
    table_rules(read_rule_table(lines[seq(header$line, length(lines))], header$separator, path))
  } else if (grepl("[.][ct]sv$", path, ignore.case = TRUE)) {
    fail("edits", "{.file {path}} has no header with a column {.var rule} or {.var edit}.")
  } else {
    parse_rules(lines, path)
  }
  if (length(rules) == 0L) {
    fail("edits", "{.file {path}} holds no rules.")
  }
  new_edits(rules)
}

# The line that closes validate's header of options, or zero if the file has none.
options_end <- function(lines) {
  dashes <- grep("^---\\s*$", lines)
  if (length(dashes) > 1L && all(grepl("^\\s*(#|$)", head(lines, dashes[1] - 1L)))) dashes[2] else 0L
}

read_text_lines <- function(path) {
  check_size(file.size(path), "bytes in a rule file", "This file", "Is it a file of rules?")
  bytes <- readBin(normalizePath(path), "raw", file.size(path))
  encoding <- guess_encoding(bytes, path)
  text <- tryCatch(iconv(list(bytes), encoding, "UTF-8"), error = \(error) NA)
  if (is.na(text) || !validUTF8(text) || grepl("[\001-\010]", text, useBytes = TRUE)) {
    fail("file", c("{.file {path}} is not a text file.", i = "Save it as text or CSV, in UTF-8."))
  }
  strsplit(gsub("\ufeff|\u001a", "", text), "\r*\n|\r")[[1]]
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

find_header <- function(lines) {
  field <- sprintf("(?i)(^|[,;\t]) *\"? *(%s) *\"? *($|[,;\t])", paste(rule_columns, collapse = "|"))
  found <- which(grepl(field, lines, perl = TRUE) & !grepl("^\\s*#|[=%<>!&|]", lines))
  if (length(found) == 0L) {
    return(NULL)
  }
  separators <- c("\t", ";", ",")
  counts <- vapply(separators, \(separator) sum(strsplit(lines[found[1]], "")[[1]] == separator), integer(1))
  list(line = found[1], separator = if (any(counts > 0L)) separators[which.max(counts)] else "\n")
}

# `read.table()` would strip the quotes inside an unquoted rule. Here a field is quoted only if its
# quotes enclose all of it. A quote inside it is doubled, or escaped as `write.table()` does.
read_rule_table <- function(lines, separator, path) {
  text <- paste0(lines[!grepl("^\\s*#", lines)], "\n", collapse = "")
  quoted <- " *\"((?:[^\"]++|\"\")*+)\" *"
  escaped <- " *\"((?:[^\"\\\\]++|\\\\.)*+)\" *"
  pattern <- sprintf("(%s|%s|[^%3$s\n]*)[%3$s\n]", quoted, escaped, separator)
  fields <- regmatches(text, gregexpr(pattern, text, perl = TRUE))[[1]]
  row <- cumsum(c(1L, head(endsWith(fields, "\n"), -1L)))
  fields <- substr(fields, 1L, nchar(fields) - 1L)
  is_quoted <- grepl(paste0("^", quoted, "$"), fields, perl = TRUE)
  is_escaped <- !is_quoted & grepl(paste0("^", escaped, "$"), fields, perl = TRUE)
  inside <- sub("(?s)^ *\"(.*)\" *$", "\\1", fields, perl = TRUE)
  fields[is_quoted] <- gsub("\"\"", "\"", inside[is_quoted], fixed = TRUE)
  fields[is_escaped] <- gsub("\\\"", "\"", inside[is_escaped], fixed = TRUE)
  rows <- Filter(\(cells) any(nzchar(cells)), split(trimws(fields), row))
  header <- rows[[1]]
  # `write.table()` gives row numbers no name in the header.
  is_numbered <- \(cells) length(cells) == length(header) + 1L && grepl("^[0-9]+$", cells[1])
  if (length(rows) > 1L && all(vapply(rows[-1], is_numbered, logical(1)))) {
    header <- c("", header)
    rows[[1]] <- header
  }
  long <- Filter(\(cells) any(nzchar(cells[-seq_along(header)])), rows)
  if (length(long) > 0L) {
    fail("edits", c(
      "A row of {.file {path}} has more fields than its header: {few(long[[1]])}.",
      i = "Put quotes around a rule that contains the separator."
    ))
  }
  column <- \(index) vapply(rows[-1], `[`, character(1), index, USE.NAMES = FALSE)
  new_frame(rlang::set_names(lapply(seq_along(header), column), header))
}

yaml_rules <- function(lines, path) {
  content <- paste(lines[!grepl("^\\s*#", lines)], collapse = "\n")
  if (grepl("expr[\"']? *:\\s*(#.*\\s*)?(&\\S+\\s+)?!", content, perl = TRUE)) {
    fail("edits", c(
      "{.file {path}} has an unquoted rule that starts with {.code !}, which YAML would drop.",
      i = "Put the rule in quotes."
    ))
  }
  documents <- lapply(split(lines, cumsum(grepl("^---\\s*$", lines))), read_yaml_document, path)
  entries <- do.call(c, unname(lapply(documents, `[[`, "rules")))
  field <- \(entry, name) if (is.list(entry) && rlang::is_string(entry[[name]])) entry[[name]] else ""
  texts <- vapply(entries, field, character(1), "expr", USE.NAMES = FALSE)
  if (!all(nzchar(texts))) {
    fail("edits", "Rule {which(!nzchar(texts))[1]} in {.file {path}} has no {.field expr}.")
  }
  listed_rules(rlang::set_names(texts, vapply(entries, field, character(1), "name")))
}

read_yaml_document <- function(lines, path) {
  need_package("yaml", "to read rules in YAML")
  as_text <- rlang::rep_named(c("bool#yes", "bool#no", "int", "float#fix"), list(identity))
  document <- tryCatch(
    suppressWarnings(yaml::yaml.load(paste(lines, collapse = "\n"), handlers = as_text, eval.expr = FALSE)),
    error = \(error) fail("edits", "{.file {path}} is not valid YAML.", error)
  )
  if (length(document) > 0L && (!any(c("rules", "options") %in% names(document)) || "include" %in% names(document))) {
    fail("edits", "{.file {path}} must list all its rules under {.field rules}, without {.field include}.")
  }
  as.list(document)
}
