# The ids of a population in a database: whether they are valid, and which rows have those of the sample.

# The sampled `units`, the population's `rows` for them with their `ids`, and an `order` of the design by its ids.
# `is_text` flags the id columns that are stored as text. If `homes` does so for the columns of a household's id, the
# result has the units' values of those too. See `link_ids()` for `unmatched`, which the result has as well.
fetch_sampled <- function(population, sample, id, columns, homes = NULL, unmatched = NULL) {
  dialect <- sql_dialect(dbplyr::remote_con(population))
  ids <- id_columns(id, column_template(population), sample$data)
  preview <- fetch_preview(population, ids, 100L)
  is_text <- are_texts(preview)
  from <- sql_population(population)
  check_database_ids(from, is_text, dialect)

  units <- which(sample$weights > 0)
  sampled <- unclass(sample$data)[ids]
  found <- fetch_by_ids(from, take_rows(sampled, units), c(is_text, homes[!names(homes) %in% ids]), columns, dialect)
  listed <- found$ids[ids]
  sampled[is_text] <- Map(spelled_as_stored, sampled[is_text], listed[is_text])
  link <- link_ids(id, listed, new_frame(sampled), units, examples = preview, unmatched = unmatched)
  list(
    units = link$units, rows = take_rows(found$rows, link$rows), ids = take_rows(listed, link$rows), is_text = is_text,
    homes = take_rows(found$ids[names(homes)], link$rows), unmatched = link$unmatched,
    order = replace(-seq_along(sample$weights), link$units, link$rank[link$rows])
  )
}

are_texts <- function(data) {
  vapply(data, \(x) is.character(x) || is.factor(x), logical(1))
}

# The persons who have the `wanted` values in some id columns, and perhaps a few more. Returns their `ids` as text, in
# all the columns that `is_text` names, and their `rows` in the other `columns`.
fetch_by_ids <- function(from, wanted, is_text, columns, dialect) {
  size <- getOption("vcensus.ids_per_query") %||% dialect$per_query
  check_whole_number(size, "options(vcensus.ids_per_query)")
  ids <- seq_along(is_text)
  searched <- match(names(wanted), names(is_text))
  wanted <- id_spellings(wanted, is_text[searched])
  starts <- seq(1, by = size, length.out = ceiling(nrow(wanted) / size))
  look_up <- function(start) {
    batch <- take_rows(wanted, start:min(start + size - 1, nrow(wanted)))
    found <- fetch_sql(lookup_sql(from, batch, is_text, columns, dialect), dialect)
    labels <- \(ids) id_labels(lapply(ids, plain_id))
    if (length(searched) > 1L) take_rows(found, which(labels(found[searched]) %in% labels(batch))) else found
  }
  found <- Filter(nrow, lapply(cli::cli_progress_along(starts, "Finding the sample"), \(i) look_up(starts[i])))
  empty <- rep(list(character()), length(ids) + length(columns))
  found <- new_frame(if (length(found) > 0L) do.call(Map, c(list(c), found)) else numbered(empty, "c"))
  if (length(starts) > 1L && any(is_text) && nrow(found) > 0L) {
    # Under a collation, several batches can find the same row.
    found <- take_rows(found, code_patterns(lapply(found[ids], \(x) match(x, x)))$first)
  }
  list(ids = rlang::set_names(found[ids], names(is_text)), rows = rlang::set_names(found[-ids], columns))
}

# An id without the blanks that pad a column of fixed width, and in lower case if it is a UUID.
plain_id <- function(x) {
  x <- as_utf8(x)
  padded <- which(endsWith(x, " "))
  x[padded] <- sub(" +$", "", x[padded])
  uuids <- grep("^[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}$", x, perl = TRUE)
  replace(x, uuids, tolower(x[uuids]))
}

# The sample's ids `x`, where those that the database found under another spelling of their `plain_id()` have that one.
spelled_as_stored <- function(x, stored) {
  if (!is.character(x) && !is.factor(x)) {
    return(x)
  }
  x <- as_id(x, "")
  stored <- as_utf8(stored)
  absent <- which(!x %in% stored)
  twins <- if (length(absent) > 0L) stored[match(plain_id(x[absent]), plain_id(stored))]
  replace(x, absent[!is.na(twins)], twins[!is.na(twins)])
}

# The type that holds the whole numbers with these `digits`.
whole_type <- function(digits, dialect) {
  if (any(nchar(digits) > 18L)) dialect$wide else dialect$whole
}

