# Edit rules that say when a target does not apply, such as `if (age < 15) is.na(activity)`.

# Returns the `conditions` that such rules give, as quosures named by target, those rules as `taken`, and the other
# `edits`.
conditions_in_rules <- function(edits, targets) {
  found <- lapply(unclass(edits), absence_rule, targets)
  is_taken <- lengths(found) > 0L
  condition <- function(own, name) {
    columns <- lapply(rlang::set_names(all.vars(own$when)), as.name)
    test <- call(":::", quote(vcensus), quote(is_ruled_out))
    call <- rlang::call2(test, deparse1(own$when, backtick = TRUE), !!!columns)
    rlang::rep_named(own$targets, list(rlang::new_quosure(call, baseenv())))
  }
  conditions <- unlist(unname(Map(condition, found[is_taken], names(found)[is_taken])), recursive = FALSE)
  list(conditions = conditions, taken = edits[is_taken], edits = if (any(is_taken)) edits[!is_taken] else edits)
}

# The `targets` that a rule makes absent and the condition `when` it does, or NULL for any other rule.
absence_rule <- function(rule, targets) {
  rule <- without_brackets(rule)
  parts <- lapply(as.list(rule)[-1], without_brackets)
  operator <- operator_of(rule)
  absent <- lapply(parts, absent_targets, targets)
  side <- which(lengths(absent) > 0L)
  if (length(side) != 1L) {
    return(NULL)
  }
  negated <- \(x) call("!", call("(", x))
  says_present <- \(x) operator_of(x) == "!" && setequal(absent_targets(x[[2]], targets), absent[[side]])
  when <- if (operator == "if" && side > 1L && all(vapply(parts[-c(1L, side)], says_present, logical(1)))) {
    if (side == 2L) parts[[1]] else negated(parts[[1]])
  } else if (operator %in% c("|", "||", "!=")) {
    negated(parts[[3L - side]])
  } else if (operator == "==") {
    parts[[3L - side]]
  }
  if (!is.null(when)) list(targets = absent[[side]], when = when)
}

# The names in `is.na(a) & is.na(b)`, if they are all `targets`.
absent_targets <- function(x, targets) {
  x <- without_brackets(x)
  if (operator_of(x) == "is.na") {
    return(intersect(as.character(x[[2]]), targets))
  }
  found <- if (operator_of(x) %in% c("&", "&&")) lapply(as.list(x)[-1], absent_targets, targets)
  if (all(lengths(found) > 0L)) unlist(found)
}

# For each row of some named columns, whether the condition in the `text` is false. It is interpreted as a rule, and is
# NA where that is undecided. The columns may be only some of the data, so they need not have every label.
is_ruled_out <- function(text, ...) {
  data <- new_frame(list(...))
  condition <- parse_rules(text)[[1]]
  fails <- function(rule) {
    rules <- bind_edits(new_edits(list(rule)), data, "population", strict = FALSE)
    is_failing <- logical(nrow(data))
    for (region in rules$regions) {
      by_column <- Map(\(flags, column) flags[column$codes] %in% TRUE, region, rules$columns[names(region)])
      is_failing <- is_failing | Reduce(`&`, by_column, TRUE)
    }
    is_failing
  }
  is_false <- fails(condition)
  replace(is_false, !is_false & !fails(call("!", call("(", condition))), NA)
}

# The other rules never fail on an absent value, so they cannot ask for one. `targets` are those that may be absent.
check_absence_rules <- function(edits, targets) {
  asks <- function(x) {
    is_test <- \(x) length(absent_targets(x, targets)) > 0L
    x <- without_brackets(x)
    if (operator_of(x) == "if" && length(x) == 3L && operator_of(without_brackets(x[[3]])) == "!") {
      x <- if (is_test(without_brackets(x[[3]])[[2]])) x[[2]] else x
    }
    any(vapply(inner_calls(x), is_test, logical(1)))
  }
  unclear <- Filter(asks, unclass(edits))
  if (length(unclear) > 0L) {
    fail("edits", c(
      "The rule {.val {names(unclear)[1]}} asks whether a target is missing, in a way that cannot be imputed.",
      i = "Write it as {.code if (condition) is.na(target)}, or use the condition of {.arg applies} in its place."
    ))
  }
}
