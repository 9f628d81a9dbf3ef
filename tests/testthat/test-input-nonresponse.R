# The south is taken whole. Response depends on age and on the region.
without_response <- function(data) {
  chance <- plogis(c(-0.5, 1, 2)[data$age] + c(1, 0, 0.3)[data$region])
  data$education[runif(nrow(data)) > chance] <- NA
  data
}
holed <- withr::with_seed(3, with_columns(draw_stratified(rates = c(0.3, 0.2, 1)), without_response))
units <- transform(holed$variables, weight = weights(holed), fraction = 1 / weights(holed))
units$responded <- !units$in_register & !is.na(units$education)
response <- glm(responded ~ sex + age + region, quasibinomial(), subset(units, !in_register), weight, epsilon = 1e-13)
units$chance <- ifelse(units$responded, predict(response, units, "response"), 1)

# The design variance, and what its finite population correction took from that of the response.
two_terms <- function(z, design = holed) {
  c(vcov(survey::svytotal(as.matrix(z), design))) + with(units, sum(fraction * (1 - chance) * (weight * z)^2))
}
plain_holed <- function(design = holed) {
  filled <- with_columns(design, \(x) within(x, education[is.na(education)] <- "low"))
  gone <- units$person[!units$in_register & !units$responded]
  plain <- plain_imputation(education ~ sex + age, filled, within(persons, education[person %in% gone] <- "low"))
  plain$outside <- !people$in_register
  plain$imputed <- plain$imputed | people$person %in% gone
  plain$variance <- \(z) two_terms(z, design)
  plain
}

test_that("the linearised variances include the nonresponse", {
  brewer <- survey::svydesign(~1, strata = ~region, fpc = ~fraction, data = units, pps = "brewer")
  for (design in list(holed, brewer)) {
    expected <- plain_errors(plain_linearization, plain_holed(design), people$region)
    expect_equal(tabulated(impute(design = design), ~ region + education)$se, expected, tolerance = 1e-6)
  }
  fit <- quietly(calibrated_weight(education ~ sex + age, persons, holed, ~person))
  y <- with(units, responded & region == "south" & education %in% "high")
  residuals <- y - predict(lm(y ~ sex + age, units, responded, weight), units)
  expect_equal(
    tabulated(fit, ~ region + education, variance = "linearization")$se[9]^2,
    two_terms(weights(fit) / units$weight * residuals), tolerance = 1e-6
  )
})

test_that("the correction for bias weights for the nonresponse", {
  plain <- plain_holed()
  h <- people$region == "east"
  w <- with(units, weight / chance * sum(plain$outside) / sum((weight / chance)[responded]))
  residuals <- plain_residuals(plain, h, 2)
  expect_equal(tabulated(impute(design = holed), ~ region + education)$bias[5], -sum((w - 1) * residuals))

  gap <- h * plain$outside
  gap[plain$rows] <- gap[plain$rows] * (1 - w * units$responded)
  centred <- residuals - units$responded * sum(w * residuals) / sum(plain$outside)
  corrected <- tabulated(impute(design = holed), ~ region + education, correct_bias = TRUE)
  expect_equal(corrected$se[5]^2, two_terms(w / units$weight * centred + plain_influence(plain, gap, 2)),
               tolerance = 1e-6)
})

test_that("replication agrees with linearisation under nonresponse", {
  se <- \(fit, ...) tabulated(fit, ~ age + I(education == "low"), ..., replicates = 400, populations = 3, seed = 1)$se
  model <- education ~ region + age
  imputed <- impute(model, design = holed)
  for (correct in c(FALSE, TRUE)) {
    expect_ratio(se(imputed, variance = "bootstrap", correct_bias = correct), se(imputed, correct_bias = correct), 0.1)
  }
  weighted <- quietly(calibrated_weight(model, persons, holed, ~person))
  for (variance in c("bootstrap", "jackknife")) {
    expect_ratio(se(weighted, variance = variance), se(weighted, variance = "linearization"), 0.1)
  }
})

