# The tables that a user declares to an estimator, and their margins. A margin is a set of variable names.

# Checks `tables`, and returns its formulas as a list.
declared_formulas <- function(tables) {
  formulas <- as_listed(tables)
  lapply(formulas, check_formula, "tables")
  formulas
}

# The variables of each table, less those that use one of the `targets`. Tables are named by their text.
known_table_variables <- function(formulas, targets) {
  known <- \(formula) without_targets(formula_variables(formula, "tables"), targets)
  rlang::set_names(lapply(formulas, known), vapply(formulas, deparse1, character(1)))
}

# Reads the known variables of the tables that name the `target`, which has so many `categories`. Without a
# target all tables count. The result has the
# `variables` as quosures, their `factors`, and the names of each table's variables as `sets`.
read_declared <- function(formulas, target, categories, data, source, count = NULL) {
  for (variable in unlist(lapply(formulas, formula_variables, "tables"))) {
    uses_drawn(variable, target, data)
  }
  names_target <- vapply(formulas, \(formula) is.null(target) || any(target %in% all.vars(formula)), logical(1))
  tables <- known_table_variables(formulas, target)
  note("table_without_target", names(tables)[!names_target], "This table does not name {.or {.var {target}}}, so it
       does not shape the model.")
  tables <- tables[names_target]
  variables <- factors <- list()
  for (name in names(tables)) {
    subject <- paste("The declared table", name)
    check_size(length(tables[[name]]), "known variables in a declared table", subject, "Split it into smaller tables.")
    new <- tables[[name]][setdiff(names(tables[[name]]), names(variables))]
    variables <- c(variables, lapply(new, fix_constants, names(data)))
    factors <- c(factors, lapply(new, declared_factor, name, data, source, sum(count %||% nrow(data))))
    size <- categories * prod(vapply(factors[names(tables[[name]])], nlevels, numeric(1)) + 1)
    check_size(size, "declared cells and margins", subject, "Use fewer variables or fewer levels.")
  }
  sets <- lapply(tables, \(table) as.character(names(table)))
  size <- categories * sum(margin_sizes(all_margins(sets), factors))
  check_size(size, "declared cells and margins", "The declared tables together", "Declare fewer or smaller tables.")
  list(variables = variables, factors = factors, sets = sets)
}

declared_factor <- function(variable, table, data, source, units) {
  subject <- paste("The declared table", table, "has")
  discrete_variable(variable, data, source, units, subject, "put it in the model")
}

# Every subset of some `sets` of names, once, from the empty one to the largest.
all_margins <- function(sets) {
  names <- unique(unlist(sets))
  subsets <- \(set) Reduce(\(found, name) c(found, lapply(found, c, name)), intersect(names, set), list(character()))
  margins <- unique(unlist(lapply(unname(sets), subsets), recursive = FALSE))
  margins[order(lengths(margins))]
}

margin_sizes <- function(margins, factors) {
  vapply(margins, \(margin) prod(vapply(factors[margin], nlevels, numeric(1))), numeric(1))
}

is_margin_of <- function(margin, sets) {
  any(vapply(sets, \(set) all(margin %in% set), logical(1)))
}

# Those of some distinct `margins` that lie within no other.
widest_margins <- function(margins) {
  names <- unique(unlist(margins))
  has <- matrix(vapply(margins, \(margin) names %in% margin, logical(length(names))), ncol = length(margins))
  margins[rowSums(crossprod(has) == lengths(margins)) == 1L]
}

# The `margins` of some `factors`: the codes of each of the `variables`, and their positions in each of the `subsets`.
# If some margins have variables of households' `members`, those follow the `variables` in that numbering. They are by
# type, and are kept as `members` with the `counts` of `new_compositions()`.
new_coded_margins <- function(margins, factors, members = NULL) {
  names <- unique(unlist(margins))
  by_type <- intersect(names, names(members$types))
  factors <- factors[c(setdiff(names, by_type), if (length(by_type) > 0L) composition_name)]
  coded <- list(variables = lapply(factors, as_codes), subsets = lapply(margins, match, c(names(factors), by_type)))
  if (length(by_type) > 0L) {
    coded$members <- list(variables = lapply(members$types[by_type], as_codes), counts = members$counts)
  }
  coded
}

# The names of the variables of each of the declared `tables`.
declared_sets <- function(tables) {
  lapply(known_table_variables(declared_formulas(tables), character()), names)
}

# Whether a request counts units in one of the declared `sets`, or is a function of such counts.
is_declared <- function(request, sets) {
  counts_units(request) && length(request$grouped) == 0L && follows_from(request, sets)
}

# Whether one of some `sets` of names holds each variable of a request, or all the columns from which it is computed.
follows_from <- function(request, sets) {
  holds_all <- \(set) all(vapply(request$variables, \(x) !is.null(names_in_set(x, set, request)), logical(1)))
  any(vapply(sets, holds_all, logical(1)))
}

# The names in a `set` from which a variable of a `request` follows by its spelling, or NULL if it does not.
names_in_set <- function(variable, set, request) {
  columns <- setdiff(all.vars(variable), request$constants)
  if (variable_name(variable) %in% set) variable_name(variable) else if (all(columns %in% set)) columns
}
