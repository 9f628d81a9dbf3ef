# From persons to a row for each household. Formulas of households are rewritten to use the columns of those rows.

# The persons from whom households are made.
#
# - `data` has a row for each member, and `household` has their codes. `first` is the row of one member of each.
# - `ids` names the columns that identify a household in messages, and `source` says where the rows came from.
# - `targets` names the households' targets, and `personal` those of persons.
# - With a database, each household stands for a `count` of like ones. That is NULL for unit rows.
# - `columns` collects the households' columns as they are found.
new_members <- function(data, household, ids, source, targets, personal, count) {
  first <- integer(household$levels)
  first[rev(household$codes)] <- rev(seq_along(household$codes))
  list(
    data = data, household = household, first = first, ids = ids, source = source, targets = targets,
    personal = personal, count = count, columns = new.env()
  )
}

# The number of households that those with some `codes` stand for, in words.
count_of_households <- function(codes, members) {
  counted(sum(members$count[codes] %||% length(codes)), "household")
}

# The households' columns so far, as a data frame.
household_frame <- function(members) {
  names <- sort(names(members$columns), method = "radix")
  new_frame(mget(names, members$columns), members$household$levels)
}

# The rows of the `members`, as the source of the households' rows.
household_source <- function(members) {
  if (rows_are_counted(members$source)) counted_source("population", NULL) else "population"
}

# Rewrites the right side of a formula, variable by variable. `is_model` allows the operators of a model.
household_formula <- function(formula, members, is_model = FALSE) {
  operators <- c("+", "*", ":", "(", if (is_model) c("-", "/", "^", "%in%"))
  rewrite <- function(x) {
    if (rlang::is_call(x, operators)) {
      return(as.call(c(x[[1]], lapply(as.list(x)[-1], rewrite))))
    }
    if (identical(x, quote(.))) {
      fail("formula", "A model of households must name its variables, instead of {.code .}.")
    }
    if (!is.language(x)) {
      return(x)
    }
    rlang::quo_get_expr(household_variable(rlang::new_quosure(x, environment(formula)), members))
  }
  formula[[length(formula)]] <- rewrite(formula[[length(formula)]])
  unmarked(formula)
}

# Rewrites a quosure, and adds the columns that it then needs. A variable with summaries and without targets becomes one
# column under its own text, so that it keeps its name.
household_variable <- function(variable, members) {
  if (is.null(variable)) {
    return(NULL)
  }
  name <- variable_name(variable)
  personal <- intersect(all.vars(variable), members$personal)
  if (length(personal) > 0L) {
    fail("formula", c(
      "{.code {name}} describes a household by {.var {personal}}, which is imputed for each person.",
      x = "Members are drawn independently, so such a summary of them would be biased.",
      i = "Compute it in the sample, and impute it as a household's target with {.fn per_household}."
    ))
  }
  original <- rlang::quo_get_expr(variable)
  variable <- rlang::quo_set_expr(variable, with_summary_columns(original, rlang::quo_get_env(variable), members))
  for (column in setdiff(free_names(rlang::quo_get_expr(variable)), c(names(members$columns), members$targets))) {
    if (column %in% names(members$data)) {
      members$columns[[column]] <- constant_column(column, members)
    } else if (column == "size") {
      members$columns$size <- as.integer(sum_by(members$household))
    } else if (rlang::quo_is_symbol(variable)) {
      check_columns(column, members$data, "population")
    }
  }
  is_changed <- !identical(original, rlang::quo_get_expr(variable))
  if (is_changed && !rlang::quo_is_symbol(variable) && !any(all.vars(variable) %in% members$targets)) {
    members$columns[[name]] <- evaluate_for_units(variable, household_frame(members), household_source(members))
    variable <- rlang::quo_set_expr(variable, as.name(name))
  }
  variable
}

# Replaces each summary in an expression by the name of a new column.
with_summary_columns <- function(x, env, members) {
  listed <- \(x) intersect(free_names(x), c(names(members$data), members$targets))
  if (!is.call(x) || length(listed(x)) == 0L || rlang::is_call(x, c("function", "$"))) {
    return(x)
  }
  name <- deparse1(x)
  inner <- as.call(c(x[[1]], lapply(as.list(x)[-1], \(part) rlang::maybe_missing(part))))
  if (!is_summary(rlang::new_quosure(x, env), listed(x), members) || is_made_of_summaries(x, env, members)) {
    for (index in which(vapply(as.list(x), is.call, logical(1)))) {
      inner[[index]] <- with_summary_columns(x[[index]], env, members)
    }
    return(inner)
  }
  if (any(listed(x) %in% members$targets)) {
    fail("formula", c("{.code {name}} is a summary of a household's own target.", i = "Use the target as it is."))
  }
  if (!name %in% names(members$columns)) {
    members$columns[[name]] <- summary_column(rlang::new_quosure(x, env), listed(x), members)
  }
  as.name(name)
}

# Whether a call gives one value for any number of members. Targets are tried as numbers.
is_summary <- function(variable, columns, members) {
  if (rlang::quo_is_call(variable, names(quick_summaries))) {
    return(TRUE)
  }
  gives_one <- function(count) {
    rows <- rep_len(seq_len(min(count, nrow(members$data))), count)
    tried <- c(take_rows(unclass(members$data)[setdiff(columns, members$targets)], rows),
               rlang::rep_named(intersect(columns, members$targets), list(rows)))
    length(try_expression(variable, tried)) == 1L
  }
  gives_one(2L) && gives_one(3L)
}

