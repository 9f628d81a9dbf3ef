# Creating tables in a database, so that a failure leaves nothing behind and nothing lost. A table's path has the name
# of any catalog and schema, and last its own.

table_path <- function(name, dialect) {
  path <- if (methods::is(name, "Id")) {
    unname(name@name)
  } else if (inherits(name, c("dbplyr_schema", "dbplyr_catalog"))) {
    vapply(unclass(name), \(x) as.character(unclass(x))[1], character(1), USE.NAMES = FALSE)
  } else if (rlang::is_string(name) && inherits(name, c("AsIs", "SQL", "sql", "ident_q", "dbplyr_table_path"))) {
    split_table_name(as.character(unclass(name)), dialect)
  } else if (rlang::is_string(name) && !is.object(name)) {
    name
  }
  if (!length(path) %in% 1:3 || anyNA(path) || !all(nzchar(path))) {
    fail("argument", c(
      "{.arg name} must be a string, or come from {.fn I}, {.fn dbplyr::in_schema} or {.fn DBI::Id}.",
      i = "A table in a schema is {.code I(\"schema.table\")}."
    ))
  }
  path
}

# The path that a name in SQL stands for, or NULL if it is no name.
split_table_name <- function(name, dialect) {
  part <- "\"(?:[^\"]|\"\")+\"|`(?:[^`]|``)+`|\\[(?:[^]]|\\]\\])+\\]|[^][\\s.;'\"`()]+"
  parts <- regmatches(name, gregexpr(part, name, perl = TRUE))[[1]]
  if (paste(parts, collapse = ".") != trimws(name)) {
    return(NULL)
  }
  unquote <- function(x) {
    mark <- substring(x, nchar(x))
    is_quoted <- mark %in% c("\"", "`", "]")
    if (is_quoted) gsub(strrep(mark, 2L), mark, substring(x, 2L, nchar(x) - 1L), fixed = TRUE) else dialect$fold(x)
  }
  vapply(parts, unquote, character(1), USE.NAMES = FALSE)
}

table_reference <- function(path) {
  switch(length(path), path, do.call(dbplyr::in_schema, as.list(path)), do.call(dbplyr::in_catalog, as.list(path)))
}

sql_table <- function(path, dialect) {
  paste(sql_names(path, dialect), collapse = ".")
}

execute_sql <- function(sql, dialect) {
  # sparklyr has no statements, only queries.
  run <- if (isTRUE(dialect$copies_to_views)) DBI::dbGetQuery else DBI::dbExecute
  run(dialect$connection, sql)
}

is_readable <- function(from, dialect, columns = "COUNT(*)") {
  probe <- paste("SELECT", toString(columns), "FROM", from, "WHERE 0 = 1")
  succeeds(reading_rows(DBI::dbClearResult(DBI::dbSendQuery(dialect$connection, probe)), dialect$connection))
}

table_exists <- function(path, dialect) {
  is_readable(sql_table(path, dialect), dialect)
}

# A failed statement would end the user's transaction on some engines, and a new table would commit it on others.
check_no_transaction <- function(dialect) {
  if (suspendInterrupts(in_transaction(dialect))) {
    fail("transaction", c(
      "The connection has an open transaction, and the table cannot be written inside it.",
      i = "Its work is untouched. End it with {.fn DBI::dbCommit} or {.fn DBI::dbRollback} first."
    ))
  }
}

# DBI cannot say whether a transaction is open, so each engine is asked in a way that does that transaction no harm.
in_transaction <- function(dialect) {
  ask <- function(value) {
    tryCatch(as.double(fetch_sql(paste("SELECT", value, "AS n"), dialect)[[1]]), vcensus_error = \(error) NA)
  }
  isTRUE(switch(dialect$engine,
    sqlite = !succeeds(execute_sql("BEGIN", dialect)) || !succeeds(execute_sql("ROLLBACK", dialect)),
    duckdb = ,
    postgres = ask("txid_current()") == ask("txid_current()"),
    mysql = ask("@@in_transaction") > 0,
    sql_server = ask("@@TRANCOUNT") > 0
  ))
}

