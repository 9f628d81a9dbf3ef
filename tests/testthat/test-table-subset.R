world <- part_world()
fits <- part_fits(world)

expect_sum_of_cells <- function(fit, variance, join) {
  make <- \(...) quiet_table(fit, ..., variance = variance, replicates = 30, seed = 1)
  whole <- make(~ sex + I(age >= 15) + I(act == "working"))
  part <- make(~sex, subset = stats::as.formula(paste("~ age >= 15", join, "act == 'working'")))
  kept <- get(join)(whole[[2]] == "TRUE", whole[[3]] == "TRUE")
  sums <- rbind(kept & whole$sex == "f", kept & whole$sex == "m") + 0
  expect_equal(part$estimate, drop(sums %*% whole$estimate))
  expect_equal(vcov(part), sums %*% vcov(whole) %*% t(sums), ignore_attr = TRUE, tolerance = 1e-2)
  # The sample of a latent class model is a mean over its imputations, which each cell rounds up.
  if (variance != "between") {
    expect_equal(part$n_sample, drop(sums %*% whole$n_sample))
  }
}

test_that("a subset is a sum of the cells of the table that has its conditions as variables", {
  for (name in names(fits)) {
    for (variance in setdiff(variance_methods(fits[[name]]), if (name == "declared") "double_sum")) {
      expect_sum_of_cells(fits[[name]], variance, "&")
      expect_sum_of_cells(fits[[name]], variance, "|")
    }
  }
})

test_that("a cell that the subset rules out is a structural zero", {
  for (fit in fits) {
    table <- quiet_table(fit, ~ sex + act, subset = ~ sex == "m" & act != "out", replicates = 10, seed = 1)
    expect_equal(table$status == "structural_zero", table$sex == "f" | table$act == "out")
  }
})

test_that("a population in a database gives the subsets and quantiles of its counts", {
  skip_if_not_installed("dbplyr")
  skip_if_not_installed("RSQLite")
  connection <- withr::local_db_connection(DBI::dbConnect(RSQLite::SQLite()))
  listed <- dplyr::copy_to(connection, transform(world$listed[c("id", "sex", "age", "hours")], sex = paste(sex)), "p")
  fit <- mass_impute(act ~ sex, listed, world$design, ~id, keep = ~hours, seed = 1)
  expect_equal(quiet_table(fit, ~1, subset = ~ hours > 5)$estimate, sum(world$all$hours > 5, na.rm = TRUE))
  expect_equal(
    quiet_table(fit, ~1, subset = ~ hours > 0, quantile = ~hours)$estimate,
    stats::quantile(world$all$hours, 0.5, na.rm = TRUE, type = 1, names = FALSE)
  )
  expect_error(census_table(fit, ~act, subset = ~ age > 15), "keep", class = "vcensus_error")
})

test_that("a subset equals the tabulation of the file, and may have missing values outside it", {
  for (fit in fits[c("plain", "declared", "steps")]) {
    file <- completed(fit)
    inside <- file[which(file$hours > 5 & file$act != "out"), ]
    make <- \(...) quiet_table(fit, ..., subset = ~ hours > 5 & act != "out")
    expect_equal(make(~ sector + act, margins = TRUE)$estimate, c(addmargins(table(inside$sector, inside$act))))
    means <- make(~sector, total = ~hours, denominator = ~1)
    expect_equal(means$estimate, as.vector(tapply(inside$hours, inside$sector, mean)))
    expect_equal(make(~sector, within = ~sex)$estimate, c(proportions(table(inside$sector, inside$sex), 2)))
    expect_equal(as.character(make(~act)$status[1]), "structural_zero")
    expect_error(census_table(fit, ~sector, subset = ~ act == "out"), "sector", class = "vcensus_error")
    expect_error(census_table(fit, ~sex, total = ~hours, subset = ~ sex == "f"), "hours", class = "vcensus_error")
    expect_error(census_table(fit, ~sex, total = ~ I(hours > 5)), "hours > 5", class = "vcensus_error")
    expect_error(census_table(fit, ~sex, subset = ~age), "true or false", class = "vcensus_error")
  }
})

