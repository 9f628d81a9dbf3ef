# The timings of a population in a database, which are the same for every engine.
source("bench/measure.R")
source("bench/census-workload.R")
source("tests/testthat/helper-database.R")

# The most megabytes that R's own objects take while `code` runs, above those at the start.
heap_megabytes <- function(code) {
  before <- sum(gc(reset = TRUE)[, 2])
  force(code)
  usage <- gc()
  sum(usage[, ncol(usage)]) - before
}

# Stores the `persons` with an index on their ids, and times a fit and its writing beside the plain SQL.
time_database <- function(connection, persons, design) {
  stored <- as_database_table(persons, connection, "persons", overwrite = TRUE)
  DBI::dbExecute(connection, "CREATE UNIQUE INDEX persons_id ON persons (person)")
  DBI::dbExecute(connection, "ANALYZE persons")
  columns <- "region, sex, age, income_group"
  impute <- \(population, ...) mass_impute(education ~ region + sex + age, population, design, ..., by = ~income_group)
  query <- \(...) DBI::dbGetQuery(connection, paste(...))
  plain_fit <- seconds(times = 3, {
    counts <- query("SELECT", columns, ", COUNT(*) AS n FROM persons GROUP BY", columns)
    query("SELECT person,", columns, "FROM persons WHERE person IN (", toString(design$variables$person), ")")
    impute(counts, count = ~n)
  })
  fitting <- seconds(fit <- impute(stored, ~person), 3)
  plain_write <- seconds(times = 1, DBI::dbExecute(connection, paste(
    "CREATE TABLE ranks AS SELECT person, ROW_NUMBER() OVER (PARTITION BY", columns, "ORDER BY person) r FROM persons"
  )))
  DBI::dbRemoveTable(connection, "ranks")
  memory <- heap_megabytes(writing <- seconds(write_completed(fit, stored, "filled"), 1))
  DBI::dbRemoveTable(connection, "filled")
  list(
    fitting = fitting, plain_fit = plain_fit, writing = writing, plain_write = plain_write,
    memory = max(memory, heap_megabytes(impute(stored, ~person)))
  )
}

# The small population has a tenth of the rows, and the same sample.
report_database <- function(engine, connection) {
  inputs <- census_workload()[c("population", "simple")]
  persons <- inputs$population[c("person", "region", "sex", "age", "income_group")]
  first <- order(!persons$person %in% inputs$simple$variables$person)[seq_len(nrow(persons) %/% 10)]
  design <- survey::svydesign(~1, fpc = ~size, data = transform(inputs$simple$variables, size = length(first)))
  tenth <- time_database(connection, persons[sort(first), ], design)
  whole <- time_database(connection, persons, inputs$simple)
  report(paste(engine, "with 7,291,890 rows: fit, seconds"), whole$fitting)
  report("  times GROUP BY, lookup and the fit from counts", whole$fitting / whole$plain_fit, at_most = 3, limit = 4)
  report("  write_completed(), seconds", whole$writing)
  report("  times CREATE TABLE AS with a window function", whole$writing / whole$plain_write, at_most = 3, limit = 15)
  report("  peak MB of R's objects", whole$memory)
  report("Ten times the rows: times the time of the fit", whole$fitting / tenth$fitting, at_most = 12, limit = 6)
  report("  times the time of writing", whole$writing / tenth$writing, at_most = 12, limit = 15)
  report("  times the memory", whole$memory / tenth$memory, at_most = 1.1)
}
