# Joins a population, its register and a sample. The result holds
# - `data`, the records, and `count`, how many units each stands for (NULL for one);
# - `sample`, the design, with the `part` of each unit, an `order` that ignores the row order, and
#   the `sizes` of the register and of the rest of the population;
# - `sampled`, the `unit` in the design and the `row` in `data` of the units outside the register;
# - `in_register` for each record;
# - `household`, the codes of each record's household, or NULL;
# - `frequencies`, which describes a frequency table.
# See `link_ids()` for `unmatched`.
link_sources <- function(targets, columns, population, design, id, register, count, keep, household = NULL,
                         unmatched = NULL) {
  sample <- read_design(design)
  check_columns(targets, sample$data, "design")
  template <- column_template(population, "population")
  keep <- if (!is.null(keep)) formula_columns(keep, "keep")
  check_columns(keep, template, "population")
  register <- formula_expression(register, "register")
  check_id_or_count(id, count, unmatched)
  household <- household_columns(household, template, count)
  sources <- if (is_database(population)) {
    link_database(targets, population, sample, id, register, count, c(columns, keep), household, unmatched)
  } else if (is.null(count)) {
    link_units(targets, own_copy(population), sample, id, register, household, unmatched)
  } else {
    link_counts(targets, population, sample, register, count, if (!is.null(keep)) c(columns, keep))
  }
  if (!is.null(sources$frequencies)) {
    sources$frequencies$dropped <- setdiff(names(template), c(names(sources$data), targets, all.vars(count)))
  }
  sample$order <- sources$order
  sources$sample <- without_unmatched(sample, sources$unmatched)
  sources$unmatched <- NULL
  with_sample_parts(sources, targets)
}

# A database or a statistics package may have changed the case of a register's column, which would then be imputed over.
note_similar_columns <- function(targets, population) {
  columns <- names(column_template(population, "population"))
  bare <- \(names) gsub("[[:space:][:punct:]]", "", tolower(names))
  for (target in setdiff(targets, columns)) {
    similar <- setdiff(columns[bare(columns) == bare(target)], targets)
    note("similar_column", target[length(similar) > 0L], "`population` has no such column, so nobody is in a register.
         If {.var {similar}} is the register, rename it.")
  }
}

# Gives the sample its `part` and `sizes`, from the register and the units that were sampled outside it.
with_sample_parts <- function(sources, targets) {
  if (length(sources$sampled$unit) == 0L) {
    fail("sample", c(
      "No sampled unit is outside the register.",
      i = "A unit is in the register if {.var {targets}} is known in {.arg population}. Remove that
           column, or say with {.arg register} which rows come from the register."
    ))
  }
  sources$sample$part <- ifelse(sources$sample$weights > 0, sample_parts[["register"]], sample_parts[["other"]])
  sources$sample$part[sources$sampled$unit] <- sample_parts[["outside"]]
  in_register <- sum(sources[["count"]][sources$in_register] %||% sources$in_register)
  total <- sum(sources[["count"]] %||% nrow(sources$data))
  sources$sample$sizes <- c(register = in_register, outside = total - in_register)
  sources
}

# Finds a misspelt name in a model or in `other` variables before a database is queried, and while all columns can still
# be listed. A variable may also use the `targets`, which need not be columns.
check_model_columns <- function(population, formula, other = NULL, targets = character()) {
  columns <- column_template(population, "population")
  added <- rlang::rep_named(setdiff(targets, names(columns)), list(logical()))
  with_targets <- new_frame(c(as.list(columns), added), 0L)
  for (variable in c(model_terms(formula, with_targets)$variables, other)) {
    used_columns(variable, if (any(targets %in% all.vars(variable))) with_targets else columns, "population")
  }
}

sample_parts <- c(register = 1L, outside = 2L, other = 3L)

check_id_or_count <- function(id, count, unmatched) {
  if (is.null(id) && is.null(count)) {
    fail("argument", c("{.arg id} is missing.", i = "For a frequency table, give {.arg count}."))
  }
  if (!is.null(id) && !is.null(count)) {
    fail("argument", "With {.arg count} the rows are not units: leave out {.arg id}.")
  }
  if (!is.null(count) && identical(unmatched, "drop")) {
    fail("argument", c(
      "With {.arg count} there are no ids, so {.arg unmatched} cannot tell which sampled units the population lacks.",
      i = "Give unit rows and {.arg id}, or leave those units out with {.fn subset} of {.arg design}."
    ))
  }
}

link_units <- function(targets, population, sample, id, register, household, unmatched) {
  link <- link_ids(id, population, sample$data, which(sample$weights > 0), unmatched = unmatched)
  units <- link$units
  in_register <- register_rows(targets, population, register, "population")
  outside <- !in_register[link$rows]
  order <- -seq_along(sample$weights)
  order[units] <- link$rank[link$rows]
  list(
    data = population, in_register = in_register, rank = link$rank, order = order,
    sampled = list(unit = units[outside], row = link$rows[outside]), unmatched = link$unmatched,
    household = if (!is.null(household)) code_households(household, population)
  )
}

is_known <- function(x) {
  !is.na(without_labels(x))
}

register_rows <- function(targets, population, register, source) {
  present <- intersect(targets, names(population))
  if (is.null(register) && length(present) == 0L) {
    return(logical(nrow(population)))
  }
  known <- lapply(unclass(population)[present], is_known)
  in_register <- if (is.null(register)) Reduce(`|`, known) else register_flags(register, population, source)
  if (any(in_register)) {
    check_columns(targets, population, "population")
  }
  for (target in if (!is.null(register) || length(present) > 1L) present) {
    gaps <- which(in_register & !known[[target]])
    if (length(gaps) > 0L) {
      fail_missing(target, gaps, source, "Rows of the register need a value for every target.")
    }
  }
  in_register
}

register_flags <- function(register, data, source) {
  flags <- evaluate_for_units(register, data, source)
  flags <- without_labels(flags)
  if (!is.logical(flags) && !(is.numeric(flags) && all(flags %in% c(0, 1, NA)))) {
    fail("type", "{.arg register} must give {.code TRUE} or {.code FALSE} for each row.")
  }
  if (anyNA(flags)) {
    fail_missing(variable_name(register), which(is.na(flags)), source, "`%in%` never gives NA.")
  }
  as.logical(flags)
}

note_unsampled_categories <- function(name, categories) {
  note("unsampled_category", paste(name, "=", ifelse(nzchar(categories), categories, "\"\""), recycle0 = TRUE),
       "The register has this category but the respondents do not, so nobody outside the register gets it.")
}

note_weight_total <- function(sample) {
  weights <- adjusted_weights(sample)
  size <- sample$sizes[["outside"]]
  if (is_far_from(sum(weights), size, length(weights))) {
    note("weight_total", "design", "The weights outside the register add up to {big(round(sum(weights)))},
         but the population there is {big(size)}. All are taken to be off by the same factor. If nonrespondents
         were dropped, adjust the weights or keep those units with a missing target.")
  }
}

# Whether an estimated size is off by a tenth, and by three standard errors of a random sample size.
is_far_from <- function(estimate, size, sampled) {
  abs(log(estimate / size)) > log1p(max(0.1, 3 / sqrt(sampled)))
}
