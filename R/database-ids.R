# The ids of a population in a database: whether they are valid, and which rows have those of the sample.

# The sampled `units`, the population's `rows` for them with their `ids`, and an `order` of the design by its ids.
# `is_text` flags the id columns that are stored as text.
fetch_sampled <- function(population, sample, id, columns) {
  dialect <- sql_dialect(dbplyr::remote_con(population))
  size <- getOption("vcensus.ids_per_query") %||% dialect$per_query
  check_whole_number(size, "options(vcensus.ids_per_query)")
  ids <- id_columns(id, column_template(population), sample$data)
  preview <- fetch(head(dplyr::select(population, !!!rlang::syms(ids)), 100L))
  is_text <- vapply(preview, \(x) is.character(x) || is.factor(x), logical(1))
  from <- sql_population(population)
  check_database_ids(from, is_text, dialect)

  units <- which(sample$weights > 0)
  wanted <- id_spellings(take_rows(unclass(sample$data)[ids], units), is_text)
  starts <- seq(1, by = size, length.out = ceiling(nrow(wanted) / size))
  look_up <- function(start) {
    batch <- take_rows(wanted, start:min(start + size - 1, nrow(wanted)))
    found <- fetch_sql(lookup_sql(from, batch, is_text, columns, dialect), dialect)
    if (length(ids) > 1L) take_rows(found, which(id_labels(found[seq_along(ids)]) %in% id_labels(batch))) else found
  }
  found <- Filter(nrow, lapply(cli::cli_progress_along(starts, "Finding the sample"), \(i) look_up(starts[i])))
  found <- if (length(found) > 0L) do.call(Map, c(list(c), found)) else rep(list(character()), length(ids))

  listed <- new_frame(rlang::set_names(found[seq_along(ids)], ids))
  link <- link_ids(id, listed, sample$data, units, examples = preview)
  list(
    units = units, rows = take_rows(rlang::set_names(found[-seq_along(ids)], columns), link$rows),
    ids = take_rows(listed, link$rows), is_text = is_text,
    order = replace(-seq_along(sample$weights), units, link$rank[link$rows])
  )
}

# The rows whose ids are in the lists of a `batch`. Each column is compared as it is stored, so that its index serves.
# With several columns that finds some other rows too. Numbers come back as text, because some drivers would round long
# ones.
lookup_sql <- function(from, batch, is_text, columns, dialect) {
  ids <- sql_names(names(is_text), dialect, "p")
  literals <- Map(\(x, is_text) if (is_text) sql_texts(unique(x), dialect) else unique(x), batch, is_text)
  selected <- ifelse(is_text, ids, sql_cast(sql_cast(ids, dialect$whole), dialect$digits))
  selected <- c(selected, sql_names(columns, dialect, "p"))
  paste(
    "SELECT", sql_numbered(selected), "FROM", from,
    "WHERE", paste(Map(sql_in, ids, literals, list(dialect)), collapse = " AND ")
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
  is_valid <- \(x, is_text) !is.na(x) & (is_text | grepl("^-?[0-9]{1,19}\\z", x, perl = TRUE))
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
    ids <- paste(sql_names(names(is_text), dialect, "p"), collapse = ", ")
    repeated <- paste("SELECT", ids, "FROM", from, "GROUP BY", ids, "HAVING COUNT(*) > 1")
    repeated <- dplyr::tbl(dialect$connection, dbplyr::sql(repeated))
    fail_repeated_ids(name, "some rows", "population", id_labels(fetch(head(repeated, 5L))))
  }
}

# Counts the rows, those with an invalid id, and the distinct ids. Oracle takes an empty text for NULL.
id_check_sql <- function(from, is_text, dialect) {
  ids <- sql_names(names(is_text), dialect, "p")
  is_fraction <- paste(ids, "<>", sql_cast(ids, dialect$whole))
  is_odd <- ifelse(is_text, paste(sql_cast(ids, dialect$digits), "= ''"), is_fraction)
  invalid <- sprintf("CASE WHEN %s THEN 1 ELSE 0 END", paste(ids, "IS NULL OR", is_odd, collapse = " OR "))
  if (length(ids) == 1L) {
    return(sprintf("SELECT COUNT(*) AS c1, SUM(%s) AS c2, COUNT(DISTINCT %s) AS c3 FROM %s", invalid, ids, from))
  }
  by_id <- sprintf("SELECT COUNT(*) AS n, SUM(%s) AS invalid FROM %s GROUP BY %s", invalid, from, toString(ids))
  sprintf("SELECT SUM(d.n) AS c1, SUM(d.invalid) AS c2, COUNT(*) AS c3 FROM (%s) d", by_id)
}
