fit <- impute(education ~ sex + age + income)
filled <- completed(fit)

test_that("a table is the tabulation of the completed data", {
  table <- tabulated(fit, ~ region + education + sex)
  expected <- as.data.frame(table(filled[c("region", "education", "sex")]), responseName = "estimate")
  expect_equal(table[1:4], expected)
  expect_named(table[-(1:3)], c("estimate", "se", "cv", "n_sample", "status", "bias", "bias_se", "reason"))
  outside <- subset(designs$stratified$variables, !in_register)
  expect_equal(table$n_sample, c(table(outside[c("region", "education", "sex")])))
  expect_equal(tabulated(fit, ~1)[c("estimate", "se")], data.frame(estimate = 6000, se = 0))
})

test_that("totals, ratios and shares are those of the completed data", {
  estimate <- \(...) tabulated(fit, ...)$estimate
  expect_equal(estimate(~education, total = ~income), c(xtabs(income ~ education, filled)), ignore_attr = TRUE)
  expect_equal(estimate(~education, total = ~income, denominator = ~1),
               c(tapply(filled$income, filled$education, mean)), ignore_attr = TRUE)
  expect_equal(estimate(~education, within = ~sex), c(proportions(table(filled$education, filled$sex), 2)))
  expect_equal(estimate(~sex, total = ~ education == "top"), c(table(filled$sex, filled$education)[, "top"]),
               ignore_attr = TRUE)
})

test_that("variances of sums and ratios follow from the covariance of the cells", {
  for (variance in c("linearization", "bootstrap")) {
    make <- \(...) quietly(census_table(fit, ..., variance = variance, seed = 1))
    tables <- make(list(fine = ~ sex + education, coarse = ~education))
    expect_equal(sqrt(diag(vcov(tables$fine))), survey::SE(tables$fine))
    added <- survey::svycontrast(tables$fine, c("female:top" = 1, "male:top" = 1))
    expect_equal(c(survey::SE(added)), survey::SE(tables$coarse)[["top"]], ignore_attr = TRUE)
    share <- survey::svycontrast(tables$fine, quote(`male:top` / (`female:top` + `male:top`)))
    expect_equal(c(survey::SE(share)), survey::SE(make(~sex, within = ~education))[["male:top"]], ignore_attr = TRUE)
  }
})

test_that("status is the first that applies", {
  table <- tabulated(fit, ~ factor(age, c("unborn", "young", "middle", "old")) + education, max_cv = 0.05)
  expect_equal(table$status == "structural_zero", table[[1]] == "unborn")
  expect_equal(table$status == "imprecise", !is.na(table$cv) & table$cv >= 0.05)
})

test_that("a table converts and prints", {
  table <- census_table(fit, ~ sex + education)
  expect_equal(as.table(table), table(filled[c("sex", "education")]))
  expect_equal(survey::cv(table), survey::SE(table) / coef(table))
  expect_equal(tidy(table, conf.int = TRUE)$conf.low, unname(confint(table)[, 1]))
  expect_snapshot(table)
  expect_snapshot(summary(table))
  expect_lt(length(capture.output(quietly(census_table(fit, ~ area + age + education)))), 24)
})

test_that("a fit that lacks a method points to its tables", {
  weighted <- quietly(calibrated_weight(education ~ sex, persons, designs$stratified, ~person))
  for (method in list(coef, vcov, confint, plot)) {
    expect_cause(method(weighted), "argument", "census_table")
  }
  expect_cause(confint(correct()), "argument", "census_table")
  expect_identical(rownames(confint(fit)), names(coef(fit)))
})

test_that("a table plots", {
  withr::local_pdf(NULL)
  for (formula in list(~ sex + education, ~ area + education)) {
    table <- quietly(census_table(fit, formula))
    expect_identical(plot(table), table)
    expect_identical(plot(table, type = "cv", main = "Accuracy"), table)
  }
})

test_that("faulty requests are named", {
  expect_cause(census_table(fit, ~education, varience = "none"), "argument", "varience")
  expect_cause(census_table(fit, ~education, variance = "jackknife"), "argument")
  expect_cause(census_table(fit, ~ person + income), "size")
  expect_cause(census_table(fit, ~ paste(sex, education)), "formula")
  expect_cause(census_table(persons, ~sex), "argument")
  expect_cause(vcov(census_table(fit, ~education, variance = "none")), "argument")
  expect_cause(replicates(census_table(fit, ~education)), "argument")
})

test_that("a table of 42,000 cells prints on one screen", {
  withr::local_options(width = 80)
  sizes <- c(age_group = 21, marital_status = 8, birth_country = 5, citizenship = 5, family_type = 5)
  wide <- data.frame(persons, lapply(sizes, \(size) gl(size, 1, 6000, paste("category", seq_len(size)))))
  fit <- impute(sex ~ 1, wide[names(wide) != "sex"])
  lines <- capture.output(print(quietly(census_table(fit, reformulate(c(names(sizes), "sex"))))))
  expect_match(lines[1], "42,000 cells")
  expect_lte(length(lines), 24)
  expect_lte(max(nchar(lines)), 80)
})
