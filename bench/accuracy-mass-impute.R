source("bench/measure.R")
source("bench/public-data.R")

cat("Samplonia: mean standard error over the true one of Table 1, nine cells\n")
adults <- subset(read_public("samplonia.csv"), leeftijd >= 15)
level <- 3 - adults$onderwijs %in% c("Vmbo", "Havo/vwo", "Mbo") - 2 * adults$onderwijs %in% c("Geen", "Basisonderwijs")
samplonia <- data.frame(
  person = 1:3725, sex = adults$geslacht, age = cut(adults$leeftijd, c(14, 35, 55, Inf)),
  income = adults$inkomen, education = factor(level)
)
published <- c(34.5, 22.3, 22.8, 42.2, 36.8, 35.6, 36.8, 36.1, 34.5)
for (variance in c("linearization", "double_sum", "bootstrap")) {
  study <- simulate_accuracy(\() draw_simple(samplonia, 745), function(design) {
    fit <- mass_impute(education ~ sex * (age + income), samplonia[1:4], design, ~person)
    census_table(fit, ~ age + education, variance = variance)
  }, table(samplonia$age, samplonia$education), seed = 1)
  report(paste(" ", variance), range(study$se / published), 0.96, 1.04)
}

people <- england_and_wales()
persons <- transform(people, grade = replace(grade, !in_register, NA))
draws <- list(
  `50% simple` = \() draw_simple(people, nrow(people) / 2),
  stratified = \() draw_stratified(people, c(0.3, 0.1, 0.15, 0.2, 0.1, 0.25)),
  clustered = \() draw_clustered(people, 400)
)
cells <- ~ sex + health + grade
truth <- c(xtabs(cells, people))
for (name in names(draws)) {
  impute <- \(design) mass_impute(grade ~ sex + age + region, persons, design, ~person)
  sampled <- rowMeans(replicate(20, census_table(impute(draws[[name]]()), cells)$n_sample)) >= 30
  covered <- 0
  study <- simulate_accuracy(draws[[name]], function(design) {
    fit <- impute(design)
    limits <- confint(census_table(fit, cells, correct_bias = TRUE))
    covered <<- covered + (limits[, 1] <= truth & truth <= limits[, 2])
    census_table(fit, cells)
  }, truth, runs = 1500, seed = 1)
  cat("England and Wales,", name, "design,", sum(sampled), "cells\n")
  report("  se / sd, 10th and 90th percentile", quantile(study$se_ratio[sampled], c(0.1, 0.9)), 0.93, 1.07)
  report("  coverage with correct_bias, mean", mean(covered[sampled]) / 1500, 0.93, 0.97)
  report("  coverage with correct_bias, range", range(covered[sampled]) / 1500)
}

cat("A rare category (very bad health) in small groups: largest se / sd of any cell and sample\n")
persons <- people[c("person", "sex", "age", "region")]
for (variance in c("linearization", "double_sum", "bootstrap")) {
  largest <- 0
  study <- simulate_accuracy(\() draw_stratified(people, rep(0.04, 6)), function(design) {
    fit <- mass_impute(health ~ sex + age, persons, design, ~person, by = ~region)
    table <- census_table(fit, ~ region + health, variance = variance)
    largest <<- pmax(largest, survey::SE(table))
    table
  }, table(people$region, people$health), runs = 200, seed = 1)
  report(paste(" ", variance), max(largest / study$sd), at_most = 3)
  report("    mean se / sd", range(study$se_ratio))
}
finish()
