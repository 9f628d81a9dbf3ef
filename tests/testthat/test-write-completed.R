skip_on_cran()
skip_if_not_installed("dbplyr")

# The written table, in the order of `people`.
written <- function(fit, stored, name = basename(tempfile("filled")), ...) {
  table <- as.data.frame(dplyr::collect(write_completed(fit, stored, name, ...)))
  testthat::expect_identical(nrow(table), 6000L)
  take_rows(table, match(people$person, table$person))
}

on_each_engine("the table keeps what was observed, and tabulates to the fit's tables", function(connection) {
  design <- with_columns(designs$stratified, \(x) transform(x, education = replace(education, 1:90, NA)))
  stored <- as_database_table(persons, connection)
  fit <- impute(population = stored, design = design, keep = ~region)
  filled <- written(fit, stored)
  expect_named(filled, c("person", "education", "education_imp"))
  known <- known_of("education", design)
  expect_identical(filled$education[!is.na(known)], as.character(known[!is.na(known)]))
  expect_identical(as.logical(filled$education_imp), is.na(known))
  education <- factor(filled$education, levels(people$education))
  expected <- tabulated(fit, ~ region + sex + age + education)$estimate
  expect_equal(c(table(people$region, people$sex, people$age, education)), expected)

  # The values are dealt out at random, although the ids are sorted for it.
  imputed <- order(people$person)[is.na(known)[order(people$person)]]
  expect_gt(chisq.test(education[imputed], cut(seq_along(imputed), 10))$p.value, 0.001)
  reversed <- dplyr::arrange(as_database_table(persons[6000:1, ], connection), income)
  expect_identical(written(fit, reversed), filled)
  expect_false(any(grepl("vcensus_", DBI::dbListTables(connection))))
})

on_each_engine("several targets, composite ids and odd names and labels are written as they are", function(connection) {
  odd <- function(data) {
    levels(data$job)[1] <- "'); DROP TABLE stored; -- \\ %s \u00e9"
    data$home <- sprintf("12345678901234%04d", data$person %% 9973)
    data$member <- paste0("m'", data$person %/% 9973)
    rlang::set_names(data, sub("^job$", "job, \"main\"", sub("^sex$", "select", names(data))))
  }
  population <- odd(listed_workers)
  stored <- with_whole_numbers(as_database_table(population, connection, "stored"), "home")
  formulas <- list(education ~ select, `job, "main"` ~ education)
  fit <- quietly(mass_impute(formulas, stored, with_columns(worker_designs$stratified, odd), ~ home + member, seed = 1))
  table <- dplyr::mutate(write_completed(fit, stored, "filled; --"), home = as.character(home))
  filled <- merge(as.data.frame(dplyr::collect(table)), population[c("home", "member", "select")])
  expect_identical(nrow(filled), 6000L)
  expected <- as.table(census_table(fit, ~ select + education + `job, "main"`, variance = "none"))
  found <- table(filled[names(dimnames(expected))])
  expect_equal(c(rlang::exec(`[`, found, !!!unname(dimnames(expected)))), c(expected))
})

on_each_engine("a changed population is refused, and nothing is replaced or left behind", function(connection) {
  stored <- as_database_table(persons, connection, "stored")
  fit <- impute(population = stored)
  changed <- \(data) write_completed(fit, as_database_table(data, connection), "filled", overwrite = TRUE)
  DBI::dbWriteTable(connection, "filled", data.frame(earlier = 1), row.names = FALSE)
  expect_cause(write_completed(fit, stored, "filled"), "exists")
  expect_cause(write_completed(fit, stored, "stored", overwrite = TRUE), "argument", "reads")
  expect_cause(changed(persons[-5, ]), "changed", "it had")
  sampled <- which(persons$person %in% designs$stratified$variables$person & !persons$in_register)[1]
  expect_cause(changed(transform(persons, person = replace(person, sampled, 1L))), "changed", "sampled")
  expect_cause(write_completed(impute(), stored, "other"), "argument", "database table")

  for (transactional in union(sql_dialect(connection)$transactional, FALSE)) {
    dialect <- replace(sql_dialect(connection), "transactional", transactional)
    create <- function(columns, rows) {
      scratch <- new_scratch_tables("filled", dialect)
      on.exit(scratch$drop())
      select <- list(columns = columns, from = "stored", mark = "person")
      create_whole_table(select, "filled", rows, TRUE, \() TRUE, scratch, dialect)
    }
    expect_cause(create("nonsense(person) AS person", 6000), "database", "unchanged")
    expect_cause(create("person", 5), "changed")
    expect_identical(nrow(DBI::dbReadTable(connection, "filled")), 1L)
  }
  create("person", 6000)
  expect_named(written(fit, stored, "filled", overwrite = TRUE), c("person", "education", "education_imp"))
  expect_false(any(grepl("vcensus_", DBI::dbListTables(connection))))
})

