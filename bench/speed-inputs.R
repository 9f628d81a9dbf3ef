source("bench/measure.R")
source("bench/census-workload.R")
source("tests/testthat/helper-database.R")

inputs <- census_workload()[c("population", "simple")]
model <- education ~ region + sex + age

counts <- as.data.frame(table(inputs$population[c("region", "sex", "age", "income_group")]), responseName = "n")
from_counts <- function(factor) {
  population <- transform(counts, n = factor * n)
  design <- survey::svydesign(~1, fpc = ~size, data = transform(inputs$simple$variables, size = factor * size))
  seconds(census_table(mass_impute(model, population, design, by = ~income_group, count = ~n), census_cells), 7)
}
small <- report("Frequency table of 7.3 million persons, seconds", from_counts(1))
report("  1.4 billion take times as long", from_counts(192) / small, at_most = 2)

# Every table of one to four background variables by education, as counts and as shares.
variables <- c("region", "sex", "age", "income_group")
cells <- unlist(lapply(1:4, \(size) combn(variables, size, \(x) reformulate(c(x, "education")), FALSE)))
shares <- list(NULL, ~1, NULL, ~education)
first <- report("Fit and first table, seconds", seconds(census_table(impute_census(inputs), census_cells)))
fit <- impute_census(inputs)
hundred <- seconds(for (i in 1:100) census_table(fit, cells[[i %% 15 + 1]], within = shares[[i %% 4 + 1]]), 3)
report("  a hundred tables, one call each, take times as long", hundred / first, at_most = 15)
table_seconds <- \(...) seconds(census_table(fit, ...), 3)
report("  seconds for a table with a variable outside the model", table_seconds(~ region + I(income > 4e4) + education))
report("  seconds for a table that sums a continuous variable", table_seconds(census_cells, total = ~income))

# The smaller population is the same sample and a tenth of the others.
from_postgres <- function() {
  connection <- local_postgres()
  work <- function(inputs) {
    connection <- do.call(DBI::dbConnect, c(RPostgreSQL::PostgreSQL(), inputs$server))
    fit <- mass_impute(inputs$model, dplyr::tbl(connection, inputs$name), inputs$design, ~person, by = ~income_group)
    census_table(fit, ~ region + sex + age + education)
    DBI::dbDisconnect(connection)
  }
  sampled <- inputs$population$person %in% inputs$simple$variables$person
  peaks <- sapply(c(tenth = 10, whole = 1), function(step) {
    persons <- inputs$population[sampled | seq_along(sampled) %% step == 0, ]
    name <- paste0("persons", step)
    as_database_table(persons, connection, name)
    DBI::dbExecute(connection, paste("ANALYZE", name))
    server <- DBI::dbGetInfo(connection)[c("host", "port", "user", "dbname")]
    given <- list(server = server, name = name, model = model, design = inputs$simple)
    report(paste("PostgreSQL with", format(nrow(persons), big.mark = ","), "rows, seconds"), seconds(work(given), 1))
    report("  peak MB in R above the inputs", peak_megabytes(work, given))
  })
  report("  times the memory", peaks[["whole"]] / peaks[["tenth"]], at_most = 1.1)
}
from_postgres()
finish()
