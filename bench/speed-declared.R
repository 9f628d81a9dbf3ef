source("bench/measure.R")
source("bench/census-workload.R")
source("bench/public-data.R")

inputs <- national_workload()
floor <- report_floor(inputs)
for (design in c("simple", "unequal", "clustered")) {
  fitting <- system.time(fit <- impute_nation(inputs, inputs[[design]]))[["elapsed"]]
  tabling <- seconds(census_table(fit), 1)
  report(paste0("Fit and balanced draws, ", design, ", seconds"), fitting)
  report("  54,000 cells with standard errors, seconds", tabling)
  report("  together, times the floor", (fitting + tabling) / floor, at_most = 25, limit = 50)
}
rm(fit)
work <- function(inputs) {
  source("bench/census-workload.R")
  census_table(impute_nation(inputs))
}
report("Peak MB above the inputs", peak_megabytes(work, inputs[c("population", "simple")]), at_most = 2000)

people <- england_and_wales()
persons <- transform(people, grade = replace(grade, !in_register, NA))
design <- draw_simple(people, nrow(people) %/% 10)
impute <- \() mass_impute(grade ~ sex + age, persons, design, ~person, tables = declared_tables[1:4], seed = 1)
ours <- report("England and Wales, four tables: fit and draws, seconds", seconds(impute()))
terms <- c("sex", "age", sprintf("(1 | %s)", unique(summary(impute())$effects$term)))
baseline <- report("  lme4::glmer(nAGQ = 0) for the three stages, seconds", seconds(for (stage in 1:3) {
  reached <- transform(subset(design$variables, !in_register & as.integer(grade) >= stage), stops = grade == stage)
  suppressMessages(lme4::glmer(reformulate(terms, "stops"), reached, binomial, nAGQ = 0))
}, 1))
report("  times faster", baseline / ours, at_least = 50, limit = 300)
finish()
