# Fits of this size have some 5,000 replicates, so a standard error has a simulation error of 1%.

design <- worker_designs$clustered
donors <- design$variables
rows <- match(donors$person, workers$person)
hot_deck <- \(formula, design) mass_impute(formula, persons, design, ~person, model = "hot_deck", seed = 1)

test_that("a hot deck has the errors of its donor classes' weighted means", {
  fit <- impute_workers(hours ~ sex + age, design = design, model = "hot_deck")
  donor_class <- as.integer(interaction(workers$sex, workers$age))
  recipients <- table(donor_class[-rows], workers$region[-rows])
  w <- weights(design)
  pool_means <- \(y) c(rowsum(w * y, donor_class[rows]) / rowsum(w, donor_class[rows]))
  expected_errors <- function(y) {
    residuals <- y - pool_means(y)[donor_class[rows]]
    n <- tabulate(donor_class[rows])[donor_class[rows]]
    influence <- recipients[donor_class[rows], ] * residuals / (n * w) * sqrt(n / (n - 1))
    z <- unclass(influence) + model.matrix(~ 0 + region, donors) * residuals / w
    unname(sqrt(diag(vcov(survey::svytotal(z, design))) + colSums(recipients * pool_means(residuals^2))))
  }
  table <- tabulated(fit, ~region, total = ~hours)
  expect_ratio(table$se, expected_errors(donors$hours), 0.035)
  expect_equal(table$estimate, unname(c(tapply(completed(fit)$hours, workers$region, sum))))
  expect_ratio(tabulated(fit, ~ region + cut(hours, c(0, 35, 99)))$se[1:3], expected_errors(donors$hours <= 35), 0.035)
  long <- tabulated(fit, ~ region + I(hours > 35), total = ~hours)
  expect_ratio(long$se[4:6], expected_errors(donors$hours * (donors$hours > 35)), 0.035)
  residuals <- donors$hours - pool_means(donors$hours)[donor_class[rows]]
  expect_equal(table$bias, unname(c(rowsum((1 - 6000 / nrow(donors)) * residuals, donors$region))))
  means <- \(...) tabulated(fit, ~region, total = ~hours, denominator = ~1, ...)$se
  expect_ratio(means(variance = "bootstrap", replicates = 600, seed = 1), means(), 0.12)
})

test_that("donors are drawn from the unit's donor class by their weights, and give all their variables", {
  design <- worker_designs$stratified
  named <- with_columns(design, \(x) transform(x, donor = as.character(person), born = .Date(hours %/% 1)))
  filled <- completed(impute_workers(hours + donor + born + commute ~ sex + age, design = named, model = "hot_deck"))
  source <- named$variables[match(filled$donor, named$variables$person), ]
  columns <- c("hours", "born", "commute", "sex", "age")
  expect_identical(as.list(filled[columns]), as.list(source[columns]))
  shares <- proportions(table(source$region[filled$hours_imp]))
  expect_equal(c(shares), c(proportions(tapply(weights(design), design$variables$region, sum))), tolerance = 0.05)
})

test_that("a donor class without donors falls back from the right, and heavy reuse is reported", {
  lacking <- design[!(donors$sex == "male" & donors$age == "old"), ]
  fit <- expect_noted(hot_deck(hours ~ sex + age, lacking), "coarser_donors")
  expect_match(diagnostics(fit)$message, "without regard to `age`.*sex = male, age = old", all = FALSE)
  old_men <- workers$sex == "male" & workers$age == "old"
  expect_true(all(completed(fit)$hours[old_men] %in% lacking$variables$hours[lacking$variables$sex == "male"]))
  expect_false("donor_reuse" %in% diagnostics(fit)$kind)

  lonely <- design[!old_men[rows] | seq_along(rows) == which(old_men[rows])[1], ]
  fit <- expect_noted(hot_deck(hours ~ sex + age, lonely), "donor_reuse")
  expect_identical(tabulated(fit, ~ sex + age, total = ~hours)$reason, c(rep(NA, 5), "few_per_coefficient"))
})

test_that("a unit that gave only some of a donor's variables keeps them", {
  holed <- update(design, hours = replace(hours, 1:60, NA), commute = replace(commute, 41:99, NA))
  fit <- expect_noted(hot_deck(hours + commute ~ sex, holed), "partial_answers")
  filled <- completed(fit)[rows, ]
  expect_identical(filled$hours[-(1:60)], donors$hours[-(1:60)])
  expect_identical(filled$commute[-(41:99)], donors$commute[-(41:99)])
  expect_identical(list(which(filled$hours_imp), which(filled$commute_imp)), list(1:60, 41:99))
  expect_false(anyNA(filled[c("hours", "commute")]))
})

