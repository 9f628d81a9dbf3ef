# Where a database's types, names and transactions differ from what R would do.
skip_on_cran()
skip_if_not_installed("dbplyr")

residents <- data.frame(id = 1:240, sex = rep(c("f", "m"), 120), x = rep(c(0, 1, 1, 2, 0), 48))

# Every third resident is sampled, and is known there by one of the `ids`.
fit_residents <- function(population, ids = residents$id, y = factor(rep_len(c("lo", "hi", "hi"), 80)), ...) {
  sampled <- data.frame(id = ids[seq(1, 240, 3)], y = y, size = 240)
  quietly(mass_impute(y ~ sex, population, survey::svydesign(~1, fpc = ~size, data = sampled), ~id, seed = 1, ...))
}

# The `definition` of the table `name`, filled from a data frame with the SQL for its `values`.
typed_table <- function(data, connection, name, definition, values = "*") {
  as_database_table(data, connection, paste0("raw_", name))
  run_sql(
    connection, sprintf("CREATE TABLE %s (%s)", name, definition),
    sprintf("INSERT INTO %s SELECT %s FROM raw_%1$s", name, values)
  )
  suppressWarnings(dplyr::tbl(connection, name))
}

written_values <- function(fit, stored, name = "filled") {
  table <- write_completed(fit, stored, name, overwrite = TRUE)
  fetch(dplyr::arrange(table, dplyr::across("id")))
}

add_schemas <- function(connection, names) {
  template <- if (inherits(connection, "SQLiteConnection")) "ATTACH ':memory:' AS %s" else "CREATE SCHEMA %s"
  run_sql(connection, sprintf(template, names))
}

count_rows_of <- function(connection, table) {
  as.double(DBI::dbGetQuery(connection, paste("SELECT COUNT(*) AS n FROM", table))$n)
}

on_each_engine("a collation merges neither categories nor ids", function(connection) {
  engine <- sql_dialect(connection)$engine
  if (engine == "postgres") {
    run_sql(connection, "CREATE COLLATION nocase (provider = icu, locale = 'und-u-ks-level2', deterministic = false)")
  }
  text <- if (engine == "mysql") "VARCHAR(9) COLLATE utf8mb4_general_ci" else "TEXT COLLATE nocase"
  data <- data.frame(id = paste0(c("a", "A"), rep(1:120, each = 2)), sex = residents$sex)
  data$area <- rep(c("ab", "AB", "ab", "cd", "Ab"), 48)
  stored <- typed_table(data, connection, "p", sprintf("id %s, sex TEXT, area %1$s", text))
  withr::local_options(vcensus.ids_per_query = 30)
  fit <- fit_residents(stored, data$id, keep = ~area)
  expect_equal(coef(census_table(fit, ~area))[c("ab", "AB", "Ab", "cd")], c(ab = 96, AB = 48, Ab = 48, cd = 48))
  filled <- merge(written_values(fit, stored), data)
  expect_setequal(filled$id[filled$y_imp == 0], data$id[seq(1, 240, 3)])
  expect_equal(xtabs(~ area + sex + y, filled), xtabs(n ~ area + sex + y, completed(fit)), ignore_attr = "call")
})

on_each_engine("values that only the database tells apart are dealt out as one pattern", function(connection) {
  is_sqlite <- inherits(connection, "SQLiteConnection")
  odd <- if (is_sqlite) "WHEN x = 0 AND id % 4 < 2 THEN ''" else "WHEN x = 0 AND id % 4 < 2 THEN CAST('NaN' AS FLOAT8)"
  values <- sprintf("id, sex, CASE %s %s ELSE x END", odd, if (is_sqlite) "" else "WHEN x = 0 THEN NULL")
  stored <- typed_table(residents, connection, "p", "id INT, sex TEXT, x FLOAT8", values)
  # RSQLite warns that it reads '' as 0.
  fit <- suppressWarnings(fit_residents(stored, keep = ~x))
  filled <- merge(suppressWarnings(written_values(fit, stored)), residents)
  expected <- transform(completed(fit), x = replace(x, is.na(x), 0))
  expect_equal(xtabs(~ x + sex + y, filled), xtabs(n ~ x + sex + y, expected), ignore_attr = "call")
}, c("SQLite", "PostgreSQL", "duckdb"))

on_each_engine("long, padded and universal ids are linked and written", function(connection) {
  expected <- coef(fit_residents(residents))
  expect_linked <- function(name, type, ids, sampled = ids) {
    values <- if (inherits(connection, "MySQLConnection")) "id, sex" else sprintf("CAST(id AS %s), sex", type)
    data <- data.frame(id = ids, sex = residents$sex)
    stored <- typed_table(data, connection, name, paste("id", type, ", sex TEXT"), values)
    fit <- fit_residents(stored, sampled)
    expect_equal(coef(fit), expected)
    suppressWarnings(write_completed(fit, stored, "filled", overwrite = TRUE))
    expect_identical(count_rows_of(connection, paste(name, "JOIN filled USING (id) WHERE NOT y_imp")), 80)
  }
  unsigned <- c(duckdb = "UBIGINT", mysql = "BIGINT UNSIGNED", postgres = "NUMERIC(20)")
  expect_linked("huge", unsigned[[sql_dialect(connection)$engine]], c(1:40, sprintf("18446744073709551%03d", 416:615)))
  uuids <- sprintf("a0eebc99-9c0b-4ef8-bb6d-%012x", 1:240)
  expect_linked("universal", "UUID", uuids, toupper(uuids))
  expect_linked("padded", "CHAR(8)", paste0("p", 1:240))
  if (inherits(connection, "PostgreSQLConnection")) {
    expect_linked("fetched", "CHAR(8)", paste0("p", 1:240), sprintf("p%-7d", 1:240))
  }
}, c("PostgreSQL", "duckdb", "MariaDB"))

