source("bench/measure.R")
source("bench/census-workload.R")
library(data.table)
setDTthreads(0)

# svyglm per stage and group, and data.table to impute and count. It gives no variance.
baseline <- function(persons, design, formula) {
  sample <- design$variables
  persons[, education := as.integer(sample$education)[match(person, sample$person)]]
  for (group in levels(persons$income_group)) {
    open <- persons[, which(income_group == group & is.na(education))]
    x <- model.matrix(formula, persons[open])
    category <- rep(6L, length(open))
    for (stage in 5:1) {
      reached <- design[sample$income_group == group & as.integer(sample$education) >= stage, ]
      reached$variables$stops <- as.integer(reached$variables$education) == stage
      fit <- survey::svyglm(update(formula, stops ~ .), reached, family = quasibinomial())
      category[runif(length(open)) < plogis(x %*% coef(fit))] <- stage
    }
    persons[open, education := category]
  }
  persons[, .N, by = c("region", "sex", "age", "education")]
}

inputs <- census_workload()
persons <- as.data.table(inputs$population)
continuous <- education ~ region + sex + age + income

slow <- report("Baseline, seconds", seconds(baseline(persons, inputs$simple, ~ region + sex + age), 1))
floor <- report_floor(inputs)
ours <- report("Fit, impute and table with errors, seconds", seconds(census_table(impute_census(inputs), census_cells)))
report("  times faster than the baseline", slow / ours, at_least = 30, limit = 22)
report("  times the floor", ours / floor, at_most = 2)
fit <- impute_census(inputs)
report("Table by the double sum, seconds", seconds(census_table(fit, census_cells, variance = "double_sum"), 3))

holed <- inputs$simple
holed$variables$education[c(TRUE, rep(FALSE, 9))] <- NA
report("With 10% nonresponse, seconds", seconds(census_table(impute_census(inputs, holed), census_cells), 3))

for (design in c("simple", "unequal", "clustered")) {
  time <- seconds(census_table(impute_census(inputs, inputs[[design]]), census_cells, variance = "bootstrap"), 3)
  report(paste0("Fit and 200 replicates, ", design, ", seconds"), time)
  report("  times faster than 200 baseline runs", 200 * slow / time, at_least = if (design == "simple") 2000 else -Inf)
}

time <- seconds(census_table(impute_census(inputs, formula = continuous), census_cells), 3)
report("With a continuous covariate, seconds", time)
report("  times faster than the baseline", slow / time, at_least = 5, limit = 3)
report("  and than the baseline with that covariate",
       seconds(baseline(persons, inputs$simple, continuous[-2]), 1) / time, at_least = 5, limit = 4)

work <- function(inputs) {
  source("bench/census-workload.R")
  census_table(impute_census(inputs, formula = inputs$formula), census_cells, variance = inputs$variance)
}
memory <- function(inputs, formula = education ~ region + sex + age, variance = NULL) {
  peak_megabytes(work, c(inputs[c("population", "simple")], formula = formula, variance = variance))
}
peak <- report("Peak MB above the inputs", memory(inputs), at_most = 500)
report("  with the bootstrap", memory(inputs, variance = "bootstrap"), at_most = 500)
report("  with a continuous covariate", memory(inputs, continuous), at_most = 500, limit = 640)

tenth <- census_workload(0.1)
report("Ten times the rows: times the time", ours / seconds(census_table(impute_census(tenth), census_cells)),
       at_most = 12)
report("  times the memory", peak / memory(tenth), at_most = 12)
finish()