test_that("a weighted subset agrees with the survey package", {
  fit <- fits$weighted
  design <- survey::calibrate(world$design, ~sex, c(nrow(world$all), sum(world$all$sex == "m")))
  theirs <- survey::svyby(~hours, ~sector, subset(design, age >= 15 & act == "working"), survey::svymean, na.rm = TRUE)
  ours <- census_table(
    fit, ~sector, total = ~hours, denominator = ~1, subset = ~ age >= 15 & act == "working", variance = "linearization"
  )
  expect_equal(ours$estimate, theirs$hours)
  expect_equal(ours$se, theirs$se)
})

test_that("the margins of a subset are the smaller tables, and are exact only without a target", {
  halves <- list(area = data.frame(area = 1:6, half = rep(c("x", "y"), each = 3)))
  for (fit in fits[c("plain", "declared", "steps")]) {
    for (corrected in c(FALSE, TRUE)) {
      make <- \(...) quiet_table(fit, ..., subset = ~ act == "working" & age > 15, correct_bias = corrected)
      large <- make(~ area + sex, margins = TRUE, hierarchies = halves)
      columns <- c("estimate", "se", "n_sample")
      expect_equal(large[large$area == "Total", columns][1:2, ], make(~sex)[, columns], ignore_attr = TRUE)
      expect_gt(large$se[nrow(large)], 0)
    }
    known <- census_table(fit, ~ sex + act, subset = ~ age > 15, margins = TRUE, variance = "none")
    expect_equal(known$status == "ok", known$act == "Total")
    drawn <- census_table(fit, ~sex, subset = ~ act == "out", margins = TRUE, variance = "none")
    expect_false(any(drawn$status == "ok"))
  }
  expect_output(print(drawn), 'Subset: act == "out"')
})

test_that("subsets work with counts, and on the totals of a dual system", {
  counts <- aggregate(list(n = rep(1, nrow(world$all))), world$all[c("sex", "age")], sum)
  fit <- mass_impute(act ~ sex, counts, world$design, count = ~n, keep = ~age, seed = 1)
  whole <- quiet_table(fit, ~ age + act)
  part <- quiet_table(fit, ~age, subset = ~ age > 15 & act == "out")
  expect_equal(part$estimate, c(0, whole$estimate[2:4]))
  expect_equal(part$se, c(0, whole$se[2:4]))

  areas <- withr::with_seed(1, data.frame(
    area = rep(1:30, 2), sex = rep(c("f", "m"), each = 30), census = 50, survey = 48, matched = sample(40:47, 60, TRUE)
  ))
  totals <- data.frame(sex = c("f", "m"), age = rep(c(10, 40), each = 2), census = 1e4 * 1:4)
  design <- survey::svydesign(~area, weights = ~ rep(30, 60), data = areas)
  fit <- dual_system(design, ~census, ~survey, ~matched, ~sex, totals)
  whole <- quiet_table(fit, ~ sex + age, seed = 1)
  part <- quiet_table(fit, ~sex, subset = ~ age > 15, seed = 1)
  expect_equal(part[c("estimate", "se", "n_sample")], whole[3:4, c("estimate", "se", "n_sample")], ignore_attr = TRUE)
})

test_that("a function of a declared table is declared, and has that table's errors", {
  listed <- transform(world$listed, region = c("x", "x", "y", "y", "z", "z")[area], odd = as.integer(area) %% 2)
  fit <- mass_impute(
    act ~ 1, listed, world$design, ~id, tables = ~ area + sex + cut(age, c(0, 15, 50, 99)) + act, seed = 1,
    hierarchies = list(area = unique(listed[c("area", "region")]))
  )
  is_declared <- function(...) {
    request <- with_conditions(table_request(...), table_records(fit))
    table <- tabulate_request(fit, request)
    with_declared_tiers(table, fit, "act", target_of(fit)$model, \(...) NULL)$tiers[[1]]$is_declared
  }
  expect_true(is_declared(~area, subset = ~ sex == "m" & age > 15 | act == "out"))
  expect_true(is_declared(~ I(area %in% 1:2), total = ~ I(act == "seeking"), denominator = ~ I(act != "out")))
  expect_true(is_declared(~ sex + act, subset = ~ region == "x"))
  expect_false(is_declared(~ sex + act, subset = ~ odd == 1))
  expect_false(is_declared(~area, subset = ~ age > 30 & act == "out"))
  expect_false(is_declared(~ area + act, subset = ~ sector == "a"))

  for (fit in fits[c("declared", "steps")]) {
    whole <- quiet_table(fit, ~ area + sex + act)
    cells <- whole[whole$sex == "m" & whole$act == "seeking", ]
    expect_equal(quiet_table(fit, ~area, subset = ~ sex == "m" & act == "seeking")$se, cells$se)
    expect_equal(quiet_table(fit, ~area, total = ~ I(sex == "m" & act == "seeking"))$se, cells$se)
  }
})

