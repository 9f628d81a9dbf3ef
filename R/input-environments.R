# A formula carries the environment in which it was written. That may hold confidential data, which `saveRDS()` would
# write out with the fit. So whatever a fit keeps gets an environment with only what it uses.

# A quosure that keeps today's values of its names that are not `columns`, as `k` in `I(x > k)`.
with_constants <- function(expression, env, columns) {
  rlang::new_quosure(expression, needed_environment(expression, env, columns))
}

fix_constants <- function(variable, columns) {
  with_constants(rlang::quo_get_expr(variable), rlang::quo_get_env(variable), columns)
}

# A formula or a list of them, or NULL.
detached_formulas <- function(formulas, columns) {
  if (rlang::is_bare_list(formulas)) {
    return(lapply(formulas, detached_formulas, columns))
  }
  if (!is.null(formulas)) {
    environment(formulas) <- needed_environment(formulas[[length(formulas)]], environment(formulas), columns)
  }
  formulas
}

# The values that an expression uses, and the functions that were defined outside any package or the workspace. Those
# get such an environment in turn. `seen` lists the functions that are being copied, since they may call each other.
needed_environment <- function(expression, env, columns, seen = list()) {
  top <- topenv(env)
  names <- Filter(\(name) nzchar(name) && exists(name, env), setdiff(free_names(expression), columns))
  values <- if (is.call(expression)) mget(as.character(names), env, inherits = TRUE)
  for (name in Filter(\(name) exists(name, env, mode = "function"), called_names(expression))) {
    called <- get(name, env, mode = "function")
    if (!identical(called, get0(name, top, mode = "function"))) {
      values[[name]] <- called
    }
  }
  if (length(values) == 0L) {
    return(top)
  }
  needed <- new.env(parent = top)
  for (name in names(values)) {
    assign(name, detached_function(values[[name]], seen), needed)
  }
  needed
}

called_names <- function(expression) {
  if (is.call(expression) || is.pairlist(expression)) {
    own <- if (is.call(expression) && is.symbol(expression[[1]])) as.character(expression[[1]])
    unique(c(own, unlist(lapply(Filter(Negate(rlang::is_missing), as.list(expression)), called_names))))
  }
}

detached_function <- function(x, seen) {
  if (typeof(x) != "closure" || identical(environment(x), topenv(environment(x)))) {
    return(x)
  }
  for (copy in seen) {
    if (identical(copy$original, x)) {
      return(`environment<-`(x, copy$env))
    }
  }
  env <- new.env(parent = topenv(environment(x)))
  code <- as.call(c(as.name("{"), unname(Filter(Negate(rlang::is_missing), as.list(formals(x)))), body(x)))
  own <- c(names(formals(x)), assigned_names(code))
  needed <- needed_environment(code, environment(x), own, c(seen, list(list(original = x, env = env))))
  if (!identical(needed, parent.env(env))) {
    list2env(as.list(needed, all.names = TRUE), env)
  }
  `environment<-`(utils::removeSource(x), env)
}

# The names that a function's body sets before it reads them, as far as its top-level statements show.
assigned_names <- function(code) {
  assigned <- read <- character()
  statements <- \(x) if (rlang::is_call(x, "{")) unlist(lapply(as.list(x)[-1], statements)) else list(x)
  for (statement in statements(code)) {
    is_assignment <- rlang::is_call(statement, c("<-", "="), n = 2L) && is.symbol(statement[[2]])
    read <- c(read, free_names(if (is_assignment) statement[[3]] else statement))
    assigned <- c(assigned, if (is_assignment) setdiff(as.character(statement[[2]]), read))
  }
  assigned
}

# A survey design without its variables, its calls, and the formulas in the attributes of its model frames.
bare_design <- function(x) {
  if (is.language(x) || is.environment(x) || is.function(x)) {
    return(NULL)
  }
  attr(x, "terms") <- attr(x, "survey_vars") <- NULL
  if (is.list(x) && !is.data.frame(x) && !isS4(x)) {
    parts <- lapply(unclass(x), bare_design)
    parts[intersect(names(parts), "variables")] <- list(NULL)
    x <- `attributes<-`(parts, attributes(x))
  }
  x
}
