#' Write the imputed values to the database
#'
#' Lets the database give every person of a population their values, and stores them as a new table. The population
#' never travels to R.
#'
#' A fit from a database knows how many persons of each combination of its variables have each value. The database deals
#' those values out within each combination, in an order that is random but follows from the ids and the fit alone.
#' Sampled persons get their own values, and the register's are kept. Joined to the population by id, the new table
#' therefore tabulates to exactly the fit's tables. If the population has a column for a target too, leave it out of
#' that join.
#'
#' With `household`, whole households are dealt out first, among those whose members have the same values. All members
#' therefore get the same value of a household's target, and tables of households agree with the fit too. A target that
#' does not apply to a person is missing, and is not marked as imputed.
#'
#' The population must be as it was at the time of the fit. It is an error if the number of persons has changed in any
#' combination, if a sampled person has moved to another, or if an id has become missing or repeated. With
#' `household`, the same holds for the number of households with any combination of members.
#'
#' The table is written whole or not at all. Meanwhile up to five tables whose names start with `vcensus_` stand beside
#' it, so you need the right to create and drop tables there. They hold the respondents' ids and answers, and are
#' dropped also after an error or an interrupt. If the process is killed they stay, and the next call that writes to the
#' same schema names them in a warning. Inside a transaction of your own the call is refused, and leaves that
#' transaction as it was.
#'
#' @param x A fit from [mass_impute()] whose population was a database table with an `id`.
#' @param population That table or query, from [dplyr::tbl()].
#' @param name The name of the new table: a string, `I("schema.table")`, or the result of [dbplyr::in_schema()] or
#'   [DBI::Id()].
#' @param ... Must be empty.
#' @param overwrite Whether to replace a table that has this name. A table that `population` reads is never replaced,
#'   even if it is read through a view.
#' @return The new table as from [dplyr::tbl()], invisibly. It has the ids, the targets, and for each target a column
#'   `<target>_imp` that marks the imputed values. A factor is stored as text, and a labelled value as its code.
#' @examplesIf requireNamespace("RSQLite", quietly = TRUE) && requireNamespace("dbplyr", quietly = TRUE)
#' connection <- DBI::dbConnect(RSQLite::SQLite(), ":memory:")
#' DBI::dbWriteTable(connection, "persons", town$population)
#' persons <- dplyr::tbl(connection, "persons")
#'
#' fit <- mass_impute(education ~ sex + age, persons, town$design, ~person, seed = 1)
#' filled <- write_completed(fit, persons, "education")
#' joined <- dplyr::inner_join(dplyr::select(persons, person, sex), filled, by = "person")
#' dplyr::count(joined, sex, education, education_imp)
#' DBI::dbDisconnect(connection)
#' @export
write_completed <- function(x, population, name, ..., overwrite = FALSE) {
  check_dots(...)
  check_supplied(c("x", "population", "name"))
  check_flag(overwrite, "overwrite")
  fit <- database_fit(x)
  if (!is_database(population)) {
    fail("argument", "{.arg population} must be a database table, not {.obj_type_friendly {population}}.")
  }
  link <- fit$frequencies$link
  columns <- unique(c(names(link$ids), names(link$household), names(fit$data)))
  check_columns(columns, column_template(population, "population"), "population")
  dialect <- sql_dialect(dbplyr::remote_con(population))
  name <- table_path(name, dialect)
  from <- sql_population(population)
  check_no_transaction(dialect)
  path <- checked_destination(name, from, overwrite, dialect)
  warn_of_scratch_tables(left_scratch_tables(path, dialect))
  check_database_ids(from, link$is_text, dialect)

  scratch <- new_scratch_tables(path, dialect)
  on.exit(scratch$drop())
  records <- completed_outcomes(fit)
  allocate <- if (is.null(link$household)) allocate_to_persons else allocate_to_households
  select <- allocate(fit, records, population, scratch, dialect)
  select$types <- declared_types(link$is_text, records, dialect)
  has_population <- \() is_readable(from, dialect, sql_names(columns, dialect, "p"))
  create_whole_table(select, path, sum(fit$count), overwrite, has_population, scratch, dialect)
  # DuckDB's driver finds a table in a schema only through a query.
  query <- dbplyr::sql(paste("SELECT * FROM", sql_table(name, dialect)))
  invisible(dplyr::tbl(dialect$connection, if (length(name) == 1L) name else query))
}

