fit <- impute(education ~ sex + age, transform(persons, method = sex))
table <- census_table(fit, ~ sex + education)
cells <- as.data.frame(table)

test_that("a table is a data frame of its cells", {
  expect_s3_class(table, "data.frame")
  expect_identical(class(cells), "data.frame")
  expect_setequal(names(attributes(cells)), c("names", "class", "row.names"))
  for (method in list(names, colnames, length, nrow, \(x) x[[1]], \(x) lapply(x, identity), \(x) x[[2, "se"]])) {
    expect_identical(method(table), method(cells))
  }
  written <- \(x) utils::capture.output(utils::write.csv(x))
  expect_identical(written(table), written(cells))
})

test_that("whatever breaks the link with the covariances gives a plain data frame", {
  skip_if_not_installed("dplyr")
  codes <- data.frame(sex = levels(cells$sex), code = 1:2)
  changes <- expression(
    merge(x, codes), transform(x, se = 0), within(x, se <- 0), x[rev(seq_len(nrow(x))), ], unique(x), na.omit(x),
    setNames(x, toupper(names(x))), `rownames<-`(x, letters[seq_len(nrow(x))]), rbind(cells, x),
    dplyr::filter(x, sex == "male"), dplyr::arrange(x, se), dplyr::mutate(x, se = 0), dplyr::select(x, se),
    dplyr::rename(x, error = se), dplyr::slice(x, 2:1), dplyr::bind_rows(x, x), dplyr::left_join(x, codes, by = "sex"),
    dplyr::summarise(dplyr::group_by(x, sex), n = sum(estimate)), dplyr::relocate(x, se), vctrs::vec_slice(x, 2:1)
  )
  for (change in changes) {
    expect_identical(eval(change, list(x = table)), eval(change, list(x = cells)), label = deparse1(change))
  }
})

test_that("ggplot2 takes a table", {
  skip_if_not_installed("ggplot2")
  drawn <- ggplot2::layer_data(ggplot2::ggplot(table, ggplot2::aes(education, estimate)) + ggplot2::geom_point())
  expect_identical(drawn$y, cells$estimate)
})

test_that("covariances are refused once the cells were changed behind the table's back", {
  changed <- cells[rev(seq_len(nrow(cells))), ]
  mostattributes(changed) <- attributes(table)
  expect_cause(vcov(changed), "argument", "changed")
  expect_identical(utils::capture.output(changed), utils::capture.output(as.data.frame(changed)))
})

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
  expect_identical(evalq(named$method, list(named = named), asNamespace("vcensus")), cells$sex)
  expect_output(print(named), "Estimator: mass imputation")
})

test_that("a variable with the name of a column is found under its suffix", {
  named <- census_table(impute(education ~ sex, transform(persons, status = sex)), ~ status + education)
  expect_identical(named$status.1, cells$sex)
  named <- census_table(impute(education ~ sex, transform(persons, reason = sex)), ~ reason + education)
  expect_identical(named$reason, cells$sex)
  expect_identical(tail(names(named), 1), "reason.1")
})

test_that("tidy() and print() heed their options", {
  expect_equal(tidy(table, TRUE, 0.9, type = "log")$conf.low, unname(confint(table, level = 0.9, type = "log")[, 1]))
  expect_cause(tidy(table, conf.int = TRUE, level = 0.9), "argument", "level")
  expect_cause(tidy(table, conf.int = TRUE, conf.level = 95), "argument", "conf.level")
  expect_output(print(table, digits = 7), substr(sprintf("%.6f", cells$se[1]), 1, 6), fixed = TRUE)
})
