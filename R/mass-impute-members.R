# Declared tables of persons that name a household's target. The records of its step are households, whose members
# differ in variables such as age. A member's *type* is its combination of those, and a household's *composition* says
# how many members of each type it has. The composition is one more variable of the step's patterns.

composition_name <- "(composition)"

# A table of persons counts a household once for each member, so it is biased unless the model knows their number. That
# number is therefore a random term under this name. Sizes from `largest_size` on share one effect.
size_name <- "(size)"
largest_size <- 8L

# This name is in the set of every table of persons, as a variable in which all members agree. In the balance it sets
# such a table and its margins apart from those of households.
person_name <- "(person)"

# - `factors` has each household's composition and size.
# - `types` has the members' variables, as factors by type.
# - `counts` has a sparse row for each composition, with its number of members of every type.
new_members <- function(factors, types, counts) {
  list(factors = factors, types = types, counts = counts)
}

# `household` has the codes of each person's household, and `factors` the variables in which members differ.
code_members <- function(household, factors) {
  type <- code_patterns(factors, length(household$codes))
  found <- call_core("code_compositions", group = household, types = type)
  sizes <- as.integer(pmin(multiply_rows(found$counts, rep(1, type$levels)), largest_size))
  size <- code_factor(as_codes(sizes[found$codes], largest_size))
  composition <- code_factor(as_codes(found$codes, length(sizes)))
  types <- lapply(factors, take_values, type$first)
  types[[person_name]] <- new_factor(rep(1L, type$levels), "person")
  new_members(rlang::set_names(list(composition, size), c(composition_name, size_name)), types, found$counts)
}

counts_persons <- function(sets) {
  vapply(sets, \(set) person_name %in% set, logical(1))
}

# The `declared` variables of a step as factors, be they by pattern or by type of member.
declared_factors <- function(declared) {
  c(declared$factors, declared$members$types)
}

# The sets whose margins get random effects.
effect_sets <- function(declared) {
  c(lapply(declared$sets, setdiff, person_name), if (!is.null(declared$members)) list(size_name))
}

# Notes the levels that no respondent has, as `note_unsampled_levels()` does, in the variables of the members too.
note_unsampled_declared <- function(declared, sampled, needed) {
  members <- declared$members
  note_unsampled_levels(declared$factors[setdiff(names(declared$factors), names(members$factors))], sampled, needed)
  if (!is.null(members)) {
    composition <- unclass(declared$factors[[composition_name]])
    types_in <- \(patterns) unique(select_rows(members$counts, unique(composition[patterns]))$columns)
    note_unsampled_levels(members$types, types_in(sampled), \() types_in(needed()))
  }
}
