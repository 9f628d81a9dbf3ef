# Hierarchies of categories. Inside the package a hierarchy is a data frame with a row for every `code`, whose `parent`
# is NA at the top. It does not hold the grand total.

total_label <- "Total"

# Checks the argument `hierarchies`, whose names must be among the `known` variables.
as_hierarchies <- function(hierarchies, known) {
  is_named <- length(hierarchies) == 0L || rlang::is_named(hierarchies) && !anyDuplicated(names(hierarchies))
  if (!is.null(hierarchies) && !rlang::is_bare_list(hierarchies) || !is_named) {
    fail("argument", c(
      "{.arg hierarchies} must be a list with one hierarchy for each variable that it names.",
      i = "For example, {.code list(municipality = read_hierarchy(path))}."
    ))
  }
  unknown <- setdiff(names(hierarchies), known)
  if (length(unknown) > 0L) {
    fail("hierarchy", "{.arg hierarchies} names {few(unknown)}, which is not a variable of the data or the tables.")
  }
  Map(\(x, name) as_hierarchy(x, paste("The hierarchy of", name), variable = name), hierarchies, names(hierarchies))
}

# The `hierarchies` that serve some `variables`, in their given order and named by those variables.
hierarchies_of <- function(variables, hierarchies) {
  serving <- serving_hierarchies(variables, hierarchies)
  served <- order(serving, na.last = NA)
  if (length(served) > 0L) rlang::set_names(hierarchies[serving[served]], names(variables)[served])
}

# For each of the `variables`, the number of its own hierarchy, or else of that of the column which it only converts.
serving_hierarchies <- function(variables, hierarchies) {
  own <- match(names(variables), names(hierarchies))
  columns <- vapply(variables, \(variable) converted_column(rlang::quo_get_expr(variable)), character(1))
  ifelse(is.na(own), match(columns, names(hierarchies)), own)
}

# The column whose codes an expression such as `factor(code)` keeps as its labels, or NA.
converted_column <- function(x) {
  conversions <- c(
    "factor", "ordered", "as.factor", "as.ordered", "as_factor", "as.character", "droplevels", "relevel", "I", "("
  )
  if (is.symbol(x)) {
    return(as.character(x))
  }
  keeps_labels <- rlang::is_call(x, conversions) && length(x) > 1L && rlang::names2(x)[2] %in% c("", "x") &&
    !any(startsWith(rlang::names2(x), "la")) && sum(rlang::names2(x) == "") + ("x" %in% names(x)) <= 3L
  if (keeps_labels) converted_column(x[[2]]) else NA_character_
}

