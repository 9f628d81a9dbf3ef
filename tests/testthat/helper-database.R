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

as_database_table <- function(data, connection, name = basename(tempfile("persons")), ...) {
  # Opening the connection loads its driver's methods, which must happen before the generic looks for them.
  force(connection)
  DBI::dbWriteTable(connection, name, data, row.names = FALSE, ...)
  dplyr::tbl(connection, name)
}

local_duckdb <- function(env = parent.frame()) {
  connection <- DBI::dbConnect(duckdb::duckdb())
  withr::defer(DBI::dbDisconnect(connection, shutdown = TRUE), env)
  connection
}

# Runs `code(connection)` as a test on each engine that is installed.
on_each_engine <- function(description, code) {
  engines <- list(RSQLite = local_sqlite, RPostgreSQL = local_postgres, duckdb = local_duckdb)
  for (package in names(engines)) {
    testthat::test_that(paste0(sub("^R", "", package), ": ", description), {
      testthat::skip_if_not_installed(package)
      lacks_server <- length(postgres_programs()) == 0 || .Platform$OS.type != "unix"
      testthat::skip_if(package == "RPostgreSQL" && lacks_server, "no PostgreSQL server")
      withr::local_options(rlib_warning_verbosity = "quiet") # dbplyr finds that driver old.
      connection <- engines[[package]]()
      code(connection)
    })
  }
}
