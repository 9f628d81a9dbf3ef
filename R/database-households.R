# Households in a database. Those whose members have the same values are one household record. The database counts
# them, and only the members of sampled households come to R one by one.

# The `household` argument has the names of the columns of the household's id. In the result, the members of the sampled
# households come first, and the records of a household stand together. Its `link` has the `ids` of those members, and
# flags the columns of the `household` that are stored as text.
link_database_households <- function(targets, population, sample, id, register, columns, household, unmatched) {
  dialect <- sql_dialect(dbplyr::remote_con(population))
  from <- sql_population(population)
  homes <- are_texts(fetch_preview(population, household, 100L))
  check_database_households(from, homes, dialect)
  counted <- count_households(from, member_columns(population, columns, dialect), homes, dialect)
  counted$data[] <- Map(typed_like, counted$data, unclass(sample$data)[columns])
  found <- fetch_sampled(population, sample, id, character(), homes, unmatched)
  members <- fetch_members(from, found, homes, columns, dialect)
  members$data[] <- Map(read_like, members$data, counted$data)
  records <- split_off_households(counted, members)

  count_name <- fresh_name("n", columns)
  table <- take_rows(counted$data, records$rows)
  table[[count_name]] <- records$count
  count <- rlang::new_formula(NULL, as.name(count_name))
  listed <- read_frequencies(targets, table, register, count, wanted = NULL, origin = NULL)
  link <- list(ids = members$ids, is_text = found$is_text, household = homes)
  outside <- !listed$in_register[members$sampled]
  list(
    data = table[columns], count = records$count, household = records$household, in_register = listed$in_register,
    frequencies = c(listed$frequencies, list(origin = seq_along(records$rows), link = link)), order = found$order,
    sampled = list(unit = found$units[outside], row = members$sampled[outside]), unmatched = found$unmatched
  )
}

# Here and below, `homes` is named by the columns of the household's id, and flags those that are stored as text.
check_database_households <- function(from, homes, dialect) {
  query <- sprintf("SELECT COUNT(*) AS c1, SUM(%s) AS c2 FROM %s", invalid_id_sql(homes, dialect), from)
  counts <- vapply(fetch_sql(query, dialect), as.double, numeric(1))
  if (counts[[1]] == 0) {
    fail("empty", "{.arg population} has no rows.")
  }
  if (counts[[2]] > 0) {
    fail_missing_households(names(homes), counts[[2]], fault = "missing or a fraction")
  }
}

# The SQL of the `values` of some columns, by name, and of the `keys` that tell them apart as R does.
member_columns <- function(population, columns, dialect) {
  values <- rlang::set_names(sql_names(columns, dialect, "p"), columns)
  is_text <- columns %in% text_columns(population, columns, dialect)
  list(values = values, keys = replace(values, is_text, sprintf(dialect$exact, values[is_text])))
}

# Has the database count its households by the values of their members in the `columns` from `member_columns()`.
#
# The database groups the households by a signature, which is a hash and could be the same for different households.
# But it counts the members by their own values and by their position in the household. So a signature stands for one
# sort of household exactly if each of its positions comes back once, and all with the same count. If they do not,
# the next of the `candidates` is tried.
#
# Returns the `data` of each member of each sort, in the order of the signatures and positions, with the codes of the
# `household` that it belongs to. The `count` is by household, and the `hashes` are those that served.
count_households <- function(from, columns, homes, dialect, candidates = lapply(1:3, hashes_sql, dialect)) {
  values <- sprintf("v%d", seq_along(columns$values))
  for (hashes in candidates) {
    members <- members_sql(from, columns$keys, rlang::set_names(columns$values, values), homes, hashes, dialect)
    selected <- c(values, "DENSE_RANK() OVER (ORDER BY hash1, hash2)", "member_position", "COUNT(*)")
    groups <- c("hash1", "hash2", "member_position", "member_pattern", values)
    found <- fetch_sql(paste("SELECT", sql_numbered(selected), "FROM", members, "GROUP BY", toString(groups)), dialect)
    numbers <- lapply(rlang::set_names(tail(as.list(found), 3L), c("household", "position", "count")), as.double)
    sorted <- order(numbers$household, numbers$position)
    numbers <- take_rows(numbers, sorted)
    household <- as_codes(as.integer(numbers$household), max(numbers$household, 0))
    count <- numbers$count[numbers$position == 1]
    if (all(numbers$position == sequence(tabulate(household$codes))) && all(numbers$count == count[household$codes])) {
      data <- take_rows(rlang::set_names(found[seq_along(values)], names(columns$values)), sorted)
      return(list(data = data, household = household, count = count, hashes = hashes))
    }
  }
  fail("database", c(
    "The database could not tell the households of {.arg population} apart.",
    i = "It may sort long texts by their start alone. Replace them by codes."
  ))
}

