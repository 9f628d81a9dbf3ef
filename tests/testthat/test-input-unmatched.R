# Households of three, of which the register has missed some persons and some whole households.
missed_world <- with_seed(1, {
  all <- data.frame(person = sample(3000), home = rep(1:1000, each = 3), age = factor(sample(3, 3000, TRUE)))
  all$job <- factor(runif(3000) < c(0.2, 0.5, 0.7)[all$age])
  all$hours <- sample(5, 3000, TRUE) * 8
  all$tenure <- factor(rep(sample(2, 1000, TRUE), each = 3))
  all$is_listed <- runif(3000) > 0.08 & all$home %% 20 != 0
  list(
    population = all[all$is_listed, c("person", "home", "age")],
    sample = transform(all[all$home %in% sample(1000, 200), ], homes = 1000, persons = 3000)
  )
})

missed_fit <- function(design, formula = job ~ age, population = missed_world$population, ...) {
  suppressWarnings(mass_impute(formula, population, design, ~person, seed = 1, ...))
}

missed_cells <- function(fit, variance = "linearization") {
  table <- suppressWarnings(census_table(fit, ~ age + job, variance = variance, replicates = 400, seed = 1))
  as.data.frame(table)[c("estimate", "se", "n_sample")]
}

missed_design <- survey::svydesign(~home, fpc = ~homes, data = missed_world$sample)

test_that("dropped units are a domain of the design, as in the survey package's subset", {
  designs <- list(
    missed_design, survey::svydesign(~1, fpc = ~persons, data = missed_world$sample),
    survey::calibrate(missed_design, ~age, c(3000, 1000, 1000)), survey::as.svrepdesign(missed_design)
  )
  for (design in designs) {
    dropped <- missed_fit(design, unmatched = "drop")
    domain <- missed_fit(subset(design, is_listed))
    expect_identical(completed(dropped), completed(domain))
    expect_equal(missed_cells(dropped), missed_cells(domain))
    expect_equal(missed_cells(dropped, "double_sum"), missed_cells(domain, "double_sum"))
    if (!inherits(design, "svyrep.design")) {
      # The two bootstraps draw different resamples.
      expect_equal(missed_cells(dropped, "bootstrap"), missed_cells(domain, "bootstrap"), tolerance = 0.12)
    }
  }
  absent <- !missed_world$sample$is_listed
  notes <- diagnostics(dropped)
  expect_match(
    notes$message[notes$kind == "unmatched"], sprintf("%d sampled units with %.0f%%", sum(absent), 100 * mean(absent))
  )
})

test_that("units can be dropped with households, several targets, donors and declared tables", {
  formulas <- list(per_household(tenure ~ 1), job ~ age + tenure, hours ~ job)
  fit <- function(design, ...) {
    missed_fit(design, formulas, household = ~home, model = list(hours = "hot_deck"), tables = ~ age + job, ...)
  }
  dropped <- fit(missed_design, unmatched = "drop")
  domain <- fit(subset(missed_design, is_listed))
  expect_identical(completed(dropped), completed(domain))
  for (variance in c("linearization", "bootstrap")) {
    expect_equal(missed_cells(dropped, variance), missed_cells(domain, variance), tolerance = 0.12)
  }
})

test_that("the order of the dropped units has no effect", {
  cells <- function(sample) {
    design <- survey::calibrate(survey::svydesign(~1, fpc = ~persons, data = sample), ~age, c(3000, 1000, 1000))
    missed_cells(missed_fit(design, unmatched = "drop"), "bootstrap")
  }
  absent <- which(!missed_world$sample$is_listed)
  expect_equal(cells(missed_world$sample[replace(1:600, absent, rev(absent)), ]), cells(missed_world$sample))
})

test_that("a database drops the same units", {
  skip_if_not_installed("RSQLite")
  skip_if_not_installed("dbplyr")
  stored <- dplyr::copy_to(local_sqlite(), missed_world$population, "persons")
  for (household in list(NULL, ~home)) {
    dropped <- missed_fit(missed_design, population = stored, household = household, unmatched = "drop")
    domain <- missed_fit(subset(missed_design, is_listed), population = stored, household = household)
    expect_equal(missed_cells(dropped), missed_cells(domain))
    expect_true("unmatched" %in% diagnostics(dropped)$kind)
  }
  none <- dplyr::mutate(stored, person = person + 5000L)
  expect_error(missed_fit(missed_design, population = none, unmatched = "drop"), "too much to drop")
})

test_that("only mass imputation names the remedy, and it does not hide broken ids", {
  population <- missed_world$population
  expect_error(missed_fit(missed_design), "unmatched = \"drop\"", class = "vcensus_error")
  error <- expect_error(calibrated_weight(job ~ age, population, missed_design, ~person), "not in")
  expect_no_match(conditionMessage(error), "unmatched")
  expect_error(missed_fit(missed_design, population = population[1:900, ], unmatched = "drop"), "too much to drop")
  heavy <- survey::svydesign(~home, weights = ~ ifelse(is_listed, 2, 50), data = missed_world$sample)
  expect_error(missed_fit(heavy, unmatched = "drop"), "too much to drop")
  expect_error(
    mass_impute(job ~ age, as.data.frame(table(population["age"])), missed_design, count = ~Freq, unmatched = "drop"),
    "no ids"
  )
  padded <- missed_fit(update(missed_design, person = sprintf("%04d", person)), unmatched = "drop",
                       population = transform(population, person = as.character(person)))
  expect_match(diagnostics(padded)$message, "leading zeros in `population`", all = FALSE)
})
