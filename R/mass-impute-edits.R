# Edit rules in mass imputation: each record lies in a rule group, which allows some of the categories.

# With several steps the `target` has the `open` values of the later targets. The rules were checked on all the data
# before, and a step sees only some of it.
bind_target_edits <- function(edits, target, data, source, strict = TRUE) {
  open <- c(rlang::set_names(list(typed_values(target)), target$name), target$open)
  bind_edits(edits, data, source, open, strict && is.null(target$open))
}

target_restrictions <- function(rules, target, rows) {
  allowed_options(rules, rlang::set_names(list(seq_along(target$categories)), target$name), rows)
}

# Checks the known values against the rules, and that the model has something to impute for the rest.
restrict_target <- function(edits, target, data, source) {
  if (length(edits) == 0L) {
    return(NULL)
  }
  rules <- bind_target_edits(edits, target, data, source)
  known <- target$known$codes
  describe <- function(names, row, with_target = TRUE) {
    record <- take_rows(unclass(data)[setdiff(names, c(target$name, names(target$open)))], row)
    record[[target$name]] <- if (with_target) target$categories[known[row]]
    describe_row(record, 1L)
  }
  if (is.null(target$open)) {
    check_records(rules, rlang::set_names(list(known), target$name), nrow(data), source, describe)
  }
  restrictions <- target_restrictions(rules, target, nrow(data))
  closed <- colSums(restrictions$allowed[seq_len(target$modelled), , drop = FALSE]) == 0
  stuck <- if (any(closed)) which(closed[restrictions$class$codes] & is.na(known))
  if (length(stuck) > 0L) {
    allowed <- target$categories[restrictions$allowed[, restrictions$class$codes[stuck[1]]]]
    fail("edits", c(
      "The rules leave {count_rows(given_rows(stuck, source))} of {.arg population} only categories that no
       respondent has.",
      x = "A unit with {describe(edit_variables(edits), stuck[1], FALSE)} can only have {few(allowed)}.",
      i = "Fill those values in, so that they count as part of the register."
    ))
  }
  restrictions
}

restriction_factor <- function(restrictions) {
  if (!is.null(restrictions)) list(code_factor(restrictions$class))
}

# The rules by pattern: `class` has each pattern's rule group, and each group has the `categories` that the rules allow.
# `allowed` is the same for the model's categories alone. A group that allows none of those is `closed`: none of its
# units is imputed, and the model treats it as unrestricted.
pattern_restrictions <- function(restrictions, rule_group, modelled) {
  if (is.null(restrictions)) {
    return(NULL)
  }
  allowed <- restrictions$allowed[seq_len(modelled), , drop = FALSE]
  closed <- colSums(allowed) == 0
  allowed[, closed] <- TRUE
  list(class = as_codes(rule_group), allowed = c(allowed), closed = closed, categories = restrictions$allowed)
}
