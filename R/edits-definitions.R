# The shorthands of the validate and editrules packages, written out in the grammar of `edits-syntax.R`. All of this is
# substitution: nothing is evaluated.

# `name := expression` and `name <- expression` are no rules, but define a name for the rules after them. A rule with
# `var_group(a, b)` stands for one rule with each of those variables.
expand_rules <- function(rules) {
  definitions <- expanded <- list()
  names <- rlang::names2(rules)
  for (index in seq_along(rules)) {
    rule <- rules[[index]]
    if (rlang::is_call(rule, c(":=", "<-", "="), n = 2L) && is.symbol(rule[[2]])) {
      definitions[as.character(rule[[2]])] <- list(with_definitions(rule[[3]], definitions))
    } else {
      own <- lapply(expand_groups(with_definitions(rule, definitions)), without_shorthands)
      expanded <- c(expanded, rlang::set_names(own, rep(names[index], length(own))))
    }
  }
  expanded
}

with_definitions <- function(rule, definitions) {
  check_nesting(rule)
  used <- all.names(rule)
  used <- used[used %in% names(definitions)]
  if (length(used) == 0L) {
    return(rule)
  }
  sizes <- vapply(definitions[unique(used)], \(x) length(all.names(x)), numeric(1))
  check_size(
    sum(sizes[used]), "names in one rule", "A rule with its definitions", "Use fewer definitions within each other."
  )
  map_rule(rule, \(x) if (is.symbol(x) && as.character(x) %in% used) definitions[[as.character(x)]] else x)
}

check_nesting <- function(rule) {
  level <- list(rule)
  depth <- 0
  while (length(level <- Filter(is.call, level)) > 0L) {
    check_size(depth <- depth + 1, "levels of nesting", "A rule", "Split it, or use `%in%`.")
    level <- unlist(lapply(level, \(x) as.list(x)[-1]), recursive = FALSE)
  }
}

# Applies `change` to the arguments of a rule's calls, from the inside out, and last to the rule itself.
map_rule <- function(x, change) {
  for (index in if (is.call(x)) seq_along(x)[-1]) {
    if (!rlang::is_missing(x[[index]]) && !is.null(x[[index]])) {
      x[index] <- list(map_rule(x[[index]], change))
    }
  }
  change(x)
}

expand_groups <- function(rule) {
  if (!"var_group" %in% all.names(rule)) {
    return(list(rule))
  }
  groups <- unique(Filter(\(x) operator_of(x) == "var_group", inner_calls(rule)))
  check_size(prod(lengths(groups) - 1), "combinations in one rule", "A rule with `var_group()`", "Use smaller groups.")
  for_each <- function(rules, group) {
    with_member <- \(rule, member) map_rule(rule, \(x) if (identical(x, group)) member else x)
    unlist(lapply(as.list(group)[-1], \(member) lapply(rules, with_member, member)), recursive = FALSE)
  }
  Reduce(for_each, groups, list(rule))
}

without_shorthands <- function(rule) {
  if (!any(c("T", "F", "in_range") %in% all.names(rule))) {
    return(rule)
  }
  map_rule(rule, \(x) if (operator_of(x) == "in_range") range_condition(x) else with_truth_values(x))
}

# `T` and `F` are taken for columns only where they are compared with a number or a label, or used as numbers.
with_truth_values <- function(x) {
  # A validator writes `x == T` as `abs(x - T) <= 1e-08`.
  if (rlang::is_call(x, "abs", n = 1L) && rlang::is_call(x[[2]], "-", n = 2L)) {
    x[[2]][-1] <- as.list(with_truth_values(call("==", x[[2]][[2]], x[[2]][[3]])))[-1]
  }
  arguments <- if (is.call(x)) as.list(x)[-1]
  is_equality <- operator_of(x) %in% c("==", "!=") && !any(vapply(arguments, is.atomic, logical(1)))
  if (is_equality || operator_of(x) %in% c("c", "if", "&", "&&", "|", "||")) {
    for (index in which(vapply(arguments, rlang::is_symbol, logical(1), c("T", "F")))) {
      x[[index + 1L]] <- identical(arguments[[index]], as.name("T"))
    }
  }
  x
}

range_condition <- function(call) {
  given <- tryCatch(as.list(match.call(\(x, min, max, strict) NULL, call)), error = \(error) list())
  strict <- given$strict %||% FALSE
  strict <- if (rlang::is_symbol(strict, c("T", "F"))) identical(strict, as.name("T")) else strict
  if (!all(c("x", "min", "max") %in% names(given)) || !rlang::is_bool(strict)) {
    fail("edits", "{.code {excerpt(call)}} needs a value, {.arg min}, {.arg max} and perhaps {.arg strict}.")
  }
  operators <- if (strict) c(">", "<") else c(">=", "<=")
  call("(", call("&", call(operators[1], given$x, given$min), call(operators[2], given$x, given$max)))
}
