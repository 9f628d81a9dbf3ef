# The comparisons in a rule, worked out for every level of their variables.

# A column as rules see it: the `codes` of its rows among `size` levels, which have `labels`,
# `numbers` or both, and may be `ordered`.
rule_domain <- function(x, name) {
  if (is.numeric(x) && !is.object(x) && is.null(dim(x))) {
    numbers <- sort(unique(x))
    return(list(codes = match(x, numbers), size = length(numbers), numbers = numbers))
  }
  category <- as_category(x, name)
  labels <- levels(category)
  numbers <- if (is_labelled(x)) labelled_codes(labels, x) else if (is.logical(x)) 0:1 else labels
  list(
    codes = as.integer(category), size = length(labels), labels = labels,
    numbers = if (!anyNA(read_numbers(numbers))) read_numbers(numbers),
    codes_as_text = if (is.character(numbers)) as_utf8(numbers), ordered = is.ordered(x) || is_labelled(x)
  )
}

read_numbers <- function(x) {
  suppressWarnings(as.double(x))
}

# The level that each of some labels or codes stands for.
match_levels <- function(values, domain) {
  if (is.numeric(values) && !is.null(domain$numbers)) {
    return(match(values, domain$numbers))
  }
  labels <- as_utf8(as_label(values))
  found <- match(labels, domain$labels)
  found[is.na(found)] <- match(labels[is.na(found)], domain$codes_as_text)
  numbers <- if (is.logical(values)) as.double(values) else read_numbers(labels)
  ifelse(is.na(found) & !is.na(numbers), match(numbers, domain$numbers), found)
}

known_levels <- function(values, variable, context) {
  domain <- context$domains[[variable]]
  found <- match_levels(values, domain)
  if (anyNA(found) && context$strict) {
    fail("level", c(
      "The rule {.val {context$name}} names {few(values[is.na(found)])}, which {.var {variable}} does not have.",
      i = "It has {few(domain$labels %||% domain$numbers, 10L)}.",
      i = "If nobody has that category, make the column a factor with it as a level."
    ))
  }
  found
}

fail_comparison <- function(context, problem) {
  fail("edits", c("The rule {.val {context$name}} cannot be applied.", x = "{problem}"))
}

logical_outcomes <- function(variable, context) {
  domain <- context$domains[[variable]]
  if (!all((domain$labels %||% domain$numbers) %in% c("FALSE", "TRUE", "0", "1"))) {
    fail_comparison(context, sprintf("`%s` stands alone, but is not logical.", variable))
  }
  truth_outcomes((domain$labels %||% domain$numbers) %in% c("TRUE", "1"), variable, context)
}

comparison_outcomes <- function(operator, left, right, context) {
  if (is_tolerant_equality(operator, left, right)) {
    difference <- without_brackets(left[[2]])
    operator <- if (operator %in% c("<", "<=")) "==" else "!="
    return(comparison_outcomes(operator, difference[[2]], difference[[3]], context))
  }
  variables <- unique(c(all.vars(left), all.vars(right)))
  sizes <- vapply(context$domains[variables], `[[`, integer(1), "size")
  if (length(variables) > 2L || length(variables) == 2L && prod(sizes) > 1e6) {
    fail_comparison(context, "A comparison takes at most two variables, with a million combinations of values.")
  }
  grid <- lapply(level_grid(lapply(sizes, \(size) as.character(seq_len(size)))), as.integer)
  truth <- if (operator %in% c("%in%", "%vin%")) {
    is_member(left, right, grid, context)
  } else {
    do.call(operator, comparable_sides(list(left, right), operator %in% c("==", "!="), grid, context))
  }
  truth_outcomes(truth & !is.na(truth), variables, context)
}

# The validate package writes `x == 1` as `abs(x - 1) <= 1e-08`.
is_tolerant_equality <- function(operator, left, right) {
  operator %in% c("<", "<=", ">", ">=") && operator_of(left) == "abs" && is.numeric(right) &&
    right > 0 && right <= 1e-6 && rlang::is_call(without_brackets(left[[2]]), "-", n = 2L)
}

