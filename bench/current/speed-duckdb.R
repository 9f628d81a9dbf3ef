source("bench/database.R")

local(report_database("DuckDB", local_duckdb()))
finish()
