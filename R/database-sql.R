# The SQL that is written by hand, and how engines differ in it. dbplyr would walk a long list of ids in R, and has no
# verb for a table that is written all or not at all. Names are always quoted and labels always escaped.

# - `per_query` ids are sent at a time, in lists of at most `per_list`.
# - `quote` and `text` are a quotation mark inside a text, and the start of one. `backslash` says whether that character
#   escapes others.
# - `whole` is the type of a 64-bit number, `wide` that of a longer one, and `digits` that of their text.
# - `remainder` is the template of a modulo, and `is_fraction` that of a test for a number that is not whole.
# - `exact` is the template of a key that tells texts apart as R does, whatever their collation, and `spelled` that of a
#   text id as the key sees it.
# - `fold` does to a name what the engine does if it has no quotes.
# - `transactional` says whether creating and dropping tables can be rolled back.
# - `schema` is the SQL for the current schema, where the engine has an information schema.
sql_dialect <- function(connection) {
  dialect <- list(
    per_query = 1e5, per_list = Inf, quote = "''", text = "'", backslash = FALSE, whole = "BIGINT",
    wide = "DECIMAL(38, 0)", digits = "VARCHAR(40)", remainder = "((%s) %% %s)",
    is_fraction = "%1$s - FLOOR(%1$s) <> 0", exact = "%s", spelled = "%s", fold = identity, transactional = FALSE
  )
  patterns <- c(
    sql_server = "SQL Server", oracle = "^Ora", spark = "spark", mysql = "MySQL|MariaDB", duckdb = "duckdb",
    sqlite = "SQLite", redshift = "Redshift", postgres = "Postgre|^Pq", other = ""
  )
  engine <- names(Filter(\(pattern) any(grepl(pattern, class(connection), ignore.case = TRUE)), patterns))[1]
  own <- switch(engine,
    sql_server = list(
      per_query = 5000, text = "N'", digits = "NVARCHAR(40)", transactional = TRUE, schema = "SCHEMA_NAME()",
      exact = "CAST(CAST(%s AS NVARCHAR(4000)) AS VARBINARY(8000))"
    ),
    oracle = list(
      per_query = 1e4, per_list = 1000, whole = "NUMBER(19)", wide = "NUMBER(38)", digits = "VARCHAR2(40)",
      remainder = "MOD(%s, %s)", fold = toupper
    ),
    spark = list(
      quote = "\\'", backslash = TRUE, digits = "STRING", copies_to_views = inherits(connection, "spark_connection")
    ),
    mysql = list(
      backslash = TRUE, whole = "SIGNED", digits = "CHAR", exact = "CAST(CONVERT(%s USING utf8mb4) AS BINARY)",
      schema = "DATABASE()"
    ),
    duckdb = list(
      per_query = 1e6, wide = "HUGEINT", exact = "(CAST(%s AS VARCHAR) COLLATE \"binary\")", transactional = TRUE,
      schema = "CURRENT_SCHEMA()"
    ),
    sqlite = list(
      wide = "BIGINT", is_fraction = "%1$s <> CAST(%1$s AS BIGINT)", exact = "%s COLLATE BINARY", transactional = TRUE
    ),
    redshift = list(fold = tolower, transactional = TRUE, schema = "CURRENT_SCHEMA()"),
    postgres = list(
      exact = "CAST(%s AS TEXT) COLLATE \"C\"", spelled = "CAST(%s AS TEXT)", fold = tolower, transactional = TRUE,
      schema = "CURRENT_SCHEMA()"
    ),
    other = list()
  )
  c(utils::modifyList(dialect, own), list(engine = engine, connection = connection))
}

# Quoted names of columns, with the alias of their `table` if one is given.
sql_names <- function(names, dialect, table = NULL) {
  if (length(names) == 0L) {
    return(character())
  }
  quoted <- dbplyr::escape(dbplyr::ident(names), parens = FALSE, collapse = NULL, con = dialect$connection)
  if (is.null(table)) as.character(quoted) else paste(table, quoted, sep = ".")
}

sql_texts <- function(x, dialect) {
  x <- if (dialect$backslash) gsub("\\", "\\\\", x, fixed = TRUE) else x
  paste0(dialect$text, gsub("'", dialect$quote, x, fixed = TRUE), "'", recycle0 = TRUE)
}

