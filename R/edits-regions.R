# Interprets a rule as regions. A region is a named list with flags for the levels of some
# variables, and a record lies in it if its level is flagged for each of them.

# The regions in which a condition `holds` and in which it `fails`. Either can be very large, so each
# is a promise that is worked out only when needed.
outcomes <- function(holds, fails) {
  environment()
}

# `context` has the rule's `name`, the `domains` of its variables, and whether to be `strict` about unknown levels. It
# also names the variables that are `given` for all records, and has the environment of `derived` columns.
interpret <- function(x, context) {
  x <- without_brackets(x)
  if (is.logical(x)) {
    return(if (x) outcomes(list(list()), list()) else outcomes(list(), list(list())))
  }
  if (is.symbol(x)) {
    return(logical_outcomes(as.character(x), context))
  }
  operator <- operator_of(x)
  if (operator == "is.na") {
    name <- as.character(x[[2]])
    return(
      if (name %in% context$given) {
        derived_outcomes(is.na(context$domains[[name]]$codes), x, context)
      } else {
        interpret(FALSE)
      }
    )
  }
  if (operator %in% c("%in%", "%vin%", comparison_operators) && !compares_conditions(x)) {
    return(comparison_outcomes(operator, without_brackets(x[[2]]), without_brackets(x[[3]]), context))
  }
  parts <- lapply(unname(as.list(x)[-1]), interpret, context)
  connect(operator, parts[[1]], parts[-1], context)
}

# The outcomes of a condition whose `truth` is known for every record. It becomes a column of its own.
derived_outcomes <- function(truth, condition, context) {
  name <- paste("the condition", deparse1(condition))
  assign(name, list(codes = truth + 1L, size = 2L), context$derived)
  truth_outcomes(c(FALSE, TRUE), name, context)
}

connect <- function(operator, first, rest, context) {
  yes <- interpret(TRUE)
  no <- interpret(FALSE)
  not <- \(x) outcomes(x$fails, x$holds)
  choose <- function(then, otherwise) {
    branch <- function(side) {
      if (identical(otherwise[[side]], yes$holds)) {
        return(either(first$fails, then[[side]], context))
      }
      if (identical(then[[side]], yes$holds)) {
        return(either(first$holds, otherwise[[side]], context))
      }
      either(both(then[[side]], first$holds, context), both(otherwise[[side]], first$fails, context), context)
    }
    outcomes(branch("holds"), branch("fails"))
  }
  switch(operator,
    isTRUE = first,
    "!" = ,
    isFALSE = not(first),
    "&" = ,
    "&&" = choose(rest[[1]], no),
    "|" = ,
    "||" = choose(yes, rest[[1]]),
    "==" = choose(rest[[1]], not(rest[[1]])),
    "!=" = ,
    xor = choose(not(rest[[1]]), rest[[1]]),
    "if" = choose(rest[[1]], if (length(rest) == 2L) rest[[2]] else yes)
  )
}

check_region_count <- function(count, context) {
  check_size(count, "combinations in one rule", paste("The rule", context$name), "Split it into simpler rules.")
}

# The intersection of two unions of regions. The second is not worked out if the first is empty.
both <- function(first, second, context) {
  if (length(first) == 0L) {
    return(list())
  }
  check_region_count(length(first) * length(second), context)
  intersect <- function(one, other) {
    for (name in names(other)) {
      one[[name]] <- (one[[name]] %||% TRUE) & other[[name]]
    }
    one
  }
  without_empty(Map(intersect, rep(first, each = length(second)), rep(second, length(first))))
}

# The union. Regions on the same single variable become one.
either <- function(first, second, context) {
  regions <- unique(c(first, second))
  check_region_count(length(regions), context)
  single <- lengths(regions) == 1L
  merge <- \(same) Reduce(\(one, other) Map(`|`, one, other), same)
  c(unname(lapply(split(regions[single], vapply(regions[single], names, character(1))), merge)), regions[!single])
}

without_empty <- function(regions) {
  Filter(\(region) all(vapply(region, any, logical(1))), regions)
}

# The outcomes of a condition with a `truth` for each combination of the levels of up to two variables.
# Where the truth is NA, it neither holds nor fails.
truth_outcomes <- function(truth, variables, context) {
  if (length(variables) == 0L) {
    return(if (is.na(truth)) outcomes(list(), list()) else interpret(truth, context))
  }
  regions <- function(truth) {
    if (length(variables) == 1L) {
      return(list(rlang::set_names(list(truth), variables)))
    }
    rows <- matrix(truth, context$domains[[variables[1]]]$size)
    check_region_count(nrow(rows), context)
    lapply(seq_len(nrow(rows)), \(row) rlang::set_names(list(seq_len(nrow(rows)) == row, rows[row, ]), variables))
  }
  outcomes(without_empty(regions(truth %in% TRUE)), without_empty(regions(truth %in% FALSE)))
}
