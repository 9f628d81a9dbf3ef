# The SQL that is written by hand, and how engines differ in it. dbplyr would walk a long list of ids in R, and has no
# verb for a table that is written all or not at all. Names are always quoted and labels always escaped.

# - `per_query` ids are sent at a time, in lists of at most `per_list`.
# - `quote` and `text` are a quotation mark inside a text, and the start of one. `backslash` says whether that character
#   escapes others.
# - `whole` and `digits` are the types of a 64-bit number and of its text, and `remainder` is the template of a modulo.
# - `transactional` says whether creating and dropping tables can be rolled back.
sql_dialect <- function(connection) {
  dialect <- list(
    per_query = 1e5, per_list = Inf, quote = "''", text = "'", backslash = FALSE, whole = "BIGINT",
    digits = "VARCHAR(20)", remainder = "((%s) %% %s)", transactional = FALSE
  )
  is_engine <- \(pattern) any(grepl(pattern, class(connection), ignore.case = TRUE))
  own <- if (is_engine("SQL Server")) {
    list(per_query = 5000, text = "N'", transactional = TRUE, selects_into = TRUE)
  } else if (is_engine("^Ora")) {
    list(per_query = 1e4, per_list = 1000, whole = "NUMBER(19)", digits = "VARCHAR2(20)", remainder = "MOD(%s, %s)")
  } else if (is_engine("spark")) {
    list(quote = "\\'", backslash = TRUE, digits = "STRING", copies_to_views = is_engine("^spark_connection$"))
  } else if (is_engine("MySQL|MariaDB")) {
    list(backslash = TRUE, whole = "SIGNED", digits = "CHAR")
  } else if (is_engine("duckdb")) {
    list(per_query = 1e6, transactional = TRUE)
  } else {
    list(transactional = is_engine("SQLite|Postgre|^Pq"))
  }
  c(utils::modifyList(dialect, own), list(connection = connection))
}

# Quoted names of columns, with the alias of their `table` if one is given.
sql_names <- function(names, dialect, table = NULL) {
  quoted <- dbplyr::escape(dbplyr::ident(names), parens = FALSE, collapse = NULL, con = dialect$connection)
  if (is.null(table)) as.character(quoted) else paste(table, quoted, sep = ".", recycle0 = TRUE)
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
  tryCatch(code, error = \(error) fail("database", "The database could not {what}.", error))
}

fetch <- function(query) {
  found <- from_database(dplyr::collect(query))
  new_frame(as.list(found), nrow(found))
}

# Some drivers only warn of a failed query, and give NULL.
fetch_sql <- function(sql, dialect) {
  found <- from_database(DBI::dbGetQuery(dialect$connection, sql) %||% stop("See the driver's message."))
  new_frame(as.list(found), nrow(found))
}
