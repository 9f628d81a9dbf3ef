# From formulas to the names and expressions in them.

check_formula <- function(formula, name, sides = 1L) {
  if (!rlang::is_formula(formula, scoped = TRUE, lhs = sides == 2L)) {
    example <- if (sides == 2L) "y ~ x" else "~ x"
    fail("formula", "{.arg {name}} must be a formula such as {.code {example}}.")
  }
}

# The variables of an expression such as `a + b`, as quosures named by their text.
split_variables <- function(expression, env) {
  split <- function(part) {
    # A long sum nests to the left, and a loop keeps it off the stack.
    later <- list()
    while (rlang::is_call(part, "+", n = 2L)) {
      later <- c(split(part[[3]]), later)
      part <- part[[2]]
    }
    c(split_term(part), later)
  }
  split_term <- function(part) {
    if (rlang::is_call(part, c("+", "*", ":", "("))) {
      return(unlist(lapply(as.list(part)[-1], split), recursive = FALSE))
    }
    if (rlang::is_call(part, c("-", "/", "^", "|", "%in%"))) {
      fail("formula", c(
        "{.code {deparse1(part)}} is not a list of variables.",
        i = "Join variables with {.code +}, and wrap arithmetic in {.fn I}."
      ))
    }
    if (is.numeric(part)) list() else list(part)
  }
  parts <- unique(split(expression))
  names(parts) <- vapply(parts, expression_name, character(1))
  lapply(parts, rlang::new_quosure, env)
}

expression_name <- function(expression) {
  if (is.symbol(expression)) as.character(expression) else deparse1(expression)
}

formula_variables <- function(formula, name) {
  check_formula(formula, name)
  split_variables(formula[[2]], environment(formula))
}

# The whole right side of a formula as one quosure, or NULL.
formula_expression <- function(formula, name) {
  if (is.null(formula)) {
    return(NULL)
  }
  check_formula(formula, name)
  rlang::new_quosure(formula[[2]], environment(formula))
}

# The variable that is the column with this `name`.
column_variable <- function(name) {
  rlang::new_quosure(as.name(name), baseenv())
}

variable_name <- function(variable) {
  expression_name(rlang::quo_get_expr(variable))
}

using_targets <- function(variables, targets) {
  Filter(\(variable) any(all.vars(variable) %in% targets), variables)
}

without_targets <- function(variables, targets) {
  Filter(\(variable) !any(all.vars(variable) %in% targets), variables)
}

# As `all.vars()`, but without the `b` of `a$b` and the arguments of an inline function.
free_names <- function(expression) {
  if (!is.call(expression)) {
    return(all.vars(expression))
  }
  if (rlang::is_call(expression, "function")) {
    return(setdiff(free_names(expression[[3]]), names(expression[[2]])))
  }
  parts <- if (rlang::is_call(expression, c("$", "@"))) as.list(expression)[2] else as.list(expression)[-1]
  unique(as.character(unlist(lapply(parts, free_names))))
}

# The names in a formula that may only name columns.
formula_columns <- function(formula, name) {
  if (is.null(formula)) {
    return(character())
  }
  variables <- formula_variables(formula, name)
  if (!all(vapply(variables, rlang::quo_is_symbol, logical(1)))) {
    fail("formula", "{.arg {name}} must name columns, not compute them.")
  }
  as.character(names(variables))
}

# The columns on the left of a formula.
target_names <- function(formula, argument = "formula") {
  check_formula(formula, argument, sides = 2L)
  targets <- formula_columns(formula[-3], paste("The left side of", argument))
  repeated <- intersect(targets, all.vars(formula[[3]]))
  if (length(repeated) > 0L) {
    fail("formula", "{.var {repeated}} cannot be on both sides of {.arg {argument}}.")
  }
  if (length(targets) == 0L) {
    fail("formula", "The left side of {.arg {argument}} must name the target.")
  }
  targets
}

single_target <- function(formula, argument = "formula") {
  name <- target_names(formula, argument)
  if (length(name) != 1L) {
    fail("formula", "The left side of {.arg {argument}} must name one variable.")
  }
  name
}

# A formula or a list of them, each named after its left side unless it is named and has none.
named_formulas <- function(formulas, argument) {
  formulas <- as_listed(formulas)
  name_of <- function(formula, name) {
    one_sided <- nzchar(name) && rlang::is_formula(formula, lhs = FALSE)
    single_target(if (one_sided) rlang::new_formula(as.name(name), formula[[2]]) else formula, argument)
  }
  names <- as.character(Map(name_of, formulas, rlang::names2(formulas)))
  if (anyDuplicated(names)) {
    fail("formula", "{.arg {argument}} has two models for {.var {names[duplicated(names)]}}.")
  }
  rlang::set_names(formulas, names)
}