test_that("a census with nonresponse has the variance of a sample of its respondents", {
  census <- transform(people, size = 6000, education = replace(education, c(TRUE, FALSE, FALSE), NA))
  fit <- function(data) {
    quietly(
      calibrated_weight(education ~ 1, people["person"], survey::svydesign(~1, fpc = ~size, data = data), ~person)
    )
  }
  expected <- tabulated(fit(na.omit(census)), ~education, variance = "linearization")$se
  expect_ratio(tabulated(fit(census), ~education, variance = "linearization")$se, expected, 0.001)
  expect_ratio(tabulated(fit(census), ~education, replicates = 1000, seed = 1)$se, expected, 0.07)
})

test_that("each group has a model of response, and full response has none", {
  design <- with_columns(designs$stratified, \(x) within(x, education[age == "young" & person %% 2 == 0] <- NA))
  chances <- impute(education ~ sex, design = design, by = ~age)$sample$response
  young <- subset(cbind(design$variables, weight = weights(design), chances), age == "young" & !in_register)
  expected <- fitted(glm(!is.na(education) ~ sex + region, quasibinomial(), young, weight, epsilon = 1e-13))
  expect_equal(young$chances, ifelse(is.na(young$education), 1, unname(expected)), tolerance = 1e-7)
  expect_true(all(chances[design$variables$age != "young"] == 1))
})

test_that("resampled clusters hold the variance of the response", {
  withr::local_seed(1)
  design <- with_columns(draw_clustered(count = 270), without_response)
  weighted <- quietly(calibrated_weight(education ~ age, persons, design, ~person))
  se <- \(fit, variance) tabulated(fit, ~education, variance = variance, replicates = 1000, seed = 1)$se
  expect_ratio(se(weighted, "bootstrap"), se(weighted, "linearization"), within = 0.1)
  expect_ratio(se(weighted, "jackknife"), se(weighted, "linearization"), within = 0.1)
  imputed <- impute(design = design)
  expect_ratio(se(imputed, "bootstrap"), se(imputed, "linearization"), within = 0.12)
})

test_that("weights that were not adjusted for nonresponse are flagged where they mislead", {
  dropped <- subset(designs$stratified, age != "young" | person %% 3 == 0)
  statuses <- \(design, ...) tabulated(impute(design = design), ~ age + education, replicates = 5, seed = 1, ...)$status
  is_young <- rep(c(TRUE, FALSE, FALSE), 4)
  expect_true(all(statuses(dropped, correct_bias = TRUE)[is_young] == "model_bias"))
  expect_noted(census_table(impute(design = dropped), ~ age + education, variance = "bootstrap"), "uneven_weights")
  adjusted <- survey::postStratify(dropped, ~age, xtabs(~age, people))
  expect_false("model_bias" %in% statuses(adjusted, correct_bias = TRUE))
  for (design in designs) {
    expect_false("model_bias" %in% tabulated(impute(design = design), ~ area + education, correct_bias = TRUE)$status)
  }
})

test_that("a domain that happens to lack heavy units is not flagged", {
  withr::local_seed(1)
  data <- transform(people, region = factor(person %% 2), domain = factor(person %/% 2 %% 20))
  for (run in 1:5) {
    fit <- impute(population = data[names(data) != "education"], design = draw_stratified(data, c(0.5, 0.01)))
    expect_false("model_bias" %in% tabulated(fit, ~ domain + education, correct_bias = TRUE)$status)
  }
})

test_that("a weighting model that lacks the strata of uneven response is flagged", {
  design <- with_columns(designs$stratified, \(x) within(x, education[region == "east" & person %% 2 == 0] <- NA))
  fit <- expect_noted(calibrated_weight(education ~ age, persons, design, ~person), "uneven_response")
  expect_true(all(tabulated(fit, ~education, variance = "none")$status == "model_bias"))
  explained <- quietly(calibrated_weight(education ~ age + region, persons, design, ~person))
  expect_identical(diagnostics(explained)$kind, "nonresponse")
})

test_that("a stratum without a respondent is named", {
  design <- with_columns(designs$stratified, \(x) within(x, education[region == "east"] <- NA))
  for (estimator in c(mass_impute, reweight)) {
    found <- diagnostics(expect_noted(estimator(education ~ age, persons, design, ~person), "no_respondent"))
    expect_match(found$message[found$kind == "no_respondent"], "stratum \"east\"")
  }
})
