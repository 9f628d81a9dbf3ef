measures <- list(list(), list(total = ~income), list(total = ~income, denominator = ~1), list(within = ~1))

# Compares a table with all its smaller tables. Each variable that is named in `levels` gets a random hierarchy.
check_margins <- function(fit, formula, levels, ..., columns = c("estimate", "se", "n_sample", "bias", "bias_se")) {
  hierarchies <- Map(random_hierarchy, levels, toupper(names(levels)))
  table <- quietly(census_table(fit, formula, ..., margins = TRUE, hierarchies = hierarchies))
  expect_margins_equal(table, hierarchies, \(x) tabulated(fit, formula_of(x), ...), columns)
  invisible(table)
}

test_that("every margin equals the smaller table, for each estimator, variance and measure", {
  withr::local_seed(1)
  for (estimator in names(world_fits)) {
    fit <- quietly(do.call(world_fits[[estimator]], c(world_sources[[estimator]], as = identity)))
    target <- if (estimator == "milc") "truth" else "education"
    other <- if (estimator == "calibrated_impute") "sex" else "age"
    levels <- rlang::set_names(list(levels(world[[other]]), levels(world$education)), c(other, target))
    for (variance in variance_methods(fit)) {
      for (measure in sample(measures, 2)) {
        options <- c(measure, variance = variance, replicates = 6, seed = 1)
        rlang::exec(check_margins, fit, reformulate(names(levels)), levels[sample(2, sample(2, 1))], !!!options)
      }
    }
  }
})

test_that("margins hold under every design, the double sum, the correction and variables outside the model", {
  withr::local_seed(2)
  levels <- list(region = levels(people$region), education = levels(people$education))
  columns <- c("estimate", "se", "n_sample", "bias", "bias_se", "status")
  for (design in designs[c("clustered", "calibrated", "raked")]) {
    fit <- impute(design = design)
    check_margins(fit, ~ region + education, levels[1], columns = columns)
    check_margins(fit, ~ region + education, levels[2], correct_bias = TRUE, total = ~income, columns = columns)
  }
  check_margins(fit, ~ region + education, levels, variance = "double_sum")
  replicated <- impute(design = survey::as.svrepdesign(designs$clustered))
  check_margins(replicated, ~ region + education, levels[1], within = ~1)
})

test_that("margins of balanced and declared fits have the errors of the smaller tables", {
  balanced <- impute(education ~ sex + age, balance = TRUE)
  for (variance in c("linearization", "bootstrap")) {
    check_margins(balanced, ~ sex + age + education, list(), variance = variance, replicates = 8, seed = 1)
  }
  zones <- withr::with_seed(3, list(zone = random_hierarchy(levels(zoned_persons$zone), "Z")))
  fit <- impute_declared(hierarchies = zones)
  for (options in list(list(), list(within = ~1), list(variance = "bootstrap", replicates = 8, seed = 1))) {
    table <- quietly(rlang::exec(census_table, fit, ~ zone + age + education, margins = TRUE, !!!options))
    direct <- \(x) rlang::exec(tabulated, fit, formula_of(x), hierarchies = list(), !!!options)
    expect_margins_equal(table, zones, direct)
  }
})

test_that("counts add up exactly, and equal the completed file", {
  fit <- impute()
  regions <- data.frame(region = c("north", "east", "south"), part = c("upper", "lower", "upper"))
  table <- quietly(census_table(fit, ~ region + education, margins = TRUE, hierarchies = list(region = regions)))
  expect_identical(levels(table$region), c("north", "south", "upper", "east", "lower", "Total"))
  counts <- addmargins(table(completed(fit)[c("region", "education")]))
  expect_identical(unname(as.table(table)[c(1, 4, 2, 6), ]), unname(counts[1:4, ]) + 0)
  expect_identical(as.table(table)["upper", ], colSums(as.table(table)[1:2, ]))
  expect_identical(table$se[table$education == "Total"], rep(0, 6))
  contrast <- survey::svycontrast(table, c("north:low" = 1, "south:low" = 1, "upper:low" = -1))
  expect_lt(vcov(contrast), 1e-8)
  expect_equal(sqrt(diag(vcov(table))), survey::SE(table))
  levels <- c("finest", "finest", "group1", "finest", "group1", "total")
  expect_identical(cell_levels(table)$region, factor(rep(levels, 5), c("total", "group1", "finest")))
  expect_identical(cell_levels(census_table(fit, ~sex)), data.frame(sex = factor(c("finest", "finest"))))
})

