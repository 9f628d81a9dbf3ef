# The grammar of a rule. Nothing outside it is ever interpreted.

comparison_operators <- c("==", "!=", "<", "<=", ">", ">=")

# The numbers of arguments that each operator takes, by where it may stand.
rule_grammar <- list(
  condition = c(
    list("(" = 1, "{" = 1, "!" = 1, isTRUE = 1, isFALSE = 1, is.na = 1, "if" = 2:3),
    rlang::rep_named(c("&", "&&", "|", "||", "xor", "%in%", "%vin%", comparison_operators), list(2))
  ),
  value = list("(" = 1, abs = 1, "-" = 1:2, "+" = 1:2, "*" = 2, "/" = 2, "^" = 2, "%%" = 2, "%/%" = 2),
  set = list("(" = 1, "-" = 1, ":" = 2, c = NULL)
)

parse_rules <- function(text, source = "the rule") {
  if (anyNA(text)) {
    fail("edits", "A rule is missing.")
  }
  # Outside UTF-8 locales the parser would spell out what it cannot translate.
  code <- paste0("{", paste(text, collapse = "\n"), "\n}")
  Encoding(code) <- "unknown"
  parsed <- tryCatch(suppressWarnings(parse(text = code, keep.source = FALSE)), error = identity)
  if (inherits(parsed, "error") || length(parsed) != 1L || !rlang::is_call(parsed[[1]], "{")) {
    reason <- if (inherits(parsed, "error")) as_utf8(conditionMessage(parsed)) else "Its braces do not match."
    line <- min(read_numbers(sub("(?s)^<text>:([0-9]+).*", "\\1", reason, perl = TRUE)), length(text))
    fail("edits", c(
      "Cannot read {source}.",
      x = if (!is.na(line)) "Line {line} has a syntax error: {.code {strtrim(text[line], 80L)}}" else "{reason}"
    ))
  }
  as.list(parsed[[1]])[-1]
}

# The start of some code, for a message. Bytes that are no text are spelt out.
excerpt <- function(code) {
  strtrim(iconv(enc2utf8(deparse(code, 500L, nlines = 1L)), "UTF-8", "UTF-8", sub = "byte"), 60L)
}

operator_of <- function(x) {
  if (is.call(x) && is.symbol(x[[1]])) as.character(x[[1]]) else ""
}

without_brackets <- function(x) {
  while (operator_of(x) %in% c("(", "{") && length(x) == 2L) {
    x <- x[[2]]
  }
  x
}

# Whether a comparison is between conditions, as in `(age < 16) == (job == "none")`.
compares_conditions <- function(x) {
  is_condition <- \(side) operator_of(without_brackets(side)) %in% names(rule_grammar$condition)
  operator_of(x) %in% c("==", "!=") && any(vapply(as.list(x)[-1], is_condition, logical(1)))
}

check_rule <- function(x, name, place = "condition", depth = 1) {
  check_size(depth, "levels of nesting", paste("The rule", name), "Split it, or use `%in%`.")
  if (is_rule_leaf(x, place)) {
    return(invisible())
  }
  operator <- operator_of(x)
  grammar <- rule_grammar[[place]]
  arguments <- if (is.call(x)) as.list(x)[-1]
  fits <- operator %in% names(grammar) && length(arguments) %in% (grammar[[operator]] %||% length(arguments))
  fits <- fits && (operator != "is.na" || is.symbol(arguments[[1]]))
  if (!fits || any(vapply(arguments, rlang::is_missing, logical(1)))) {
    fail("edits", c(
      "The rule {.val {name}} is not a condition on the categories of one record.",
      x = "It contains {.code {excerpt(x)}}.",
      i = "{.fn edit_rules} lists what a rule may contain."
    ))
  }
  places <- if (operator %in% c("%in%", "%vin%")) {
    c("value", "set")
  } else if (operator %in% comparison_operators && !compares_conditions(x)) {
    "value"
  } else {
    place
  }
  for (index in seq_along(arguments)) {
    check_rule(arguments[[index]], name, places[min(index, length(places))], depth + 1)
  }
}

is_rule_leaf <- function(x, place) {
  if (is.symbol(x)) {
    return(place != "set" && nzchar(as.character(x)))
  }
  types <- c("logical", if (place != "condition") c("integer", "double", "character"))
  typeof(x) %in% types && length(x) == 1L && !is.na(x)
}