# The query that gives every person of the `population` the values of one of the fit's `records`.
allocate_to_persons <- function(fit, records, population, scratch, dialect) {
  link <- fit$frequencies$link
  sampled <- seq_len(nrow(link$ids))
  own <- c(list(pattern = records$pattern$codes[sampled]), take_rows(records$values, sampled))
  sample <- store_sample(link, own, scratch, dialect)
  joined <- join_sample_sql(sql_population(population), sample, link$is_text, dialect)
  groups <- numbered_groups(fit, records, joined, dialect)
  tables <- vapply(allocate_values(records, length(sampled), groups, link$seed), scratch$add, character(1))
  allocation_sql(joined, tables, link$is_text, groups$keys, records$names, dialect)
}

database_fit <- function(x) {
  fit <- if (inherits(x, "vcensus_mass_imputation")) upgraded(x)
  if (is.null(fit$frequencies$link)) {
    fail("argument", c(
      "{.arg x} must be a fit from {.fn mass_impute} on a database table with an {.arg id}.",
      i = "For any other fit, write {.code completed(x)} with {.fn DBI::dbWriteTable}.",
      i = "A fit of release 0.1.0 did not keep the sample's ids: fit it again."
    ))
  }
  fit
}

# Columns under names that no engine reserves, and none that the user chose.
numbered <- function(columns, prefix) {
  rlang::set_names(as.list(columns), sprintf("%s%d", prefix, seq_along(columns)))
}

# The `pattern` of each of the fit's records in the population's columns, and the `values` that it gets, with their
# `names`.
completed_outcomes <- function(fit) {
  filled <- filled_records(fit)
  targets <- step_names(fit$steps)
  names <- c(targets, paste0(targets, "_imp"))
  storable <- \(x) if (is.factor(x)) as.character(x) else if (is_labelled(x)) as.vector(unclass(x)) else x
  list(
    pattern = code_patterns(lapply(fit$data, pattern_key), nrow(fit$data)), count = fit$count, names = names,
    values = numbered(lapply(unclass(filled)[names], storable), "v")
  )
}

pattern_key <- function(x) {
  if (is.numeric(x) && !is.object(x)) x else as_category(x, "")
}

# RSQLite knows dates and times by the declared type of their column, which a table that is made from a query lacks.
declared_types <- function(is_text, records, dialect) {
  if (dialect$engine == "sqlite" && any(vapply(records$values, inherits, NA, c("Date", "POSIXct", "difftime")))) {
    c(ifelse(is_text, "TEXT", "NUMERIC"), rlang::set_names(column_types(records$values, dialect), records$names))
  }
}

# Stores the sample's ids beside some `columns`, and returns the table's name in SQL. The ids travel as text, which
# keeps all their digits. They get their type in a second table, because SQLite cannot index a join that has a cast in
# it.
store_sample <- function(link, columns, scratch, dialect) {
  ids <- numbered(lapply(link$ids, as_utf8), "i")
  names <- sql_names(names(ids), dialect)
  typed <- ifelse(link$is_text, sprintf(dialect$exact, names), sql_cast(names, vapply(ids, whole_type, "", dialect)))
  selected <- c(paste(typed, "AS", names), sql_names(names(columns), dialect))
  select <- list(columns = toString(selected), from = scratch$add(c(ids, columns)))
  path <- scratch$reserve()
  table <- sql_table(path, dialect)
  from_database(execute_sql(create_table_sql(select, path, dialect), dialect), "create a table")
  if (dialect$engine == "mysql") {
    # MySQL would compare every person with every sampled one, and indexes only the start of a text.
    key <- toString(paste0(names, ifelse(link$is_text, "(100)", "")))
    from_database(execute_sql(sprintf("ALTER TABLE %s ADD KEY (%s)", table, key), dialect), "index a table")
  }
  table
}

