areas <- withr::with_seed(1, {
  areas <- expand.grid(sex = c("female", "male"), area = 1:900)
  areas$stratum <- c("easy", "easy", "hard")[areas$area %% 3 + 1]
  areas$district <- LETTERS[areas$area %% 4 + 1]
  persons <- rpois(1800, 60)
  areas$a <- rbinom(1800, persons, rbeta(900, 9, 1)[areas$area])
  areas$m <- rbinom(1800, areas$a, 0.8)
  transform(areas, b = m + rbinom(1800, persons - a, 0.8), w = c(easy = 20, hard = 10)[stratum])
})
counted_areas <- subset(areas, area <= ifelse(stratum == "easy", 45, 90))
census_counts <- aggregate(a ~ sex + stratum + district, areas, sum)

cover <- function(data = counted_areas, totals = census_counts, by = ~ sex + stratum) {
  dual_system(survey::svydesign(~area, strata = ~stratum, weights = ~w, data = data), ~a, ~b, ~m, by, totals)
}

plain_estimates <- function(weights, data) {
  chapman <- (data$a + 1) * (data$b + 1) / (data$m + 1) - 1
  ratios <- xtabs(weights * chapman ~ sex + stratum, data) / xtabs(weights * a ~ sex + stratum, data)
  c(xtabs(a * ratios[cbind(as.character(sex), stratum)] ~ district, census_counts))
}

test_that("estimates and the jackknife match plain R with survey's JKn", {
  design <- survey::svydesign(~area, strata = ~stratum, weights = ~w, data = counted_areas)
  reference <- survey::withReplicates(survey::as.svrepdesign(design, type = "JKn"), plain_estimates)
  table <- census_table(cover(), ~district, variance = "jackknife")
  expect_equal(coef(table), coef(reference), ignore_attr = TRUE)
  expect_equal(vcov(table), vcov(reference), ignore_attr = TRUE, tolerance = 1e-8)
  expect_equal(confint(table)[, 2], coef(table) + qt(0.975, 58) * survey::SE(table))
})

test_that("the bootstrap keeps the covariance, and BCa is its default", {
  tables <- census_table(cover(), list(~district, ~1), replicates = 2000, seed = 1)
  expect_equal(sum(vcov(tables[[1]])), c(vcov(tables[[2]])))
  expect_ratio(survey::SE(tables[[2]]), survey::SE(census_table(cover(), ~1, variance = "jackknife")), 0.1)
  expect_identical(confint(tables[[2]]), confint(tables[[2]], type = "bca"))
})

test_that("totals may be a table or a named vector, in any order", {
  estimate <- \(...) tabulated(cover(...), ~sex, variance = "none")$estimate
  expect_equal(estimate(totals = xtabs(a ~ stratum + sex, areas)), estimate(totals = census_counts[16:1, ]))
  expect_equal(rev(estimate(totals = rev(tapply(areas$a, areas$sex, sum)), by = ~sex)), estimate(by = ~sex))
  expect_equal(tabulated(cover(), ~sex, within = ~1, variance = "none")$estimate, proportions(estimate()))
})

test_that("impossible counts and unsampled post-strata are named", {
  expect_cause(cover(within(counted_areas, m[3] <- b[3] + 1)), "count", "row 3")
  expect_cause(cover(within(counted_areas, a[2] <- -1)), "count", "negative")
  expect_cause(cover(within(counted_areas, a[2] <- NA)), "missing")
  expect_cause(cover(subset(counted_areas, stratum == "easy")), "level", "stratum = hard")
  expect_cause(census_table(cover(), ~sex, total = ~a), "formula")
  expect_noted(cover(subset(counted_areas, sex == "female" | area == 1), by = ~sex), "single_area")
})

test_that("cells whose variance resampling cannot show are flagged", {
  statuses <- \(fit, formula) as.character(tabulated(fit, formula, replicates = 10)$status)
  single <- quietly(cover(subset(counted_areas, sex == "female" | area == 1), by = ~sex))
  expect_identical(statuses(single, ~sex), c("ok", "model_bias"))

  totals <- transform(areas, stratum = ifelse(area <= 10, "whole", "rest"))
  whole <- cover(transform(totals[1:100, ], w = ifelse(area <= 10, 1, 890 / 40)), totals, ~stratum)
  expect_identical(statuses(whole, ~stratum), c("ok", "model_bias"))
  expect_identical(statuses(whole, ~1), "ok")
  expect_identical(diagnostics(expect_noted(census_table(whole, ~1), "later_stages"))$where, "stratum = whole")
})

test_that("a coverage fit prints and summarises", {
  expect_snapshot(summary(cover()))
  expect_output(print(cover()), "4 post-strata")
  expect_named(coef(cover(by = ~sex)), c("sex = female", "sex = male"))
})
