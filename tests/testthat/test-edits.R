failing <- function(rule, data) violations(as_edit_rules(rule), data)$row

test_that("random rules fail the records that R's own evaluation fails", {
  withr::local_seed(1)
  rules <- random_rules(60)
  found <- violations(rules, all_records)
  expected <- which(!t(passes(rules)), arr.ind = TRUE)
  expect_identical(found, data.frame(row = unname(expected[, 2]), rule = paste0("rule_", expected[, 1])))
})

test_that("implied edits equal brute force, and none is redundant", {
  withr::local_seed(2)
  for (case in 1:25) {
    rules <- random_rules(sample(2:5, 1))
    valid <- passes_all(rules)
    gone <- sample(names(rule_levels), sample(1:3, 1))
    if (!any(valid)) {
      expect_cause(implied_edits(rules, gone, rule_levels), "edits", "contradict")
      next
    }
    implied <- passes(as.character(implied_edits(rules, gone, rule_levels)))
    expect_identical(rowSums(!implied) == 0, ave(valid, all_records[setdiff(names(rule_levels), gone)], FUN = any))
    expect_true(all(colSums(!implied & rowSums(!implied) == 1) > 0))
  }
})

test_that("eliminating marital status forbids a spouse under 16", {
  implied <- implied_edits(spouse_rules, ~marital, spouse_levels)
  expect_identical(as.character(implied), "!(age == \"<16\" & relation == \"spouse\")")
})

test_that("codes, labels, orders and pairs of variables compare as expected", {
  data <- data.frame(
    code = c(1, 2, 3, NA), other = c(2, 2, 1, 1), text = c("10", "20", "30", "10"),
    grade = ordered(c("low", "high", "mid", "low"), c("low", "mid", "high")), `a b` = c("low", "low", "mid", "high"),
    check.names = FALSE
  )
  data$sex <- haven::labelled_spss(c(1, 2, 9, 1), c(male = 1, female = 2, refused = 9), na_values = 9)
  expected <- list(
    "abs(code - 1) <= 1e-08" = 2:3, "abs(code - 1) > 1e-08" = 1L, "code - 2 >= -1e-08" = 1L, "code %vin% 2:9" = 1L,
    "code <= other" = 3L, "code == other" = c(1L, 3L), "text > 15" = c(1L, 4L), "text == 10" = 2:3,
    "grade >= 'mid'" = c(1L, 4L), "'mid' > grade" = 2:3, "grade == `a b`" = c(2L, 4L), "sex == 'male'" = 2L,
    "sex == 2" = c(1L, 4L), "(code == 1) == (other == 2)" = 2L, "code != -(-2)" = 2L, "FALSE" = 1:4,
    "if (other == 2) { code == 1 } else { code == 2 }" = 2:3
  )
  expect_identical(lapply(rlang::set_names(names(expected)), failing, data), expected)
  young <- c(1, 2)
  expect_identical(failing(edit_rules(code %in% young), data), 3L)
})

test_that("validators and editarrays are converted", {
  expected <- violations(spouse_rules, expand.grid(spouse_levels))
  texts <- data.frame(
    name = c("minors", "spouses"), label = "",
    rule = c("!(age %vin% c('<16')) | (marital != 'married')", "relation != 'spouse' | (marital == 'married')")
  )
  home <- new.env()
  validator <- methods::setRefClass("validator", fields = list(texts = "data.frame"), where = home)
  suppressMessages(methods::setGeneric("as.data.frame", where = home))
  methods::setMethod("as.data.frame", "validator", function(x, ...) x$texts, where = home)
  withr::defer(methods::removeGeneric("as.data.frame", where = home))
  expect_identical(violations(validator$new(texts = texts), expand.grid(spouse_levels)), expected)

  array <- rbind(minors = c(1, 0, 1, 0, 0, 0, 1, 1, 1), spouses = c(1, 1, 0, 1, 1, 1, 1, 0, 0)) == 1
  index <- Map(rlang::set_names, list(age = 1:2, marital = 3:6, relation = 7:9), spouse_levels)
  expect_identical(violations(structure(array, ind = index, class = "editarray"), expand.grid(spouse_levels)), expected)
})

test_that("rules can be printed, subset, joined and listed", {
  expect_snapshot(c(spouse_rules["spouses"], "age != '<16'"))
  expect_identical(as_edit_rules(as.data.frame(spouse_rules)), spouse_rules)
  expect_identical(as_edit_rules(list(a = ~ x == 1, quote(y))), edit_rules(a = x == 1, y))
})

test_that("bad rules are refused with their cause", {
  data <- expand.grid(spouse_levels)
  expect_snapshot(error = TRUE, {
    edit_rules(mean(age) > 3)
    as_edit_rules("age == ")
    violations("sex == 'male'", data)
    violations("marital == 'maried'", data)
    violations("marital > 'married'", data)
    violations("marital", data)
    implied_edits(c(spouse_rules, "relation == 'spouse'", "marital != 'widowed'", "age == '<16'"), "age", data)
  })
  expect_cause(as_edit_rules(paste0(strrep("!", 500), "x")), "size", "nesting")
  wide <- as.data.frame(matrix(c(TRUE, FALSE), 2, 40))
  expect_cause(violations(paste0("(V", 1:20, " & V", 21:40, ")", collapse = " | "), wide), "size", "combinations")
})

test_that("an elimination past the limit is refused", {
  levels <- c(list(hub = 1:8), rlang::rep_named(paste0("v", 1:40), list(1:2)))
  expect_cause(implied_edits(sprintf("if (hub == %d) v%d == 1", 1:8, 1:40), "hub", levels), "size", "5000")
})

test_that("a rule with bytes that are no text is refused in words", {
  odd <- call("%\xff%", quote(y), "a")
  expect_cause(as_edit_rules(odd), "edits", "is not a condition")
  expect_cause(as_edit_rules(call("in_range", odd)), "edits", "needs a value")
})
