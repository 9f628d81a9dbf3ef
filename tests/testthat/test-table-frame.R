fit <- impute(education ~ sex + age, transform(persons, method = sex))
table <- census_table(fit, ~ sex + education)
cells <- as.data.frame(table)

test_that("cells are selected as from the data frame", {
  wanted <- "female"
  expect_identical(subset(table, sex == wanted, c(education, se)), cells[cells$sex == wanted, c("education", "se")])
  expect_identical(table[table$status == "ok" & table$sex == wanted, ], subset(cells, status == "ok" & sex == wanted))
  expect_identical(table[order(table[["cv"]]), "se"], cells$se[order(cells$cv)])
  expect_identical(table[, "se", drop = FALSE], cells["se"])
  expect_identical(with(table, se[sex == wanted]), cells$se[cells$sex == wanted])
  for (method in list(head, tail, dim, as.matrix, \(x) split(x, ~sex), \(x) cbind(x, year = 2021), \(x) rbind(x, x))) {
    expect_identical(method(table), method(cells))
  }
  expect_output(str(table), "layout")
})

test_that("assigning to cells gives the changed data frame", {
  changes <- expression(
    x$estimate[x$cv > median(x$cv)] <- NA, x[["se"]] <- round(x$se), x$year <- 2021, x$bias <- NULL,
    x[x$sex == "male", c("estimate", "se")] <- NA, x[2, ] <- x[1, ], x["se"] <- 0, levels(x$sex) <- c("f", "m")
  )
  for (change in changes) {
    changed <- lapply(list(table, cells), \(x) eval(call("{", change, quote(x)), list(x = x), globalenv()))
    expect_identical(changed[[1]], changed[[2]])
    expect_false(identical(changed[[1]], cells))
  }
})

test_that("a variable may have the name of a part of the table", {
  named <- census_table(fit, ~ method + education)
  expect_identical(evalq(named$method, list(named = named), globalenv()), cells$sex)
  expect_identical(evalq(`$<-`(named, "method", 1)$method, list(named = named), globalenv()), rep(1, nrow(cells)))
  expect_output(print(named), "Estimator: mass imputation")
})

test_that("a variable with the name of a column is found under its suffix", {
  named <- census_table(impute(education ~ sex, transform(persons, status = sex)), ~ status + education)
  expect_identical(named$status.1, cells$sex)
})

test_that("tidy() and print() heed their options", {
  expect_equal(tidy(table, TRUE, 0.9, type = "log")$conf.low, unname(confint(table, level = 0.9, type = "log")[, 1]))
  expect_cause(tidy(table, conf.int = TRUE, level = 0.9), "argument", "level")
  expect_cause(tidy(table, conf.int = TRUE, conf.level = 95), "argument", "conf.level")
  expect_output(print(table, digits = 7), substr(sprintf("%.6f", cells$se[1]), 1, 6), fixed = TRUE)
})
