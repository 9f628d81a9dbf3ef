# Rule files: plain text, tables and YAML.

#' @rdname edit_rules
#' @export
read_edits <- function(path) {
  check_supplied("path")
  lines <- read_text_lines(path, "edits")
  header <- find_header(lines)
  is_yaml <- any(grepl("^rules *: *($|#|\\[)", lines))
  rules <- if (!is_yaml && options_end(lines) > 0L) {
    read_yaml_document(head(lines, options_end(lines) - 1L), path)
    parse_rules(replace(lines, seq_len(options_end(lines)), ""), path)
  } else if (is_yaml || grepl("[.]ya?ml$", path, ignore.case = TRUE)) {
    yaml_rules(lines, path)
  } else if (!is.null(header)) {
    rows <- split_fields(replace(lines, seq_len(header$line - 1L), ""), header$separator)
    table_rules(table_of_fields(rows, path, "edits"))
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

find_header <- function(lines) {
  field <- sprintf("(?i)(^|[,;\t]) *\"? *(%s) *\"? *($|[,;\t])", paste(rule_columns, collapse = "|"))
  found <- which(grepl(field, lines, perl = TRUE) & !grepl("^\\s*#|[=%<>!&|]", lines))
  if (length(found) == 0L) {
    return(NULL)
  }
  list(line = found[1], separator = guess_separator(lines[found[1]]))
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
