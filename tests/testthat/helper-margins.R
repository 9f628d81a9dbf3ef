# Random hierarchies, and the smaller tables that the margins of a table must equal.

# A ragged hierarchy of some `labels`, with up to two levels of groups.
random_hierarchy <- function(labels, prefix) {
  small <- sample(c(paste0(prefix, 1:3), NA), length(labels), replace = TRUE, prob = c(3, 3, 3, 1))
  large <- sample(c(paste0(prefix, c("X", "Y")), NA), 3, replace = TRUE, prob = c(3, 3, 1))
  data.frame(code = c(labels, paste0(prefix, 1:3)), parent = c(small, large))
}

# The group of each of some `codes` at a `depth` from the top, or the code itself if it lies no deeper.
ancestor_at <- function(codes, depth, hierarchy) {
  path <- \(code) if (is.na(code)) character() else c(path(hierarchy$parent[match(code, hierarchy$code)]), code)
  paths <- lapply(rlang::set_names(unique(as.character(codes))), path)
  unname(vapply(paths, \(path) path[min(depth, length(path))], "")[as.character(codes)])
}

# The expression that gives a variable at one `level` of its hierarchy, or NULL for its total.
level_expression <- function(name, level, hierarchy) {
  if (level == "finest") {
    as.name(name)
  } else if (level != "total") {
    rlang::expr(ancestor_at(!!as.name(name), !!as.integer(sub("group", "", level)), !!hierarchy))
  }
}

# Compares each level of a table with margins with the table that `direct()` makes from a list of expressions.
expect_margins_equal <- function(table, hierarchies, direct, columns = c("estimate", "se", "n_sample")) {
  levels <- cell_levels(table)
  cells <- as.data.frame(table)
  for (rows in split(seq_len(nrow(cells)), levels, drop = TRUE)) {
    level <- vapply(levels, \(x) as.character(x[rows[1]]), "")
    expressions <- Filter(Negate(is.null), Map(\(x, y) level_expression(x, y, hierarchies[[x]]), names(level), level))
    smaller <- direct(expressions)
    key <- \(data) do.call(paste, c(list(character(nrow(data))), unname(data)))
    found <- match(key(cells[rows, names(expressions), drop = FALSE]), key(smaller[seq_along(expressions)]))
    own <- intersect(columns, names(smaller))
    testthat::expect_equal(
      cells[rows, own], smaller[found, own], ignore_attr = TRUE, tolerance = 1e-6, label = toString(level)
    )
  }
}

formula_of <- function(expressions) {
  rlang::new_formula(NULL, Reduce(\(a, b) call("+", a, b), unname(expressions), 1), environment())
}
