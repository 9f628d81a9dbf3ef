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
  Map(\(x, name) as_hierarchy(x, paste("The hierarchy of", name)), hierarchies, names(hierarchies))
}

# `subject` names the hierarchy in messages, and `places` each of its rows.
as_hierarchy <- function(x, subject, places = paste("row", seq_len(NROW(x)))) {
  if (!is.data.frame(x) || ncol(x) < 2L || nrow(x) == 0L) {
    fail("hierarchy", c(
      "{subject} must be a data frame with some rows and at least two columns.",
      i = "Give the columns {.var code} and {.var parent}, or a column for each level from fine to coarse. A file is
           read by {.fn read_hierarchy}."
    ))
  }
  columns <- Map(hierarchy_codes, as.list(x), names(x))
  named <- rlang::set_names(columns, tolower(trimws(names(x))))
  links <- if (all(c("code", "parent") %in% names(named))) {
    new_links(named$code, named$parent, places)
  } else if (all(c("level", "name") %in% names(named)) && all(grepl("^@+$", named$level))) {
    marked_links(named$name, nchar(named$level), places, subject)
  } else {
    level_links(columns, subject, places)
  }
  checked_hierarchy(links, subject)
}

# A column as text without padding, and NA where it is blank.
hierarchy_codes <- function(x, name) {
  x <- as_category(x, name)
  labels <- trimmed(levels(x))
  replace(labels, !nzchar(labels), NA)[x]
}

trimmed <- function(x) {
  trimws(x, whitespace = "[\\h\\v]")
}

new_links <- function(code, parent, places) {
  new_frame(list(code = code, parent = parent, place = places))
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
  distinct <- \(x) length(unique(x[!is.na(x)]))
  if (distinct(columns[[1]]) < distinct(columns[[length(columns)]]) && anyDuplicated(unique(links[1:2])$code)) {
    fail("hierarchy", c(
      "{subject} has fewer codes in its first column than in its last, and puts {few(columns[[1]][1])} and others under
       several parents.", i = "The columns must run from fine to coarse."
    ))
  }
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
      x = "It stands {under[1]} in {own$place[1]}, and {under[2]} in {own$place[2]}."
    ))
  }
  tops <- setdiff(links$parent, c(links$code, NA))
  check_unlisted_parents(tops, links, subject)
  hierarchy <- new_frame(list(code = c(links$code, tops), parent = c(links$parent, rep(NA, length(tops)))))
  check_acyclic(hierarchy, subject)
  without_root(hierarchy, subject)
}

# A parent that is not listed as a code is a top group, unless it looks like a misspelling of another.
check_unlisted_parents <- function(tops, links, subject) {
  groups <- union(intersect(links$code, links$parent), tops)
  plain <- gsub("[[:space:].]+$|^0+", "", tolower(groups))
  twin <- groups[match(plain, plain)]
  slip <- which(groups != twin & groups %in% tops)[1]
  if (!is.na(slip)) {
    fail("hierarchy", c(
      "{subject} has the parent {few(groups[slip])} in {links$place[match(groups[slip], links$parent)]}, and
       {few(twin[slip])} elsewhere.", i = "Spell them alike, or list both as codes."
    ))
  }
}

check_acyclic <- function(hierarchy, subject) {
  parent <- match(hierarchy$parent, hierarchy$code)
  reached <- parent
  for (step in seq_len(ceiling(log2(length(parent) + 1)))) {
    reached <- reached[reached]
  }
  if (!all(is.na(reached))) {
    fail("hierarchy", "{subject} has a cycle: {few(hierarchy$code[sort(unique(reached))])} would be {?its/their} own
         {cli::qty(length(sort(unique(reached))))}ancestor{?s}.")
  }
}

# A single top that is called "Total", or "_T" as in SDMX, is the grand total and no group.
without_root <- function(hierarchy, subject) {
  top <- which(is.na(hierarchy$parent))
  if (length(top) == 1L && tolower(hierarchy$code[top]) %in% c("total", "_t")) {
    hierarchy$parent[hierarchy$parent %in% hierarchy$code[top]] <- NA
    hierarchy <- take_rows(hierarchy, seq_len(nrow(hierarchy))[-top])
  }
  if (nrow(hierarchy) == 0L) {
    fail("hierarchy", "{subject} holds no codes.")
  }
  hierarchy
}
