# Fits a synthetic population of a million rows in a local Spark, and lets Spark write the completed table.
library(testthat)
library(vcensus)

persons <- synthetic_census(1e6, seed = 1)
set.seed(1)
sampled <- cbind(persons[sample(nrow(persons), 5e4), ], size = nrow(persons))
design <- survey::svydesign(~1, fpc = ~size, data = sampled)
population <- persons[c("person", "region", "sex", "age")]
impute <- \(population) mass_impute(education ~ region + sex + age, population, design, ~person, seed = 1)

test_that("Spark gives the fit that R gives, and writes a table that tabulates to it", {
  folder <- withr::local_tempdir()
  withr::local_dir(folder)
  config <- list(`sparklyr.shell.driver-memory` = "3G", spark.sql.shuffle.partitions = 4)
  withr::local_envvar(SPARK_LOCAL_IP = "127.0.0.1")
  home <- system2("find_spark_home.py", stdout = TRUE)
  connection <- sparklyr::spark_connect("local[2]", home, config = config)
  withr::defer(sparklyr::spark_disconnect(connection))
  write.csv(population, "persons.csv", row.names = FALSE)
  types <- c(person = "integer", region = "character", sex = "character", age = "character")
  stored <- sparklyr::spark_read_csv(connection, "persons", file.path(folder, "persons.csv"), columns = types)

  cat("Fit, seconds:", system.time(fit <- impute(stored))[["elapsed"]], "\n")
  expect_equal(coef(fit), coef(impute(population)))
  cat("Writing, seconds:", system.time(filled <- write_completed(fit, stored, "filled"))[["elapsed"]], "\n")
  counted <- dplyr::collect(dplyr::count(dplyr::inner_join(stored, filled, by = "person"), region, sex, age, education))
  expected <- as.data.frame(census_table(fit, ~ region + sex + age + education, variance = "none"))
  compared <- merge(counted, expected)
  expect_equal(sum(compared$n), 1e6)
  expect_equal(compared$n, compared$estimate)

  expect_error(write_completed(fit, stored, "filled"), class = "vcensus_error_exists")
  write_completed(fit, stored, "filled", overwrite = TRUE)
  expect_setequal(DBI::dbListTables(connection), c("persons", "filled"))
})
