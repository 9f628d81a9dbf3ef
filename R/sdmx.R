#' Write tables as SDMX-CSV
#'
#' Writes one table or several as one data message, in which every cell has its standard error and its status.
#'
#' Each variable becomes a dimension, and its total gets the code `_T`. The tables of a list share the file. A variable
#' that a table lacks is `_T` there, and a cell that several tables hold is written once, from the first of them. The
#' tables must therefore agree in the estimates that they share. Variables that `variables` maps to one column, such as
#' regions and towns to `GEO`, share a dimension. They must be in different tables, and a code must mean one place.
#'
#' If the tables differ in their measure, units or subset, as counts and rates do, a dimension `MEASURE` tells them
#' apart. Its codes are the measures in capitals, such as `COUNT` and `COUNT_HOUSEHOLDS`. Give your own as in
#' `codes = list(measure = c(count = "NR", "count (households)" = "HH"))`.
#'
#' The dimensions are followed by five columns:
#'
#' - `OBS_VALUE` is the estimate, with all its digits.
#' - `OBS_STATUS` is `A` for a structural zero and for an `ok` cell without any error, and `E` for the other `ok` cells.
#'   It is `U` for the statuses `imprecise`, `model_bias` and `no_sample`. A ratio that is missing has `M` in a
#'   structural zero, and `O` elsewhere.
#' - `OBS_SE` is the standard error.
#' - `CELL_STATUS` is the table's own [`status`][vcensus-status].
#' - `OBS_NOTE` says why a value has the status `U`, and is empty for the others.
#'
#' A missing number is `NaN` in version 2.0, where an empty field would leave the receiver's earlier value in place. It
#' is empty in version 1.0.
#'
#' A code may hold only the letters A to Z in either case, digits and `_@$-`. It may not start with `@` or `-`, which a
#' spreadsheet would run as a formula. Map any other label with `codes`. A constant, and a variable whose column is
#' `TIME_PERIOD`, may also hold a time or a range of time, such as `2021-04-01/P1Y`.
#'
#' The file is written in full under another name first, so a failure leaves an existing file as it was. A message says
#' so if any table is not protected against disclosure.
#'
#' @param x A table from [census_table()], or a list of them.
#' @param path The path of the file. An existing file is replaced. A pipe or a device is refused.
#' @param dataflow The dataflow's identifier, as in `"AGENCY:ID(1.0)"`. SDMX-CSV 2.0 also allows `"AGENCY:ID"`.
#' @param ... Must be empty.
#' @param version The version of SDMX-CSV.
#' @param variables Your own names for the columns, such as `c(sex = "SEX", se = "STD_ERR")`. They can be given for the
#'   variables, `se`, `status`, `note` and `measure`.
#' @param codes Your own codes for the labels, as a list by variable, such as `list(sex = c(female = "F", male = "M"))`.
#'   Labels that it does not name stay as they are. `Total` names the margin, unless the variable has a category or a
#'   group of that name.
#' @param constants Further dimensions with one code for all cells, such as `c(TIME_PERIOD = "2021")`. Give dates
#'   and factors in a `list()`, because `c()` turns them into numbers.
#' @param sep The separator: a comma, a semicolon as in Eurostat's census files, a tab or `|`. Decimals have a point.
#' @return `path`, invisibly.
#' @references SDMX Technical Working Group. SDMX-CSV format specification, versions 1.0 and 2.0.
#' @examples
#' fit <- mass_impute(education ~ sex + age, town$population, town$design, ~person, seed = 1)
#' tab <- census_table(fit, ~ sex + education, margins = TRUE)
#' path <- write_sdmx(
#'   tab, tempfile(fileext = ".csv"), "TOWN:EDUCATION(1.0)",
#'   variables = c(sex = "SEX", education = "EDU"), codes = list(sex = c(female = "F", male = "M"))
#' )
#' readLines(path, 4)
#' @export
write_sdmx <- function(x, path, dataflow, ..., version = c("2.0", "1.0"), variables = NULL, codes = NULL,
                       constants = NULL, sep = ",") {
  check_dots(...)
  check_supplied(c("x", "path", "dataflow"))
  version <- choose_option(version, "version", c("2.0", "1.0"))
  sep <- choose_option(sep, "sep", c(",", ";", "\t", "|"))
  check_dataflow(dataflow, version)
  tables <- sdmx_tables(x)
  names <- as.character(unique(unlist(lapply(tables, \(table) names(table$layout$levels)))))
  codes <- checked_code_lists(codes, union(names, "measure"))
  variables <- text_map(variables, "variables", union(names, c("se", "status", "note", "measure")))
  constants <- text_map(constants, "constants")
  check_constants(constants)

  own <- \(names, default = names) ifelse(names %in% names(variables), variables[names], default)
  dimensions <- Map(\(name, column) sdmx_dimension(name, column, tables, codes[[name]]), names, own(names))
  columns <- split(unname(dimensions), factor(own(names), unique(own(names))))
  is_free <- !"measure" %in% names
  measures <- measure_codes(tables, if (is_free) codes[["measure"]])
  cells <- distinct_cells(Map(sdmx_cells, tables, list(unname(columns)), measures %||% list(NULL)))
  start <- if (version == "2.0") {
    list(STRUCTURE = "dataflow", STRUCTURE_ID = dataflow, ACTION = "I")
  } else {
    list(DATAFLOW = dataflow)
  }
  attributes <- c(se = "OBS_SE", status = "CELL_STATUS", note = "OBS_NOTE")
  attributes <- ifelse(names(attributes) %in% names, attributes, own(names(attributes), attributes))
  measure <- if (!is.null(measures)) ifelse(is_free, own("measure", "MEASURE"), "MEASURE")
  header <- c(names(start), names(columns), measure, names(constants), "OBS_VALUE", "OBS_STATUS", attributes)
  check_header(header)
  absent <- if (version == "2.0") "NaN" else ""
  values <- list(
    exact_text(cells$estimate, absent), observation_status(cells), exact_text(cells$se, absent), cells$status,
    observation_notes(cells)
  )
  rows <- do.call(paste, c(unname(c(start, cells$keys, as.list(constants), values)), sep = sep))
  replace_file(path, c(paste(header, collapse = sep), rows))
  if (any(vapply(tables, \(table) is.null(table$protection), logical(1)))) {
    cli::cli_inform("The file has tables that are not protected against disclosure.", class = "vcensus_unprotected")
  }
  invisible(path)
}

