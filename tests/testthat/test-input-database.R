skip_on_cran()
skip_if_not_installed("dbplyr")

on_each_engine("coefficients and standard errors equal those of unit rows", function(connection) {
  stored <- as_database_table(persons, connection)
  for (design in designs[c("stratified", "clustered", "calibrated")]) {
    expect_equal(
      source_results(stored, design, ~person, keep = ~region), source_results(persons, design, ~person),
      tolerance = 1e-8
    )
  }
  counts <- dplyr::count(stored, sex, age, region, education, in_register)
  expect_equal(
    source_results(counts, designs$stratified, count = ~n, register = ~in_register, keep = ~region),
    source_results(persons, designs$stratified, ~person), tolerance = 1e-8
  )
  expect_equal(coef(impute(education ~ income, stored)), coef(impute(education ~ income)), tolerance = 1e-8)
})

on_each_engine("a query serves, row order does not matter, and the fit outlives the table", function(connection) {
  stored <- as_database_table(persons, connection, "stored")
  fit <- impute(population = dplyr::arrange(dplyr::group_by(dplyr::filter(stored, person > 0), region), person))
  expect_identical(completed(impute(population = as_database_table(persons[6000:1, ], connection))), completed(fit))
  DBI::dbRemoveTable(connection, "stored")
  expect_named(completed(fit), c("sex", "age", "education", "n", "education_imp"))
  expect_equal(
    as.table(census_table(fit, ~ age + education)), xtabs(n ~ age + education, completed(fit)), ignore_attr = TRUE
  )
  expect_lt(nrow(fit$data), nrow(designs$stratified) + 100)
})

on_each_engine("ids match by value", function(connection) {
  withr::local_options(vcensus.ids_per_query = 1000)
  expected <- coef(impute())
  number <- \(data) match(data$person, people$person)
  expect_linked <- function(listed, sampled, id = ~person, change = identity) {
    stored <- change(as_database_table(listed(persons), connection))
    expect_equal(
      coef(quietly(mass_impute(education ~ sex + age, stored, with_columns(designs$stratified, sampled), id))),
      expected
    )
  }
  as_person <- \(make) \(data) replace(data, "person", list(make(number(data))))
  expect_linked(as_person(\(i) i * 1e5), as_person(\(i) as.character(i * 1e5)))
  expect_linked(as_person(\(i) as.character(i * 1e5)), as_person(\(i) i * 100000L))
  expect_linked(as_person(\(i) paste0("O'Neil \\ \u00e9", i)), as_person(\(i) factor(paste0("O'Neil \\ \u00e9", i))))
  long <- as_person(\(i) sprintf("12345678901234%04d", i))
  expect_linked(long, long, change = \(stored) with_whole_numbers(stored, "person"))
  two <- \(data) transform(data, household = number(data) %/% 3, person = letters[number(data) %% 3 + 1])
  expect_linked(two, two, ~ household + person)
})

on_each_engine("labels and names stay text, and nothing is written", function(connection) {
  odd <- function(data) {
    levels(data$age)[1] <- "'); DROP TABLE stored; -- %s"
    names(data)[match(c("age", "sex", "region"), names(data))] <- c("age % 'group'", "n", "key1")
    data
  }
  stored <- as_database_table(odd(persons), connection, "stored")
  DBI::dbExecute(connection, switch(class(connection)[1],
    SQLiteConnection = "PRAGMA query_only = ON", duckdb_connection = "BEGIN TRANSACTION READ ONLY",
    MySQLConnection = "SET SESSION TRANSACTION READ ONLY", "SET default_transaction_read_only = on"
  ))
  fit <- impute(education ~ n + `age % 'group'`, stored, with_columns(designs$stratified, odd), keep = ~key1)
  expect_equal(unname(coef(fit)), unname(coef(impute())))
  expect_equal(sum(completed(fit)$n_1), 6000)
})

on_each_engine("bad input names its cause", function(connection) {
  from <- \(data, ...) impute(population = as_database_table(data, connection), ...)
  expect_snapshot(error = TRUE, {
    from(persons[c(1:6000, 17), ])
    from(transform(persons, person = replace(person, 1:2, NA)))
    from(persons[-match(designs$stratified$variables$person[1:3], persons$person), ])
    from(transform(persons, person = paste0("0", person)))
    from(transform(persons, age = replace(age, 5, NA)))
    from(persons, keep = ~height)
    from(persons, by = ~regoin)
    calibrated_weight(education ~ sex + agee, as_database_table(persons, connection), designs$stratified, ~person)
    census_table(from(persons), ~ region + education)
    impute(population = dplyr::filter(as_database_table(persons, connection), person < 0))
    milc(both_latent, as_database_table(reports, connection))
  })
  expect_cause(
    impute(population = dplyr::mutate(as_database_table(persons, connection), sex = nonsense(sex))), "database"
  )
})