# Whether all arguments of a call that use columns are summaries themselves, as in `max(age) - min(age)`.
is_made_of_summaries <- function(x, env, members) {
  is_one <- function(part) {
    columns <- intersect(free_names(part), c(names(members$data), members$targets))
    length(columns) == 0L || is.call(part) && is_summary(rlang::new_quosure(part, env), columns, members)
  }
  all(vapply(Filter(is.language, as.list(x)[-1]), is_one, logical(1)))
}

# Each of these summarises numbers by `household`. Sums take them in ascending order, so the row order changes no digit.
quick_summaries <- list(
  sum = function(x, household) {
    sorted <- if (is.double(x)) order(x) else seq_along(x)
    sum_by(select_codes(household, sorted), as.double(x[sorted]))
  },
  mean = \(x, household) quick_summaries$sum(x, household) / sum_by(household),
  max = function(x, household) {
    sorted <- order(x)
    replace(rep(x[NA_integer_], household$levels), household$codes[sorted], x[sorted])
  },
  min = \(x, household) -quick_summaries$max(-x, household),
  any = \(x, household) sum_by(household, as.double(x != 0)) > 0,
  all = \(x, household) sum_by(household, as.double(x == 0)) == 0,
  length = \(x, household) as.integer(sum_by(household))
)

# A summary's value for each household. It uses these `columns` of the members.
summary_column <- function(variable, columns, members) {
  data <- unclass(members$data)[columns]
  values <- summarise_at_once(variable, data, members) %||% summarise_each(variable, data, members)
  lacking <- if (is.numeric(values)) !is.finite(values) else is.na(values)
  if (any(lacking)) {
    fail_missing(variable_name(variable), members$first[lacking], members$source, "Give it a value in every household.")
  }
  values
}

# Each household's value of one of the `quick_summaries` of plain numbers in the members' `data`. It is NULL for any
# other summary.
summarise_at_once <- function(variable, data, members) {
  call <- rlang::quo_get_expr(variable)
  arguments <- as.list(call)[-1]
  is_removing <- isTRUE(arguments$na.rm)
  arguments[if (is_removing) "na.rm"] <- NULL
  is_inner_summary <- \(part) is_summary(rlang::quo_set_expr(variable, part), names(data), members)
  has_inner <- \(x) any(vapply(inner_calls(x), is_inner_summary, logical(1)))
  if (!rlang::is_call(call, names(quick_summaries)) || length(arguments) != 1L || has_inner(arguments[[1]])) {
    return(NULL)
  }
  x <- try_expression(rlang::quo_set_expr(variable, arguments[[1]]), data)
  x <- if (is_labelled(x)) labelled_values(x) else unclass_asis(x)
  is_plain <- any(is.numeric(x), is.logical(x)) && !is.object(x) || rlang::is_call(call, "length")
  if (is_plain && length(x) == nrow(members$data) && any(is_removing, !anyNA(x))) {
    kept <- which(!is.na(x))
    quick_summaries[[rlang::call_name(call)]](x[kept], select_codes(members$household, kept))
  }
}

unclass_asis <- function(x) {
  if (inherits(x, "AsIs")) `oldClass<-`(x, setdiff(oldClass(x), "AsIs")) else x
}

summarise_each <- function(variable, data, members) {
  name <- variable_name(variable)
  data <- Map(expression_column, data, names(data), list(text_constants(variable, names(data))))
  expression <- rlang::quo_get_expr(variable)
  env <- rlang::quo_get_env(variable)
  values <- tryCatch(
    lapply(split(seq_along(members$household$codes), members$household$codes), \(rows) {
      eval(expression, lapply(data, take_values, rows), env)
    }),
    error = \(error) fail("formula", "Cannot compute {.code {name}} in {.arg population}.", error)
  )
  if (any(lengths(values) != 1L)) {
    fail("formula", "{.code {name}} must give one value for each household.")
  }
  unname(if (is.object(values[[1]]) && !is.factor(values[[1]])) do.call(c, values) else unlist(values))
}

# Each household's value of a column, which must be the same for all its members.
constant_column <- function(name, members) {
  check_columns(name, members$data, "population")
  x <- members$data[[name]]
  varying <- varying_households(x, members$household, members$first)
  if (length(varying) > 0L) {
    example <- sprintf(if (is.numeric(x)) "max(%s)" else "any(%s == ...)", name)
    fail("household", c(
      "{.var {name}} is not the same for all members of {count_of_households(varying, members)}.",
      household_examples(varying, x, members$household$codes, members),
      i = "Households need a summary of their members, such as {.code {example}}."
    ))
  }
  take_values(x, members$first)
}

# The codes of the households in which `x` differs from its value in the `first` member.
varying_households <- function(x, household, first) {
  if (!is.atomic(x)) {
    fail("type", "A variable of households must hold numbers or categories, not {.obj_type_friendly {x}}.")
  }
  differs <- function(x) {
    own <- x[first][household$codes]
    own != x | is.na(own) != is.na(x)
  }
  bare <- if (inherits(x, "integer64")) as.integer(as_category(x, "")) else unclass(without_labels(x))
  sort(unique(household$codes[which(Reduce(`|`, lapply(matrix_columns(bare), differs)))]))
}

# Bullets that show the distinct values `x` in the first few of some `households`. Each value has its `household`.
household_examples <- function(households, x, household, members) {
  example <- function(code) {
    ids <- unclass(members$data)[intersect(members$ids, names(members$data))]
    who <- if (length(ids) > 0L) paste("The household with", describe_row(ids, members$first[code])) else "A household"
    values <- unique(as.character(as_category(take_values(x, which(household == code)), "")))
    gsub("([{}])", "\\1\\1", paste0(who, " has ", few(values), "."))
  }
  rlang::set_names(vapply(head(households, 3L), example, character(1)), "x")
}