# Notes the `hierarchies` that serve none of the `variables`, although some of those are made from their columns.
note_unused_hierarchies <- function(hierarchies, variables) {
  idle <- setdiff(names(hierarchies), names(hierarchies)[serving_hierarchies(variables, hierarchies)])
  for (name in idle) {
    users <- setdiff(names(using_targets(variables, name)), names(hierarchies))
    note("unused_hierarchy", name[length(users) > 0L], "Its hierarchy does not apply to {.code {users}}, which may have
         other categories. Name the hierarchy by that expression, or make the expression a column.")
  }
}

# `subject` names the hierarchy in messages, and `places` each of its rows. It belongs to the `variable`, if known.
as_hierarchy <- function(x, subject, places = paste("row", seq_len(NROW(x))), variable = NULL) {
  if (!is.data.frame(x) || ncol(x) < 2L || nrow(x) == 0L) {
    fail("hierarchy", c(
      "{subject} must be a data frame with some rows and at least two columns.",
      i = "Give the columns {.var code} and {.var parent}, or a column for each level. A file is read by
           {.fn read_hierarchy}."
    ))
  }
  columns <- with_one_spelling(Map(hierarchy_codes, as.list(x), names(x)), subject)
  named <- rlang::set_names(columns, plain_headers(names(x)))
  is_marked <- all(c("level", "name") %in% names(named)) && all(grepl("^@+$", named$level))
  listed <- if (!is_marked || all(c("code", "parent") %in% names(named))) codes_and_parents(columns, subject)
  links <- if (!is.null(listed)) {
    listed_links(listed$code, listed$parent, places, subject)
  } else if (is_marked) {
    marked_links(named$name, nchar(named$level), places, subject)
  } else {
    level_links(level_columns(columns, subject, variable), subject, places)
  }
  checked_hierarchy(links, subject)
}

# A column as text without padding, and NA where it is blank.
hierarchy_codes <- function(x, name) {
  x <- as_category(x, name)
  labels <- trimmed(levels(x))
  replace(labels, !nzchar(labels), NA)[x]
}

new_links <- function(code, parent, places) {
  new_frame(list(code = code, parent = parent, place = places))
}

# The links of a list of codes and parents. Where no parent is listed as a code, the parents are like a level.
listed_links <- function(code, parent, places, subject) {
  unlisted <- setdiff(parent, c(code, NA))
  if (length(unlisted) == count_codes(parent)) {
    if (anyNA(parent) && length(unlisted) > 0L) note_doubtful_level(parent, "parent", code, subject)
    note_similar_groups(c(unlisted, code[is.na(parent)]), subject)
  } else {
    for (top in unlisted[loose_key(unlisted) %in% loose_key(code)]) {
      note_similar_groups(c(top, code[!parent %in% top & loose_key(code) == loose_key(top)]), subject)
    }
  }
  new_links(code, parent, places)
}

# The links of codes that are listed depth first, with the `depth` of each. The top has depth one.
nested_links <- function(code, depth, places, subject) {
  skipped <- which(depth > c(0L, head(depth, -1L)) + 1L)
  if (length(skipped) > 0L) {
    fail("hierarchy", c(
      "{subject} skips a level in {places[skipped[1]]}, at the code {few(code[skipped[1]])}.",
      i = "A code can lie at most one level below the code before it."
    ))
  }
  parent <- rep(NA_character_, length(code))
  for (level in setdiff(depth, 1L)) {
    above <- which(depth == level - 1L)
    parent[depth == level] <- code[above[findInterval(which(depth == level), above)]]
  }
  new_links(code, parent, places)
}

# In the frames of the package sdcHierarchies, the first row is the grand total under any name.
marked_links <- function(code, depth, places, subject) {
  has_root <- depth[1] == 1L && sum(depth == 1L) == 1L
  nested_links(if (has_root) replace(code, 1L, total_label) else code, depth, places, subject)
}

# The links of a table with a column for each level. A blank links a code straight to the next level that is filled in.
level_links <- function(columns, subject, places) {
  columns <- with_distinct_levels(columns, subject)
  links <- list()
  parent <- rep(NA_character_, length(places))
  for (code in rev(columns)) {
    links <- c(list(take_rows(new_links(code, parent, places), which(!is.na(code)))), links)
    parent <- ifelse(is.na(code), parent, code)
  }
  links <- do.call(rbind, links)
  note("hierarchy_layout", subject[all(is.na(links$parent))], "No code lies in a group. Write each code and its groups
       in one row.")
  links
}

# Levels often share codes, as where both municipalities and provinces are numbered from one. The groups of such a level
# get the name of their column in front.
with_distinct_levels <- function(columns, subject) {
  for (index in seq_along(columns)[-1]) {
    x <- columns[[index]]
    shared <- intersect(x[!is.na(x)], unlist(columns[seq_len(index - 1L)]))
    if (length(shared) > 0L) {
      note("renamed_groups", subject, "{few(shared)} stands in several levels, so the groups of
           {.var {names(columns)[index]}} start with that name.")
      columns[[index]] <- ifelse(is.na(x), NA, paste(names(columns)[index], x, sep = "_"))
    }
  }
  columns
}

checked_hierarchy <- function(links, subject) {
  blank <- which(is.na(links$code) & !is.na(links$parent))
  if (length(blank) > 0L) {
    fail("hierarchy", "{subject} has no code in {links$place[blank[1]]}.")
  }
  links <- take_rows(links, which(!is.na(links$code) & !duplicated(links[c("code", "parent")])))
  repeated <- links$code[duplicated(links$code)]
  if (length(repeated) > 0L) {
    own <- links[links$code == repeated[1], ]
    under <- ifelse(is.na(own$parent), "at the top", paste("under", encodeString(own$parent, quote = "\"")))
    fail("hierarchy", c(
      "{subject} has the code {few(repeated[1])} under two parents.",
      x = "It stands {under[1]} in {own$place[1]}, and {under[2]} in {own$place[2]}.",
      i = "Give it one parent. Fill in merged cells, and leave out any column that is no level."
    ))
  }
  tops <- setdiff(links$parent, c(links$code, NA))
  check_unlisted_parents(tops, links, subject)
  hierarchy <- new_frame(list(code = c(links$code, tops), parent = c(links$parent, rep(NA, length(tops)))))
  check_acyclic(hierarchy, subject)
  # Short codes such as "A" and "a" often differ on purpose, but names under one parent do not.
  named <- hierarchy[hierarchy$code %in% hierarchy$parent & grepl("\\p{L}{3}", hierarchy$code, perl = TRUE), ]
  keys <- paste(named$parent, loose_key(named$code))
  note_similar_groups(named$code[keys %in% keys[duplicated(keys)]], subject)
  without_root(hierarchy, subject)
}

check_acyclic <- function(hierarchy, subject) {
  cyclic <- cyclic_codes(hierarchy$code, hierarchy$parent)
  if (length(cyclic) > 0L) {
    fail("hierarchy", "{subject} has a cycle: {few(cyclic)} would be {cli::qty(length(cyclic))}{?its/their} own
         ancestor{?s}.")
  }
}

# Each round doubles the number of steps upwards. After more steps than there are codes, only cycles are still reached.
cyclic_codes <- function(code, parent) {
  reached <- match(parent, code, incomparables = NA)
  for (step in seq_len(ceiling(log2(length(parent) + 1)))) {
    reached <- reached[reached]
  }
  code[sort(unique(reached))]
}

# SDMX calls the grand total "_T".
is_total_code <- function(code) {
  tolower(code) %in% c("total", "_t")
}

# A single top with the code of the grand total is no group.
without_root <- function(hierarchy, subject) {
  top <- which(is.na(hierarchy$parent))
  if (length(top) == 1L && is_total_code(hierarchy$code[top])) {
    hierarchy$parent[hierarchy$parent %in% hierarchy$code[top]] <- NA
    hierarchy <- take_rows(hierarchy, seq_len(nrow(hierarchy))[-top])
  }
  if (nrow(hierarchy) == 0L) {
    fail("hierarchy", "{subject} holds no codes.")
  }
  hierarchy
}
