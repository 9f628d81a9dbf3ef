# Checks of arguments that are not data.

check_dots <- function(...) {
  if (...length() == 0L) {
    return(invisible())
  }
  given <- rlang::names2(rlang::enexprs(...))
  options <- setdiff(names(formals(sys.function(sys.parent()))), "...")
  fail("argument", c(
    if (all(nzchar(given))) "Unknown argument{?s}: {.arg {given}}." else "Options must be named.",
    i = "The arguments are {.arg {options}}."
  ))
}

# Checks that the calling function got the named arguments, and evaluates them.
check_supplied <- function(names, env = parent.frame()) {
  for (name in names) {
    if (eval(call("missing", as.name(name)), env)) {
      fail("argument", "{.arg {name}} is missing.")
    }
    get(name, env)
  }
}

is_number <- function(x) {
  is.numeric(x) && length(x) == 1L && !is.na(x)
}

check_whole_number <- function(x, name, min = 1, max = .Machine$integer.max) {
  if (!is_number(x) || x != round(x) || x < min || x > max) {
    allowed <- if (min == max) big(min) else paste("a whole number from", big(min), "to", big(max))
    fail("argument", "{.arg {name}} must be {allowed}.")
  }
}

check_number <- function(x, name, above = 0, below = Inf) {
  if (!is_number(x) || x <= above || (x >= below && is.finite(below))) {
    range <- paste0("above ", above, if (is.finite(below)) paste(" and below", below))
    fail("argument", "{.arg {name}} must be a number {range}.")
  }
}

check_flag <- function(x, name) {
  if (!rlang::is_bool(x)) {
    fail("argument", "{.arg {name}} must be {.code TRUE} or {.code FALSE}.")
  }
}

check_function <- function(x, name) {
  if (!is.function(x)) {
    fail("argument", "{.arg {name}} must be a function, not {.obj_type_friendly {x}}.")
  }
}

is_plain_list <- function(x) {
  rlang::is_bare_list(x) || inherits(x, "vcensus_tables")
}

# An argument that may be NULL, one thing or a list of them, as a list.
as_listed <- function(x) {
  if (is.null(x) || is_plain_list(x)) lapply(x, identity) else list(x)
}

# One of `options`. NULL, or all of them, stands for the first.
choose_option <- function(x, name, options) {
  if (is.null(x) || identical(x, options)) {
    return(options[[1]])
  }
  if (!rlang::is_string(x) || !x %in% options) {
    fail("argument", "{.arg {name}} must be {.or {.val {options}}}.")
  }
  x
}

# Sizes are refused before anything of that size is made. The page `vcensus-input` lists them.
size_limits <- c(
  cells = 5e6,
  categories = 500,
  `coefficients in one regression` = 5000,
  coefficients = 20000,
  `cells times coefficients` = 1e9,
  `cells times categories` = 2e8,
  `domains times categories` = 2e7,
  `totals times margins` = 2e8,
  formulas = 100,
  `combinations of covariates` = 2e7,
  `known variables in a declared table` = 8,
  `declared cells and margins` = 5e6,
  `patterns times categories` = 3e8,
  `coefficients times replicates` = 2e9,
  `joint classes` = 10000,
  `latent class parameters` = 4000,
  `cells times replicates` = 5e8,
  `jackknife replicates` = 50000,
  `units in a factored design` = 2000,
  `cells in a covariance matrix` = 20000,
  `levels of nesting` = 100,
  `names in one rule` = 1e5,
  `combinations in one rule` = 2000,
  `combinations in all rules` = 20000,
  `bytes in a text file` = 1e7
)

check_size <- function(size, what, subject, remedy) {
  if (size > size_limits[[what]]) {
    fail("size", c(
      "{subject} would have {big(size)} {what}; the limit is {big(size_limits[[what]])}.",
      i = "{remedy}"
    ))
  }
}

need_package <- function(package, purpose) {
  if (!requireNamespace(package, quietly = TRUE)) {
    fail("package", "Install the package {.pkg {package}} {purpose}.")
  }
}