# The table `m` of a FROM clause, with a row for each person. It has
# - the expressions that are `carried` along, under their names, and the household's id as h1, h2 and so on;
# - `member_pattern`, which numbers the distinct values of the `keys`;
# - `member_position`, the person's place in the household by that number, and then by the carried columns in `ties`;
# - `hash1` and `hash2`, the household's signature, which are the sums of two `hashes` over its members.
members_sql <- function(from, keys, carried, homes, hashes, dialect, ties = NULL) {
  home <- sprintf("h%d", seq_along(homes))
  carried <- c(carried, rlang::set_names(exact_id_sql(homes, dialect), home))
  persons <- c(paste(carried, "AS", names(carried)), paste(group_number_sql(keys), "AS member_pattern"))
  window <- sprintf("PARTITION BY %s ORDER BY %s", toString(home), toString(c("member_pattern", ties)))
  whole <- paste(window, "ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING")
  selected <- c(
    names(carried), "member_pattern", sprintf("ROW_NUMBER() OVER (%s) AS member_position", window),
    sprintf("SUM(%s) OVER (%s) AS hash%d", hashes, whole, 1:2)
  )
  sprintf("(SELECT %s FROM (SELECT %s FROM %s) q) m", toString(selected), toString(persons), from)
}

# Two hashes of `member_pattern`, each of 31 bits. A linear map is squared twice, each time modulo another prime,
# because the sums of one polynomial are the same for many sets of numbers.
hashes_sql <- function(seed, dialect) {
  constants <- with_seed(seed, floor(stats::runif(4L, 2^29, 2^30)))
  linear <- sprintf("%s * %.0f + %.0f", sql_cast("member_pattern", dialect$whole), constants[1:2], constants[3:4])
  hashes <- sprintf(dialect$remainder, linear, "2147483647")
  for (prime in c("2147483629", "2147483587")) {
    hashes <- sprintf(dialect$remainder, paste(hashes, "*", hashes), prime)
  }
  hashes
}

# All members of the households of the units that `fetch_sampled()` has `found`, sorted by household and id. Returns
# their `ids`, their `data` in the `columns`, the codes of their `household`, and the row of each `sampled` unit.
fetch_members <- function(from, found, homes, columns, dialect) {
  is_text <- c(found$is_text, homes[setdiff(names(homes), names(found$is_text))])
  members <- fetch_by_ids(from, found$homes, is_text, columns, dialect)
  # A collation or another spelling may have found further households.
  home <- match_by_values(members$ids[names(homes)], found$homes)
  person <- match_by_values(members$ids[names(found$ids)], found$ids)
  rows <- which(home$listed$codes %in% home$wanted$codes)
  rows <- rows[order(home$listed$codes[rows], person$listed$codes[rows])]
  sampled <- match(person$wanted$codes, person$listed$codes[rows])
  if (anyNA(sampled)) {
    fail_unsteady()
  }
  household <- code_patterns(list(home$listed$codes[rows]))
  list(
    ids = take_rows(members$ids[names(found$ids)], rows), data = take_rows(members$rows, rows),
    household = as_codes(household$codes, household$levels), sampled = sampled
  )
}

# Takes the households of the sample's `members` out of those that were `counted`. Returns, for each record, one of the
# `rows` of the counted data that has its values, its `count`, and the code of its `household`.
split_off_households <- function(counted, members) {
  pattern <- match_by_values(counted$data, members$data)
  common <- match_households(counted$household, members$household, pattern)
  left <- sum_by(common$listed$sort, counted$count) - sum_by(common$wanted$sort)
  if (any(left < 0)) {
    fail_unsteady()
  }
  sort <- common$listed$sort$codes
  kept <- which((!duplicated(sort) & left[sort] > 0)[counted$household$codes])
  sort <- sort[counted$household$codes[kept]]
  sorted <- order(sort, common$listed$position[kept])
  codes <- c(members$household$codes, members$household$levels + cumsum(left > 0)[sort[sorted]])
  list(
    rows = c(match(pattern$wanted$codes, pattern$listed$codes), kept[sorted]),
    count = c(rep(1, nrow(members$ids)), left[sort[sorted]]), household = as_codes(codes, max(codes))
  )
}

fail_unsteady <- function() {
  fail("changed", c("{.arg population} changed while it was read.", i = "Fit to a table that nobody writes to."))
}

# Compares two sets of households, `listed` and `wanted`, each given as the codes of its members' household. `pattern`
# has the members' codes from `match_by_values()`. For each set this returns the `sort` of each household, in codes that
# are the same where the members' patterns are, and each member's `position` in its household by pattern.
match_households <- function(listed, wanted, pattern) {
  household <- c(listed$codes, listed$levels + wanted$codes)
  patterns <- c(pattern$listed$codes, pattern$wanted$codes)
  size <- tabulate(household, listed$levels + wanted$levels)
  position <- integer(length(household))
  position[order(household, patterns)] <- sequence(size)
  # After the turn of a position, households with a member there share a code if they agree up to that member.
  codes <- integer(length(size))
  for (rows in split(seq_along(position), position)) {
    codes[household[rows]] <- code_patterns(list(codes[household[rows]], patterns[rows]))$codes
  }
  sort <- code_patterns(list(size, codes))
  part <- function(own, households, members) {
    list(
      sort = select_codes(sort, households + seq_len(own$levels)), position = position[members + seq_along(own$codes)]
    )
  }
  list(listed = part(listed, 0L, 0L), wanted = part(wanted, listed$levels, length(listed$codes)))
}
