# The latent variables. Each has a `name`; `levels`, of which the `categories` are its classes; a
# `template` of its type; whether it is `tied` to its indicators' categories; and its `indicators`.

read_latent <- function(latent, data, classes = NULL) {
  formulas <- if (rlang::is_bare_list(latent) && length(latent) > 0L) unname(latent) else list(latent)
  names(formulas) <- vapply(formulas, latent_name, character(1))
  indicators <- lapply(formulas, read_indicators, data)
  used <- unlist(lapply(indicators, names), use.names = FALSE)
  repeated <- c(names(formulas)[duplicated(names(formulas))], used[duplicated(used)])
  if (length(repeated) > 0L) {
    fail("formula", "{.arg latent} has {.var {unique(repeated)}} more than once.")
  }
  counts <- class_counts(classes, names(formulas))
  read <- function(name, indicators, count) {
    columns <- unclass(data)[names(indicators)]
    found <- if (is.na(count)) tied_classes(name, indicators, columns) else free_classes(count, indicators, columns)
    c(list(name = name), found)
  }
  variables <- Map(read, names(formulas), indicators, counts)
  joint <- prod(class_numbers(variables))
  check_size(joint, "joint classes", "The model", "Use fewer latent variables, or merge categories.")
  variables
}

# The number of classes of each latent variable.
class_numbers <- function(variables) {
  lengths(lapply(variables, `[[`, "categories"))
}

# A data frame with every combination of the latent variables' classes, in the core's order.
joint_classes <- function(variables) {
  level_grid(lapply(variables, `[[`, "categories"))
}

has_exact <- function(indicators) {
  any(vapply(indicators, `[[`, logical(1), "exact"))
}

latent_name <- function(formula) {
  check_formula(formula, "latent", sides = 2L)
  if (!is.symbol(formula[[2]])) {
    fail("formula", "The left side of each formula in {.arg latent} must be one name.")
  }
  as.character(formula[[2]])
}

read_indicators <- function(formula, data) {
  read <- function(variable) {
    expression <- rlang::quo_get_expr(variable)
    exact <- rlang::is_call(expression, "exact", n = 1L)
    column <- if (exact) expression[[2]] else expression
    if (!is.symbol(column)) {
      fail("formula", "An indicator must be a column or {.code exact(column)}, not {.code {deparse1(expression)}}.")
    }
    list(name = as.character(column), exact = exact)
  }
  indicators <- lapply(split_variables(formula[[3]], environment(formula)), read)
  if (length(indicators) == 0L) {
    fail("formula", "{.var {as.character(formula[[2]])}} has no indicator.")
  }
  names(indicators) <- vapply(indicators, `[[`, character(1), "name")
  check_columns(names(indicators), data, "data")
  indicators
}

# A number of classes for each variable; NA where they are its indicators' categories.
class_counts <- function(classes, names) {
  if (is.null(classes)) {
    return(rep(NA, length(names)))
  }
  fits <- if (is.null(names(classes))) length(classes) %in% c(1L, length(names)) else all(names(classes) %in% names)
  if (!is.numeric(classes) || !fits) {
    fail("argument", "{.arg classes} must be one number, or numbers named after the latent variables.")
  }
  lapply(classes, check_whole_number, "classes", max = size_limits[["categories"]])
  if (is.null(names(classes))) rep_len(classes, length(names)) else classes[names]
}

indicator_factor <- function(x, name) {
  x <- as_category(x, name)
  check_size(length(used_levels(x)), "categories", paste0("`", name, "`"), "An indicator must be categorical.")
  if (length(used_levels(x)) == 0L) {
    fail("missing", "The indicator {.var {name}} has no observed value.")
  }
  x
}

free_classes <- function(count, indicators, columns) {
  if (has_exact(indicators)) {
    fail("argument", "The classes of an {.fn exact} indicator are its categories: leave out {.arg classes}.")
  }
  with_own <- \(indicator, x) c(indicator, list(levels = used_levels(indicator_factor(x, indicator$name))))
  levels <- as.character(seq_len(count))
  list(
    levels = levels, categories = levels, template = factor(character(), levels), tied = FALSE,
    indicators = Map(with_own, indicators, columns)
  )
}

tied_classes <- function(name, indicators, columns) {
  columns <- share_value_labels(columns)
  factors <- Map(indicator_factor, columns, names(columns))
  used <- unique(unlist(lapply(factors, used_levels), use.names = FALSE))
  for (indicator in names(factors)) {
    check_correspondence(factors, indicator, used, name)
  }
  leading <- which.max(vapply(columns, is.object, logical(1)))
  levels <- levels(factors[[leading]])
  categories <- intersect(levels, used)
  list(
    levels = levels, categories = categories, tied = TRUE,
    template = type_template(columns[[leading]], columns[[length(columns)]]),
    indicators = lapply(indicators, \(indicator) c(indicator, list(levels = categories)))
  )
}

check_correspondence <- function(factors, indicator, used, name) {
  absent <- setdiff(used, levels(factors[[indicator]]))
  if (length(absent) == 0L) {
    return(invisible())
  }
  other <- names(Filter(\(x) absent[1] %in% used_levels(x), factors))[1]
  check_lookalikes(used_levels(factors[[indicator]]), absent, name, paste0("`", c(indicator, other), "`"))
  fail("level", c(
    "The indicators of {.var {name}} have different categories.",
    x = "{.var {other}} has {few(used_levels(factors[[other]]))}; {.var {indicator}} has
         {few(levels(factors[[indicator]]))}.",
    i = "Code them alike. If a category just does not occur in one, make that a factor with all the levels."
  ))
}

# The codes of every indicator, with what the core needs to know of it.
indicator_codes <- function(variables, data, source) {
  code <- function(variable, index) {
    check_columns(names(variable$indicators), data, source)
    columns <- share_value_labels(c(list(variable$template), unclass(data)[names(variable$indicators)]))[-1]
    Map(function(indicator, x) {
      x <- as_category(x, indicator$name)
      unknown <- setdiff(used_levels(x), indicator$levels)
      if (length(unknown) > 0L && source == "newdata") {
        fail("level", "The model does not know {.var {indicator$name}} {few(unknown)}.")
      }
      c(as_codes(with_levels(x, indicator$levels)), variable = index, exact = indicator$exact)
    }, variable$indicators, columns)
  }
  do.call(c, unname(Map(code, variables, seq_along(variables))))
}

# For each latent variable with an exact indicator, the class that it shows.
exact_classes <- function(variables, indicators) {
  known <- list()
  for (name in names(Filter(\(indicator) indicator$exact, indicators))) {
    variable <- names(variables)[indicators[[name]]$variable]
    codes <- as.integer(indicators[[name]]$codes)
    clash <- which(codes != known[[variable]])
    if (length(clash) > 0L) {
      fail("level", "The exact indicators of {.var {variable}} disagree in {name_rows(clash)}.")
    }
    known[[variable]] <- if (is.null(known[[variable]])) codes else ifelse(is.na(codes), known[[variable]], codes)
  }
  known
}
