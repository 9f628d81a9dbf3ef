# How the database deals a fit's values out to households and their members.
#
# Households are of one sort if their members have the same values in the population. The fit has split each sort into
# household records, by the values of the household's targets, and each member of those into records, by the values of
# the person's targets. The database follows these two steps:
#
# 1. The households of a sort are ranked by their ids, and shuffled as persons are in `allocate_values()`. All members
#    of a household get the same place. Each household record has a range of the places.
# 2. For each member of a household record, the places in that range are shuffled again, by a factor and a shift of its
#    own, so that the members' values are independent. Each of the member's records has a range of those places.
#
# A member of a sampled household has its number among those members as a further value. That makes its household a sort
# of its own, which needs no other treatment.

# The query that gives every person of the `population` the values of one of the fit's `records`.
allocate_to_households <- function(fit, records, population, scratch, dialect) {
  link <- fit$frequencies$link
  from <- sql_population(population)
  check_database_households(from, link$household, dialect)
  sample <- store_sample(link, list(sampled = seq_len(nrow(link$ids))), scratch, dialect)
  joined <- join_sample_sql(from, sample, link$is_text, dialect)
  columns <- lapply(member_columns(population, names(fit$data), dialect), c, sql_names("sampled", dialect, "s"))
  names(columns$values) <- c(names(fit$data), fresh_name("sampled", names(fit$data)))
  counted <- count_households(joined, columns, link$household, dialect)
  members <- fitted_members(fit, names(columns$values))
  common <- check_households_unchanged(members, counted)
  tables <- with_seed(link$seed, household_ranges(members, counted, common, records))
  tables <- vapply(tables, scratch$add, character(1))

  ids <- unlist(numbered(sql_names(names(link$is_text), dialect, "p"), "i"))
  ties <- unlist(numbered(exact_id_sql(link$is_text, dialect), "t"))
  persons <- members_sql(joined, columns$keys, c(ids, ties), link$household, counted$hashes, dialect, names(ties))
  household_allocation_sql(persons, tables, link, records$names, dialect)
}

# The members of the fit's household records, as they were before any person's target was drawn. The fields are those of
# `count_households()`, with the code of the member for each record `of_fit`. `names` are those of the data's columns,
# the last of which numbers the members of sampled households.
fitted_members <- function(fit, names) {
  household <- fit$households$code
  origin <- fit$frequencies$origin
  member <- code_patterns(list(household$codes, origin))
  sampled <- origin[member$first]
  sampled[sampled > nrow(fit$frequencies$link$ids)] <- NA
  data <- rlang::set_names(c(take_rows(fit$data, member$first), list(sampled)), names)
  list(
    data = new_frame(data), household = select_codes(household, member$first), count = fit$households$count,
    of_fit = as_codes(member$codes, member$levels)
  )
}

# Compares the fit's `members` with those that the database has `counted`. Returns the result of `match_households()`,
# in which the former are `listed` and the latter `wanted`.
check_households_unchanged <- function(members, counted) {
  counted$data[] <- Map(read_like, counted$data, members$data)
  counted$data[[ncol(counted$data)]] <- as.double(counted$data[[ncol(counted$data)]])
  pattern <- tryCatch(match_by_values(members$data, counted$data), vcensus_error = fail_changed)
  common <- match_households(members$household, counted$household, pattern)
  before <- sum_by(common$listed$sort, members$count)
  now <- sum_by(common$wanted$sort, counted$count)
  changed <- which(before != now)[1]
  if (is.na(changed)) {
    return(common)
  }
  own <- if (before[changed] > 0) members else counted
  sort <- common[[if (before[changed] > 0) "listed" else "wanted"]]$sort
  rows <- which(own$household$codes == match(changed, sort$codes))
  if (!all(is.na(own$data[[ncol(own$data)]][rows]))) {
    fail_changed(detail = "Some sampled households are gone, or have other members or other values.")
  }
  values <- if (ncol(own$data) > 1L) paste(" with", few(describe_row(own$data[-ncol(own$data)], rows))) else ""
  fail_changed(detail = sprintf(
    "It had %s of %s%s, and now has %s.",
    counted(before[changed], "household"), counted(length(rows), "member"), values, big(now[changed])
  ))
}

# The three tables by which the database deals. A `slot` is a position in a sort of household.
#
# - `groups` has a row for each member that the database has `counted`, with its slot and the shuffle of its sort. The
#   database may have several sorts for one of R's, so `first` is the rank that a group's first row would have if the
#   households of the earlier ones stood right before it.
# - `members` has a row for each of the fit's `members`, with its slot, the range of its household and its own shuffle.
# - `ranges` has a row for each of the fit's `records`, with its member, its range and its values.
household_ranges <- function(members, counted, common, records) {
  sort <- common$listed$sort$codes[members$household$codes]
  counted_sort <- common$wanted$sort$codes[counted$household$codes]
  slot <- code_patterns(list(c(sort, counted_sort), c(common$listed$position, common$wanted$position)))$codes
  size <- counted$count[counted$household$codes]
  earlier <- range_starts(common$wanted$sort$codes, counted$count)[counted$household$codes]
  groups <- list(number = seq_along(size), slot = slot[-seq_along(sort)], first = cumsum(size) - size + 1 - earlier)
  shuffles <- draw_shuffles(sum_by(common$listed$sort, members$count))

  count <- members$count[members$household$codes]
  low <- range_starts(common$listed$sort$codes, members$count)[members$household$codes]
  own <- list(slot = slot[seq_along(sort)], member = seq_along(sort), low = low, high = low + count)
  starts <- range_starts(members$of_fit$codes, records$count)
  list(
    groups = c(groups, take_rows(shuffles, counted_sort)),
    members = c(own, draw_shuffles(count)[c("size", "factor", "shift")]),
    ranges = c(list(member = members$of_fit$codes, low = starts, high = starts + records$count), records$values)
  )
}

# As `allocation_sql()`, for the `persons` from `members_sql()` and the `tables` of `household_ranges()`.
household_allocation_sql <- function(persons, tables, link, outcomes, dialect) {
  name <- \(names, table = NULL) sql_names(names, dialect, table)
  ids <- names(numbered(link$is_text, "i"))
  keys <- c("hash1", "hash2", "member_position")
  order <- c(keys, names(numbered(link$household, "h")))
  ranked <- c(
    ids, paste(group_number_sql(keys), "AS group_number"),
    sprintf("ROW_NUMBER() OVER (ORDER BY %s) AS row_rank", toString(order))
  )
  place <- place_sql(dialect)
  own_place <- spread_sql(sprintf("(%s - %s)", place, sql_cast(name("low", "b"), dialect$whole)), "b", dialect)
  selected <- c(paste0("r.", ids), name(names(numbered(outcomes, "v")), "g"))
  list(
    columns = paste(selected, "AS", name(c(names(link$is_text), outcomes)), collapse = ", "),
    from = paste(
      sprintf("(SELECT %s FROM %s) r", toString(ranked), persons),
      sprintf("LEFT JOIN %s a ON r.group_number = %s", tables[["groups"]], name("number", "a")),
      sprintf("LEFT JOIN %s b ON %s = %s", tables[["members"]], name("slot", "a"), name("slot", "b")),
      "AND", in_range_sql(place, "b", dialect),
      sprintf("LEFT JOIN %s g ON %s = %s", tables[["ranges"]], name("member", "b"), name("member", "g")),
      "AND", in_range_sql(own_place, "g", dialect)
    ),
    mark = name(tail(outcomes, 1L))
  )
}
