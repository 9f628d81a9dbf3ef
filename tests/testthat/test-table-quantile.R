world <- part_world()
fits <- part_fits(world)
probs <- c(0.1, 0.5, 0.75)

test_that("imputed quantiles are those of the completed file, in every margin", {
  for (name in c("plain", "declared", "steps")) {
    file <- completed(fits[[name]])
    file <- file[file$age > 15 & file$act != "out", ]
    for (number in c("hours", if (name == "steps") "pay")) {
      for (variance in c("linearization", "bootstrap", "none")) {
        table <- quiet_table(
          fits[[name]], ~ sector + act, subset = ~ age > 15 & act != "out", quantile = reformulate(number),
          probs = probs, margins = TRUE, variance = variance, replicates = 20, seed = 1
        )
        direct <- function(sector, act, prob) {
          x <- file[[number]][(sector == "Total" | file$sector == sector) & (act == "Total" | file$act == act)]
          stats::quantile(x, as.double(prob), type = 1, names = FALSE)
        }
        labels <- lapply(table[c("sector", "act", "prob")], as.character)
        expect_equal(table$estimate, unname(do.call(mapply, c(direct, labels))))
        expect_equal(table$status == "structural_zero", table$act == "out")
      }
    }
  }
})

test_that("weighted quantiles and their errors agree with the survey package", {
  design <- survey::calibrate(world$design, ~sex, c(nrow(world$all), sum(world$all$sex == "m")))
  fit <- calibrated_weight(act + pay ~ sex, world$listed, world$design, ~id)
  for (variance in variance_methods(fit)) {
    ours <- census_table(fit, ~act, quantile = ~pay, probs = probs, margins = TRUE, variance = variance, seed = 1)
    for (level in levels(ours$act)) {
      part <- subset(design, act == level | level == "Total")
      theirs <- survey::svyquantile(~pay, part, probs, df = Inf)
      expect_equal(ours$estimate[ours$act == level], unname(coef(theirs)))
      expect_equal(ours$se[ours$act == level], unname(SE(theirs)), tolerance = 0.15)
    }
  }
})

test_that("the standard error is Woodruff's, from the share below the quantile", {
  for (case in list(c("plain", "id"), c("declared", "id"), c("steps", "id"), c("steps", "pay"))) {
    fit <- fits[[case[1]]]
    file <- completed(fit)
    x <- file[[case[2]]][file$act == "working" & file$sex == "m"]
    table <- quiet_table(fit, ~ sex + act, quantile = reformulate(case[2]), margins = TRUE)
    cell <- table[table$act == "working" & table$sex == "m", ]
    below <- reformulate(sprintf("I(%s <= %d)", case[2], as.integer(cell$estimate)))
    share <- quiet_table(fit, ~ sex + act, total = below, denominator = ~1)[6, ]
    ends <- stats::quantile(x, 0.5 + qnorm(c(0.025, 0.975)) * share$se, type = 1, names = FALSE)
    expect_equal(cell$se, diff(ends) / (2 * qnorm(0.975)), tolerance = 0.03)
    expect_equal(cell$n_sample, share$n_sample)
  }
})

test_that("a known quantile is exact, also from counts", {
  counts <- aggregate(list(n = rep(1, nrow(world$all))), world$all[c("sex", "age")], sum)
  counted <- mass_impute(act ~ sex, counts, world$design, count = ~n, keep = ~age, seed = 1)
  for (fit in list(fits$plain, fits$steps, counted)) {
    table <- census_table(fit, ~sex, quantile = ~age, probs = 0.6)
    expect_equal(table$estimate, as.vector(tapply(world$all$age, world$all$sex, stats::quantile, 0.6, type = 1)))
    expect_equal(table$se, c(0, 0))
    expect_true(all(table$status == "ok"))
  }
})

test_that("many cells of a donated number share bins, and keep their errors", {
  make <- \(...) quiet_table(fits$steps, ~ area + age + sex, quantile = ~pay, probs = probs, ...)
  large <- make()
  small <- make(subset = ~ area == 1)
  expect_gt(length(unique(large$estimate)), most_drawn_bins)
  expect_equal(large$se[large$area == 1], small$se[small$area == 1], tolerance = 0.1)
})

test_that("a model that lacks a variable of the table is flagged, with the sign of its bias", {
  fit <- mass_impute(pay ~ area, world$listed, world$design, ~id, model = "hot_deck", seed = 1)
  table <- quiet_table(fit, ~sex, quantile = ~pay)
  expect_equal(as.character(table$status), rep("model_bias", 2))
  expect_equal(sign(table$bias), c(1, -1))
})

test_that("a table of quantiles has the usual methods, and holds nothing by unit", {
  table <- quiet_table(
    fits$steps, ~sex, quantile = ~pay, probs = probs, margins = TRUE, variance = "bootstrap", seed = 1
  )
  expect_equal(sqrt(diag(vcov(table))), SE(table))
  expect_gt(cov2cor(vcov(table))["f:0.5", "f:0.75"], 0.3)
  expect_equal(rowMeans(confint(table)), coef(table))
  expect_output(print(table), "quantiles of pay")
  expect_output(print(summary(table)), "Monte Carlo")
  expect_equal(nrow(cell_levels(table)), 9)
  withr::local_pdf(NULL)
  expect_silent(plot(table))
  expect_error(plot(table, type = "convergence"), "no replicates", class = "vcensus_error")
  expect_error(replicates(table), "no replicates", class = "vcensus_error")
  expect_error(confint(table, type = "percentile"), "no replicates", class = "vcensus_error")
  codes <- list(prob = c("0.1" = "P10", "0.5" = "P50", "0.75" = "P75"))
  expect_length(readLines(write_sdmx(table, withr::local_tempfile(), "A:B", codes = codes)), 10)
  for (fit in fits[c("plain", "declared", "steps", "weighted")]) {
    table <- quiet_table(fit, ~ sex + act, quantile = ~id, variance = "linearization")
    expect_lt(max(rapply(attr(table, "parts"), length)), nrow(world$design))
  }
})

test_that("quantiles are refused where they do not apply", {
  refused <- \(pattern, fit, ...) expect_error(census_table(fit, ~sex, ...), pattern, class = "vcensus_error")
  refused("applies only", fits$milc, quantile = ~age)
  refused("applies only", fits$calibrated, quantile = ~age)
  refused("probs", fits$plain, probs = 0.1)
  refused("probs", fits$plain, quantile = ~age, probs = 50)
  refused("combined", fits$plain, quantile = ~age, within = ~1)
  refused("correct_bias", fits$plain, quantile = ~age, correct_bias = TRUE)
  refused("double sum", fits$plain, quantile = ~age, variance = "double_sum")
  refused("numeric", fits$plain, quantile = ~act)
  refused("missing", fits$plain, quantile = ~hours)
  refused("No unit", fits$plain, quantile = ~age, subset = ~ age > 100)
})
