fit <- correct(m = 8)

test_that("a table pools the completed files by equation (2.7)", {
  files <- lapply(1:8, completed, x = fit)
  pooled <- function(statistic) {
    values <- sapply(files, \(file) c(statistic(file)))
    data.frame(estimate = rowMeans(values), se = sqrt((1 + 1 / 8) * apply(values, 1, var)))
  }
  expect_pooled <- \(found, statistic) expect_equal(found[c("estimate", "se")], pooled(statistic), ignore_attr = TRUE)
  expect_pooled(tabulated(fit, ~ home + area + job), \(file) table(file$home, file$area, file$job))
  expect_pooled(tabulated(fit, ~job, total = ~size, denominator = ~1), \(file) tapply(file$size, file$job, mean))
  expect_pooled(tabulated(fit, ~home, within = ~job), \(file) proportions(table(file$home, file$job), 2))
  expect_pooled(tabulated(fit, ~ job_register + job), \(file) table(file$job_register, file$job))
})

test_that("intervals have m - 1 degrees of freedom, and counts are pooled on the log scale", {
  tab <- census_table(fit, ~ age + job)
  quantiles <- qt(c(0.025, 0.975), 7)
  expect_equal(confint(tab, type = "t"), coef(tab) + outer(survey::SE(tab), quantiles), ignore_attr = TRUE)
  spread <- sqrt((1 + 1 / 8) * var(log(replicates(tab)[, 2])))
  expect_equal(c(confint(tab, 2)), coef(tab)[[2]] * exp(quantiles * spread))
  expect_equal(c(confint(tab, "child:working")), c(0, 0))
  expect_identical(as.character(as.data.frame(tab)$status[4]), "structural_zero")
  expect_cause(confint(tab, type = "percentile"), "interval")
})

test_that("log intervals stay within the domain", {
  tab <- census_table(correct(m = 2), ~ job_register + home_register + home)
  excess <- confint(tab, level = 0.999)[, 2] - c(table(reports$job_register, reports$home_register))
  expect_identical(max(excess), 0)
})

test_that("tables from a model that is not identified are not ok", {
  arbitrary <- correct(latent = job ~ job_register + job_survey, covariates = NULL, edits = NULL)
  expect_true(all(as.data.frame(expect_noted(census_table(arbitrary, ~job), "model_bias"))$status == "model_bias"))
  expect_true(all(tabulated(arbitrary, ~age)$status == "ok"))
})

test_that("the correction is close to the truth, and the association matters", {
  truth <- c(table(true_classes$job, true_classes$home))
  error <- \(fit) mean(abs(tabulated(fit, ~ job + home)$estimate - truth))
  expect_lt(error(fit), mean(abs(c(table(reports$job_register, reports$home_register)) - truth)) / 3)
  expect_lt(error(fit), error(correct(association = FALSE)) / 2)
  expect_lt(error(correct(cases = "all")), 60)
})

test_that("imputations are draws from the posterior, and obey the rules", {
  many <- correct(m = 60)
  houses <- rowMeans(sapply(1:60, \(i) completed(many, i)$home == "house"))
  groups <- paste(reports$home_register, reports$home_survey)
  expect_lt(max(abs(tapply(houses - predict(many, variable = "home")[, "house"], groups, mean))), 0.04)
  expect_identical(nrow(violations(child_rule, completed(many, 60))), 0L)
})

test_that("imputations are not stored, and depend on neither threads nor row order", {
  expect_lt(object.size(correct(m = 40)) - object.size(fit), 12000 * 8)
  expect_identical(withr::with_options(list(vcensus.threads = 1), completed(correct(m = 8), 3)), completed(fit, 3))
  rows <- withr::with_seed(1, sample(12000))
  expect_identical(completed(correct(reports[rows, ], m = 8), 3), completed(fit, 3)[rows, ])
})

test_that("tables of a variable are flagged where its covariate hardly tells which source errs", {
  withr::local_seed(1)
  age <- gl(3, 4000)
  truth <- \(chances) factor(runif(12000) < chances[age])
  sources <- \(x, name) setNames(list(misreport(x, 0.1), misreport(x, 0.05)), paste0(name, 1:2))
  data <- data.frame(age, sources(truth(c(0.49, 0.5, 0.51)), "weak"), sources(truth(c(0.1, 0.5, 0.9)), "strong"))
  two <- correct(data, list(weak ~ weak1 + weak2, strong ~ strong1 + strong2), edits = NULL, m = 20)
  expect_identical(subset(diagnostics(two), kind == "weakly_identified")$where, "weak")
  expect_true(all(tabulated(two, ~ weak + age)$status == "model_bias"))
  expect_true(all(tabulated(two, ~ strong + age)$status == "ok"))
})

test_that("an exact indicator keeps its values", {
  filled <- completed(correct(latent = list(job ~ job_register + job_survey, home ~ exact(home_survey))))
  seen <- !is.na(reports$home_survey)
  expect_identical(filled$home[seen], reports$home_survey[seen])
  expect_identical(filled$home_imp, !seen)
  expect_false(anyNA(filled$home))
})

test_that("frequency tables may count past 2^31", {
  counts <- transform(as_counts(reports[names(reports) != "size"]), n = 1e6 * n)
  large <- correct(counts, count = ~n)
  expect_identical(sum(completed(large, 2)$n), 1.2e10)
  expect_equal(c(xtabs(n ~ home, completed(large, 2))), replicates(quietly(census_table(large, ~home)))[2, ])
  expect_equal(coef(quietly(census_table(large, ~home))), 1e6 * coef(census_table(fit, ~home)), tolerance = 0.01)
})

test_that("mice gets the same imputations", {
  skip_if_not_installed("mice")
  mids <- as_mids(fit)
  expect_identical(mice::complete(mids, 5)[c("job", "home")], completed(fit, 5)[c("job", "home")])
  expect_s3_class(mice::pool(with(mids, lm(size ~ home))), "mipo")
})

test_that("bad input names its cause", {
  expect_snapshot(error = TRUE, {
    milc(both_latent, reports, m = 1)
    milc(both_latent, transform(reports, job_register = replace(job_register, !is.na(job_survey), NA)))
    completed(fit, 9)
    census_table(fit, ~ paste(job, age))
  })
})

test_that("further iterations of mice keep the imputed classes", {
  skip_if_not_installed("mice")
  fit <- correct(reports[1:2000, c("age", "job_register", "job_survey")], both_latent[[1]], m = 2)
  continued <- withr::with_seed(1, suppressWarnings(mice::mice.mids(as_mids(fit), printFlag = FALSE)))
  expect_identical(mice::complete(continued, 2)$job, completed(fit, 2)$job)
  names(fit$data)[1] <- "age group"
  expect_cause(as_mids(fit), "column", "age group")
})