# The population `p`, with the row `s` of the stored `sample` for those who are in it. `is_text` has the names of the
# ids.
join_sample_sql <- function(from, sample, is_text, dialect) {
  is_same <- paste(exact_id_sql(is_text, dialect), "=", sql_names(names(numbered(is_text, "i")), dialect, "s"))
  paste(from, "LEFT JOIN", sample, "s ON", paste(is_same, collapse = " AND "))
}

# The database numbers its groups of equal rows by sorting them, so that no label or number has to be compared with one
# from R. Once it is clear that the population is unchanged, this returns
# - the `keys` in SQL by which to sort;
# - for each group its `size`, how many of its persons are `unsampled`, and its `pattern`, where patterns are numbered
#   in the order of their first groups;
# - that number for each pattern `of_fit`.
numbered_groups <- function(fit, records, joined, dialect) {
  keys <- sql_names(names(fit$data), dialect, "p")
  exact <- if (may_merge_texts(dialect)) sql_exact(keys[are_texts(fit$data)], dialect)
  found <- fetch_sql(recount_sql(joined, keys, exact, dialect), dialect)
  counted <- lapply(rlang::set_names(tail(as.list(found), 4L), c("collated", "number", "sampled", "n")), as.double)
  columns <- Map(read_like, rlang::set_names(found[seq_along(fit$data)], names(fit$data)), fit$data)
  common <- check_unchanged(fit, records, columns, counted)

  group <- as_codes(as.integer(counted$number), max(counted$number))
  pattern <- common$wanted$codes[match(seq_len(group$levels), group$codes)]
  list(
    # The exact keys slow the sorting down, and are seldom needed.
    keys = c(keys, if (any(counted$collated != counted$number)) exact),
    size = sum_by(group, counted$n), unsampled = sum_by(group, counted$n * is.na(counted$sampled)),
    pattern = match(pattern, unique(pattern)), of_fit = match(common$listed$codes, unique(pattern))
  )
}

# Compares the fit with what the database has `counted` by some `columns`. Returns common codes for the fit's patterns,
# which are `listed`, and for the counted rows, which are `wanted`.
check_unchanged <- function(fit, records, columns, counted) {
  fitted <- take_rows(fit$data, records$pattern$first)
  common <- tryCatch(match_by_values(fitted, new_frame(columns, length(counted$n))), vcensus_error = fail_changed)
  before <- sum_by(select_codes(common$listed, records$pattern$codes), fit$count)
  now <- sum_by(common$wanted, counted$n)
  changed <- which(before != now)[1]
  if (!is.na(changed)) {
    rows <- c(match(changed, common$listed$codes), match(changed, common$wanted$codes))
    where <- if (is.na(rows[1])) describe_row(columns, rows[2]) else describe_row(fitted, rows[1])
    rows <- counted(before[changed], "row")
    fail_changed(detail = sprintf("For %s it had %s, and now has %s.", where, rows, big(now[changed])))
  }
  stayed <- sum(counted$n[which(common$listed$codes[counted$sampled] == common$wanted$codes)])
  sampled <- nrow(fit$frequencies$link$ids)
  if (stayed != sampled || sum(counted$n[!is.na(counted$sampled)]) != sampled) {
    fail_changed(detail = "Some sampled persons are gone, are repeated or have other values.")
  }
  common
}

fail_changed <- function(parent = NULL, detail = NULL) {
  fail("changed", c(
    "{.arg population} has changed since the fit.", x = if (!is.null(detail)) "{detail}", i = "Fit again."
  ), parent)
}