test_that("matching fits the weighted regression, and takes donors with nearly the same prediction", {
  design <- worker_designs$stratified
  fit <- impute_workers(hours ~ sex + income, design = design, model = "matching")
  model <- survey::svyglm(hours ~ sex + income, design)
  expect_equal(unname(coef(fit)), unname(coef(model)))
  expect_equal(unname(vcov(fit)), unname(vcov(model)))
  grouped <- impute_workers(hours ~ income, design = design, model = "matching", by = ~sex)
  expect_equal(unname(coef(grouped)), unname(coef(survey::svyglm(hours ~ 0 + sex + sex:income, design))))

  exact <- with_columns(design, \(x) transform(x, hours = 2 * income + 10 * (sex == "male")))
  filled <- completed(impute_workers(hours ~ sex + income, design = exact, model = "matching"))
  expect_true(all(filled$hours %in% exact$variables$hours))
  expect_lt(median(abs(filled$hours - 2 * filled$income - 10 * (filled$sex == "male"))), 0.1)
})

test_that("the errors of matching hold those of its coefficients", {
  # In a linear model, matching has about the variance of the regression estimator.
  fit <- impute_workers(hours ~ sex + region + income, design = design, model = "matching")
  model <- survey::svyglm(hours ~ sex + region + income, design)
  means <- rowsum(model.matrix(~ sex + region + income, workers), workers$region) / tabulate(workers$region)
  scatter <- var(residuals(model, "response")) / tabulate(workers$region)
  expected <- sqrt(diag(means %*% vcov(model) %*% t(means)) + scatter)
  expect_ratio(tabulated(fit, ~region, total = ~hours, denominator = ~1)$se, expected, 0.15)
})

test_that("bins hold enough donors, and never part equal predictions", {
  x <- withr::with_seed(1, c(rep(0, 40), round(rnorm(300), 1)))
  bins <- findInterval(x, bin_breaks(x, 12))
  expect_gte(min(table(bins)), 12)
  expect_gt(max(bins), 12)
  expect_length(bin_breaks(1:23, 12), 0)
})

test_that("a number that the register knows informs the draw of an earlier target", {
  population <- transform(persons[names(persons) != "education"], hours = replace(workers$hours, person %% 2 == 0, NA))
  for (model in c("hot_deck", "matching")) {
    fit <- impute_workers(list(job ~ sex, hours ~ job + sex), population, model = list(hours = model))
    filled <- subset(completed(fit), job_imp & !hours_imp)
    expect_equal(tapply(filled$hours, filled$job, mean), tapply(workers$hours, workers$job, mean), tolerance = 0.04)
  }
})

test_that("a table of a donated number by a variable outside its model shows its bias", {
  fit <- impute_workers(hours ~ age, model = "hot_deck")
  table <- tabulated(fit, ~sex, total = ~hours, denominator = ~1)
  expect_setequal(table$status, "model_bias")
  truth <- unname(c(tapply(workers$hours, workers$sex, mean)))
  expect_lt(max(abs(table$estimate - table$bias - truth)), 1)
  expect_gt(min(abs(table$estimate - truth)), 1)
  advice <- diagnostics(quietly(census_table(fit, ~sex, total = ~hours, denominator = ~1)))$message
  cure <- as.formula(sub(".*`(.*)`.*", "\\1", advice))
  expect_setequal(tabulated(impute_workers(cure, model = "hot_deck"), ~sex, total = ~hours)$status, "ok")
})

test_that("a donated target's column without any value is no register", {
  for (model in c("hot_deck", "matching")) {
    hours <- \(population) completed(impute_workers(hours ~ sex + age, population, model = model))$hours
    for (empty in list(NA, NA_real_, NA_character_)) {
      expect_identical(hours(transform(persons, hours = empty)), hours(persons))
    }
  }
})

