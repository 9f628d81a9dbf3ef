# How tables of persons shape the models of their households' targets.

# The declared tables of persons among some `formulas`, as the households' steps take them. Each has its fully known
# variables as names of columns, and the households' targets that it uses. Where a target of persons depends on one of
# those, its register says something about the household, and stands in for it as one more known variable.
#
# `shared` and `personal` are the requests for the steps of households and of persons, and `registered` names the
# persons' targets that have a register.
member_formulas <- function(formulas, shared, personal, registered) {
  targets <- step_names(shared)
  modelled <- step_names(Filter(Negate(takes_donors), shared))
  formulas <- Filter(\(formula) !is_per_household(formula) && any(targets %in% all.vars(formula)), formulas)
  all <- c(targets, step_names(personal))
  of_table <- function(formula) {
    variables <- formula_variables(formula, "tables")
    known <- c(names(without_targets(variables, all)), register_name(intersect(all.vars(formula), registered)))
    mixed <- using_targets(variables, step_names(personal))
    drawn <- lapply(using_targets(variables[setdiff(names(variables), names(mixed))], targets), rlang::quo_get_expr)
    parts <- c(lapply(c(known, intersect(unlist(lapply(mixed, all.vars)), targets)), as.name), drawn)
    member_formula(parts, environment(formula))
  }
  beside <- \(known, parents) lapply(parents, \(name) member_formula(lapply(c(known, name), as.name), baseenv()))
  of_step <- function(step) {
    parents <- intersect(c(all.vars(step$formula[[3]]), all.vars(step$applies)), modelled)
    unlist(lapply(register_name(intersect(step$names, registered)), beside, parents))
  }
  # A large household counts more often in a table of persons, so the model must know how its targets go with its size.
  by_size <- beside(size_name, intersect(modelled, unlist(lapply(formulas, all.vars))))
  c(lapply(formulas, of_table), unlist(lapply(personal, of_step)), by_size)
}

# The random effects of the size are shrunk, and what they leave of its trend biases every count of persons. So a
# `request` that has them among its declared `formulas` also gets that trend as a fixed term, unless its model uses the
# size.
with_size_term <- function(request, formulas, members) {
  has_effects <- any(vapply(formulas, \(formula) all(c(size_name, request$names) %in% all.vars(formula)), logical(1)))
  sizes <- sum_by(members$household)
  if (has_effects && !any(grepl("\\bsize\\b", all.vars(request$formula))) && min(sizes) < max(sizes)) {
    members$columns[["log(size)"]] <- log(sizes)
    request$formula[[3]] <- call("+", request$formula[[3]], quote(`log(size)`))
  }
  request
}

member_formula <- function(parts, env) {
  formula <- rlang::new_formula(NULL, Reduce(\(a, b) call("+", a, b), unname(parts)), env)
  structure(formula, class = c("vcensus_member_table", "formula"))
}

is_member_table <- function(formula) {
  inherits(formula, "vcensus_member_table")
}

size_name <- "(size)"

register_name <- function(targets) {
  paste(targets, "(register)", recycle0 = TRUE)
}

# Adds the variables of the tables from `member_formulas()` to those that are `declared` for the households. One that is
# the same for all members is an ordinary factor. The others make the `members` of `code_compositions()`. `plan` is that
# of the persons, and each household stands for a `count` of like ones or for one.
with_member_tables <- function(declared, plan, members, formulas, count) {
  wanted <- unique(unlist(lapply(formulas, all.vars)))
  factors <- plan$declared$factors
  for (step in Filter(\(step) any(register_name(step$names) %in% wanted), plan$steps)) {
    factors[register_name(step$names)] <- list(registered_factor(step, plan$linked$sampled$row))
  }
  factors[[size_name]] <- as_category(pmin(sum_by(members$household), 8)[members$household$codes], size_name)
  factors <- factors[setdiff(intersect(names(factors), wanted), names(declared$factors))]
  is_constant <- vapply(factors, \(x) length(varying_households(x, members$household, members$first)) == 0L, NA)
  declared$factors <- c(declared$factors, take_rows(factors[is_constant], members$first))
  declared$members <- if (length(formulas) > 0L) code_compositions(members$household, factors[!is_constant], count)
  variable <- \(name) plan$declared$variables[[name]] %||% column_variable(name)
  declared$variables <- c(declared$variables, lapply(rlang::set_names(as.character(names(factors))), variable))
  declared
}

# Each record's value of a step in its register, with one more level for the others. Many values are merged into bands.
registered_factor <- function(step, sampled) {
  codes <- replace(step$records$known$codes, sampled[step$values$answered], NA)
  if (step$records$known$levels > 50L) {
    codes <- value_bands(codes, codes[!is.na(codes)])
  }
  code_factor(code_patterns(list(codes)))
}
