# Several targets on the England and Wales file, and donated numbers on the Californian schools.
source("bench/measure.R")
source("bench/public-data.R")

# The mean standard errors of the first `measured` samples against the standard deviations of all `runs`, in the cells
# that have 30 sampled units on average. `tables(fit, ...)` gives a named list of tables.
compare_errors <- function(label, draw, impute, tables, runs = 600, measured = 60) {
  set.seed(1)
  found <- lapply(seq_len(runs), function(run) {
    fit <- impute(draw())
    list(
      plain = lapply(tables(fit, variance = if (run <= measured) "linearization" else "none"), as.data.frame),
      resampled = if (run <= measured / 2) lapply(tables(fit, variance = "bootstrap", replicates = 50), as.data.frame)
    )
  })
  cat(label, "\n")
  for (name in names(found[[1]]$plain)) {
    column <- \(kind, field) do.call(cbind, lapply(found, \(run) run[[kind]][[name]][[field]]))
    judged <- rowMeans(column("plain", "n_sample")) >= 30
    sd <- apply(column("plain", "estimate"), 1, stats::sd)
    ratios <- \(kind) quantile((rowMeans(column(kind, "se"), na.rm = TRUE) / sd)[judged], c(0.1, 0.9))
    report(sprintf("  %s, %d cells: se / sd", name, sum(judged)), ratios("plain"), 0.92, 1.08)
    report("    by the bootstrap", ratios("resampled"), 0.92, 1.08)
  }
}

# Social grade comes from a selective register, and hours from another that overlaps it in part. Only the survey has
# health.
people <- england_and_wales()
people$hours <- factor(c("none", "part-time", "part-time", "full-time", "full-time")[people$hours])
people$health <- factor(pmin(as.integer(people$health), 3))
people$band <- cut(as.integer(people$age), c(0, 2, 5, 7))
persons <- people[c("person", "region", "sex", "age", "band")]
persons$grade <- replace(people$grade, !people$in_register, NA)
overlapping <- transform(persons, hours = replace(people$hours, runif(nrow(people)) < 0.7, NA))
formulas <- list(grade ~ sex + band, hours ~ sex + band + grade, health ~ band + grade + hours)
samples <- list(
  simple = \() draw_simple(people, 5000),
  stratified = \() draw_stratified(people, seq(0.06, 0.24, length.out = nlevels(people$stratum))),
  clustered = \() draw_clustered(people, 250)
)
joint <- list(`two targets` = ~ sex + band + grade + hours, `three targets` = ~ sex + grade + hours + health)
scenes <- list(simple = persons, stratified = persons, clustered = persons, simple = overlapping)
labels <- paste("England and Wales,", names(scenes), c("", "", "", "with two registers"))
for (index in seq_along(scenes)) {
  impute <- \(design) mass_impute(formulas, scenes[[index]], design, ~person)
  compare_errors(labels[index], samples[[names(scenes)[index]]], impute, \(fit, ...) census_table(fit, joint, ...))
}

declared <- list(~ region + sex + grade + hours, ~ age + grade + hours + health)
for (index in seq_along(scenes)) {
  set.seed(2)
  covered <- replicate(15, {
    fit <- mass_impute(formulas, scenes[[index]], samples[[names(scenes)[index]]](), ~person, tables = declared)
    coverage <- function(table, formula) {
      truth <- c(xtabs(formula, people))
      mean((confint(table)[, 1] <= truth & truth <= confint(table)[, 2])[truth >= 10])
    }
    tables <- c(census_table(fit), census_table(fit, variance = "bootstrap", replicates = 100))
    mapply(coverage, tables, declared)
  })
  report(paste("Declared joint tables:", labels[index]), range(rowMeans(covered)[1:2]), 0.92, 0.98)
  report("  by the bootstrap", range(rowMeans(covered)[3:4]), 0.92, 0.98)
}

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
    compare_errors(paste0("apipop, ", model, ", ", name), samples[[name]], impute, numbers)
  }
}
finish()