# A list of expressions for SELECT, named c1, c2 and so on.
sql_numbered <- function(expressions) {
  paste0(expressions, " AS c", seq_along(expressions), collapse = ", ")
}

sql_cast <- function(x, type) {
  sprintf("CAST(%s AS %s)", x, type)
}

# Keys that keep apart the texts in some `columns` of SQL which a collation may take for equal, as it may "ab" and "AB".
sql_exact <- function(columns, dialect) {
  setdiff(sprintf(dialect$exact, columns), columns)
}

# Whether grouping by texts needs `sql_exact()`. In PostgreSQL those keys can spoil the plan of a query, and only the
# type citext and collations that are not deterministic take different texts for equal.
may_merge_texts <- function(dialect) {
  merging <- paste(
    "SELECT 1 AS n FROM pg_type WHERE typname = 'citext' UNION",
    "SELECT 1 FROM pg_collation c WHERE row_to_json(c) ->> 'collisdeterministic' = 'false'"
  )
  dialect$engine != "postgres" || nrow(fetch_sql(merging, dialect)) > 0L
}

# A condition that a `column` has one of some `literals`.
sql_in <- function(column, literals, dialect) {
  size <- min(dialect$per_list, length(literals))
  starts <- seq(1, length(literals), by = size)
  lists <- vapply(starts, \(start) paste(literals[start:min(start + size - 1, length(literals))], collapse = ","), "")
  paste0("(", paste0(column, " IN (", lists, ")", collapse = " OR "), ")")
}

# The population as the table `p` of a FROM clause.
sql_population <- function(population) {
  paste0("(", unsorted_sql(population), "\n) p")
}

# A subquery cannot be sorted. dbplyr leaves the order out of one, and warns that it does.
unsorted_sql <- function(population) {
  suppressWarnings(dbplyr::sql_render(population, subquery = is_sorted(population)))
}

is_sorted <- function(population) {
  grepl("ORDER BY", suppressWarnings(dbplyr::sql_render(population)), fixed = TRUE)
}

# A query without its grouping and its order.
unsorted <- function(population) {
  if (!is_sorted(population)) {
    return(dplyr::ungroup(population))
  }
  from_database(dplyr::tbl(dbplyr::remote_con(population), dbplyr::sql(unsorted_sql(population))))
}

# Evaluates `code` that talks to the database, which should have done `what`.
from_database <- function(code, what = "answer a query on `population`") {
  # RSQLite warns of its own clean-up after a failure, and RMySQL of every sum that it reads as a double.
  muffle <- function(event) {
    if (grepl("^Closing open result|imported as numeric$", conditionMessage(event))) invokeRestart("muffleWarning")
  }
  tryCatch(withCallingHandlers(code, warning = muffle), error = function(error) {
    if (is_interruption(error)) {
      rlang::interrupt()
    }
    fail("database", "The database could not {what}.", error)
  })
}

# Drivers and dbplyr report Ctrl-C during a statement as an error.
is_interruption <- function(error) {
  is_own <- inherits(error, "interrupt") || any(grepl("^interrupted$|^INTERRUPT Error", error$message))
  is_own || (inherits(error$parent, "condition") && is_interruption(error$parent))
}

# Evaluates `code` that reads rows. If RSQLite is interrupted at the first of them it loses hold of the query, and no
# table can be dropped on that connection again. So there Ctrl-C waits for the query to end.
reading_rows <- function(code, connection) {
  if (inherits(connection, "SQLiteConnection")) suspendInterrupts(code) else code
}

fetch <- function(query) {
  found <- from_database(reading_rows(dplyr::collect(query), dbplyr::remote_con(query)))
  new_frame(as.list(found), nrow(found))
}

# Some drivers only warn of a failed query, and give NULL.
fetch_sql <- function(sql, dialect) {
  ask <- \(connection) reading_rows(DBI::dbGetQuery(connection, sql), connection)
  found <- from_database(ask(dialect$connection) %||% stop("See the driver's message."))
  new_frame(as.list(found), nrow(found))
}

# The first rows of some `columns`, which show their types. RPostgreSQL warns when it reads a type as text.
fetch_preview <- function(population, columns, rows) {
  suppressWarnings(fetch(head(dplyr::select(population, !!!rlang::syms(columns)), rows)))
}

# Whether `code` that talks to the database runs without an error.
succeeds <- function(code) {
  tryCatch(is.list(list(from_database(code))), vcensus_error = \(error) FALSE)
}
