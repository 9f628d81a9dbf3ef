expected <- data.frame(
  code = c("N", "N1", "011", "012", "02", "S", "\u00c5s"), parent = c(NA, "N", "N1", "N1", "N", NA, "S")
)
sorted <- \(x) take_rows(x, order(x$code, method = "radix"))

read_lines <- function(lines, extension = ".hrc", encoding = "UTF-8", end = "\n", ...) {
  path <- withr::local_tempfile(fileext = extension)
  writeBin(iconv(paste0(lines, end, collapse = ""), "UTF-8", encoding, toRaw = TRUE)[[1]], path)
  read_hierarchy(path, ...)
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
  expect_cause(read_lines(c("part,town", "A,a", "A,b", "B,b", "B,c"), ".csv"), "hierarchy", "\"b\" under two parents")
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

# The groups above a code, from the nearest one up.
ancestors <- function(hierarchy, code) {
  parent <- hierarchy$parent[match(code, hierarchy$code)]
  if (is.na(parent)) character() else c(parent, ancestors(hierarchy, parent))
}

from_columns <- function(...) {
  with_diagnostics(as_hierarchy(data.frame(..., check.names = FALSE), "It"))
}

test_that("any lead string gives the levels", {
  marked <- \(lead) paste0(strrep(lead, c(0, 1, 2, 2, 1, 0, 1)), expected$code)
  for (lead in c(" ", "    ", "\t", "*", "+", "--", "#", ". ", "->", "\u00a0")) {
    expect_identical(expect_silent(read_lines(marked(lead))), expected)
  }
  expect_identical(read_lines(marked("\t"), ".txt"), expected)
  expect_identical(read_lines(marked("x"), lead = "x"), expected)
  expect_warning(flat <- read_lines(c("1", "2", "-8", "-9")), "No code lies in a group")
  expect_identical(flat$code, c("1", "2", "-8", "-9"))
  expect_cause(read_lines(c("A", "  a", "   b")), "hierarchy", "unevenly in line 3")
})

test_that("codes and parents are found under other headers", {
  for (headers in list(c("code", "parentCode"), c("ID", "Parent ID"), c("nace", "parent"), c("notation", "broader"))) {
    listed <- cbind(name = paste("Place", 1:7), rlang::set_names(expected, headers)[2:1])
    expect_identical(plain_frame(expect_silent(from_columns(listed))), expected)
  }
  expect_identical(plain_frame(expect_noted(from_columns(a = expected$code, b = expected$parent), "hierarchy_layout")),
                   expected)
  numbered <- expect_noted(from_columns(town = 1:5, part = c(NA, NA, NA, 3, 3)), "renamed_groups")
  expect_identical(ancestors(numbered, "4"), "part_3")
  by_id <- from_columns(id = 1:7, code = expected$code, parent_id = match(expected$parent, expected$code))
  expect_identical(plain_frame(by_id), expected)
  expect_cause(from_columns(code = c("a", "b"), parentCode = c("b", "a")), "hierarchy", "cycle")
})

test_that("levels may come in any order, and names and remarks are no levels", {
  levels <- data.frame(town_code = c("011", "012", "02", "\u00c5s"), district = c("N1", "N1", NA, NA),
                       part = c("N", "N", "N", "S"))
  named <- cbind(levels, town_name = c("Ash", "Birch", "Cedar", "Deal"), partName = rep(c("North", "South"), c(3, 1)))
  withr::local_seed(1)
  path <- withr::local_tempfile(fileext = ".csv")
  for (attempt in 1:10) {
    write.csv(named[sample(5)], path, fileEncoding = "UTF-8")
    expect_identical(sorted(expect_silent(read_hierarchy(path))), sorted(expected))
  }
  for (extra in list(list(Remarks = c("new", NA, "new", NA)), list(town_name = c("Ash", "Birch", "Ash", "Deal")))) {
    found <- expect_noted(from_columns(levels, extra), "hierarchy_layout")
    expect_identical(sorted(plain_frame(found)), sorted(expected))
  }
  expect_noted(from_columns(levels[-2], extra = c(NA, "since 2019", NA, NA)), "hierarchy_layout")
  expect_cause(from_columns(code = 1:3, name = c("a", "b", "c")), "hierarchy", "no column of groups")
  expect_identical(ancestors(expect_silent(from_columns(code = 1:3, label = c("a", "a", "b"))), "2"), "a")
})

test_that("merged cells are filled down, and blanks that may be ragged are noted", {
  merged <- expect_noted(
    from_columns(town = letters[1:6], district = c("A", NA, "B", NA, "C", NA), part = c("N", NA, NA, NA, "S", NA)),
    "hierarchy_layout"
  )
  expect_identical(lapply(c("b", "d", "f"), ancestors, hierarchy = merged), list(c("A", "N"), c("B", "N"), c("C", "S")))
  forced <- quietly(from_columns(part = c("N", NA, NA, "S"), district = c("A", "A", "B", "C"), town = letters[1:4]))
  expect_identical(ancestors(forced, "c"), c("B", "N"))
  ragged <- expect_noted(from_columns(part = c("N", NA, NA), town = letters[1:3]), "hierarchy_layout")
  expect_identical(lapply(c("a", "b"), ancestors, hierarchy = ragged), list("N", character()))
  expect_noted(from_columns(code = letters[1:4], parent = c("N", NA, "S", NA)), "hierarchy_layout")
})

test_that("codes that look the same are one, and those that nearly do are noted", {
  composed <- c("\u00c5s", "Vi\u1ec7t", "\u0419", "\u03ac", "\ud55c\uac00", "\u304c")
  apart <- c("A\u030as", "Vi\u00ea\u0323t", "\u0418\u0306", "\u03b1\u0301",
             "\u1112\u1161\u11ab\u1100\u1161", "\u304b\u3099")
  expect_identical(match_codes(c(apart, "As", "1e+05"), c(composed, "100000")), c(1:6, NA, 7L))
  expect_identical(expect_silent(from_columns(town = 1:12, part = c(composed, apart)))$code[-(1:12)], composed)
  spellings <- c("Le Nord", "Le\u00a0Nord", "Le  Nord\u200b")
  spaced <- expect_noted(from_columns(town = 1:3, part = spellings), "similar_codes")
  expect_identical(spaced$parent[1:3], rep("Le Nord", 3))
  for (twin in c("le nord", "Le-Nord", "L\u00e9 Nord")) {
    expect_noted(from_columns(town = 1:4, part = rep(c("Le Nord", twin), 2), land = "F"), "similar_codes")
  }
  expect_silent(from_columns(town = 1:4, part = rep(c("1.11", "11.1"), 2)))
  fit <- impute(population = transform(persons, place = apart[as.integer(region)]))
  table <- tabulated(fit, ~place, hierarchies = list(place = data.frame(code = composed, parent = "All")))
  expect_equal(table$estimate[table$place == "All"], nrow(persons))
})

test_that("a column's hierarchy serves its conversions, and is noted where it cannot", {
  wards <- list(ward = data.frame(code = 1:3 * 1e5, parent = c("A", "A", "B")))
  population <- transform(persons, ward = as.integer(region) * 1e5)
  fit <- impute(population = population, tables = ~ factor(ward) + education, hierarchies = wards)
  expect_true("factor(ward)(group1)" %in% summary(fit)$effects$term)
  for (formula in c(~ factor(ward), ~ as.character(ward), ~ factor(ward, levels = 3:1 * 1e5))) {
    table <- tabulated(fit, formula)
    expect_equal(table$estimate[table[[1]] == "A"], sum(population$ward < 3e5))
  }
  expect_noted(census_table(fit, ~ factor(ward, labels = 3:1), hierarchies = wards), "unused_hierarchy")
  expect_silent(census_table(fit, ~sex, hierarchies = wards))
})

test_that("a total beside other codes is the grand total only if it holds all the data", {
  fit <- impute()
  labels <- function(top, parent) {
    hierarchy <- data.frame(code = c("north", "east", "south", "_Z"), parent = c(top, top, parent, NA))
    levels(census_table(fit, ~region, margins = TRUE, hierarchies = list(region = hierarchy))$region)
  }
  expect_identical(labels("_T", "_T"), c(levels(persons$region), "Total"))
  expect_identical(labels("Total", "Total"), c(levels(persons$region), "Total"))
  expect_true("_T" %in% labels("_T", NA))
})