# The rows whose ids are in the lists of a `batch`. Each column is compared as it is stored, so that its index serves.
# With several columns that finds some other rows too. Numbers come back as text, because some drivers would round long
# ones. `is_text` may name further id columns to return.
lookup_sql <- function(from, batch, is_text, columns, dialect) {
  ids <- sql_names(names(is_text), dialect, "p")
  searched <- match(names(batch), names(is_text))
  literals <- Map(\(x, is_text) if (is_text) sql_texts(unique(x), dialect) else unique(x), batch, is_text[searched])
  types <- replace(rep(dialect$wide, length(ids)), searched, vapply(batch, whole_type, "", dialect))
  digits <- sql_cast(sql_cast(ids, types), dialect$digits)
  selected <- ifelse(is_text, sprintf(dialect$spelled, ids), digits)
  selected <- c(selected, sql_names(columns, dialect, "p"))
  paste(
    "SELECT", sql_numbered(selected), "FROM", from,
    "WHERE", paste(Map(sql_in, ids[searched], literals, list(dialect)), collapse = " AND ")
  )
}

# The texts that may stand for the sample's ids in the database, as "100000" and "1e+05" do for 1e5. A column of numbers
# can hold only digits. The result is sorted by the column with the fewest values, so that a batch has few of those.
id_spellings <- function(ids, is_text) {
  labels <- Map(\(x, name) as_utf8(as_label(as_id(x, name))), ids, names(ids))
  spell <- function(label, pattern, print) {
    found <- grepl(pattern, label, perl = TRUE)
    replace(label, found, print(as.double(label[found])))
  }
  digits <- lapply(labels, spell, "^-?[1-9](\\.[0-9]+)?e\\+[0-9]+$", as_label)
  powers <- replace(digits, is_text, lapply(digits[is_text], spell, "^-?[1-9][0-9]{0,10}0000$", as.character))
  spellings <- unique(list(replace(labels, !is_text, digits[!is_text]), digits, powers))
  spellings <- new_frame(do.call(Map, c(list(c), spellings)))
  is_valid <- \(x, is_text) !is.na(x) & (is_text | grepl("^-?[0-9]{1,38}\\z", x, perl = TRUE))
  kept <- which(Reduce(`&`, Map(is_valid, spellings, is_text)))
  if (length(ids) == 1L) {
    return(take_rows(spellings, kept[!duplicated(spellings[[1]][kept])]))
  }
  codes <- lapply(take_rows(spellings, kept), \(x) match(x, unique(x)))
  take_rows(spellings, kept[code_patterns(codes[order(vapply(codes, \(x) max(x, 0L), integer(1)))])$first])
}

check_database_ids <- function(from, is_text, dialect) {
  name <- paste(names(is_text), collapse = " + ")
  counts <- vapply(fetch_sql(id_check_sql(from, is_text, dialect), dialect), as.double, numeric(1))
  if (isTRUE(counts[[2]] > 0)) {
    fail("id", "The id {.var {name}} is missing or a fraction in {counted(counts[[2]], 'row')} of {.arg population}.")
  }
  if (isTRUE(counts[[3]] < counts[[1]])) {
    ids <- sql_names(names(is_text), dialect, "p")
    groups <- toString(c(ids, sql_exact(ids[is_text], dialect)))
    repeated <- paste("SELECT", toString(ids), "FROM", from, "GROUP BY", groups, "HAVING COUNT(*) > 1")
    repeated <- dplyr::tbl(dialect$connection, dbplyr::sql(repeated))
    fail_repeated_ids(name, "some rows", "population", id_labels(fetch(head(repeated, 5L))))
  }
}

# The columns of an id in the population `p`, as keys that no collation merges.
exact_id_sql <- function(is_text, dialect) {
  ids <- sql_names(names(is_text), dialect, "p")
  unname(ifelse(is_text, sprintf(dialect$exact, ids), ids))
}

# One for a row with an invalid id, and else zero. Oracle takes an empty text for NULL.
invalid_id_sql <- function(is_text, dialect) {
  ids <- sql_names(names(is_text), dialect, "p")
  is_odd <- ifelse(is_text, paste(sql_cast(ids, dialect$digits), "= ''"), sprintf(dialect$is_fraction, ids))
  sprintf("CASE WHEN %s THEN 1 ELSE 0 END", paste(ids, "IS NULL OR", is_odd, collapse = " OR "))
}

# Counts the rows, those with an invalid id, and the distinct ids.
id_check_sql <- function(from, is_text, dialect) {
  keys <- toString(exact_id_sql(is_text, dialect))
  invalid <- invalid_id_sql(is_text, dialect)
  if (length(is_text) == 1L) {
    return(sprintf("SELECT COUNT(*) AS c1, SUM(%s) AS c2, COUNT(DISTINCT %s) AS c3 FROM %s", invalid, keys, from))
  }
  by_id <- sprintf("SELECT COUNT(*) AS n, SUM(%s) AS invalid FROM %s GROUP BY %s", invalid, from, keys)
  sprintf("SELECT SUM(d.n) AS c1, SUM(d.invalid) AS c2, COUNT(*) AS c3 FROM (%s) d", by_id)
}