test_that("shares in a margin are shares of that margin's own group", {
  fit <- impute()
  table <- as.table(quietly(census_table(fit, ~ sex + education, within = ~age, margins = TRUE)))
  counts <- addmargins(table(completed(fit)[c("sex", "education", "age")]))
  expect_equal(c(table), c(counts) / rep(unname(counts["Sum", "Sum", ]), each = 15))
})

test_that("a model that fails in the inner cells leaves the margins that it fits alone", {
  fit <- impute(education ~ sex, transform(persons, rich = income > median(income)))
  table <- quietly(census_table(fit, ~ sex + rich + education, margins = TRUE))
  level <- cell_levels(table)
  expect_setequal(table$status[level$rich == "finest" & level$education == "finest"], "model_bias")
  expect_setequal(table$status[level$rich == "total" | level$education == "total"], "ok")
  expect_identical(sum(diagnostics(table)$kind == "model_bias"), 1L)
})

test_that("each level of a declared hierarchy has random effects and is balanced", {
  zones <- data.frame(zone = levels(zoned_persons$zone), district = paste0("d", seq_len(13) %/% 3))
  fit <- impute_declared(tables = ~ zone + sex + education, hierarchies = list(zone = zones))
  expect_true(all(c("zone(group1)", "sex:zone(group1)") %in% summary(fit)$effects$term))
  filled <- completed(fit)
  district <- zones$district[filled$zone]
  expected <- rowsum(predict(fit) * filled$education_imp, district)
  drawn <- table(district[filled$education_imp], filled$education[filled$education_imp])
  expect_lt(max(abs(drawn - expected)), 4)
  expect_equal(predict(fit, zoned_persons[1:30, ]), predict(fit)[1:30, ])
  expect_true("d1" %in% quietly(census_table(fit))$zone)
  expect_false("d1" %in% quietly(census_table(fit, hierarchies = list()))$zone)
})

test_that("the order of the hierarchies does not decide which tables are declared", {
  number <- seq_along(levels(zoned_persons$zone))
  zones <- data.frame(
    zone = levels(zoned_persons$zone), district = paste0("d", number %/% 2), part = paste0("p", number %/% 4)
  )
  population <- transform(zoned_persons, district = zones$district[zone], part = zones$part[zone])
  hierarchies <- list(zone = zones, district = unique(zones[-1]))
  for (order in list(1:2, 2:1)) {
    tables <- list(~ zone + age + education, ~ district + sex + education)
    fit <- impute(education ~ 1, population, tables = tables, hierarchies = hierarchies[order])
    is_declared <- function(formula) {
      request <- with_hierarchies(list(table_request(formula)), NULL, fit)[[1]]
      table <- with_declared_tiers(tabulate_request(fit, request), fit, "education", target_of(fit)$model, \(...) NULL)
      vapply(table$tiers, `[[`, logical(1), "is_declared")
    }
    for (formula in c(tables, ~ part + sex + education, ~ part + age + education, ~ district + age + education)) {
      expect_true(all(is_declared(formula)))
    }
    expect_false(is_declared(~ zone + sex + education)[1])
    expect_false(any(is_declared(~ part + sex + age + education)))
  }
})

test_that("estimated totals use only the inner cells of a table with margins", {
  weighted <- quietly(do.call(world_fits$reweight, c(world_sources$reweight, as = identity)))
  filled <- function(margins) {
    totals <- quietly(census_table(weighted, ~ sex + education, variance = "linearization", margins = margins))
    completed(quietly(calibrated_impute(world_sources$calibrated_impute$listed, totals = totals, seed = 1)))
  }
  expect_identical(filled(TRUE), filled(FALSE))
})

test_that("a table with margins prints as a cross-table, and plots", {
  withr::local_options(width = 100)
  withr::local_pdf(NULL)
  fit <- impute()
  table <- quietly(census_table(fit, ~ sex + age + education, margins = TRUE))
  expect_snapshot(table)
  expect_identical(dim(ftable(table)), c(12L, 5L))
  large <- quietly(census_table(fit, ~ area + sex + education, margins = TRUE))
  lines <- capture.output(large)
  expect_lte(length(lines), 27)
  expect_match(lines, "^Total +female", all = FALSE)
  expect_identical(plot(large), large)
})

test_that("a list of tables is refused with the advice to pick one", {
  tables <- quietly(census_table(impute(), list(~education, ~sex)))
  expect_cause(cell_levels(tables), "argument", "Pick one table")
})
