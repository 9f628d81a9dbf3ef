# The tables that `write_completed()` needs only while it runs. They hold the respondents' ids and answers, so none may
# stay behind unnoticed.

# Tables that stand beside `path` until `drop()` is called. `add()` stores some columns and returns the table's name in
# SQL, and `reserve()` gives the path for one that the caller creates.
new_scratch_tables <- function(path, dialect) {
  paths <- list()
  reserve <- function(schema = head(path, -1L)) {
    paths <<- c(paths, list(c(schema, basename(tempfile("vcensus_")))))
    paths[[length(paths)]]
  }
  add <- function(columns) {
    own <- if (isTRUE(dialect$copies_to_views)) reserve(NULL) else reserve()
    # An interrupted copy would leave the driver's own transaction open.
    suspendInterrupts(from_database(copy_columns(columns, own, dialect), "create a table"))
    sql_table(own, dialect)
  }
  drop_one <- function(own) {
    !table_exists(own, dialect) || succeeds(execute_sql(paste("DROP TABLE", sql_table(own, dialect)), dialect))
  }
  drop <- function() {
    is_gone <- suspendInterrupts(vapply(paths, drop_one, logical(1)))
    warn_of_scratch_tables(vapply(paths[!is_gone], paste, "", collapse = "."))
  }
  list(add = add, reserve = reserve, drop = drop)
}

copy_columns <- function(columns, path, dialect) {
  if (dialect$engine == "mysql") {
    return(insert_columns(columns, path, dialect))
  }
  if (inherits(dialect$connection, "PostgreSQLConnection")) {
    # RPostgreSQL takes a schema only as a vector of names.
    stopifnot(DBI::dbWriteTable(dialect$connection, tail(path, 2L), new_frame(columns), row.names = FALSE))
    return(execute_sql(paste("ANALYZE", sql_table(path, dialect)), dialect))
  }
  options <- if (isTRUE(dialect$copies_to_views)) list(memory = FALSE) else list(temporary = FALSE)
  options$types <- if (dialect$engine == "sql_server") column_types(columns, dialect)
  rlang::exec(dplyr::copy_to, dialect$connection, new_frame(columns), table_reference(path), !!!options)
  if (dialect$engine == "sqlite" && is.integer(columns[[1]])) {
    # SQLite expects few rows from nested window functions, and for each of them would read this whole table.
    own <- tail(path, 1L)
    index <- sql_table(c(head(path, -1L), paste0(own, "_key")), dialect)
    key <- sql_names(names(columns)[1], dialect)
    execute_sql(sprintf("CREATE INDEX %s ON %s (%s)", index, sql_table(own, dialect), key), dialect)
  }
}

# The types of some columns in SQL. On SQL Server and MySQL, the driver's type for text may not hold every character.
column_types <- function(columns, dialect) {
  type <- function(x) {
    if (is.character(x) && dialect$engine == "sql_server") {
      bytes <- max(nchar(x, "bytes"), 1L, na.rm = TRUE)
      sprintf("NVARCHAR(%s)", if (bytes > 4000L) "MAX" else bytes)
    } else if (dialect$engine == "mysql") {
      types <- c(
        character = "TEXT CHARACTER SET utf8mb4", logical = "BOOLEAN", integer = "INT", integer64 = "BIGINT",
        Date = "DATE", POSIXct = "DATETIME(6)", numeric = "DOUBLE"
      )
      types[[intersect(c(class(x), typeof(x), "numeric"), names(types))[1]]]
    } else {
      DBI::dbDataType(dialect$connection, x)
    }
  }
  vapply(columns, type, character(1))
}

# Stores columns in MySQL. RMySQL would load them from a file, which servers may forbid, and would store TRUE as 0. The
# first column gets an index if it is a whole number, because joins there are loops.
insert_columns <- function(columns, path, dialect) {
  literals <- function(x) {
    texts <- if (inherits(x, "POSIXct")) {
      sql_texts(format(x, "%Y-%m-%d %H:%M:%OS6", tz = "UTC"), dialect)
    } else if (is.character(x) || inherits(x, c("Date", "integer64"))) {
      sql_texts(as_utf8(x), dialect)
    } else {
      sprintf("%.17g", as.double(x))
    }
    replace(texts, is.na(x), "NULL")
  }
  table <- sql_table(path, dialect)
  names <- sql_names(names(columns), dialect)
  fields <- c(paste(names, column_types(columns, dialect)), if (is.integer(columns[[1]])) sprintf("KEY (%s)", names[1]))
  execute_sql(sprintf("CREATE TABLE %s (%s)", table, toString(fields)), dialect)
  rows <- paste0("(", do.call(paste, c(unname(lapply(columns, literals)), sep = ",")), ")")
  for (batch in split(rows, as.integer(cumsum(as.double(nchar(rows, "bytes"))) %/% 5e5))) {
    execute_sql(paste("INSERT INTO", table, "VALUES", paste(batch, collapse = ",")), dialect)
  }
}

# The names of the scratch tables that stand beside `path`. They may belong to a call that still runs in another
# process, or be the only copy of a table that was about to be replaced, so they are never dropped unasked.
left_scratch_tables <- function(path, dialect) {
  schema <- tail(head(path, -1L), 1L)
  query <- if (dialect$engine == "sqlite") {
    paste("SELECT name FROM", sql_table(c(schema, "sqlite_master"), dialect), "WHERE type = 'table'")
  } else if (!is.null(dialect$schema)) {
    own <- if (length(schema) == 0L) dialect$schema else sql_texts(schema, dialect)
    paste("SELECT TABLE_NAME FROM INFORMATION_SCHEMA.TABLES WHERE TABLE_NAME LIKE 'vcensus%' AND TABLE_SCHEMA =", own)
  }
  list_tables <- \() if (is.null(query)) DBI::dbListTables(dialect$connection) else unlist(fetch_sql(query, dialect))
  names <- grep("^vcensus_[0-9a-f]{6,}(_old)?$", tryCatch(list_tables(), error = \(error) NULL), value = TRUE)
  vapply(sort(unname(names)), \(name) paste(c(head(path, -1L), name), collapse = "."), "", USE.NAMES = FALSE)
}

warn_of_scratch_tables <- function(names) {
  if (length(names) > 0L) {
    warn(c(
      "{.fn write_completed} has left {counted(length(names), 'table')}, which may hold respondents' answers.",
      x = "See {few(names, limit = 50L)}.",
      i = "Unless that call still runs, remove what it left with {.code DROP TABLE}.",
      i = if (any(endsWith(names, "_old"))) "A name that ends in {.val _old} is that of a table it was to replace."
    ))
  }
}
