# Several targets on the England and Wales file.
source("bench/measure.R")
source("bench/public-data.R")
source("bench/compare-errors.R")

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
finish()