# The path at which to write the table that the user names by `path`.
checked_destination <- function(path, from, overwrite, dialect) {
  sources <- strsplit(gsub("[\"`\\[\\]()]", "", tolower(from), perl = TRUE), "\\b(from|join)\\s+", perl = TRUE)[[1]][-1]
  name <- tolower(paste(path, collapse = "."))
  is_read <- any(startsWith(paste0(gsub("\\s", " ", sources), " "), paste0(name, " ")))
  # SQLite creates a table in `main`, but would look for one without a schema in the attached databases too.
  if (dialect$engine == "sqlite" && length(path) == 1L && !is_read && !table_exists(c("temp", path), dialect)) {
    path <- c("main", path)
  }
  if (table_exists(path, dialect)) {
    own <- tail(path, 1L)
    if (!overwrite) {
      fail("exists", c("The database already has a table {.val {own}}.", i = "{.code overwrite = TRUE} replaces it."))
    }
    if (is_read) {
      fail_read_by_population(path)
    }
  }
  path
}

fail_read_by_population <- function(path) {
  fail("argument", c(
    "{.val {tail(path, 1L)}} is a table that {.arg population} reads.", i = "Give the new table another name."
  ))
}

# Creates a table from a `select`, with the `types` that it declares for its columns, if any.
create_table_sql <- function(select, path, dialect) {
  table <- sql_table(path, dialect)
  query <- paste("SELECT", select$columns, "FROM", select$from)
  if (dialect$engine == "sql_server") {
    paste("SELECT", select$columns, "INTO", table, "FROM", select$from)
  } else if (is.null(select$types)) {
    paste("CREATE TABLE", table, "AS", query)
  } else {
    columns <- toString(paste(sql_names(names(select$types), dialect), select$types))
    c(sprintf("CREATE TABLE %s (%s)", table, columns), paste("INSERT INTO", table, query))
  }
}

# Creates the table at `path` from a `select` that must give so many `rows` with a `mark`. `has_population()` says
# whether the population can be read. It is asked while an earlier table is out of the way, since a view hides what it
# reads.
create_whole_table <- function(select, path, rows, overwrite, has_population, scratch, dialect) {
  replaces <- overwrite && table_exists(path, dialect)
  create <- function(path) {
    lapply(create_table_sql(select, path, dialect), write_sql, dialect)
    count <- sprintf("SELECT COUNT(*) AS c1, COUNT(%s) AS c2 FROM %s", select$mark, sql_table(path, dialect))
    if (any(vapply(fetch_sql(count, dialect), as.double, numeric(1)) != rows)) {
      fail_changed(detail = "It changed while the table was written.")
    }
  }
  check_unread <- \() if (!has_population()) fail_read_by_population(path)
  if (!dialect$transactional) {
    draft <- scratch$reserve()
    create(draft)
    return(suspendInterrupts(move_into_place(draft, path, replaces, check_unread, dialect)))
  }
  is_done <- FALSE
  on.exit(if (!is_done) roll_back(dialect))
  from_database(DBI::dbBegin(dialect$connection), "start a transaction")
  if (replaces) {
    table <- sql_table(path, dialect)
    write_sql(paste("DROP TABLE", table), dialect)
    check_unread()
    # A stand-in keeps the population from finding a table of the same name in another schema.
    write_sql(paste("CREATE TABLE", table, "(vcensus_stand_in INT)"), dialect)
    check_unread()
    write_sql(paste("DROP TABLE", table), dialect)
  }
  create(path)
  from_database(DBI::dbCommit(dialect$connection), "write the table")
  is_done <- TRUE
}

# The `draft` is complete before an earlier table steps aside, and that one returns if the draft cannot take its place.
move_into_place <- function(draft, path, replaces, check_unread, dialect) {
  rename <- function(from, to) {
    # MySQL moves a table to the current database unless the new name has its own. Other engines refuse such a name.
    to <- if (dialect$engine == "mysql") to else tail(to, 1L)
    write_sql(paste("ALTER TABLE", sql_table(from, dialect), "RENAME TO", sql_table(to, dialect)), dialect)
  }
  is_done <- FALSE
  if (replaces) {
    earlier <- c(head(path, -1L), paste0(tail(draft, 1L), "_old"))
    rename(path, earlier)
    drop <- paste("DROP TABLE", sql_table(earlier, dialect))
    on.exit(if (is_done) write_sql(drop, dialect) else rename(earlier, path))
    check_unread()
  }
  rename(draft, path)
  is_done <- TRUE
}

write_sql <- function(sql, dialect) {
  from_database(execute_sql(sql, dialect), "write the table. Any earlier one is unchanged")
}

# An engine may have ended the transaction itself, as SQLite does after Ctrl-C.
roll_back <- function(dialect) {
  suspendInterrupts(succeeds(DBI::dbRollback(dialect$connection)))
}
