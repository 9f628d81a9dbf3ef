# Rules are about persons. A household may have those values of its targets with which every member can pass them.

# The `edits` that say so for the first steps of a `plan`, of which there is this `count`. They use one new column of
# the households, which is in `columns`.
household_rules <- function(plan, count, members) {
  rules <- plan$rules
  shared <- plan$steps[seq_len(count)]
  names <- intersect(step_names(shared), names(rules$levels))
  if (length(names) == 0L) {
    return(list(edits = as_edit_rules(list())))
  }
  # The kinds of a target that no rule tells apart form one group, and the options are all combinations of groups.
  grouped <- function(name) {
    flags <- Filter(length, lapply(rules$regions, \(region) as.integer(region[[name]])))
    code_patterns(flags, rules$levels[[name]])
  }
  groups <- lapply(rlang::set_names(names), grouped)
  options <- expand.grid(lapply(groups, `[[`, "first"), KEEP.OUT.ATTRS = FALSE)
  for (step in plan$steps[-seq_len(count)]) {
    known <- as_codes(kinds_of(step), step$values$kind$levels)
    rules$columns[intersect(step$names, names(rules$levels))] <- list(known)
  }
  found <- allowed_options(rules, options, nrow(plan$linked$data))
  is_barred <- \(option) as.integer(sum_by(members$household, as.double(!found$allowed[option, found$class$codes])) > 0)
  barred <- lapply(seq_len(nrow(options)), is_barred)
  check_household_options(Reduce(`&`, barred), names, members)
  rule_group <- code_patterns(barred)

  has_value <- function(name, kind) {
    step <- shared[[steps_using(shared, name)]]
    group <- groups[[name]]$codes
    x <- take_values(step$values$table[[name]], which(group[step$values$kind$codes] == group[kind]))
    values <- if (is.object(x) && !is_labelled(x)) as.character(as_category(x, name)) else as.vector(without_labels(x))
    call("%in%", as.name(name), set_expression(unique(values[!is.na(values)])))
  }
  of_option <- function(option) {
    rule_groups <- which(barred[[option]][rule_group$first] == 1L)
    is_in_groups <- call("%in%", as.name(members_name), set_expression(rule_groups))
    parts <- c(is_in_groups, Map(has_value, names, options[option, ]))
    is_needed <- all(vapply(parts, \(part) length(part[[3]]) > 1L, logical(1)))
    if (is_needed) call("!", call("(", Reduce(\(a, b) call("&", a, b), parts)))
  }
  edits <- Filter(length, lapply(seq_len(nrow(options)), of_option))
  columns <- rlang::set_names(list(rule_group$codes), members_name)
  list(edits = new_edits(with_declared_levels(edits)), columns = columns)
}

members_name <- "(the members' rules)"

check_household_options <- function(is_stuck, names, members) {
  if (any(is_stuck)) {
    rows <- given_rows(members$first[is_stuck != 0], members$source)
    fail("edits", c(
      "In {count_of_households(which(is_stuck != 0), members)}, no value of {.var {names}} lets every member pass the
       rules.",
      x = if (!is.null(rows)) "See the households of {name_rows(rows)} in {.arg population}.",
      i = "Correct the members' values, or make them missing."
    ))
  }
}
