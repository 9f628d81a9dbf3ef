# A small synthetic population with a selective register, and samples from it.

people <- local({
  people <- synthetic_census(6000, area_size = 20, seed = 11)
  merged <- \(x, labels, sizes) factor(rep(labels, sizes)[x], labels)
  people$age <- merged(people$age, c("young", "middle", "old"), c(2, 3, 3))
  people$region <- merged(people$region, c("north", "east", "south"), c(3, 4, 5))
  people$education <- merged(people$education, c("low", "medium", "high", "top"), c(2, 1, 1, 2))
  people$income <- people$income / 1e4
  people$income_group <- NULL
  people
})

# The population as a statistician has it: the target is known in the register only.
persons <- transform(people, education = replace(education, !in_register, NA))

draw_stratified <- function(data = people, rates = c(0.1, 0.2, 0.3)) {
  data$size <- as.vector(table(data$region))[data$region]
  rows <- Map(\(rows, rate) sample(rows, rate * length(rows)), split(seq_len(nrow(data)), data$region), rates)
  survey::svydesign(~1, strata = ~region, fpc = ~size, data = data[unlist(rows), ])
}

draw_clustered <- function(data = people, count = 70) {
  data$areas <- max(data$area)
  survey::svydesign(~area, fpc = ~areas, data = data[data$area %in% sample(max(data$area), count), ])
}

draw_two_stage <- function(data = people) {
  data <- transform(data, areas = max(area), size = 20)
  rows <- split(seq_len(nrow(data)), data$area)[sample(max(data$area), 120)]
  survey::svydesign(~ area + person, fpc = ~ areas + size, data = data[unlist(lapply(rows, sample, 10)), ])
}

designs <- withr::with_seed(5, {
  stratified <- draw_stratified()
  clustered <- draw_clustered()
  margins <- colSums(model.matrix(~ sex + age + income, people))
  list(
    stratified = stratified,
    clustered = clustered,
    calibrated = survey::calibrate(stratified, ~ sex + age + income, margins),
    two_stage = draw_two_stage(),
    post_stratified = survey::postStratify(clustered, ~age, xtabs(~age, people)),
    raked = survey::rake(stratified, list(~sex, ~age), list(xtabs(~sex, people), xtabs(~age, people)))
  )
})

with_columns <- function(design, change) {
  design$variables <- change(design$variables)
  design
}

quietly <- function(code) {
  suppressWarnings(code, classes = "vcensus_warning")
}

expect_cause <- function(code, cause, message = NULL) {
  testthat::expect_error(quietly(code), message, class = paste0("vcensus_error_", cause))
}

expect_noted <- function(code, kind) {
  testthat::expect_warning(result <- code, class = "vcensus_warning")
  testthat::expect_true(kind %in% diagnostics(result)$kind)
  invisible(result)
}

# Every element is within a factor of its counterpart, or of the one value that is `expected`.
expect_ratio <- function(actual, expected, within) {
  comparable <- length(actual) > 0 && length(expected) %in% c(1, length(actual))
  ratios <- if (comparable) as.vector(actual) / as.vector(expected) else numeric()
  testthat::expect(
    comparable && isTRUE(all(ratios > 1 / (1 + within) & ratios < 1 + within)),
    sprintf("%d and %d values have the ratios %s.", length(actual), length(expected), toString(signif(ratios, 4), 200))
  )
}

public_data <- function(file) {
  folder <- Sys.getenv("VCENSUS_TEST_DATA")
  testthat::skip_if(!nzchar(folder), "VCENSUS_TEST_DATA is not set")
  utils::read.csv(file.path(folder, file))
}

impute <- function(formula = education ~ sex + age, population = persons, design = designs$stratified, ...) {
  quietly(mass_impute(formula, population, design, ~person, ..., seed = 1))
}

tabulated <- function(...) {
  as.data.frame(quietly(census_table(...)))
}

# What must not depend on the form in which the population comes.
source_results <- function(population, design, ...) {
  imputed <- quietly(mass_impute(education ~ sex + age, population, design, ...))
  weighted <- quietly(calibrated_weight(education ~ sex + age, population, design, ...))
  errors <- \(fit, ...) tabulated(fit, ~ region + education, ...)$se
  list(
    coef(imputed), vcov(imputed), errors(imputed), errors(imputed, variance = "double_sum"), weights(weighted),
    tabulated(imputed, ~ region + education, correct_bias = TRUE)[c("estimate", "se", "n_sample", "bias")],
    tabulated(weighted, ~ region + education, variance = "linearization")[c("estimate", "se", "n_sample")]
  )
}