test_that("a rate rests on its denominator's respondents, and its interval stays within zero and one", {
  sampled <- world$design$variables
  for (fit in fits[c("plain", "declared", "steps", "weighted")]) {
    make <- \(...) quiet_table(fit, ..., variance = "linearization")
    rate <- make(~sex, total = ~ I(act == "seeking"), denominator = ~ I(act != "out"))
    expect_equal(rate$n_sample, as.vector(table(sampled$sex[sampled$act != "out"])))
    odds <- make(~ area + age, total = ~ I(act == "working"), denominator = ~ I(act == "seeking"))
    expect_gt(max(confint(odds)), 1)
    few <- ~ id < 200
    rates <- make(~area, total = ~ I(act == "seeking"), denominator = ~ I(act != "out"), subset = few)
    for (table in list(rates, make(~act, within = ~area, subset = few))) {
      expect_equal(range(suppressWarnings(confint(table, level = 1 - 1e-9)), na.rm = TRUE), c(0, 1))
    }
  }
})

test_that("a category in which a drawn variable or value is missing is left out", {
  for (fit in fits[c("plain", "steps")]) {
    file <- completed(fit)
    expect_warning(table <- census_table(fit, ~ factor(act, c("seeking", "working")), margins = TRUE), "left out")
    expect_equal(table$estimate, as.vector(addmargins(table(file$act)[-1])))
    mean <- quiet_table(fit, ~1, total = ~ c(NA, 0, 2)[act], denominator = ~1)
    expect_equal(mean$estimate, mean(c(NA, 0, 2)[file$act], na.rm = TRUE))
  }
  mean <- quiet_table(fit, ~1, total = ~ ifelse(pay > 100, pay, NA), denominator = ~1)
  same <- quiet_table(fit, ~1, total = ~pay, denominator = ~1, subset = ~ pay > 100)
  expect_equal(mean$estimate, mean(file$pay[file$pay > 100]))
  expect_equal(mean$se, same$se)
})

test_that("a request's quosures can be rewritten", {
  request <- table_request(~ a + b, total = ~c, denominator = ~1, subset = ~ d > 1)
  mapped <- map_request(request, \(x) rlang::quo_set_expr(x, quote(z)))
  expect_equal(request_columns(mapped), "z")
  expect_equal(lengths(mapped), lengths(request))
  expect_named(mapped$variables, c("a", "b"))
})

test_that("units whose target has no value are left out without a note", {
  fit <- fits$steps
  pay <- completed(fit)$pay
  table <- fit$steps[[2]]$values$table
  fit$steps[[2]]$values$table$pay <- replace(table$pay, table$pay < 100, NA)
  bands <- quiet_table(fit, ~ I(pay > 200), margins = TRUE)
  expect_equal(bands$estimate, as.vector(addmargins(table(pay[pay >= 100] > 200))))
  mean <- quiet_table(fit, ~1, total = ~pay, denominator = ~1)
  expect_equal(mean$estimate, mean(pay[pay >= 100]))
  rate <- quiet_table(fit, ~1, total = ~ I(pay > 200), denominator = ~1)
  expect_equal(rate$estimate, mean(pay[pay >= 100] > 200))
  median <- quiet_table(fit, ~1, quantile = ~pay)
  expect_equal(median$estimate, stats::quantile(pay[pay >= 100], 0.5, type = 1, names = FALSE))
  expect_false("left_out" %in% unlist(lapply(list(bands, mean, rate, median), \(x) diagnostics(x)$kind)))
})

test_that("with every variance, a margin of a rate in a subset is the smaller table", {
  for (fit in fits[c("plain", "weighted", "milc")]) {
    for (variance in variance_methods(fit)) {
      make <- function(...) {
        quiet_table(
          fit, ..., total = ~ I(act == "seeking"), denominator = ~ I(act != "out"), subset = ~ age > 15,
          variance = variance, replicates = 20, seed = 1, margins = TRUE
        )
      }
      tables <- make(list(~ area + sex, ~sex))
      columns <- c("estimate", "se", "n_sample")
      expect_equal(tables[[1]][tables[[1]]$area == "Total", columns], tables[[2]][columns], ignore_attr = TRUE)
    }
  }
})
