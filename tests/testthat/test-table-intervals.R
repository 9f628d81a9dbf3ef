skewed <- withr::with_seed(1, data.frame(y = rlnorm(60), stratum = rep(1:2, c(20, 40)), w = rep(c(90, 30), c(20, 40))))
skewed_design <- survey::svydesign(~1, strata = ~stratum, weights = ~w, data = skewed)
spread <- \(weights, data) weighted.mean(data$y^2, weights) / weighted.mean(data$y, weights)
result <- pseudo_bootstrap(skewed_design, spread, replicates = 1000, seed = 1)

test_that("percentile, BC and BCa limits match boot.ci", {
  skip_if_not_installed("boot")
  size <- ave(skewed$y, skewed$stratum, FUN = length)
  deleted <- sapply(1:60, function(i) {
    spread(replace(skewed$w * ifelse(skewed$stratum == skewed$stratum[i], size / (size - 1), 1), i, 0), skewed)
  })
  influence <- (size - 1) / size * (ave(deleted, skewed$stratum) - deleted)
  run <- list(t0 = coef(result), t = replicates(result), R = 1000, sim = "ordinary", call = quote(boot()))
  limits <- \(type, values) boot::boot.ci(structure(run, class = "boot"), 0.9, type, L = values)[[4]][4:5]
  expect_equal(c(confint(result, level = 0.9, type = "percentile")), limits("perc", influence))
  expect_equal(c(confint(result, level = 0.9, type = "bca")), limits("bca", influence))
  expect_equal(c(confint(result, level = 0.9, type = "bc")), limits("bca", c(-1, 1)))
})

test_that("normal, t and log limits are their formulas", {
  estimate <- coef(result)[[1]]
  se <- survey::SE(result)[[1]]
  expect_equal(c(confint(result)), estimate + c(-1, 1) * qnorm(0.975) * se)
  expect_equal(c(confint(result, type = "t")), estimate + c(-1, 1) * qt(0.975, 58) * se)
  expect_equal(c(confint(result, type = "log")), estimate * exp(c(-1, 1) * qnorm(0.975) * se / estimate))
})

test_that("a grouped jackknife finds the acceleration of a rare count", {
  data <- data.frame(y = replace(numeric(3000), c(7, 250, 1111, 2980), 1), w = 100)
  count <- pseudo_bootstrap(survey::svydesign(~1, weights = ~w, data = data), \(w, x) sum(w * x$y), seed = 1)
  expect_ratio(table_parts(count)$uncertainty$acceleration, 1 / (6 * sqrt(4)), 0.1)
})

test_that("a cell without an interval leaves the others alone", {
  distinct <- \(weights, data) c(units = sum(weights > 0), mean = weighted.mean(data$y, weights))
  both <- pseudo_bootstrap(skewed_design, distinct, seed = 1)
  expect_warning(limits <- confint(both, type = "bca"), "units", class = "vcensus_warning")
  expect_equal(is.na(limits[, 1]), c(units = TRUE, mean = FALSE))
})

test_that("intervals that do not suit are refused with the reason", {
  expect_cause(confint(census_table(impute(), ~education), type = "percentile"), "interval", "bootstrap")
  imputed <- census_table(impute(), ~education, variance = "bootstrap", replicates = 20, seed = 1)
  expect_cause(confint(imputed, type = "bca"), "interval", "centred")
  expect_equal(colMeans(replicates(imputed)), coef(imputed))
})

test_that("the Monte Carlo error is the spread of the standard error over seeds", {
  total <- \(seed) pseudo_bootstrap(skewed_design, \(w, x) sum(w * x$y), replicates = 100, seed = seed)
  summaries <- lapply(1:60, \(seed) summary(total(seed)))
  expect_ratio(mean(sapply(summaries, `[[`, "monte_carlo_error")), sd(sapply(summaries, `[[`, "se")), 0.25)
  expect_output(print(summaries[[1]]), "Monte Carlo error")
  withr::local_pdf(NULL)
  expect_identical(plot(result, type = "convergence"), result)
})

test_that("cells are chosen by name or by whole positions", {
  tab <- census_table(impute(), ~education)
  expect_identical(confint(tab, -(1:3)), confint(tab, "top"))
  expect_cause(confint(tab, 0.9), "argument")
  expect_cause(confint(tab, c(-1, 2)), "argument")
  expect_cause(plot(impute()), "argument")
})
