expected <- data.frame(
  code = c("N", "N1", "011", "012", "02", "S", "\u00c5s"), parent = c(NA, "N", "N1", "N1", "N", NA, "S")
)
sorted <- \(x) take_rows(x, order(x$code, method = "radix"))

read_lines <- function(lines, extension = ".hrc", encoding = "UTF-8", end = "\n") {
  path <- withr::local_tempfile(fileext = extension)
  writeBin(iconv(paste0(lines, end, collapse = ""), "UTF-8", encoding, toRaw = TRUE)[[1]], path)
  read_hierarchy(path)
}

test_that("a tau-ARGUS file is read with its padding, blank lines and any encoding", {
  lines <- c("N ", "@ N1", "@@  011", "", "@@012\t", "@02", "S", "@\u00c5s", "")
  expect_identical(read_lines(lines), expected)
  expect_identical(read_lines(lines, ".txt", "CP1252", "\r\n"), expected)
  expect_identical(read_lines(c(paste0("\ufeff", lines[1]), lines[-1]), encoding = "UTF-16LE"), expected)
})

test_that("all three layouts of a table give the same hierarchy, from a file or a data frame", {
  layouts <- list(
    expected,
    data.frame(town = c("011", "012", "02", "\u00c5s"), district = c("N1", "N1", NA, ""), part = c("N", "N", "N", "S")),
    data.frame(level = strrep("@", c(1, 2, 3, 4, 4, 3, 2, 3)), name = c("All", expected$code))
  )
  path <- withr::local_tempfile(fileext = ".csv")
  for (layout in layouts) {
    expect_identical(sorted(as_hierarchy(layout, "")), sorted(expected))
    for (write in list(write.csv, write.csv2, \(...) write.table(..., sep = "\t", quote = FALSE))) {
      write(layout, path, fileEncoding = "UTF-8")
      expect_identical(sorted(read_hierarchy(path)), sorted(expected))
    }
  }
  titled <- read_lines(c("Regions, 2021", "", "Label;CODE;Parent", "x;NA;Africa", "y;Windhoek;NA", "z;Africa;"), ".csv")
  expect_identical(titled, data.frame(code = c("NA", "Windhoek", "Africa"), parent = c("Africa", "NA", NA)))
})

test_that("a bad hierarchy is named by its line or its code", {
  expect_cause(read_lines(c("A", "", "@@a")), "hierarchy", "skips a level in line 3")
  expect_cause(read_lines(c("@a")), "hierarchy", "line 1")
  expect_cause(read_lines(c("A", "@a", "B", "@a")), "hierarchy", "\"a\" under two parents.*line 2.*line 4")
  expect_cause(read_lines(c("A", "@")), "hierarchy", "no code in line 2")
  expect_cause(read_lines(""), "hierarchy", "no codes")
  expect_cause(read_lines(c("code,parent", "a,b", "b,c", "c,b"), ".csv"), "hierarchy", "cycle: \"b\", \"c\"")
  expect_cause(read_lines(c("code,parent", "a,a"), ".csv"), "hierarchy", "cycle: \"a\"")
  expect_cause(read_lines(c("a,A", "b,A"), ".csv"), "hierarchy", "no header")
  expect_cause(read_lines(c("part,town", "A,a", "A,b"), ".csv"), "hierarchy", "fine to coarse")
  expect_cause(read_lines(c("code,parent", "a,b,c"), ".csv"), "hierarchy", "Line 2")
  expect_cause(read_lines(c("code,parent", "a,North", "b,NORTH"), ".csv"), "hierarchy", "\"NORTH\" in line 3")
  expect_cause(read_hierarchy(tempfile()), "file")
})

test_that("a hierarchy must hold the data's categories", {
  fit <- impute(population = transform(persons, code = as.integer(region), total = ifelse(area > 9, "Total", "a")))
  table <- \(hierarchies, formula = ~code, ...) census_table(fit, formula, hierarchies = hierarchies, ...)
  expect_cause(table(list(code = data.frame(code = 1:2, parent = "A"))), "hierarchy", "lacks 1 category.*\"3\"")
  expect_cause(table(list(code = data.frame(code = paste0(0, 1:3), parent = "A"))), "hierarchy", "leading\\s+zeros")
  expect_cause(table(list(code = data.frame(code = 2:3, parent = 1))), "hierarchy", "both a category")
  expect_cause(table(list(coed = expected)), "hierarchy", "coed")
  expect_cause(table(expected), "argument")
  expect_cause(table(NULL, ~total, margins = TRUE), "hierarchy", "Total")
  wider <- data.frame(code = c(1:4, "A", "B"), parent = c("A", "A", "A", "B", "Total", "Total"))
  expect_identical(levels(table(list(code = wider, sex = expected))$code), c("1", "2", "3", "A"))
  numbered <- expect_noted(table(list(code = data.frame(town = 1:3, part = c(1, 1, 2)))), "renamed_groups")
  expect_identical(levels(numbered$code), c("1", "2", "part_1", "3", "part_2"))
})
