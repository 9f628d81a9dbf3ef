source("bench/measure.R")
source("bench/public-data.R")

# The true standard deviation comes from `true_runs` samples, the mean standard error from 200.
compare <- function(name, draw, people, model, cells, true_runs = 5000) {
  persons <- people
  persons[[all.vars(model)[1]]][!people$in_register] <- NA
  study <- function(variance, runs) {
    estimate <- \(design) census_table(calibrated_weight(model, persons, design, ~person), cells, variance = variance)
    simulate_accuracy(draw, estimate, xtabs(cells, people), runs = runs, seed = 1)
  }
  report(paste0("  ", name), range(study("bootstrap", 200)$se / study("none", true_runs)$sd), 0.93, 1.07)
}

data(api, package = "survey")
set.seed(1)
schools <- with(apipop, data.frame(
  person = snum, stype, meals, stratum = stype, cluster = (order(order(dnum)) - 1) %/% 8, size = api.stu,
  score = cut(api00, c(0, 550, 650, 750, 1000)), in_register = runif(6194) < plogis((api99 - 700) / 150)
))
cat("apipop: bootstrap standard error over the true one, range over 4 cells\n")
draws <- list(
  `stratified, with fractions of a tenth to a half` = \() draw_stratified(schools, c(0.1, 0.5, 0.35)),
  `unequal probabilities, with certainty units` = \() draw_unequal(schools, 1500),
  clustered = \() draw_clustered(schools, 120)
)
for (name in names(draws)) {
  compare(name, draws[[name]], schools, score ~ stype + meals, ~score)
}
report("  (certainty units)", sum(sampling::inclusionprobabilities(schools$size, 1500) == 1))

people <- england_and_wales()
cat("England and Wales: the same over 8 cells\n")
draws <- list(
  `stratified, with fractions of a third or more` = \() draw_stratified(people, c(0.5, 0.35, 0.4, 0.6, 0.35, 0.4)),
  `unequal probabilities` = \() draw_unequal(people, 4000),
  clustered = \() draw_clustered(people, 200)
)
for (name in names(draws)) {
  compare(name, draws[[name]], people, grade ~ sex + age + region, ~ sex + grade,
          true_runs = if (name == names(draws)[1]) 5000 else 2000)
}
finish()
