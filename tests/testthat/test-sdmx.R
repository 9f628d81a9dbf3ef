fit <- impute()
table <- quietly(census_table(fit, ~ sex + education, margins = TRUE))
flow <- "TOWN:EDUCATION(1.0)"

written <- function(x, ...) {
  path <- withr::local_tempfile()
  utils::read.csv(suppressMessages(write_sdmx(x, path, flow, ...)), check.names = FALSE)
}

test_that("both versions hold every cell with all its digits", {
  found <- written(table)
  expect_named(found, c(
    "STRUCTURE", "STRUCTURE_ID", "ACTION", "sex", "education", "OBS_VALUE", "OBS_STATUS", "OBS_SE", "CELL_STATUS",
    "OBS_NOTE"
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
  expect_identical(observation_status(cells), c("A", "U", "U", "U", "E", "A", "O"))
  expect_identical(observation_status(list(status = "structural_zero", estimate = NA, se = NA)), "M")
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
})

test_that("Eurostat's layout has one GEO, notes, and counts beside rates", {
  counts <- quietly(census_table(fit, list(~ region + education, ~ area + education), margins = TRUE))
  rates <- quietly(census_table(fit, ~education, within = ~region))
  path <- withr::local_tempfile()
  geo <- c(region = "GEO", area = "GEO")
  expect_message(write_sdmx(c(counts, list(rates)), path, flow, variables = geo, sep = ";"), "not protected")
  found <- utils::read.csv(path, sep = ";")
  expect_equal(found$OBS_VALUE, c(counts[[1]]$estimate, with(counts[[2]], estimate[area != "Total"]), rates$estimate))
  expect_identical(unique(found$MEASURE), c("COUNT", "SHARE_OF_COUNT_WITHIN_REGION"))
  expect_identical(nzchar(found$OBS_NOTE), found$OBS_STATUS == "U")
  expect_cause(written(counts, variables = geo, codes = list(region = c(north = "1"))), "argument", "disagree")
  expect_cause(written(table, variables = c(sex = "A", education = "A")), "code", "crosses")
  expect_cause(written(table, sep = "."), "argument")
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

test_that("a missing number is NaN in version 2.0, and empty in 1.0", {
  means <- quietly(census_table(fit, ~ factor(sex, c("female", "male", "other")), total = ~income, denominator = ~1))
  last <- function(version) {
    path <- withr::local_tempfile()
    write_sdmx(means, path, flow, version = version, variables = rlang::set_names("SEX", names(means)[1]))
    readLines(path)[4]
  }
  expect_match(last("2.0"), ",other,NaN,[MO],NaN,")
  expect_match(last("1.0"), ",other,,[MO],,")
})

test_that("a category called Total is not the margin", {
  harmed <- impute(population = transform(persons, loss = ifelse(area > 9, "Total", "Partial")))
  tables <- census_table(harmed, list(~loss, ~sex))
  expect_identical(written(tables, codes = list(loss = c(Total = "L2")))$loss, c("Partial", "L2", "_T", "_T"))
  expect_cause(written(tables, codes = list(loss = c(Total = "_T"))), "code", "same code as its total")
  expect_identical(written(tables, codes = list(sex = c(Total = "T")))$sex, c("T", "T", "female", "male"))
})

test_that("constants keep their meaning, and times are no codes", {
  time <- as.POSIXct("2021-03-21 12:30:00", tz = "UTC")
  found <- written(table, constants = list(A = factor("NL"), B = as.Date(time), C = time, D = 1e5, E = "x"))
  wanted <- list(A = "NL", B = "2021-03-21", C = "2021-03-21T12:30:00+00:00", D = 100000L, E = "x")
  expect_identical(as.list(found[1, names(wanted)]), wanted)
  expect_identical(written(table, constants = c(TIME_PERIOD = as.Date(time)))$TIME_PERIOD[1], "2021-03-21")
  expect_cause(written(table, constants = c(FREQ = "A", TIME_PERIOD = as.Date(time))), "code", "no time")
  ranges <- c(female = "2021-04-01/P1Y", male = "2021-04-01T00:00:00Z/PT12H")
  expect_identical(written(table, constants = c(TIME_PERIOD = ranges[[1]]))$TIME_PERIOD[1], ranges[[1]])
  timed <- written(table, variables = c(sex = "TIME_PERIOD"), codes = list(sex = ranges))
  expect_identical(timed$TIME_PERIOD[1:2], unname(ranges))
  expect_cause(written(table, codes = list(sex = ranges)), "code")
  expect_cause(written(table, constants = c(TIME_PERIOD = "2021-04-01/P")), "code")
})

test_that("only version 1.0 needs the version of the dataflow", {
  path <- withr::local_tempfile()
  expect_match(readLines(write_sdmx(table, path, "TOWN:EDUCATION"))[2], "^dataflow,TOWN:EDUCATION,I,")
  expect_cause(write_sdmx(table, path, "TOWN:EDUCATION", version = "1.0"), "argument", "no version")
})

test_that("only a regular file is replaced", {
  skip_on_os("windows")
  paths <- file.path(withr::local_tempdir(), c("pipe", "link", "empty"))
  close(fifo(paths[1], "w+"))
  file.symlink(paths[3], paths[2])
  expect_cause(write_sdmx(table, paths[1], flow), "file", "pipe")
  expect_cause(read_hierarchy(paths[1]), "file")
  expect_cause(write_sdmx(table, paths[2], flow), "file", "link")
  file.create(paths[3])
  write_sdmx(table, paths[2], flow)
  expect_length(readLines(paths[3]), 16L)
})

test_that("households are told from persons, also in protected tables and quantiles", {
  truth <- household_world(300)
  truth$key <- withr::with_seed(1, runif(nrow(truth)))
  known <- truth[names(truth) != "poverty"]
  fit <- quietly(mass_impute(per_household(poverty ~ 1), known, sample_homes(truth), ~person, household = ~home))
  path <- withr::local_tempfile()
  for (options in list(list(), list(protect = cell_key(~key)), list(quantile = ~rent))) {
    tables <- quietly(do.call(census_table, c(list(fit, list(~poverty, per_household(~poverty))), options)))
    expect_output(print(tables[[2]]), "(households), 2 cells", fixed = TRUE)
    rows <- utils::read.csv(suppressMessages(write_sdmx(tables, path, "A:B(1.0)")))
    expect_identical(endsWith(rows$MEASURE, "_HOUSEHOLDS"), rep(c(FALSE, TRUE), each = 2))
    expect_equal(rows$OBS_VALUE, as.data.frame(tables)$estimate)
  }
})
