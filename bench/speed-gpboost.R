# The fit of declared tables beside GPBoost's iterative solver, with the same terms. `make bench` installs GPBoost.
source("bench/measure.R")
source("bench/census-workload.R")

inputs <- programme_workload(20000 / 340472)
design <- update(inputs$simple, degree = factor(as.integer(education) >= 5))
tables <- ~ region + sex + age + marital + household + degree
impute <- \() mass_impute(degree ~ region + sex + age, inputs$population, design, ~person, tables = tables, seed = 1)
ours <- report("One table, 20,000 respondents: fit, errors and draws, seconds", seconds(impute()))

effects <- summary(impute())$effects
sample <- design$variables
codes <- sapply(strsplit(effects$term, ":"), \(term) as.integer(interaction(sample[term], drop = TRUE)))
path <- tempfile(fileext = ".csv")
columns <- data.frame(y = as.integer(sample$degree) - 1L, x = model.matrix(~ region + sex + age, sample), codes)
write.csv(columns, path, row.names = FALSE)
printed <- system2("dist/gpboost/bin/python", c("bench/fit_gpboost.py", path), stdout = TRUE)
theirs <- as.numeric(tail(printed, nrow(effects) + 1))
report(paste("  GPBoost with the same", nrow(effects), "terms, fit alone, seconds"), theirs[1])
report("  times faster", theirs[1] / ours, at_least = 100, limit = 150)
report("  largest difference in a term's standard deviation", max(abs(theirs[-1] - effects$sd)))
finish()
