# Declared tables of persons that name a household's target. The records of its step are households, whose members
# differ in variables such as age. A member's *type* is its combination of those, and a household's *composition* says
# how many members of each type it has. The composition is one more variable of the step's patterns.

composition_name <- "(composition)"

# This name is in the set of every table of persons, as a variable in which all members agree. In the balance it sets
# such a table and its margins apart from those of households.
person_name <- "(person)"

# - `composition` is a factor by household.
# - `types` has the members' variables, as factors by type.
# - `counts` has a sparse row for each composition, with its number of members of every type.
# - `mean_size` is the mean number of members.
new_compositions <- function(composition, types, counts, mean_size) {
  list(composition = composition, types = types, counts = counts, mean_size = mean_size)
}

# `household` has the codes of each person's household, and `factors` the variables in which members differ. Each
# household stands for a `count` of like ones, or for one.
code_compositions <- function(household, factors, count = NULL) {
  type <- code_patterns(factors, length(household$codes))
  found <- call_core("code_compositions", group = household, types = type)
  types <- lapply(factors, take_values, type$first)
  types[[person_name]] <- new_factor(rep(1L, type$levels), "person")
  composition <- code_factor(as_codes(found$codes, rows_height(found$counts)))
  mean_size <- sum(count[household$codes] %||% length(household$codes)) / sum(count %||% household$levels)
  new_compositions(composition, types, found$counts, mean_size)
}

counts_persons <- function(sets) {
  vapply(sets, \(set) person_name %in% set, logical(1))
}

# The `declared` variables of a step as factors, be they by pattern or by type of member.
declared_factors <- function(declared) {
  c(declared$factors, declared$members$types)
}

# Notes the levels that no respondent has, as `note_unsampled_levels()` does, in the variables of the members too.
note_unsampled_declared <- function(declared, sampled, needed) {
  members <- declared$members
  note_unsampled_levels(declared$factors[names(declared$factors) != composition_name], sampled, needed)
  if (!is.null(members)) {
    composition <- unclass(declared$factors[[composition_name]])
    types_in <- \(patterns) unique(select_rows(members$counts, unique(composition[patterns]))$columns)
    note_unsampled_levels(members$types, types_in(sampled), \() types_in(needed()))
  }
}
