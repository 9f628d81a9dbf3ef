# Creating tables in a database, so that a failure leaves nothing behind and nothing lost. A table's path has the name
# of any catalog and schema, and last its own.

table_path <- function(name) {
  path <- if (methods::is(name, "Id")) {
    unname(name@name)
  } else if (inherits(name, c("dbplyr_schema", "dbplyr_catalog"))) {
    vapply(unclass(name), \(x) as.character(unclass(x))[1], character(1), USE.NAMES = FALSE)
  } else if (rlang::is_string(name) && !is.object(name)) {
    name
  }
  if (!length(path) %in% 1:3 || anyNA(path) || !all(nzchar(path))) {
    fail("argument", "{.arg name} must be a string, or come from {.fn dbplyr::in_schema} or {.fn DBI::Id}.")
  }
  path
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

table_exists <- function(path, dialect) {
  probe <- paste("SELECT COUNT(*) FROM", sql_table(path, dialect), "WHERE 0 = 1")
  !is.null(tryCatch(list(DBI::dbClearResult(DBI::dbSendQuery(dialect$connection, probe))), error = \(error) NULL))
}

check_table_name <- function(path, from, overwrite, dialect) {
  if (!table_exists(path, dialect)) {
    return(invisible())
  }
  own <- tail(path, 1L)
  if (!overwrite) {
    fail("exists", c("The database already has a table {.val {own}}.", i = "{.code overwrite = TRUE} replaces it."))
  }
  words <- strsplit(gsub("[\"`\\[\\]()]", " ", tolower(from), perl = TRUE), "\\b(from|join)\\s+", perl = TRUE)[[1]][-1]
  is_read <- \(word) grepl(paste0("^([^ .]+\\s*[.]\\s*)*\\Q", tolower(own), "\\E(\\s|$)"), word, perl = TRUE)
  if (any(vapply(words, is_read, logical(1)))) {
    fail("argument", c("{.val {own}} is a table that {.arg population} reads.", i = "Give the new table another name."))
  }
}

# Tables that stand beside `path` until `drop()` is called. `add()` stores some columns and returns the table's name in
# SQL, and `reserve()` gives the path for one that the caller creates.
new_scratch_tables <- function(path, dialect) {
  paths <- list()
  reserve <- function(schema = head(path, -1L)) {
    paths <<- c(paths, list(c(schema, basename(tempfile("vcensus_")))))
    paths[[length(paths)]]
  }
  add <- function(columns) {
    is_view <- isTRUE(dialect$copies_to_views)
    own <- if (is_view) reserve(NULL) else reserve()
    options <- if (is_view) list(memory = FALSE) else list(temporary = FALSE)
    copy <- \() rlang::exec(dplyr::copy_to, dialect$connection, new_frame(columns), table_reference(own), !!!options)
    # RSQLite warns of its own clean-up before it reports that the copy failed.
    muffle <- \(event) if (startsWith(conditionMessage(event), "Closing open result")) invokeRestart("muffleWarning")
    from_database(withCallingHandlers(copy(), warning = muffle), "create a table")
    sql_table(own, dialect)
  }
  drop <- function() {
    for (own in Filter(\(own) table_exists(own, dialect), paths)) {
      execute_sql(paste("DROP TABLE", sql_table(own, dialect)), dialect)
    }
  }
  list(add = add, reserve = reserve, drop = drop)
}

create_table_sql <- function(select, path, dialect) {
  table <- sql_table(path, dialect)
  if (isTRUE(dialect$selects_into)) {
    paste("SELECT", select$columns, "INTO", table, "FROM", select$from)
  } else {
    paste("CREATE TABLE", table, "AS SELECT", select$columns, "FROM", select$from)
  }
}

# Creates the table at `path` from a `select` that must give so many `rows`.
create_whole_table <- function(select, path, rows, overwrite, scratch, dialect) {
  replaces <- overwrite && table_exists(path, dialect)
  run <- \(...) from_database(execute_sql(paste(...), dialect), "write the table. Any earlier one is unchanged")
  create <- function(path) {
    run(create_table_sql(select, path, dialect))
    if (as.double(fetch_sql(paste("SELECT COUNT(*) AS n FROM", sql_table(path, dialect)), dialect)[[1]]) != rows) {
      fail_changed(detail = "It changed while the table was written.")
    }
  }
  is_done <- FALSE
  if (dialect$transactional) {
    from_database(DBI::dbBegin(dialect$connection), "start a transaction")
    on.exit(if (!is_done) DBI::dbRollback(dialect$connection))
    if (replaces) run("DROP TABLE", sql_table(path, dialect))
    create(path)
    from_database(DBI::dbCommit(dialect$connection), "write the table")
  } else {
    # The new table is complete before the earlier one steps aside, and that one returns if the new cannot take its
    # place.
    rename <- \(from, to) run("ALTER TABLE", sql_table(from, dialect), "RENAME TO", sql_names(tail(to, 1L), dialect))
    draft <- scratch$reserve()
    create(draft)
    if (replaces) {
      earlier <- c(head(path, -1L), paste0(tail(draft, 1L), "_old"))
      rename(path, earlier)
      on.exit(if (is_done) run("DROP TABLE", sql_table(earlier, dialect)) else rename(earlier, path))
    }
    rename(draft, path)
  }
  is_done <- TRUE
}
