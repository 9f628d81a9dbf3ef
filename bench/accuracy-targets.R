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

# Five targets that only the survey has, each given all the earlier ones. Two of the tables join targets.
five <- c("grade", "hours", "health", "marital_status", "occupation")
chain <- lapply(1:5, \(k) reformulate(c("sex", "band", five[seq_len(k - 1)]), five[k]))
declared <- c(lapply(five[1:4], \(name) reformulate(c("region", "sex", "age", name))), list(
  ~ region + sex + occupation, ~ band + health + marital_status, ~ region + grade + hours + health
))
covers <- function(table, formula) {
  truth <- c(xtabs(formula, people))
  mean((confint(table)[, 1] <= truth & truth <= confint(table)[, 2])[truth >= 10])
}
known <- people[c("person", "region", "sex", "age", "band")]
for (name in c("simple", "clustered")) {
  set.seed(3)
  covered <- replicate(10, {
    mapply(covers, census_table(mass_impute(chain, known, samples[[name]](), ~person, tables = declared)), declared)
  })
  label <- paste("Five chained targets, seven declared tables:", name)
  report(label, range(rowMeans(covered)), 0.92, 0.98, limit = c(0.9, 0.98))
}

# Everybody gives the grade, and 35% to 90% of each grade give their hours. The model of hours lacks the grade.
set.seed(4)
found <- replicate(300, simplify = FALSE, {
  design <- update(samples$simple(), hours = replace(hours, runif(5000) > c(0.9, 0.7, 0.5, 0.35)[grade], NA))
  fit <- mass_impute(list(grade ~ sex * band, hours ~ sex * band), known, design, ~person)
  tables <- c(
    list(census_table(fit, ~ band + grade)), census_table(
      fit, list(~ band + grade, ~ band + hours), correct_bias = TRUE
    )
  )
  list(covered = mapply(covers, tables, c(~ band + grade, ~ band + grade, ~ band + hours)),
       flagged = c("model_bias" %in% tables[[1]]$status, "model_bias" %in% census_table(fit, ~ band + hours)$status))
})
covered <- rowMeans(sapply(found, `[[`, "covered"))
flagged <- rowMeans(sapply(found, `[[`, "flagged"))
cat("Nonresponse that depends on an earlier target\n")
report("  coverage of the earlier target, imputed and corrected", covered[1:2], 0.92, 0.98)
report("    its tables with a false model_bias", flagged[1], at_most = 0.1)
report("  coverage of the later target, corrected", covered[3], 0.92, 0.98)
report("    its imputed tables with model_bias", flagged[2], at_least = 0.9)
finish()
