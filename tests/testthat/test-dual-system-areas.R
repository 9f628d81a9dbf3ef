# Twelve authorities of 100 areas, whose census coverage runs from 88% to 96%. The survey takes a tenth of the areas.
surveyed <- withr::with_seed(1, {
  rows <- expand.grid(sex = c("female", "male"), area = 1:1200)
  rows$authority <- factor((rows$area - 1) %/% 100 + 1)
  rows$persons <- rpois(2400, 50)
  rows$a <- rbinom(2400, rows$persons, seq(0.88, 0.96, length.out = 12)[rows$authority])
  rows$m <- rbinom(2400, rows$a, 0.85)
  transform(rows, b = m + rbinom(2400, persons - a, 0.85), w = 10)
})
sampled <- subset(surveyed, area %% 10 == 0)
listed <- aggregate(a ~ sex + authority, surveyed, sum)

estimate_coverage <- function(..., data = sampled, totals = listed) {
  quietly(dual_system(survey::svydesign(~area, weights = ~w, data = data), ~a, ~b, ~m, ~sex, totals, ...))
}

test_that("declared areas are nearer the truth, cover it, and add up to their post-strata", {
  truth <- c(xtabs(persons ~ authority, surveyed))
  synthetic <- expect_noted(census_table(estimate_coverage(), ~authority, variance = "jackknife"), "model_bias")
  expect_true(all(synthetic$reason == "failed_fit"))
  fit <- estimate_coverage(tables = ~authority)
  tables <- lapply(c("jackknife", "bootstrap"), \(variance) census_table(fit, variance = variance, seed = 1))
  expect_lt(sum((tables[[1]]$estimate - truth)^2), sum((synthetic$estimate - truth)^2) / 3)
  expect_true(all(tables[[1]]$status == "ok") && sum(abs(tables[[1]]$estimate - truth) > 2 * tables[[1]]$se) <= 1)
  expect_ratio(tables[[2]]$se, tables[[1]]$se, within = 0.2)
  by_class <- \(fit) tabulated(fit, ~sex, variance = "jackknife")[c("estimate", "se")]
  expect_equal(by_class(fit), by_class(estimate_coverage()))
  expect_ratio(summary(fit)$effects$sd, sd(1 / seq(0.88, 0.96, length.out = 12)) * 0.92, within = 0.4)
})

test_that("an area without sample gets the whole spread of the others as its error", {
  fit <- estimate_coverage(data = subset(sampled, authority != "5"), tables = ~ authority + sex)
  expect_true("unsampled_level" %in% diagnostics(fit)$kind)
  table <- tabulated(fit, ~authority, variance = "jackknife")
  expect_ratio(table$cv[5], summary(fit)$effects$sd[1], within = 0.2)
  lacking <- sampled[names(sampled) != "authority"]
  expect_noted(census_table(estimate_coverage(data = lacking), ~authority, seed = 1), "untested")
  expect_cause(estimate_coverage(data = lacking, tables = ~authority), "column", "authority")
})

test_that("dependence and overcount enter the estimate, the variances and the printed result", {
  plain <- function(odds, overcount) {
    own <- with(sampled, a * (1 - overcount[sex]) + (b - m) * (1 + odds * (a * (1 - overcount[sex]) - m) / (m + 1)))
    c(rowsum(own, sampled$sex) / rowsum(sampled$a, sampled$sex) * rowsum(listed$a, listed$sex))
  }
  table <- \(..., variance = "jackknife") census_table(estimate_coverage(...), ~sex, variance = variance, seed = 1)
  overcount <- data.frame(sex = c("male", "female"), estimate = c(0.02, 0.01), se = 0)
  fixed <- table(dependence = 2, overcount = overcount)
  expect_equal(fixed$estimate, plain(2, c(0.01, 0.02)))

  given <- list(dependence = c(estimate = 2, se = 0.5), overcount = transform(overcount, se = 0.005))
  uncertain <- do.call(table, given)
  shifts <- cbind(plain(2.5, c(0.01, 0.02)), plain(2, c(0.015, 0.02)), plain(2, c(0.01, 0.025))) - fixed$estimate
  expect_equal(vcov(uncertain), vcov(fixed) + tcrossprod(shifts))
  expect_ratio(do.call(table, c(given, variance = "bootstrap"))$se, uncertain$se, within = 0.15)
  expect_output(print(uncertain), "odds ratio of 2 (se 0.5), and an overcount of 1% to 2% (se 0.5%)", fixed = TRUE)
  expect_output(print(estimate_coverage()), "no dependence (odds ratio 1), and no overcount", fixed = TRUE)
})

test_that("impossible assumptions are named", {
  expect_cause(estimate_coverage(dependence = 0), "argument", "above 0")
  expect_cause(estimate_coverage(overcount = 2), "argument", "0.02")
  expect_cause(estimate_coverage(overcount = c(0.1, 0.2)), "argument", "estimate")
  expect_cause(estimate_coverage(dependence = c(estimate = 2, se = -1)), "count", "negative")
  by_sex <- \(sex) data.frame(sex, estimate = 2, se = 0)
  expect_cause(estimate_coverage(dependence = by_sex("male")), "level", "female")
  expect_cause(estimate_coverage(dependence = by_sex(c("male", "female", "male"))), "argument", "more than one")
  expect_cause(estimate_coverage(dependence = cbind(by_sex("male"), age = 1)), "column", "age")
})

test_that("thin rows are pooled in their areas, and thin areas in their post-strata", {
  withr::local_seed(1)
  thin <- transform(sampled[rep(seq_len(nrow(sampled)), 30), ], persons = rpois(7200, 1.5))
  thin <- transform(thin, a = rbinom(7200, persons, 0.8))
  thin <- transform(transform(thin, m = rbinom(7200, a, 0.7)), b = m + rbinom(7200, persons - a, 0.7))
  totals <- aggregate(a ~ sex, transform(thin, a = 10 * a), sum)
  fit <- estimate_coverage(data = thin, totals = totals)
  expect_true("pooled_rows" %in% diagnostics(fit)$kind)
  expect_equal(
    coef(fit), coef(estimate_coverage(data = aggregate(cbind(a, b, m) ~ sex + area + w, thin, sum), totals = totals))
  )

  alone <- estimate_coverage(data = transform(thin, area = seq_len(7200)), totals = totals)
  sums <- aggregate(cbind(a, b, m) ~ sex, thin, sum)
  expect_equal(unname(coef(alone)), with(sums, ((a + 1) * (b + 1) / (m + 1) - 1) / a))
  se <- \(fit) tabulated(fit, ~sex, replicates = 400, seed = 1)$se
  expect_ratio(se(alone), se(fit), within = 0.25)
})

test_that("where every area is surveyed, the jackknife holds the error of the assumptions alone", {
  counts <- data.frame(area = 1:4, census = c(50, 60, 70, 80), survey = c(48, 55, 66, 79), matched = c(40, 50, 60, 70))
  design <- survey::svydesign(~1, fpc = rep(4, 4), data = counts)
  total <- function(overcount) {
    fit <- dual_system(design, ~census, ~survey, ~matched, ~1, counts, overcount = overcount)
    census_table(fit, ~1, variance = "jackknife")
  }
  chapman <- \(share) with(counts, sum((census * (1 - share) + 1) * (survey + 1) / (matched + 1) - 1))
  uncertain <- quietly(total(c(estimate = 0.02, se = 0.01)))
  expect_equal(uncertain$se, chapman(0.02) - chapman(0.03))
  expect_equal(c(vcov(uncertain)), uncertain$se^2)
})
