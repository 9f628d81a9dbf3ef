fit <- impute()
table <- quietly(census_table(fit, ~ sex + education, margins = TRUE))
flow <- "TOWN:EDUCATION(1.0)"

written <- function(x, ...) {
  path <- withr::local_tempfile()
  utils::read.csv(write_sdmx(x, path, flow, ...), check.names = FALSE)
}

test_that("both versions hold every cell with all its digits", {
  found <- written(table)
  expect_named(found, c(
    "STRUCTURE", "STRUCTURE_ID", "ACTION", "sex", "education", "OBS_VALUE", "OBS_STATUS", "OBS_SE", "CELL_STATUS"
  ))
  expect_identical(unlist(unique(found[1:3]), use.names = FALSE), c("dataflow", flow, "I"))
  expect_identical(found$sex, rep(c("female", "male", "_T"), 5))
  expect_identical(list(found$OBS_VALUE + 0, found$OBS_SE), list(table$estimate, table$se))
  expect_identical(found$OBS_STATUS, rep(c("E", "A"), c(12, 3)))
  expect_identical(written(table, version = "1.0"), cbind(DATAFLOW = flow, found[-(1:3)]))
  expect_identical(written(census_table(fit, ~1))$OBS_VALUE, 6000L)
})

test_that("each status has its code", {
  cells <- list(status = c(cell_statuses, "ok", "imprecise"), estimate = c(0:5, NA), se = c(0:4, 0, NA))
  expect_identical(observation_status(cells), c("M", "U", "U", "U", "E", "A", "O"))
})

test_that("a list shares its dimensions, and names and labels can be mapped", {
  found <- written(
    list(table, census_table(fit, ~ age + education, margins = TRUE)), variables = c(sex = "SEX", se = "ERROR"),
    codes = list(sex = c(female = "F", male = "M", other = "X")), constants = c(TIME_PERIOD = 2021)
  )
  expect_named(found[4:10], c("SEX", "education", "age", "TIME_PERIOD", "OBS_VALUE", "OBS_STATUS", "ERROR"))
  expect_identical(nrow(found), 15L + 20L - 5L)
  expect_identical(found$SEX, c(rep(c("F", "M", "_T"), 5), rep("_T", 15)))
  other <- quietly(census_table(impute(education ~ 1), ~education))
  expect_cause(written(list(table, other)), "argument", "disagree")
  expect_cause(written(list(table, census_table(fit, ~sex, total = ~income))), "argument", "measures")
})

test_that("nothing invalid or runnable is written", {
  for (label in c("=1+1", "@SUM", "-2", "+a", "a,b", "a b", "\u00e9", "", "a\n")) {
    expect_cause(written(table, codes = list(sex = c(male = label))), "code", "codes = list\\(sex")
  }
  banded <- quietly(census_table(fit, ~ cut(income, 2)))
  expect_cause(written(banded), "code", "Map each")
  codes <- list(`cut(income, 2)` = rlang::set_names(1:2, levels(banded[[1]])))
  expect_cause(written(banded, codes = codes), "code", "variables =")
  expect_identical(written(banded, codes = codes, variables = c(`cut(income, 2)` = "BAND"))$BAND, 1:2)
  expect_cause(written(table, codes = list(sex = c(male = "female"))), "code", "same code")
  expect_cause(written(table, variables = c(sex = "OBS_VALUE")), "code")
  expect_cause(written(table, constants = c(A = "=1")), "code")
  expect_cause(write_sdmx(table, tempfile(), "=A:B(1.0)"), "argument")
  expect_cause(written(as.data.frame(table)), "argument")
})

test_that("a failed write leaves the existing file whole, and nothing beside it", {
  folder <- withr::local_tempdir()
  path <- file.path(folder, "table.csv")
  writeLines("earlier", path)
  expect_cause(write_sdmx(table, path, flow, codes = list(sex = c(male = "="))), "code")
  failing <- replace_file
  environment(failing) <- rlang::env(environment(replace_file), writeBin = \(x, to) base::writeBin(x[1:3], to))
  expect_cause(failing(path, "later"), "file", "unchanged")
  expect_identical(readLines(path), "earlier")
  expect_identical(list.files(folder, all.files = TRUE, no.. = TRUE), "table.csv")
  expect_cause(write_sdmx(table, file.path(folder, "no", "table.csv"), flow), "file")
  expect_cause(write_sdmx(table, folder, flow), "file")
})
