# How the database deals a fit's values out to the persons of each pattern.

# The rows are sorted by pattern, and in each pattern the persons outside the sample come first, by id. Their ranks,
# from 0 to `size` - 1, are shuffled in two steps that any engine can compute:
#
# 1. A rank r below the `prime` becomes (r + `offset`)^3 modulo that prime. This breaks up runs of ids.
# 2. Each result x becomes (`factor` x + `shift`) modulo `size`, so that every place is equally likely for everybody.
#
# Both are permutations, because the prime leaves 2 when divided by 3, and the factor shares no divisor with the size.
# Each record of the fit has a range of the places.
#
# The database may tell apart values that are one to R, such as NaN and NULL, so a pattern consists of one or more of
# the database's groups. `groups` is from `numbered_groups()`. Returns the `groups`, each with its pattern and with the
# `first` row that the pattern would have if its earlier groups stood right before it, and the `ranges` with their
# values.
allocate_values <- function(records, sampled, groups, seed) {
  number <- as_codes(groups$of_fit[records$pattern$codes], max(groups$of_fit))
  count <- replace(records$count, seq_len(sampled), 0)
  patterns <- with_seed(seed, draw_shuffles(pmax(sum_by(number, count), 1)))
  earlier <- range_starts(groups$pattern, groups$unsampled)
  first <- cumsum(groups$size) - groups$size + 1 - earlier
  own <- list(number = seq_along(first), pattern = groups$pattern, first = first)
  rows <- which(count > 0)
  rows <- rows[do.call(order, c(list(number$codes[rows]), unname(take_rows(records$values, rows)), method = "radix"))]
  starts <- range_starts(number$codes[rows], count[rows])
  # A range for no pattern gives the columns their types, should everybody be sampled.
  ranges <- list(pattern = c(number$codes[rows], 0L), low = c(starts, 0), high = c(starts + count[rows], 0))
  list(groups = c(own, take_rows(patterns, own$pattern)), ranges = c(ranges, take_rows(records$values, c(rows, 1L))))
}

# A random shuffle of the ranks below each `size`, as `allocate_values()` describes it.
draw_shuffles <- function(size) {
  prime <- vapply(unique(size), largest_cubing_prime, numeric(1))[match(size, unique(size))]
  uniform <- \(size) floor(stats::runif(length(size)) * size)
  factor <- uniform(size)
  while (any(shared <- common_divisors(factor, size) > 1)) {
    factor[shared] <- uniform(size[shared])
  }
  list(size = size, prime = prime, offset = uniform(prime), factor = factor, shift = uniform(size))
}

# For each `count`, the sum of the earlier ones in its `group`.
range_starts <- function(group, count) {
  sorted <- order(group)
  starts <- cumsum(count[sorted]) - count[sorted]
  replace(starts, sorted, starts - starts[match(group[sorted], group[sorted])])
}

largest_cubing_prime <- function(n) {
  while (n > 2 && (n %% 3 != 2 || any(n %% 2:sqrt(max(n, 4)) == 0))) {
    n <- n - 1
  }
  n
}

common_divisors <- function(a, b) {
  while (any(open <- a > 0)) {
    rest <- b[open] %% a[open]
    b[open] <- a[open]
    a[open] <- rest
  }
  b
}

group_number_sql <- function(keys) {
  if (length(keys) == 0L) "1" else sprintf("DENSE_RANK() OVER (ORDER BY %s)", toString(keys))
}

# The population's `columns` in SQL, the group's number without and with their `exact` keys, the fit's pattern of any
# sampled persons, and the count.
recount_sql <- function(joined, columns, exact, dialect) {
  sampled <- sql_names("pattern", dialect, "s")
  selected <- c(columns, group_number_sql(columns), group_number_sql(c(columns, exact)), sampled, "COUNT(*)")
  paste("SELECT", sql_numbered(selected), "FROM", joined, "GROUP BY", toString(c(columns, exact, sampled)))
}

# The place of the row `r` of the group `a`, as `allocate_values()` describes it.
place_sql <- function(dialect) {
  own <- \(name) sql_cast(sql_names(name, dialect, "a"), dialect$whole)
  modulo <- \(x, name) sprintf(dialect$remainder, x, own(name))
  rank <- sprintf("(r.row_rank - %s)", own("first"))
  root <- sprintf("(%s + %s)", rank, own("offset"))
  cube <- modulo(paste(modulo(paste(root, "*", root), "prime"), "*", root), "prime")
  mixed <- sprintf("CASE WHEN %s < %s THEN %s ELSE %1$s END", rank, own("prime"), cube)
  spread_sql(mixed, "a", dialect)
}

# The second step of a shuffle, with the factor, shift and size in a `table`.
spread_sql <- function(x, table, dialect) {
  own <- \(name) sql_cast(sql_names(name, dialect, table), dialect$whole)
  sprintf(dialect$remainder, paste(own("factor"), "*", x, "+", own("shift")), own("size"))
}

in_range_sql <- function(place, table, dialect) {
  sprintf("%s >= %s AND %1$s < %s", place, sql_names("low", dialect, table), sql_names("high", dialect, table))
}

# The `columns` of the result, what they are selected `from`, and the `mark`, a column that only a person without a
# range would lack. `tables` names those of `allocate_values()`, and `keys` is the SQL of what makes a group.
allocation_sql <- function(joined, tables, is_text, keys, outcomes, dialect) {
  name <- \(names, table = NULL) sql_names(names, dialect, table)
  ids <- name(names(is_text), "p")
  values <- names(numbered(outcomes, "v"))
  is_sampled <- sprintf("CASE WHEN %s IS NULL THEN 0 ELSE 1 END", name("pattern", "s"))
  order <- c(keys, is_sampled, ids, sql_exact(ids[is_text], dialect))
  ranked <- c(
    sprintf("%s AS i%d", ids, seq_along(ids)), paste(name(values, "s"), "AS", values),
    paste(is_sampled, "AS is_sampled"), paste(group_number_sql(keys), "AS group_number"),
    sprintf("ROW_NUMBER() OVER (ORDER BY %s) AS row_rank", toString(order))
  )
  # A sampled person gets -1, which is in no range. A separate condition for them would make DuckDB compare every row
  # with every range.
  place <- sprintf("CASE WHEN r.is_sampled = 0 THEN %s ELSE -1 END", place_sql(dialect))
  selected <- c(sprintf("r.i%d", seq_along(ids)), sprintf("COALESCE(r.%s, %s)", values, name(values, "g")))
  list(
    columns = paste(selected, "AS", name(c(names(is_text), outcomes)), collapse = ", "),
    from = paste(
      sprintf("(SELECT %s FROM %s) r", toString(ranked), joined),
      sprintf("JOIN %s a ON r.group_number = %s", tables[["groups"]], name("number", "a")),
      sprintf("LEFT JOIN %s g ON %s = %s", tables[["ranges"]], name("pattern", "a"), name("pattern", "g")),
      "AND", in_range_sql(place, "g", dialect)
    ),
    mark = name(tail(outcomes, 1L))
  )
}