test_that("DuckDB serves over Parquet files, and writes to a schema", {
  skip_if_not_installed("duckdb")
  connection <- local_duckdb()
  path <- withr::local_tempfile(fileext = ".parquet")
  as_database_table(persons, connection, "persons")
  DBI::dbExecute(connection, sprintf("COPY persons TO '%s' (FORMAT PARQUET); CREATE SCHEMA census", path))
  stored <- dplyr::tbl(connection, dbplyr::sql(sprintf("SELECT * FROM read_parquet('%s')", path)))
  fit <- impute(population = stored)
  expect_equal(coef(fit), coef(impute()))
  filled <- written(fit, stored, dbplyr::in_schema("census", "filled"))
  expect_equal(c(table(factor(filled$education, levels(people$education)))), coef(census_table(fit, ~education)))
})

test_that("SQLite finds the sample by an index, and does not scan it for every person", {
  connection <- local_sqlite()
  stored <- as_database_table(persons, connection)
  dialect <- sql_dialect(connection)
  link <- impute(population = stored)$frequencies$link
  sample <- store_sample(link, list(pattern = seq_len(nrow(link$ids))), new_scratch_tables("filled", dialect), dialect)
  joined <- join_sample_sql(sql_population(stored), sample, link$is_text, dialect)
  expect_match(toString(DBI::dbGetQuery(connection, paste("EXPLAIN QUERY PLAN SELECT * FROM", joined))$detail), "INDEX")
})

test_that("DuckDB finds each person's range by a hash join, and not by trying all ranges", {
  skip_if_not_installed("duckdb")
  connection <- local_duckdb()
  dialect <- sql_dialect(connection)
  stored <- as_database_table(persons, connection)
  link <- impute(population = stored)$frequencies$link
  scratch <- new_scratch_tables("filled", dialect)
  units <- seq_len(nrow(link$ids))
  sample <- store_sample(link, list(pattern = units, v1 = units), scratch, dialect)
  records <- list(pattern = as_codes(1:100, 100L), count = rep(60, 100), values = list(v1 = 1:100))
  groups <- list(size = records$count, unsampled = records$count, pattern = 1:100, of_fit = 1:100)
  tables <- vapply(allocate_values(records, 0L, groups, seed = 1), scratch$add, character(1))
  joined <- join_sample_sql(sql_population(stored), sample, link$is_text, dialect)
  select <- allocation_sql(joined, tables, link$is_text, "p.sex", "value", dialect)
  plan <- toString(DBI::dbGetQuery(connection, paste("EXPLAIN SELECT", select$columns, "FROM", select$from)))
  expect_identical(regmatches(plan, gregexpr("[A-Z_]+_JOIN", plan))[[1]], rep("HASH_JOIN", 3))
})

