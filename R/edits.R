#' Edit rules
#'
#' An edit rule is a condition that is `TRUE` for a valid record. `edit_rules()` takes rules as you
#' type them, `as_edit_rules()` converts them, and `read_edits()` reads them from a file. Rules are
#' interpreted, never evaluated, so a file cannot run code.
#'
#' @section What a rule may contain:
#' - `if (P) Q`, `else`, `!`, `&`, `|`, `xor()`, `isTRUE()`, `isFALSE()`, `is.na()`, logical columns, and `T` and `F`.
#' - `==`, `!=` and `%in%`, with labels or codes. A set is written with `c()` and `:`.
#' - `<`, `<=`, `>`, `>=` and `in_range()` on ordered factors, codes and numbers, also with `+`, `-`, `*`, `/`, `^`,
#'   `%%`, `%/%` and `abs()`.
#' - A comparison of several variables, also of dates. If one of them is imputed, it may have two.
#' - Definitions for later rules, as `name := expression` or `name <- expression`, and `var_group()`.
#'
#' A label that a column lacks is an error, because it is usually a slip. Make the column a factor to declare levels
#' that nobody has. A column of plain numbers may be compared with any number.
#'
#' @section Differences from validate and editrules:
#' - Only rules about one record are taken. There are no sums over records, reference data or other functions.
#'   `is.na()` takes a bare variable.
#' - A rule that R would answer with `NA` is not violated. validate reports those apart.
#' - An imputed variable has no missing values afterwards, so during imputation `is.na()` of it is false. The exception
#'   is [mass_impute()], where `if (age < 15) is.na(activity)` says that a target does not apply.
#' - Numbers are compared exactly unless the rule has a tolerance. A `validator` brings validate's tolerance of 1e-8
#'   with it. Typed rules and files do not get one, and the options in a file's header are ignored, as is editrules'
#'   tolerance.
#' - Both packages accept a label that the data lacks. Here that is so only for an `editarray` or `editset`, whose
#'   domains become rules of their own.
#' - A file cannot `include` another: read both, and join them with `c()`.
#'
#' @section Files:
#' - Text, with one rule after another and `#` for comments. It may start with validate's header of options.
#' - The YAML of the validate package: `rules:`, each with `expr` and perhaps `name`. A rule that
#'   starts with `!` must be quoted.
#' - A table separated by commas, semicolons or tabs, with a column `rule` or `edit`, and perhaps
#'   `name`. Lines above its header are skipped.
#'
#' The encoding may be UTF-8, UTF-16 or Windows-1252.
#'
#' @param ... Rules, named or not. A name on the right of `%in%` is a vector in the calling
#'   environment.
#' @param x Rules as text, expressions or one-sided formulas; a data frame with a column `rule` or
#'   `edit`; a `validator` of the validate package; or an `editarray`, `editmatrix` or `editset` of
#'   the editrules package.
#' @param path The path of a file.
#' @return A named list of expressions with the class `vcensus_edits`. It can be subset with `[`,
#'   joined with `c()` and listed with `as.data.frame()`.
#' @seealso [violations()] and [implied_edits()]. [mass_impute()], [calibrated_impute()] and [milc()]
#'   take rules as `edits`.
#' @inherit calibrated_impute references
#' @examples
#' rules <- edit_rules(
#'   minors = if (age < 16) marital != "married",
#'   spouses = if (relation == "spouse") marital == "married"
#' )
#' rules
#'
#' path <- tempfile(fileext = ".csv")
#' write.csv(as.data.frame(rules), path, row.names = FALSE)
#' read_edits(path)
#' @export
edit_rules <- function(...) {
  rules <- expand_rules(as.list(substitute(list(...)))[-1])
  new_edits(lapply(rules, inline_sets, parent.frame()))
}

#' @rdname edit_rules
#' @export
as_edit_rules <- function(x) {
  check_supplied("x")
  if (inherits(x, "vcensus_edits")) {
    return(upgraded(x))
  }
  new_edits(if (inherits(x, "validator")) {
    if (length(x) > 0L) table_rules(validator_table(x))
  } else if (is.logical(x) && is.matrix(x) && is.list(attr(x, "ind"))) {
    with_declared_levels(editarray_rules(x))
  } else if (inherits(x, c("editmatrix", "editset"))) {
    need_package("editrules", "to convert its rules")
    with_declared_levels(listed_rules(as.character(x)))
  } else if (is.data.frame(x)) {
    table_rules(x)
  } else {
    listed_rules(x)
  })
}

# Rules are a named list of expressions, each of which follows the grammar in `edits-syntax.R`.
new_edits <- function(rules) {
  rules <- expand_rules(rules)
  names <- rlang::names2(rules)
  names[names == ""] <- paste0("rule_", which(names == ""))
  names(rules) <- make.unique(names)
  Map(check_rule, rules, names(rules))
  structure(rules, class = "vcensus_edits", format_version = format_version)
}

inline_sets <- function(rule, env, depth = 0) {
  if (!is.call(rule) || depth > size_limits[["levels of nesting"]]) {
    return(rule)
  }
  if (rlang::is_call(rule, "%in%", n = 2L) && is.symbol(rule[[3]]) && nzchar(as.character(rule[[3]]))) {
    values <- get0(as.character(rule[[3]]), env)
    if (is.atomic(values) && length(values) > 0L) {
      rule[[3]] <- set_expression(as.vector(values))
    }
  }
  as.call(lapply(as.list(rule), inline_sets, env, depth + 1))
}

