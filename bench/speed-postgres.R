source("bench/database.R")

local(report_database("PostgreSQL", local_postgres()))
finish()
