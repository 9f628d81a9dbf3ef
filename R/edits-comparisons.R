# The comparisons in a rule, worked out for every level of their variables.

# A column as rules see it: the `codes` of its rows among `size` levels, which have `labels`,
# `numbers` or both, and may be `ordered`.
rule_domain <- function(x, name) {
  if (is.numeric(x) && !is.object(x) && is.null(dim(x))) {
    numbers <- sort(unique(x))
    return(list(codes = match(x, numbers), size = length(numbers), numbers = numbers))
  }
  if (shares_labels(x)) {
    return(shared_label_domain(x, name))
  }
  category <- as_category(x, name)
  labels <- levels(category)
  if (inherits(x, c("Date", "POSIXct"))) {
    numbers <- as.double(x)[match(seq_along(labels), as.integer(category))]
    return(list(codes = as.integer(category), size = length(labels), labels = labels, numbers = numbers))
  }
  numbers <- if (is_labelled(x)) labelled_codes(labels, x) else if (is.logical(x)) 0:1 else labels
  list(
    codes = as.integer(category), size = length(labels), labels = labels,
    numbers = if (!anyNA(read_numbers(numbers))) read_numbers(numbers),
    codes_as_text = if (is.character(numbers)) as_utf8(numbers), ordered = is.ordered(x) || is_labelled(x)
  )
}

# Rules tell apart the codes that share a label, and that label stands for all of them.
shared_label_domain <- function(x, name) {
  labels <- attr(x, "labels", exact = TRUE)
  distinct <- make.unique(names(labels))
  domain <- rule_domain(`attr<-`(x, "labels", rlang::set_names(labels, distinct)), name)
  original <- as_utf8(names(labels))[match(domain$labels, as_utf8(distinct))]
  replace(domain, "labels", list(ifelse(is.na(original), domain$labels, original)))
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
  is_free_number <- is.null(domain$labels) && !anyNA(read_numbers(values))
  if (anyNA(found) && context$strict && !is_free_number) {
    fail("level", c(
      "The rule {.val {context$name}} names {few(values[is.na(found)])}, which {.var {variable}} does not have.",
      i = "It has {few(domain$labels %||% domain$numbers, 10L)}.",
      i = "If nobody has that category, make the column a factor with it as a level."
    ))
  }
  if (is.character(values)) union(found, which(domain$labels %in% as_utf8(values))) else found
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
  exact <- exact_comparison(operator, left, right, context)
  if (!is.null(exact)) {
    return(comparison_outcomes(exact$operator, without_brackets(exact$left), without_brackets(exact$right), context))
  }
  variables <- unique(c(all.vars(left), all.vars(right)))
  truth <- function(grid) {
    if (operator %in% c("%in%", "%vin%")) {
      return(is_member(left, right, grid, context))
    }
    sides <- comparable_sides(list(left, right), operator %in% c("==", "!="), grid, context)
    do.call(operator, sides)
  }
  if (length(variables) > 1L && all(variables %in% context$given)) {
    return(
      derived_outcomes(truth(lapply(context$domains[variables], `[[`, "codes")), call(operator, left, right), context)
    )
  }
  sizes <- vapply(context$domains[variables], `[[`, integer(1), "size")
  if (length(variables) > 2L || length(variables) == 2L && prod(sizes) > 1e6) {
    fail_comparison(
      context, "With an imputed variable, a comparison takes two variables and a million pairs of values."
    )
  }
  truth_outcomes(
    truth(lapply(level_grid(lapply(sizes, \(size) as.character(seq_len(size)))), as.integer)), variables, context
  )
}

# The validate package writes `x == y` as `abs(x - y) <= 1e-08`, and `x >= y` as `x - y >= -1e-08`. Categories cannot be
# subtracted, so for them this returns the comparison that was meant. For numbers it is NULL, and the tolerance holds.
exact_comparison <- function(operator, left, right, context) {
  is_equality <- operator_of(left) == "abs"
  difference <- if (is_equality) without_brackets(left[[2]]) else left
  if (!operator %in% c("<", "<=", ">", ">=") || !is_tolerance(right) || !rlang::is_call(difference, "-", n = 2L)) {
    return(NULL)
  }
  sides <- lapply(as.list(difference)[-1], without_brackets)
  is_category <- \(side) is.symbol(side) && !is.null(context$domains[[as.character(side)]]$labels)
  is_bare <- \(side) is_category(side) || length(all.vars(side)) == 0L
  if (any(vapply(sides, is_category, logical(1))) && all(vapply(sides, is_bare, logical(1)))) {
    is_below <- operator %in% c("<", "<=")
    is_positive <- is.numeric(right) && right > 0
    inequality <- if (is_below) c("<", "<=")[1 + is_positive] else c(">=", ">")[1 + is_positive]
    list(operator = if (is_equality) c("!=", "==")[1 + is_below] else inequality, left = sides[[1]], right = sides[[2]])
  }
}

is_tolerance <- function(x) {
  x <- if (rlang::is_call(x, "-", n = 1L)) x[[2]] else x
  is.numeric(x) && x != 0 && abs(x) <= 1e-6
}

is_member <- function(left, set, grid, context) {
  members <- set_members(set, context)
  ranges <- vapply(members, length, integer(1)) > 1L
  if (!is.symbol(left)) {
    values <- arithmetic(left, grid, context)
    return(replace(values %in% unlist(members), is.na(values), NA))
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
      sides <- if (is_equality) list(grid[[1]] %in% level, TRUE) else list(grid[[1]], level[1])
      return(sides[order(constant)])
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
    fail_comparison(context, sprintf("`%s` is not a number.", excerpt(x)))
  }
  if (is.call(x)) do.call(operator_of(x), lapply(unname(as.list(x)[-1]), arithmetic, grid, context)) else as.double(x)
}
