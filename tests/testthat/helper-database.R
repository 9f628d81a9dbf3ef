# Databases that last as long as the caller.

local_sqlite <- function(env = parent.frame()) {
  connection <- DBI::dbConnect(RSQLite::SQLite(), ":memory:")
  withr::defer(DBI::dbDisconnect(connection), env)
  connection
}

postgres_programs <- function() {
  found <- c(Sys.which("initdb"), Sys.glob("/usr/lib/postgresql/*/bin/initdb"))
  dirname(head(found[nzchar(found)], 1))
}

# A server of its own on loopback. PostgreSQL refuses to run as root, so root hands it to its user.
local_postgres <- function(env = parent.frame()) {
  is_root <- Sys.info()[["effective_user"]] == "root"
  folder <- withr::local_tempdir(tmpdir = dirname(tempdir()), .local_envir = env)
  run <- function(program, ...) {
    command <- c(if (is_root) c("runuser", "-u", "postgres", "--"), file.path(postgres_programs(), program), ...)
    output <- withr::with_dir(folder, system2(command[1], shQuote(command[-1]), stdout = TRUE, stderr = TRUE))
    if (!is.null(attr(output, "status"))) stop(paste(output, collapse = "\n"))
  }
  if (is_root) {
    system2("chown", c("postgres", shQuote(folder)))
  }
  port <- 20000 + Sys.getpid() %% 10000
  settings <- sprintf("-F -h 127.0.0.1 -p %d -k '' -c work_mem=256MB", port)
  run("initdb", "-D", "data", "-U", "vcensus", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
  run("pg_ctl", "start", "-D", "data", "-l", "log", "-w", "-o", settings)
  withr::defer(run("pg_ctl", "stop", "-D", "data", "-m", "immediate"), env)
  connection <- DBI::dbConnect(
    RPostgreSQL::PostgreSQL(), host = "127.0.0.1", port = port, user = "vcensus", dbname = "postgres"
  )
  withr::defer(DBI::dbDisconnect(connection), env)
  connection
}

mariadb_program <- function(name) {
  found <- c(Sys.which(name), Sys.glob(file.path("/usr/sbin", name)))
  unname(head(found[nzchar(found)], 1))
}

# A server of its own on a socket in a private folder, with the current database `vcensus`.
local_mariadb <- function(env = parent.frame()) {
  folder <- withr::local_tempdir(tmpdir = dirname(tempdir()), .local_envir = env)
  Sys.chmod(folder, "700")
  file <- \(name) file.path(folder, name)
  dir.create(file("data"))
  settings <- c(
    "--no-defaults", "--skip-networking", "--skip-grant-tables", "--innodb-log-file-size=8M",
    "--innodb-flush-log-at-trx-commit=0", "--debug-no-sync", paste0("--user=", Sys.info()[["effective_user"]]),
    paste0(c("--datadir=", "--socket=", "--pid-file=", "--tmpdir="), file(c("data", "socket", "pid", "")))
  )
  system2(mariadb_program("mariadbd"), shQuote(settings), stdout = file("log"), stderr = file("log"), wait = FALSE)
  withr::defer(if (file.exists(file("pid"))) tools::pskill(as.integer(readLines(file("pid"))), tools::SIGKILL), env)
  deadline <- Sys.time() + 60
  while (!file.exists(file("socket")) || !any(grepl("ready for connections", readLines(file("log"), warn = FALSE)))) {
    if (Sys.time() > deadline) stop(paste(readLines(file("log")), collapse = "\n"))
    Sys.sleep(0.05)
  }
  connection <- DBI::dbConnect(RMySQL::MySQL(), host = "localhost", unix.socket = file("socket"), username = "vcensus")
  withr::defer(DBI::dbDisconnect(connection), env)
  run_sql(connection, "SET NAMES utf8mb4", "CREATE DATABASE vcensus CHARACTER SET utf8mb4", "USE vcensus")
  connection
}

# A database table whose `column` is cast to 64-bit numbers, which dbplyr cannot do for MariaDB.
with_whole_numbers <- function(stored, column) {
  cast <- sql_cast(column, sql_dialect(dbplyr::remote_con(stored))$whole)
  dplyr::mutate(stored, !!!rlang::set_names(list(dbplyr::sql(cast)), column))
}

run_sql <- function(connection, ...) {
  for (statement in c(...)) DBI::dbExecute(connection, statement)
}

as_database_table <- function(data, connection, name = basename(tempfile("persons")), ...) {
  # Opening the connection loads its driver's methods, which must happen before the generic looks for them.
  force(connection)
  if (inherits(connection, "MySQLConnection")) {
    # RMySQL would store TRUE as 0.
    data[] <- lapply(data, \(x) if (is.logical(x)) as.integer(x) else x)
  }
  DBI::dbWriteTable(connection, name, data, row.names = FALSE, ...)
  dplyr::tbl(connection, name)
}

local_duckdb <- function(env = parent.frame()) {
  connection <- DBI::dbConnect(duckdb::duckdb())
  withr::defer(DBI::dbDisconnect(connection, shutdown = TRUE), env)
  connection
}

# Runs `code(connection)` as a test on each of the `engines` that is installed.
on_each_engine <- function(description, code, engines = c("SQLite", "PostgreSQL", "duckdb", "MariaDB")) {
  packages <- c(SQLite = "RSQLite", PostgreSQL = "RPostgreSQL", duckdb = "duckdb", MariaDB = "RMySQL")
  connect <- list(SQLite = local_sqlite, PostgreSQL = local_postgres, duckdb = local_duckdb, MariaDB = local_mariadb)
  servers <- list(PostgreSQL = postgres_programs(), MariaDB = mariadb_program("mariadbd"))
  for (engine in engines) {
    testthat::test_that(paste0(engine, ": ", description), {
      testthat::skip_if_not_installed(packages[[engine]])
      lacks_server <- length(servers[[engine]]) == 0 || .Platform$OS.type != "unix"
      testthat::skip_if(engine %in% names(servers) && lacks_server, paste("no", engine, "server"))
      withr::local_options(rlib_warning_verbosity = "quiet") # dbplyr finds RPostgreSQL old.
      connection <- connect[[engine]]()
      code(connection)
    })
  }
}
