# A variable's categories in a table, arranged by its hierarchy.

# For the categories of the factor `x`, a matrix with the code of their group at each depth from the top. It has NA
# where a category lies at that depth or above it. A category that no unit has need not be in the hierarchy.
category_groups <- function(x, hierarchy, name) {
  labels <- trimmed(levels(x))
  node <- match_codes(labels, hierarchy$code)
  is_used <- tabulate(x, nlevels(x)) > 0L
  check_in_hierarchy(unique(labels[is_used & is.na(node)]), hierarchy$code, name)
  own <- hierarchy$code[node]
  parent <- match(hierarchy$parent, hierarchy$code)
  groups <- matrix(NA_character_, length(labels), 0L)
  while (!all(is.na(node <- parent[node]))) {
    check_size(ncol(groups) + 1L, "levels of nesting", paste("The hierarchy of", name), "Use fewer levels.")
    groups <- cbind(groups, NA)
    deeper <- which(!is.na(node))
    groups[deeper, ] <- cbind(hierarchy$code[node[deeper]], groups[deeper, -ncol(groups), drop = FALSE])
  }
  # The grand total may stand beside codes that no unit has, such as "_Z" for not applicable.
  tops <- if (ncol(groups) > 0L) unique(groups[is_used, 1L])
  if (length(tops) == 1L && is_total_code(tops)) {
    groups[!groups[, 1L] %in% tops, ] <- NA
    groups <- groups[, -1L, drop = FALSE]
    groups <- groups[, colSums(!is.na(groups)) > 0L, drop = FALSE]
  }
  both <- intersect(own[!is.na(own)], groups)
  if (length(both) > 0L) {
    fail("hierarchy", c(
      "{few(both)} is both a category of {.var {name}} and a group in its hierarchy.",
      i = "Give the group another code, and put the category under it."
    ))
  }
  groups
}

check_in_hierarchy <- function(absent, codes, name) {
  if (length(absent) > 0L) {
    twin <- codes[match(loose_key(absent), loose_key(codes), nomatch = 0L)]
    fail("hierarchy", c(
      "The hierarchy of {.var {name}} lacks {counted(length(absent), 'category', 'categories')} of the data:
       {few(absent)}.",
      i = if (length(twin) > 0L) "It has {few(twin)}. Codes must agree in leading zeros, case and punctuation."
    ))
  }
}

# The categories of one variable in a table, with its groups and, if there are `margins`, its total.
#
# - `labels` lists them all. A group follows its members, and the total comes last.
# - `level` says to which level each belongs: see `cell_levels()`.
# - `positions` has a vector for each level from the finest up, with the place of each category's group among the
#   labels.
category_tree <- function(x, hierarchy, margins, name) {
  own <- levels(x)
  groups <- if (is.null(hierarchy)) matrix("", length(own), 0L) else category_groups(x, hierarchy, name)
  if (margins && total_label %in% c(own, groups)) {
    fail("hierarchy", c(
      "{.var {name}} has a category or group called {.val {total_label}}, which is the name of its margin.",
      i = "Rename it. If its rows are totals of other rows, remove them from the data."
    ))
  }
  depths <- rev(seq_len(ncol(groups)))
  by_level <- c(list(own), lapply(depths, \(depth) ifelse(is.na(groups[, depth]), own, groups[, depth])))
  names(by_level) <- c("finest", sprintf("group%d", depths))
  by_level$total <- if (margins) rep(total_label, length(own))
  sorted <- do.call(order, unname(lapply(rev(by_level), \(codes) match(codes, codes))))
  # Each label comes where its last member does, and finer levels come first.
  listed <- do.call(rbind, by_level)[, sorted]
  labels <- unique(c(listed), fromLast = TRUE)
  level <- rep(names(by_level), each = length(own))[match(labels, unlist(by_level))]
  list(labels = labels, level = level, positions = lapply(by_level, match, labels))
}