is_member <- function(left, set, grid, context) {
  members <- set_members(set, context)
  ranges <- vapply(members, length, integer(1)) > 1L
  if (!is.symbol(left)) {
    return(arithmetic(left, grid, context) %in% unlist(members))
  }
  variable <- as.character(left)
  listed <- lapply(split(members[!ranges], vapply(members[!ranges], mode, character(1))), unlist)
  grid[[variable]] %in% c(
    unlist(lapply(listed, known_levels, variable, context)),
    unlist(lapply(members[ranges], range_levels, variable, context))
  )
}

# A range may have gaps in the data, but must meet it somewhere.
range_levels <- function(range, variable, context) {
  found <- match_levels(range, context$domains[[variable]])
  if (all(is.na(found))) known_levels(range, variable, context) else found
}

# A list of single values and of ranges.
set_members <- function(set, context) {
  set <- without_brackets(set)
  if (operator_of(set) == "c") {
    return(do.call(c, c(list(list()), lapply(unname(as.list(set)[-1]), set_members, context))))
  }
  if (operator_of(set) != ":") {
    return(list(if (is.call(set)) arithmetic(set, list(), context) else set))
  }
  ends <- c(arithmetic(set[[2]], list(), context), arithmetic(set[[3]], list(), context))
  if (!isTRUE(abs(diff(ends)) <= 1e6)) {
    fail_comparison(context, "A range holds at most a million values. Use `<=` and `>=` instead.")
  }
  list(seq(ends[1], ends[2]))
}

# Both sides of a comparison as values that R's operators compare rightly.
comparable_sides <- function(sides, is_equality, grid, context) {
  bare <- vapply(sides, is.symbol, logical(1))
  constant <- lengths(lapply(sides, all.vars)) == 0L
  domains <- context$domains[vapply(sides[bare], as.character, character(1))]
  if (any(bare) && any(constant)) {
    value <- set_members(sides[[which(constant)]], context)[[1]]
    ranked <- isTRUE(domains[[1]]$ordered) && (is.character(value) || as_label(value) %in% domains[[1]]$labels)
    if (is_equality || ranked) {
      level <- known_levels(value, names(domains), context)
      return(list(grid[[1]], if (is.na(level) && is_equality) 0L else level)[order(constant)])
    }
  }
  if (all(bare) && compares_labels(domains, is_equality)) {
    labels <- union(domains[[1]]$labels, domains[[2]]$labels)
    return(unname(Map(\(domain, levels) match(domain$labels, labels)[levels], domains, grid[names(domains)])))
  }
  lapply(sides, arithmetic, grid, context)
}

compares_labels <- function(domains, is_equality) {
  labels <- lapply(domains, `[[`, "labels")
  if (is_equality) {
    return(all(lengths(labels) > 0L) && any(labels[[1]] %in% labels[[2]]))
  }
  isTRUE(domains[[1]]$ordered) && identical(labels[[1]], labels[[2]])
}

arithmetic <- function(x, grid, context) {
  if (is.symbol(x)) {
    numbers <- context$domains[[as.character(x)]]$numbers
    if (is.null(numbers)) {
      fail_comparison(context, paste0("`", as.character(x), "` has no order or codes. Make it an ordered factor."))
    }
    return(as.double(numbers)[grid[[as.character(x)]]])
  }
  if (is.character(x) && is.na(read_numbers(x)) || is.call(x) && !operator_of(x) %in% names(rule_grammar$value)) {
    fail_comparison(context, sprintf("`%s` is not a number.", deparse(x, nlines = 1L)))
  }
  if (is.call(x)) do.call(operator_of(x), lapply(unname(as.list(x)[-1]), arithmetic, grid, context)) else as.double(x)
}
