# Donated numbers on the Californian schools.
source("bench/measure.R")
source("bench/public-data.R")
source("bench/compare-errors.R")

data(api, package = "survey")
schools <- transform(apipop, stratum = stype, poverty = cut(meals, c(-1, 25, 50, 75, 100)))
schools <- transform(schools[order(schools$dnum, schools$snum), ], cluster = (seq_len(nrow(schools)) - 1) %/% 5)
listed <- schools[c("snum", "stype", "meals", "poverty")]
samples <- list(
  simple = \() draw_simple(schools, 1000), stratified = \() draw_stratified(schools, c(0.1, 0.3, 0.3)),
  clustered = \() draw_clustered(schools, 200)
)
numbers <- function(fit, ...) {
  list(
    totals = census_table(fit, ~ stype + poverty, total = ~api00, ...),
    means = census_table(fit, ~ stype + cut(api00, c(0, 650, 1000)), total = ~api00, denominator = ~1, ...),
    bands = census_table(fit, ~ poverty + cut(api00, c(0, 550, 650, 750, 1000)), ...)
  )
}
models <- list(hot_deck = api00 ~ poverty + stype, matching = api00 ~ stype + meals)
for (model in names(models)) {
  for (name in names(samples)) {
    impute <- \(design) mass_impute(models[[model]], listed, design, ~snum, model = model)
    compare_errors(paste("apipop", model, name, sep = ", "), samples[[name]], impute, numbers, 2000, 150, 150)
  }
}
finish()