set_expression <- function(values) {
  as.call(c(as.name("c"), as.list(values)))
}

listed_rules <- function(x) {
  if (is.character(x) || is.factor(x)) {
    parsed <- lapply(as_utf8(x), parse_rules)
    return(rlang::set_names(c(list(), unlist(parsed, FALSE)), rep(rlang::names2(x), lengths(parsed))))
  }
  if (rlang::is_formula(x, lhs = FALSE)) {
    return(list(x[[2]]))
  }
  if (is.call(x) || is.symbol(x)) {
    return(list(x))
  }
  if (!is.list(x) && !is.expression(x)) {
    fail("edits", c("Cannot make edit rules from {.obj_type_friendly {x}}.", i = "See {.fn edit_rules}."))
  }
  do.call(c, c(list(list()), lapply(as.list(x), listed_rules)))
}

# The method of a validator is an S4 one, which `base::as.data.frame()` does not find.
validator_table <- function(x) {
  convert <- if (isS4(x)) methods::getGeneric("as.data.frame")
  (convert %||% as.data.frame)(x)
}

rule_columns <- c("rule", "edit", "expr")

table_rules <- function(table) {
  headers <- tolower(trimws(names(table)))
  column <- stats::na.omit(match(rule_columns, headers))[1]
  if (is.na(column)) {
    fail("edits", c("A table of rules needs a column {.var rule} or {.var edit}.", i = "It has {few(names(table))}."))
  }
  texts <- as.character(table[[column]])
  empty <- which(is.na(texts) | !nzchar(trimws(texts)))
  if (length(empty) > 0L) {
    fail("edits", "The table has no rule in {name_rows(empty)}.")
  }
  if ("name" %in% headers) {
    names(texts) <- trimws(as_utf8(table[[match("name", headers)]]))
  }
  listed_rules(texts)
}

# A record fails a row of an editarray where its level is TRUE for every variable.
editarray_rules <- function(x) {
  index <- attr(x, "ind")
  failing <- matrix(as.logical(unclass(x)), nrow(x))
  valid <- \(columns) is.numeric(columns) && all(columns %in% seq_len(ncol(x))) && !is.null(names(columns))
  if (anyNA(failing) || !rlang::is_named(index) || !all(vapply(index, valid, logical(1)))) {
    fail("edits", "The {.field ind} attribute of an editarray must give each variable's columns, named by level.")
  }
  rules <- lapply(seq_len(nrow(x)), function(row) {
    region_rule(lapply(index, \(columns) failing[row, columns]), lapply(index, names))
  })
  domain <- \(name) call("%in%", as.name(name), set_expression(names(index[[name]])))
  domains <- lapply(rlang::set_names(names(index), paste0("domain_", names(index))), domain)
  c(rlang::set_names(rules, rownames(x) %||% character(nrow(x))), domains)
}

# The rules of editrules come with their domains, so a level that the data lacks is no slip in them.
with_declared_levels <- function(rules) {
  lapply(rules, \(rule) if (is.call(rule)) structure(rule, declares_levels = TRUE) else rule)
}

# The rule that forbids a region, given as flags for the `labels` of each variable.
region_rule <- function(region, labels) {
  condition <- function(name) {
    values <- labels[[name]][region[[name]]]
    if (length(values) == 1L) call("==", as.name(name), values) else call("%in%", as.name(name), set_expression(values))
  }
  conditions <- lapply(names(Filter(Negate(all), region)), condition)
  if (length(conditions) == 0L) FALSE else call("!", call("(", Reduce(\(a, b) call("&", a, b), conditions)))
}

#' @export
as.character.vcensus_edits <- function(x, ...) {
  text <- function(rule) {
    lines <- trimws(
      deparse(if (is.call(rule)) structure(rule, declares_levels = NULL) else rule, 500L, backtick = TRUE)
    )
    paste(lines, collapse = if ("{" %in% all.names(rule)) "\n" else " ")
  }
  vapply(unclass(upgraded(x)), text, character(1), USE.NAMES = FALSE)
}

#' @export
as.data.frame.vcensus_edits <- function(x, row.names = NULL, optional = FALSE, ...) { # nolint: object_name_linter.
  data.frame(name = as.character(names(x)), rule = as.character(x))
}

#' @export
print.vcensus_edits <- function(x, ...) {
  cat("<vcensus edit rules> ", counted(length(x), "rule"), "\n", sep = "")
  writeLines(paste0(format(names(x)), "  ", as.character(x), recycle0 = TRUE))
  invisible(x)
}

#' @export
`[.vcensus_edits` <- function(x, i) {
  rules <- unclass(upgraded(x))[i]
  if (anyNA(names(rules))) {
    fail("argument", "There is no such rule. The rules are {few(names(x))}.")
  }
  new_edits(rules)
}

#' @export
c.vcensus_edits <- function(...) {
  rules <- do.call(c, unname(lapply(list(...), \(x) unclass(as_edit_rules(x)))))
  names(rules)[grepl("^rule_[0-9]+$", names(rules))] <- ""
  new_edits(rules)
}