test_that("every place is dealt exactly once, and runs of ranks get a random share of each range", {
  expect_identical(common_divisors(c(0, 6, 9, 35), c(1, 4, 10, 21)), c(1, 2, 1, 7))
  expect_identical(sapply(c(1, 2, 4, 5, 10, 36, 100), largest_cubing_prime), c(1, 2, 2, 5, 5, 29, 89))
  sizes <- c(1:12, 100, rep(600, 200))
  records <- list(pattern = as_codes(seq_along(sizes), length(sizes)), count = sizes, values = list(v1 = sizes))
  connection <- local_sqlite()
  groups <- list(size = sizes, unsampled = sizes, pattern = seq_along(sizes), of_fit = seq_along(sizes))
  DBI::dbWriteTable(connection, "a", new_frame(allocate_values(records, 0L, groups, seed = 1)$groups))
  rows <- data.frame(pattern = rep(seq_along(sizes), sizes), row_rank = seq_len(sum(sizes)), is_sampled = 0)
  DBI::dbWriteTable(connection, "r", rows)
  query <- paste("SELECT", place_sql(sql_dialect(connection)), "FROM r JOIN a USING (pattern) ORDER BY row_rank")
  places <- unname(split(DBI::dbGetQuery(connection, query)[[1]], rows$pattern))
  expect_equal(lapply(places, sort), lapply(sizes, \(size) seq_len(size) - 1))
  statistics <- sapply(places[sizes == 600], \(place) chisq.test(place %/% 200, 0:599 %/% 60)$statistic)
  expect_equal(unname(quantile(statistics, c(0.1, 0.5, 0.9))), qchisq(c(0.1, 0.5, 0.9), 18), tolerance = 0.2)
})

test_that("the SQL for SQL Server and Oracle keeps to their types and limits", {
  statements <- function(connection) {
    dialect <- sql_dialect(connection)
    from <- sql_population(dplyr::arrange(dbplyr::lazy_frame(home = 1, member = "a", sex = "f", con = connection), sex))
    is_text <- c(home = FALSE, member = TRUE)
    batch <- list(home = as.character(seq_len(dialect$per_query)), member = "O'Neil")
    joined <- join_sample_sql(from, "sampled", is_text, dialect)
    tables <- c(groups = "a1", ranges = "a2")
    select <- allocation_sql(joined, tables, is_text, "p.sex", c("job", "job_imp"), dialect)
    c(
      lookup = lookup_sql(from, batch, is_text, "sex", dialect), check = id_check_sql(from, is_text, dialect),
      recount = recount_sql(joined, "p.sex", sql_exact("p.sex", dialect), dialect),
      create = create_table_sql(select, c("census", "filled"), dialect)
    )
  }
  longest_list <- \(sql) max(lengths(strsplit(regmatches(sql, gregexpr("IN \\([^)]*\\)", sql))[[1]], ",")))
  server <- statements(dbplyr::simulate_mssql())
  expect_lte(longest_list(server[["lookup"]]), 5000)
  expect_match(server[["lookup"]], "IN (N'O''Neil')", fixed = TRUE)
  expect_match(server[["create"]], "^SELECT .* INTO .census.\\..filled. FROM")
  # The text of a uniqueidentifier has 36 characters, and only the national types hold every label.
  expect_match(server[["check"]], "CAST\\(p..member. AS NVARCHAR\\(40\\)\\)")
  types <- column_types(list(v1 = c("\u0141\u00f3d\u017a", NA)), sql_dialect(dbplyr::simulate_mssql()))
  expect_identical(types, c(v1 = "NVARCHAR(7)"))
  oracle <- statements(dbplyr::simulate_oracle())
  expect_identical(longest_list(oracle[["lookup"]]), 1000L)
  expect_match(oracle[["create"]], "^CREATE TABLE .* MOD\\(")
  # Oracle has neither BIGINT nor the operator %, and takes no AS before the alias of a table.
  expect_false(any(grepl("BIGINT|%|VARCHAR\\(|\\) AS [pdr]\\b", oracle)))
  # Neither can compare the type TEXT, limit rows with LIMIT, or sort a subquery.
  expect_false(any(grepl("AS TEXT|LIMIT|[^(]ORDER BY|\\b(TRUE|FALSE)\\b", c(server, oracle), ignore.case = TRUE)))
})