check_dataflow <- function(dataflow, version) {
  pattern <- "^[A-Za-z][A-Za-z0-9_.-]*:[A-Za-z0-9_@$-]+(\\([0-9]+(\\.[0-9]+)*(-[A-Za-z0-9.-]+)?\\))?\\z"
  if (!rlang::is_string(dataflow) || !grepl(pattern, dataflow, perl = TRUE, useBytes = TRUE)) {
    fail("argument", "{.arg dataflow} must be an identifier of the form {.val AGENCY:ID(1.0)}.")
  }
  if (version == "1.0" && !endsWith(dataflow, ")")) {
    fail("argument", c(
      "{.arg dataflow} has no version, which SDMX-CSV 1.0 needs.",
      i = "Add it as in {.val AGENCY:ID(1.0)}, or write SDMX-CSV 2.0."
    ))
  }
}

sdmx_tables <- function(x) {
  tables <- as_listed(x)
  if (length(tables) == 0L || !all(vapply(tables, inherits, logical(1), "vcensus_table"))) {
    fail("argument", "{.arg x} must be a table from {.fn census_table}, or a list of them.")
  }
  lapply(unname(tables), table_parts)
}

# A table's cells with their `keys`: their codes in all `columns`, each a list of dimensions, and any `measure`.
sdmx_cells <- function(table, columns, measure) {
  layout <- table$layout
  grid <- level_grid(layout$levels)
  key <- function(dimensions) {
    dimension <- dimension_in_table(dimensions, layout)
    x <- grid[[dimension$name]]
    if (is.null(x)) rep(dimension$total, layout$cells) else category_codes(layout, dimension)[x]
  }
  cells <- table$cells
  list(
    keys = c(lapply(columns, key), lapply(measure, rep, layout$cells)), estimate = cells$estimate, se = cells$se,
    status = as.character(cells$status), reason = as.character(cells[["reason"]] %||% rep(NA, layout$cells))
  )
}

