records <- withr::with_seed(1, {
  holed <- \(x) replace(x, runif(300) < 0.1, NA)
  grade <- \() holed(ordered(sample(c("low", "high"), 300, TRUE), c("low", "high")))
  data.frame(
    age = holed(sample(0:130, 300, TRUE)), a = holed(sample(0:9, 300, TRUE) / 10),
    b = holed(sample(0:9, 300, TRUE) / 10),
    job = holed(sample(c("yes", "no", "maybe"), 300, TRUE)), adult = holed(runif(300) < 0.7),
    now = grade(), before = grade()
  )
})
failing <- \(rules) violations(rules, records)$row

test_that("everyday rules fail where R gives FALSE", {
  meanings <- c(
    "is.na(job) | job %in% c('yes', 'no')" = "is.na(job) | job != 'maybe'",
    "if (age < 15) is.na(job)" = "!(age < 15) | is.na(job)", "!is.na(age)" = "!is.na(age)",
    "in_range(age, 0, 120)" = "age <= 120", "in_range(age, max = 99, min = 5, strict = TRUE)" = "age > 5 & age < 99",
    "age / 10 <= 12" = "age <= 120", "a / b < 2" = "a / b < 2", "age %% 5 != 0" = "age %% 5 != 0",
    "if (age >= 18) adult == T" = "!(age >= 18) | adult", "age != -1" = "TRUE",
    "a + b <= age / 50" = "a + b <= age / 50",
    "abs(a + 0.2 - b) < 1e-6" = "abs(a + 0.2 - b) < 1e-6", "now - before >= -1e-08" = "now >= before",
    "abs(now - before) <= 1e-08" = "now == before", "abs(adult - F) <= 1e-08" = "!adult"
  )
  for (rule in names(meanings)) {
    expect_identical(failing(rule), which(!eval(str2lang(meanings[[rule]]), records)), label = rule)
  }
})

test_that("definitions and groups are written out, within limits", {
  rules <- edit_rules(limit := 0.5, g := var_group(a, b), small = g <= limit, ok <- c("yes", "no"), job %in% ok)
  expect_identical(as.character(rules), c("a <= 0.5", "b <= 0.5", "job %in% c(\"yes\", \"no\")"))
  doubling <- c("x0 := a + a", sprintf("x%d := x%d + x%d", 1:40, 0:39, 0:39), "x40 > 0")
  expect_cause(as_edit_rules(doubling), "size", "definitions")
  expect_cause(as_edit_rules(c("f := system('ls')", "f == 1")), "edits", "system")
})

test_that("an editarray's domains are rules, and no level outside them is imputed", {
  array <- structure(
    matrix(c(TRUE, FALSE, FALSE, TRUE, FALSE), 1),
    ind = list(g = c(child = 1, adult = 2), mar = c(single = 3, married = 4, divorced = 5))
  )
  data <- data.frame(g = c("child", "child", "adult"), mar = c("widowed", "married", "single"))
  expect_identical(violations(array, data)$row, 1:2)
  holed <- data.frame(g = "adult", mar = factor(c("single", "married", NA, NA), c("single", "married", "widowed")))
  totals <- list(mar = c(single = 1, married = 2, widowed = 1))
  expect_cause(calibrated_impute(holed, edits = array, totals = totals), "totals")
})

test_that("is.na() of a known column restricts an imputation", {
  population <- transform(persons, gap = replace(income, age == "young" & !in_register, NA))
  design <- with_columns(designs$stratified, \(x) within(x, education[age == "young" & education == "top"] <- "high"))
  file <- completed(impute(population = population, design = design, edits = "if (is.na(gap)) education != 'top'"))
  expect_identical(sum(file$education[is.na(file$gap)] == "top"), 0L)
})

test_that("files with a header, escaped quotes or row numbers are read, and damaged ones are named", {
  path <- withr::local_tempfile(fileext = ".tsv")
  rules <- edit_rules(if (age < 16) job != "yes", job %in% c("yes", "no"))
  for (numbered in c(FALSE, TRUE)) {
    write.table(as.data.frame(rules), path, sep = "\t", row.names = numbered)
    expect_identical(read_edits(path), rules)
  }
  path <- withr::local_tempfile(fileext = ".yaml")
  writeLines(c("```r", "a >= 0", "```"), path)
  expect_cause(read_edits(path), "edits", "code fence")
  writeBin(c(charToRaw("age >= 0\nage <= 120"), as.raw(0), charToRaw("\n")), path)
  expect_cause(read_edits(path), "file", "NUL byte in line 2")
  skip_if_not_installed("yaml")
  writeLines(c("---", "options:", "  raise: all", "---", "a >= 0.5"), path)
  expect_identical(failing(read_edits(path)), which(records$a < 0.5))
})

test_that("dates are compared with each other", {
  data <- data.frame(born = as.Date("2020-01-10") + c(0, 5, 9), died = as.Date("2020-01-12") + c(0, 0, NA))
  expect_identical(violations("born <= died", data)$row, 2L)
  expect_identical(violations("died - born < 2", data)$row, 1L)
})
