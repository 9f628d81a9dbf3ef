test_that("the statistic equals its sums over pairs of units, and of clusters", {
  withr::local_seed(1)
  p <- proportions(matrix(rexp(180), 60), 1)
  observed <- sample(3, 60, replace = TRUE)
  domain <- gl(4, 1, 60)
  weight <- runif(60, 1, 3)
  for (cluster in list(NULL, as_codes(rep(1:20, each = 3), 20L))) {
    found <- categorical_residuals(p, 1:60, observed, list(a = domain), weight, cluster)
    by_cell <- \(x) do.call(cbind, lapply(levels(domain), \(level) x * (domain == level)))
    scales <- colSums(by_cell(weight^2 * p)) + mean(weight^2)
    t <- rowsum(by_cell(weight * (diag(3)[observed, ] - p)), cluster$codes %||% 1:60) %*% diag(scales^-0.5)
    products <- tcrossprod(t)
    pairs <- products[row(products) != col(products)]
    degrees <- sum(diag(products))^2 / sum(products^2)
    z <- sum(pairs) / sqrt(2 * sum(pairs^2) + 0.5)
    expected <- pchisq(degrees + z * sqrt(2 * degrees), degrees, lower.tail = FALSE)
    expect_equal(misfit_p_values(found$residuals, found$factors, list("a")), expected)
  }
})

test_that("counted cases give the test of the single ones", {
  p <- rbind(c(0.2, 0.8), c(0.5, 0.5))
  cases <- data.frame(row = c(1L, 1L, 2L, 2L), observed = c(1L, 2L, 1L, 2L), n = c(9, 11, 4, 16))
  test <- function(cases, count) {
    found <- categorical_residuals(p, cases$row, cases$observed, list(a = factor(cases$row)), count = count)
    misfit_p_values(found$residuals, found$factors)
  }
  expect_equal(test(cases, cases$n), test(cases[rep(1:4, cases$n), ], NULL))
})

test_that("replicate weights show their clusters", {
  clusters <- \(design) sample_clusters(design)$codes
  same <- \(codes) match(codes, codes)
  expect_identical(same(clusters(survey::as.svrepdesign(designs$clustered))), same(clusters(designs$clustered)))
  expect_null(clusters(designs$stratified))
})

test_that("a mass-imputed table that fails is flagged throughout, and the warning shows the cure", {
  cells <- ~ I(income > 3) + sex + education
  table <- expect_noted(census_table(impute(), cells), "model_bias")
  expect_match(diagnostics(table)$message, "tables = ~ I(income > 3) + sex + education", fixed = TRUE)
  expect_true(all(table$status == "model_bias") && "failed_fit" %in% table$reason)
  expect_false("model_bias" %in% tabulated(impute(tables = cells), cells)$status)
  expect_false("model_bias" %in% tabulated(impute(), ~ I(income > 3) + sex)$status)
})

test_that("a model that holds seldom fails, also with clusters", {
  withr::local_seed(1)
  fails <- replicate(40, {
    data <- transform(
      people, education = education[sample(6000)][ave(seq_len(6000), area %/% 2, person %% 4, FUN = min)]
    )
    fit <- impute(education ~ sex, data[names(data) != "education"], draw_clustered(data))
    "model_bias" %in% tabulated(fit, ~ age + sex + education)$status
  })
  expect_lte(sum(fails), 4)
})

test_that("analytical errors are flagged in groups with few respondents per coefficient", {
  design <- withr::with_seed(1, draw_stratified(rates = c(0.04, 0.5, 0.5)))
  fit <- impute(education ~ sex + age, design = design, by = ~region)
  table <- tabulated(fit, ~ region + education)
  expect_identical(table$reason %in% "few_per_coefficient", table$region == "north")
  expect_false("few_per_coefficient" %in% tabulated(fit, ~ region + education, variance = "bootstrap", seed = 1)$reason)
})