test_that("units of a donor class without donors are flagged in every table and margin that they move", {
  lacking <- update(design, hours = replace(hours, sex == "male" & age == "old", NA))
  fit <- impute_workers(hours ~ sex + age, design = lacking, model = "hot_deck")
  table <- tabulated(fit, ~sex, total = ~hours, margins = TRUE)
  expect_identical(table$reason %in% "no_like_donor", c(FALSE, TRUE, TRUE))
  expect_setequal(tabulated(fit, ~ region + I(hours > 35))$reason, "no_like_donor")
  chained <- list(hours ~ sex + age, commute ~ I(hours > 35), education ~ sex)
  fit <- impute_workers(chained, design = lacking, model = list(hours = "hot_deck"))
  expect_setequal(tabulated(fit, ~commute)$reason, "no_like_donor")
  expect_false("no_like_donor" %in% tabulated(fit, ~education)$reason)
})

test_that("predictions beyond every donor are flagged, and the few that chance gives are not", {
  steep <- update(design, hours = hours + 8 * income)
  means <- function(design) {
    tabulated(impute_workers(hours ~ income, design = design, model = "matching"), ~ I(income > 3), total = ~hours)
  }
  expect_false("no_like_donor" %in% means(steep)$reason)
  expect_identical(means(subset(steep, income <= 4))$reason, c(NA, "no_like_donor"))
  # Units that were sampled there and all lack the target give the plainer reason.
  expect_identical(means(update(steep, hours = replace(hours, income > 4, NA)))$reason, c(NA, "never_observed"))
})

test_that("an expression may join donated numbers with the targets of other formulas", {
  rounded <- update(design, hours = round(hours), rate = round(income))
  fit <- impute_workers(
    list(job ~ sex, hours ~ job, rate ~ age), design = rounded, model = list(hours = "hot_deck", rate = "hot_deck")
  )
  joined <- tabulated(fit, ~sex, total = ~ I(hours * (job == "manual")))
  expect_equal(
    joined[c("estimate", "se", "bias")], tabulated(fit, ~ sex + job, total = ~hours)[1:2, c("estimate", "se", "bias")]
  )
  both <- quietly(census_table(fit, ~1, total = ~ I(hours + rate)))
  parts <- rbind(tabulated(fit, ~1, total = ~hours), tabulated(fit, ~1, total = ~rate))
  expect_equal(c(both$estimate, both$bias), c(sum(parts$estimate), sum(parts$bias)))
  difference <- tabulated(fit, ~1, total = ~ I(hours - rate))
  expect_equal(both$se^2 + difference$se^2, 2 * sum(parts$se^2))
})

test_that("the errors of a donor class allow for its few clusters, and its cells are flagged", {
  withr::local_seed(1)
  clusters <- c(one = 1, three = 3, many = 96)
  all <- data.frame(person = 1:20000, cluster = rep(1:1000, each = 20))
  all$donor_class <- factor(rep(names(clusters), 200 * clusters), names(clusters))
  all$y <- rnorm(1000)[all$cluster] + rnorm(20000)
  sampled <- all[all$cluster %% 10 == 0, ]
  fit <- mass_impute(
    y ~ donor_class, all[1:3], survey::svydesign(~cluster, weights = rep(10, 2000), data = sampled), ~person,
    model = "hot_deck", seed = 1
  )
  table <- tabulated(fit, ~donor_class, total = ~y, denominator = ~1)
  expect_identical(as.character(table$reason[1]), "few_per_coefficient")
  means <- c(tapply(sampled$y, sampled$cluster, mean))[2:4]
  expect_ratio(table$se[2], sd(means) / sqrt(3), 0.06)
  lenient <- \(...) as.character(tabulated(fit, ~donor_class, total = ~ I(y + 100), ...)$reason[2:3])
  expect_identical(lenient(), c("few_respondents", NA))
  expect_identical(lenient(min_sample = 3), c(NA_character_, NA))
})

test_that("a donor class that is a stratum is not corrected twice for its few clusters", {
  withr::local_seed(2)
  all <- data.frame(person = 1:8000, cluster = rep(1:400, each = 20), stratum = factor(rep(1:4, each = 2000)))
  all$y <- 3 * rnorm(400)[all$cluster] + rnorm(8000)
  sampled <- all[all$cluster %% 50 == 0, ]
  design <- survey::svydesign(~cluster, strata = ~stratum, weights = rep(50, 160), data = sampled)
  fit <- mass_impute(y ~ stratum, all[1:3], design, ~person, model = "hot_deck", seed = 1)
  expect_ratio(tabulated(fit, ~1, total = ~y)$se, c(SE(survey::svytotal(~y, design))), 0.04)
})