# Joins the cells of several tables, and keeps the first of those with the same keys.
distinct_cells <- function(tables) {
  join <- \(field) unlist(lapply(tables, `[[`, field))
  keys <- do.call(Map, c(list(c), lapply(tables, `[[`, "keys")))
  estimate <- join("estimate")
  key <- do.call(paste, c(list(character(length(estimate))), keys))
  first <- match(key, key)
  differs <- which(abs(estimate - estimate[first]) > 1e-8 * abs(estimate) | is.na(estimate) != is.na(estimate[first]))
  if (length(differs) > 0L) {
    fail("argument", c(
      "The tables disagree on the cell {few(trimws(key[differs[1]]))}: {estimate[c(first[differs[1]], differs[1])]}.",
      i = "Write tables of different fits or estimators to different files.",
      i = "If variables share a column, give different places different {.arg codes}."
    ))
  }
  kept <- unique(first)
  fields <- rlang::set_names(c("estimate", "se", "status", "reason"))
  c(list(keys = lapply(keys, `[`, kept)), lapply(fields, \(field) join(field)[kept]))
}

check_header <- function(header) {
  invalid <- header[!grepl("^[A-Za-z][A-Za-z0-9_-]*\\z", header, perl = TRUE, useBytes = TRUE)]
  repeated <- header[duplicated(header)]
  if (length(c(invalid, repeated)) > 0L) {
    fail("code", c(
      "{few(unname(c(invalid, repeated)))} cannot name a column of an SDMX file.",
      i = "A name starts with a letter, holds only letters, digits, `_` and `-`, and occurs once.",
      i = "Rename a variable as in {.code variables = c(\"the variable\" = \"NAME\")}."
    ))
  }
}

# SDMX keeps the statuses M and O for observations without a value.
observation_status <- function(cells) {
  is_impossible <- cells$status == "structural_zero"
  status <- ifelse(cells$status != "ok", "U", ifelse(cells$se %in% 0, "A", "E"))
  ifelse(is.na(cells$estimate), ifelse(is_impossible, "M", "O"), replace(status, is_impossible, "A"))
}

# A note holds no separator and no quote, so it needs no quoting.
observation_notes <- function(cells) {
  notes <- c(
    no_sample = "No sampled unit supports the estimate", model_bias = "The estimate may be biased",
    imprecise = "The estimate is imprecise"
  )
  reasons <- ifelse(is.na(cells$reason), "", paste0(" (", cells$reason, ")"))
  ifelse(observation_status(cells) == "U", paste0(notes[cells$status], reasons), "")
}

# Numbers as text that reads back as the same numbers. A missing one gets the text `absent`.
exact_text <- function(x, absent) {
  text <- rep(absent, length(x))
  known <- which(!is.na(x))
  short <- sprintf("%.15g", x[known] + 0)
  text[known] <- ifelse(as.double(short) == x[known], short, sprintf("%.17g", x[known]))
  text
}

# The file that `path` stands for, which must be new or an ordinary file that may be written.
writable_file <- function(path) {
  if (!rlang::is_string(path) || !nzchar(path) || dir.exists(path) || !dir.exists(dirname(path))) {
    fail("file", "{.arg path} must name a file in a folder that exists.")
  }
  target <- normalizePath(path, mustWork = FALSE)
  is_link <- !Sys.readlink(target) %in% c("", NA)
  if (is_link || file.exists(target) && !is_regular_file(target)) {
    fail("file", c(
      "{.file {path}} is a pipe, a device or a broken link, and is not replaced.", i = "Write to an ordinary file."
    ))
  }
  if (file.exists(target) && file.access(target, 2L) != 0L) {
    fail("file", "{.file {path}} exists, and may not be written.")
  }
  target
}

# Writes the `lines` beside `path`, and moves them there only when they are complete.
replace_file <- function(path, lines) {
  target <- writable_file(path)
  draft <- tempfile(".vcensus", dirname(target))
  on.exit(unlink(draft))
  bytes <- charToRaw(paste0(lines, "\r\n", collapse = ""))
  outcome <- tryCatch(warning = identity, error = identity, {
    writeBin(bytes, draft)
    stopifnot("The disk may be full." = file.size(draft) == length(bytes))
    if (file.exists(target)) Sys.chmod(draft, file.mode(target), use_umask = FALSE)
    stopifnot(file.rename(draft, target))
  })
  if (!is.null(outcome)) {
    fail("file", "Cannot write {.file {path}}. Any existing file is unchanged.", outcome)
  }
}
