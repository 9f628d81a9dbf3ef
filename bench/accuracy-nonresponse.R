source("bench/measure.R")
source("bench/public-data.R")

people <- england_and_wales()
people <- transform(people, age = cut(as.integer(age), c(0, 2, 5, 7)), lower = factor(grade %in% 3:4))
persons <- transform(people, lower = replace(lower, !in_register, NA))

# From about 40% of the young to 90% of the old respond, and more in some regions than in others.
with_nonresponse <- function(design) {
  chance <- with(design$variables, plogis(c(-0.4, 0.8, 2.2)[age] + c(-0.5, 0, 0.5)[as.integer(region) %% 3 + 1]))
  design$variables$lower[runif(length(chance)) > chance] <- NA
  design
}

# The true standard deviation comes from 1,500 samples, the mean standard error from 60.
compare <- function(name, draw, estimator, variances, cells = ~ age + lower, ...) {
  study <- function(variance, runs) {
    estimate <- function(design) {
      census_table(estimator(lower ~ age + region, persons, design, ~person), cells, variance = variance, ...)
    }
    simulate_accuracy(\() with_nonresponse(draw()), estimate, xtabs(cells, people), runs = runs, seed = 1)
  }
  truth <- study("linearization", 1500)
  report(paste0("  ", name, ", linearization"), range(truth$se_ratio), 0.93, 1.07)
  for (variance in variances) {
    report(paste0("  ", name, ", ", variance), range(study(variance, 60)$se / truth$sd), 0.93, 1.07)
  }
  invisible(truth)
}

draws <- list(
  `stratified, with fractions of 5% to all` = \() draw_stratified(people, c(1, 0.8, 0.5, 1, 0.3, 0.05)),
  `clustered, 5%` = \() draw_clustered(people, max(people$cluster) %/% 20)
)
for (name in names(draws)) {
  cat("Standard error over the true one, range over the cells:", name, "\n")
  compare("weighting", draws[[name]], calibrated_weight, "bootstrap")
  compare("imputation", draws[[name]], mass_impute, "bootstrap")
  corrected <- compare("corrected", draws[[name]], mass_impute, "bootstrap", ~ age + sex + lower, correct_bias = TRUE)
  report("  coverage of the corrected cells", range(corrected$coverage), 0.92, 0.97)
}
finish()
