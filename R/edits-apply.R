#' Apply edit rules
#'
#' `violations()` lists the records that break a rule. A missing value breaks none.
#'
#' `implied_edits()` eliminates variables by Fellegi and Holt's method. A record passes the result
#' if, and only if, the eliminated variables have values with which it passes all of `edits`. No
#' implied rule follows from the others. An elimination that needs over 5,000 rules is refused.
#'
#' @param edits Rules: see [edit_rules()].
#' @param data A data frame.
#' @param eliminate The variables to eliminate, as names or as a formula.
#' @param levels A named list with the categories of each variable, or a data frame that has them.
#' @return `violations()` gives a data frame with the `row` and the `rule` of each failure.
#'   `implied_edits()` gives rules.
#' @inherit calibrated_impute references
#' @examples
#' rules <- edit_rules(
#'   if (age == "child") marital != "married",
#'   if (relation == "spouse") marital == "married"
#' )
#' people <- data.frame(
#'   age = c("adult", "child"), marital = c("single", "married"), relation = c("spouse", "other")
#' )
#' violations(rules, people)
#' implied_edits(rules, "marital", people)
#' @export
violations <- function(edits, data) {
  check_supplied(c("edits", "data"))
  edits <- as_edit_rules(edits)
  if (!is.data.frame(data) || nrow(data) > 0L) {
    check_data(data, "data")
  }
  rules <- bind_edits(edits, data, "data", strict = nrow(data) > 0L)
  patterns <- code_patterns(lapply(rules$columns, `[[`, "codes"), nrow(data))
  inside <- function(region) {
    flags <- Map(\(flags, column) flags[column$codes[patterns$first]], region, rules$columns[names(region)])
    which(Reduce(`&`, flags, rep(TRUE, patterns$levels)))
  }
  failing <- lapply(split(rules$regions, factor(rules$rule, seq_along(edits))), \(own) unlist(lapply(own, inside)))
  rows <- lapply(failing, \(found) if (length(found) > 0L) which(patterns$codes %in% found))
  found <- data.frame(row = as.integer(unlist(rows)), rule = rep(as.character(names(edits)), lengths(rows)))
  take_rows(found, order(found$row))
}

#' @rdname violations
#' @export
implied_edits <- function(edits, eliminate, levels) {
  check_supplied(c("edits", "eliminate", "levels"))
  edits <- as_edit_rules(edits)
  eliminate <- if (is.character(eliminate)) eliminate else formula_columns(eliminate, "eliminate")
  if (!is.list(levels) || !rlang::is_named(levels)) {
    fail("argument", "{.arg levels} must be a named list or a data frame.")
  }
  variables <- edit_variables(edits)
  check_columns(union(variables, eliminate), levels, "levels")
  open <- Map(every_level, unclass(levels)[variables], variables)
  rules <- bind_edits(edits, list(), "levels", open)
  check_consistent(rules)
  flags <- region_flags(rules)
  found <- call_core("edits_implied", edits = core_edits(flags), eliminate = which(variables %in% eliminate))
  labels <- Map(\(x, name) if (is.object(x)) as.character(as_category(x, name)) else x, open, variables)
  variable <- factor(rep(variables, lengths(open)), variables)
  failing <- matrix(found$failing, ncol = found$count)
  new_edits(lapply(seq_len(found$count), \(edit) region_rule(split(failing[, edit], variable), labels)))
}

# One value for each level of a column, in the column's type.
every_level <- function(x, name) {
  levels <- levels(as_category(x, name))
  if (length(levels) == 0L) {
    fail("level", "{.var {name}} has no categories.")
  }
  if (is.numeric(x) && !is.object(x)) sort(unique(x)) else typed_levels(levels, type_template(x))
}

edit_variables <- function(edits) {
  as.character(unique(unlist(lapply(edits, all.vars))))
}

# Rules for some data. `open` has the possible values of the variables that are to be drawn. Returns
# - `regions` in which a record fails, each with the index of its `rule` in `edits`;
# - the number of `levels` of each variable;
# - the `columns` of the other variables, as codes in which levels that no rule tells apart are merged. A condition on
#   those variables alone may be one more such column.
bind_edits <- function(edits, data, source, open = list(), strict = TRUE) {
  variables <- edit_variables(edits)
  given <- setdiff(variables, names(open))
  check_rule_columns(edits, given, data, source)
  domains <- Map(rule_domain, c(open, unclass(data)[given])[variables], variables)
  derived <- new.env()
  failing <- function(rule, name) {
    is_strict <- strict && is.null(attr(rule, "declares_levels"))
    interpret(rule, list(name = name, domains = domains, strict = is_strict, given = given, derived = derived))$fails
  }
  by_rule <- unname(Map(failing, edits, names(edits)))
  derived <- mget(sort(names(derived), method = "radix"), derived)
  domains <- c(domains, derived)
  regions <- c(list(), unlist(by_rule, recursive = FALSE))
  check_size(length(regions), "combinations in all rules", "The rules", "Use fewer or simpler rules.")

  rules <- list(edits = edits, rule = rep(seq_along(edits), lengths(by_rule)), levels = integer(), columns = list())
  for (name in names(domains)) {
    concerned <- which(vapply(regions, \(region) name %in% names(region), logical(1)))
    kept <- domains[[name]]$codes
    if (!name %in% names(open)) {
      alike <- code_patterns(lapply(regions[concerned], \(region) as.integer(region[[name]])), domains[[name]]$size)
      rules$columns[[name]] <- as_codes(alike$codes[kept], max(alike$levels, 1L))
      kept <- if (alike$levels > 0L) alike$first else 1L
    }
    narrowed <- \(region) replace(region, name, list(region[[name]][kept] %in% TRUE))
    regions[concerned] <- lapply(regions[concerned], narrowed)
    rules$levels[[name]] <- length(kept)
  }
  c(rules, list(regions = regions))
}

check_rule_columns <- function(edits, columns, data, source) {
  absent <- setdiff(columns, names(data))
  if (length(absent) > 0L) {
    rule <- names(Filter(\(rule) absent[1] %in% all.vars(rule), unclass(edits)))[1]
    fail("column", c(
      "The rule {.val {rule}} uses {.var {absent[1]}}, which is not in {.arg {source}}.",
      i = "It has {few(names(data), 10L)}."
    ))
  }
  check_columns(columns, data, source)
}

# Bound rules as `count` regions, for records that have the rules' variables in these `columns`. For each region,
# `failing` has a flag for each of the `levels` of every variable.
region_flags <- function(rules, columns = seq_along(rules$levels)) {
  regions <- rules$regions
  flags <- \(region) Map(\(name, size) region[[name]] %||% rep(TRUE, size), names(rules$levels), rules$levels)
  list(
    levels = unname(rules$levels), columns = as.integer(columns), count = length(regions),
    failing = as.logical(unlist(lapply(regions, flags), use.names = FALSE))
  )
}
