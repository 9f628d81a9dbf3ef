read_saved <- function(lines, extension, encoding = "UTF-8", end = "\n", mark = FALSE) {
  path <- withr::local_tempfile(fileext = extension)
  text <- paste0(if (mark) "\ufeff", paste0(lines, end, collapse = ""))
  writeBin(iconv(text, "UTF-8", encoding, toRaw = TRUE)[[1]], path)
  read_edits(path)
}

places <- data.frame(town = c("Li\u00e8ge", "Gent", "Gent"), size = c(1, 1, 2))
layouts <- list(
  .txt = c(
    "# towns; rules", "", "if (size == 1)", "  town == \"Li\u00e8ge\"", "else TRUE # large", "size %in% c(1, 2)"
  ),
  .yaml = c("---", "options:", "  raise: all", "---", "rules:", "- expr: |",
            "    if (size == 1) town == \"Li\u00e8ge\"",
            "  name: no", "-", "  expr: '!(size > 2)'"),
  .csv = c("Rules, 2031 edition", "", "\"Name\",\"RULE\"", "a,\"if (size == 1) town == \"\"Li\u00e8ge\"\"\"", ",",
           "b,\"size %in%", " c(1, 2)\""),
  .csv = c("sep=;", "name;Edit;", "a;if (size == 1) town == \"Li\u00e8ge\";", "# none", "b;size %in% c(1, 2);"),
  .tsv = c("rule\tdescription", "if (size == 1) town == \"Li\u00e8ge\"\tsmall", "size %in% c(1, 2)"),
  .csv = c("rule", "\"Li\u00e8ge\" == town | size != 1", "size %in% c(1, 2)")
)

test_that("every layout is read in every encoding and with every line end", {
  saved <- list(
    list(), list(mark = TRUE, end = "\r\n"), list("UTF-16LE", mark = TRUE), list("UTF-16BE", mark = TRUE),
    list("UTF-16LE", "\r\n"), list("UTF-16BE"), list("CP1252", "\r")
  )
  for (index in seq_along(layouts)) {
    for (how in saved) {
      rules <- do.call(read_saved, c(list(layouts[[index]], names(layouts)[index]), how))
      expect_identical(list(length(rules), violations(rules, places)$row), list(2L, 2L))
    }
  }
})

test_that("accented labels match in the C locale", {
  withr::local_locale(c(LC_CTYPE = "C"))
  expect_identical(violations(read_saved(layouts$.txt, ".txt", "CP1252"), places)$row, 2L)
})

test_that("reading a file never runs its code", {
  trace <- withr::local_tempfile()
  code <- sprintf("file.create(%s)", deparse(trace))
  expect_cause(read_saved(code, ".txt"), "edits")
  expect_cause(read_saved(c("TRUE }", code, "{ TRUE"), ".txt"), "edits")
  expect_cause(read_saved(c("rule", paste("size %in%", code)), ".csv"), "edits")
  withr::local_options(yaml.eval.expr = TRUE)
  expect_length(read_saved(c("rules:", "- expr: size == 1", paste("  label: !expr", code)), ".yaml"), 1)
  expect_false(file.exists(trace))
})

test_that("bad files are refused with their cause", {
  expect_cause(read_saved(c("rules:", "- expr: ! size == 1"), ".yaml"), "edits", "unquoted")
  expect_cause(read_saved(c("rules:", "- expr:", "    !(size == 1)"), ".yaml"), "edits", "unquoted")
  expect_cause(read_saved(c("rules:", "- name: a"), ".yaml"), "edits", "no expr")
  expect_cause(read_saved(c("include: other.yaml", "rules:", "- expr: a"), ".yaml"), "edits", "include")
  expect_cause(read_saved(c("name,rule", "a,size %in% c(1, 2)"), ".csv"), "edits", "more fields")
  expect_cause(read_saved(c("name,text", "a,size == 1"), ".csv"), "edits", "header")
  expect_cause(read_saved("# nothing", ".txt"), "edits", "no rules")
  expect_cause(read_saved("PK\003\004", ".xlsx"), "file", "not a text file")
  expect_cause(read_edits(tempdir()), "file")
})

test_that("a stray byte does not turn UTF-8 into Windows-1252", {
  path <- withr::local_tempfile()
  writeBin(c(charToRaw(enc2utf8("town != 'Li\u00e8ge' # ")), as.raw(0xe9)), path)
  expect_cause(read_edits(path), "file", "mixes UTF-8")
})