test_that("no limit of a count lies below what was observed", {
  cells <- ~ I(area %/% 10) + education
  known <- transform(
    people, education = replace(education, !in_register & !person %in% designs$stratified$variables$person, NA)
  )
  observed <- c(xtabs(cells, known))
  weighted <- quietly(calibrated_weight(education ~ sex, persons, designs$stratified, ~person))
  for (fit in list(impute(), weighted)) {
    table <- quietly(census_table(fit, cells, variance = "linearization"))
    lower <- unname(confint(table, type = "normal", level = 0.9999)[, 1])
    expect_equal(lower, pmax(table$estimate - qnorm(0.99995) * table$se, observed))
    expect_true(any(lower == observed & table$se > 0))
  }
})

test_that("a negative variance gives no standard error, and never the status ok", {
  sample <- people[1:300, ]
  joint <- matrix(0.05^2 / 3, 300, 300)
  diag(joint) <- 0.05
  design <- survey::svydesign(~1, probs = rep(0.05, 300), pps = survey::ppsmat(joint), data = sample)
  fit <- quietly(calibrated_weight(education ~ 0 + I(income - 3), people[c("person", "income")], design, ~person))
  expect_true(all(suppressWarnings(diag(vcov(survey::svytotal(~education, design)))) < 0))
  table <- expect_noted(census_table(fit, ~education, variance = "linearization"), "invalid_variance")
  expect_true(all(is.na(table$se) & table$reason == "invalid_variance"))
})

test_that("weighted counts get gamma intervals, and thin cells are imprecise", {
  fit <- quietly(calibrated_weight(education ~ sex, persons, designs$stratified, ~person))
  cells <- ~ I(area %/% 10) + education
  table <- quietly(census_table(fit, cells, variance = "linearization", max_cv = Inf))
  register <- c(xtabs(cells, persons))
  w <- sum(weights(fit)^2) / sum(weights(fit))
  quantile <- \(p, mean, variance) ifelse(mean > 0, qgamma(p, mean^2 / variance, mean / pmax(variance, 1e-9)), 0)
  y <- pmax(table$estimate - register, 0) * (table$n_sample > 0)
  lower <- pmax(suppressWarnings(quantile(0.025, y, table$se^2)), table$n_sample)
  upper <- quantile(0.975, y + w / 2, table$se^2 + w^2 / 2) * (table$status != "structural_zero")
  expect_equal(unname(confint(table)), register + unname(cbind(lower, upper)))
  expect_identical(table$reason %in% "few_respondents", table$n_sample %in% 1:4)
  bare <- tabulated(fit, cells, max_cv = Inf, min_sample = 0, variance = "none")
  expect_setequal(bare$reason[bare$status == "imprecise"], "no_variance")

  exact <- census_table(fit, ~sex, variance = "linearization")
  expect_equal(unname(confint(exact)), cbind(exact$estimate, exact$estimate))
  expect_noted(census_table(fit, ~age, variance = "none"), "known_table")
  expect_cause(confint(census_table(impute(), ~education), type = "gamma"), "interval", "weighting")
})

test_that("a bias that is significant but small beside the standard errors is not flagged", {
  # A saturated model under a design that is stratified by the target has a small bias, which is known precisely.
  withr::local_seed(1)
  population <- data.frame(id = 1:60000, area = factor(rep(1:200, 300)), y = factor(runif(60000) < 0.4))
  chance <- c(0.08, 0.12)[population$y]
  design <- survey::svydesign(~1, probs = ~chance, data = cbind(population, chance)[runif(60000) < chance, ])
  table <- tabulated(quietly(mass_impute(y ~ area, population[1:2], design, ~id, seed = 1)), ~ area + y)
  expect_gt(max(abs(table$bias) / table$bias_se), 5)
  expect_false("model_bias" %in% table$status)
  expect_true(may_be_harmful(rep(0.6, 100), rep(0.01, 100), rep(1, 100)))
  expect_true(may_be_harmful(rep(0, 4), rep(3, 4), rep(1, 4)))
})
