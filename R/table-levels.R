#' The level of each cell in a table with margins
#'
#' Tells the inner cells of a table from its groups and totals, so that you can pick one level.
#'
#' @param x A table from [census_table()].
#' @return A data frame with a row for each cell and a factor for each of the table's variables. Its values are
#'   `"total"` for the margin, `"group1"` for the top groups of a hierarchy, `"group2"` for the groups within those and
#'   so on, and `"finest"` for the categories of the data. In a ragged hierarchy a category may lie in no group of some
#'   level, and then that level alone does not add up to the total.
#' @examples
#' fit <- mass_impute(education ~ sex + age, town$population, town$design, ~person, seed = 1)
#' tab <- census_table(fit, ~ age + education, margins = TRUE)
#' level <- cell_levels(tab)
#' tab[level$age == "total" & level$education == "finest", ]
#' @export
cell_levels <- function(x) {
  check_table(x)
  layout <- table_parts(x)$layout
  grid <- level_grid(layout$levels)
  level <- function(name) {
    ranks <- layout$ranks[[name]] %||% rep("finest", nlevels(grid[[name]]))
    factor(ranks, rank_names(ranks))[as.integer(grid[[name]])]
  }
  new_frame(lapply(rlang::set_names(as.character(names(grid))), level), layout$cells)
}

# The levels among some `ranks`, from the coarsest to the finest.
rank_names <- function(ranks) {
  intersect(c("total", sprintf("group%d", seq_len(size_limits[["levels of nesting"]])), "finest"), ranks)
}

# The first `n` of all `count` rows in a grid with these `ranks`, where totals and groups go before their members. The
# rows keep their order.
coarsest_rows <- function(ranks, count, n) {
  depths <- lapply(ranks, \(x) match(x, rank_names(x)))
  sort(head(order(rep_len(grid_sums(depths, 1L), count)), min(n, count)))
}

check_table <- function(x) {
  check_supplied("x", parent.frame())
  if (!inherits(x, "vcensus_table")) {
    fail("argument", c("{.arg x} must be a table, not {.obj_type_friendly {x}}.", i = pick_from_list(x)))
  }
}