on_each_engine("schemas keep tables apart, and what the population reads is never replaced", function(connection) {
  add_schemas(connection, c("source", "pub"))
  as_database_table(residents, connection, "persons")
  run_sql(connection, "CREATE TABLE source.persons AS SELECT * FROM persons")
  run_sql(connection, "CREATE VIEW seen AS SELECT * FROM persons")
  stored <- dplyr::tbl(connection, dbplyr::sql("SELECT * FROM source.persons"))
  fit <- fit_residents(stored)
  filled <- written_values(fit, stored, I("pub.persons"))
  expect_identical(written_values(fit, stored, dbplyr::in_schema("pub", "persons")), filled)
  expect_identical(count_rows_of(connection, "pub.persons WHERE y_imp"), 160)
  expect_cause(written_values(fit, stored, I("source.persons")), "argument", "reads")
  # PostgreSQL itself refuses to drop what a view reads.
  cause <- if (inherits(connection, "PostgreSQLConnection")) "database" else "argument"
  expect_cause(written_values(fit, dplyr::tbl(connection, "seen"), "persons"), cause)
  expect_identical(count_rows_of(connection, "seen WHERE sex = 'f'"), 120)
  expect_identical(count_rows_of(connection, "source.persons WHERE sex = 'f'"), 120)
  expect_length(left_scratch_tables("persons", sql_dialect(connection)), 0L)

  run_sql(connection, "CREATE TABLE pub.vcensus_12ab34cd56 (i1 INT)")
  withr::local_options(rlib_warning_verbosity = "default")
  expect_match(capture_warnings(written_values(fit, stored, I("pub.persons"))), "pub.vcensus_12ab34cd56", all = FALSE)
})

on_each_engine("an open transaction keeps its work, and ids that went wrong are refused", function(connection) {
  stored <- as_database_table(residents, connection, "p")
  fit <- fit_residents(stored)
  for (end in c("ROLLBACK", "COMMIT")) {
    run_sql(connection, "BEGIN", "UPDATE p SET id = 2 WHERE id = 6")
    expect_cause(write_completed(fit, stored, "filled"), "transaction")
    run_sql(connection, end)
    expect_identical(count_rows_of(connection, "p WHERE id = 2"), if (end == "COMMIT") 2 else 1)
  }
  expect_cause(write_completed(fit, stored, "filled"), "id", "repeated")
  run_sql(connection, "UPDATE p SET id = NULL WHERE id = 2")
  expect_cause(write_completed(fit, stored, "filled"), "id", "missing")
})

test_that("a name in SQL is split as the engine would split it", {
  dialect <- sql_dialect(dbplyr::simulate_postgres())
  expect_identical(table_path(I("Pub.\"My.\"\"Table\""), dialect), c("pub", "My.\"Table"))
  expect_identical(table_path(DBI::SQL("[a b].`c`.d"), dialect), c("a b", "c", "d"))
  expect_identical(table_path("Pub.Table", dialect), "Pub.Table")
  for (name in c("", "a..b", "a.", "a b", "a.\"b", "a.b.c.d")) {
    expect_cause(table_path(I(name), dialect), "argument")
  }
})

test_that("SQLite does not replace a population that has a namesake in an attached database", {
  connection <- local_sqlite()
  add_schemas(connection, "copy")
  stored <- as_database_table(residents, connection, "p")
  run_sql(connection, "CREATE TABLE copy.p AS SELECT * FROM p", "CREATE TABLE copy.filled (mine INT)")
  fit <- fit_residents(stored)
  expect_cause(written_values(fit, stored, I("main.p")), "argument", "reads")
  expect_identical(nrow(written_values(fit, stored, "filled")), 240L)
  expect_identical(count_rows_of(connection, "copy.filled"), 0)
})

test_that("SQLite keeps dates and times on a connection that has them", {
  connection <- DBI::dbConnect(RSQLite::SQLite(), extended_types = TRUE)
  withr::defer(DBI::dbDisconnect(connection))
  stored <- as_database_table(transform(residents, born = as.Date("1990-01-01") + x), connection)
  for (y in list(as.Date("2020-01-01") + 1:80 %% 4, as.POSIXct("2020-01-01 10:00", "UTC") + 1:80 %% 4)) {
    filled <- written_values(fit_residents(stored, y = y, model = "hot_deck", keep = ~born), stored)
    expect_identical(filled$id, residents$id)
    expect_equal(filled$y[seq(1, 240, 3)], y)
    expect_true(all(filled$y %in% y))
  }
})

test_that("Ctrl-C during any query of SQLite leaves neither tables nor a lock", {
  skip_on_os("windows")
  connection <- local_sqlite()
  stored <- as_database_table(residents, connection, "p")
  fit <- fit_residents(stored)
  # The signal is sent just before the driver starts the statement that is `due`.
  state <- rlang::env(due = 0)
  signal <- \() if ((state$due <- state$due - 1) == 0) tools::pskill(Sys.getpid(), tools::SIGINT)
  suppressMessages(trace("result_create", as.call(list(signal)), where = asNamespace("RSQLite"), print = FALSE))
  withr::defer(suppressMessages(untrace("result_create", where = asNamespace("RSQLite"))))
  write_completed(fit, stored, "filled")
  for (due in seq(1, -state$due, by = 4)) {
    state$due <- due
    result <- tryCatch(c(write_completed(fit, stored, "filled", overwrite = TRUE), Sys.sleep(1)), interrupt = identity)
    expect_s3_class(result, "interrupt")
    expect_setequal(grep("^sqlite_", DBI::dbListTables(connection), value = TRUE, invert = TRUE), c("p", "filled"))
  }
})
