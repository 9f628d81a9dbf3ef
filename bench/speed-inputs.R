source("bench/measure.R")
source("bench/census-workload.R")

inputs <- census_workload()[c("population", "simple")]
model <- education ~ region + sex + age

counts <- as.data.frame(table(inputs$population[c("region", "sex", "age", "income_group")]), responseName = "n")
from_counts <- function(factor) {
  population <- transform(counts, n = factor * n)
  design <- survey::svydesign(~1, fpc = ~size, data = transform(inputs$simple$variables, size = factor * size))
  seconds(census_table(mass_impute(model, population, design, by = ~income_group, count = ~n), census_cells), 7)
}
small <- report("Frequency table of 7.3 million persons, seconds", from_counts(1))
report("  1.4 billion take times as long", from_counts(192) / small, at_most = 2)

# Every table of one to four background variables by education, as counts and as shares.
variables <- c("region", "sex", "age", "income_group")
cells <- unlist(lapply(1:4, \(size) combn(variables, size, \(x) reformulate(c(x, "education")), FALSE)))
shares <- list(NULL, ~1, NULL, ~education)
first <- report("Fit and first table, seconds", seconds(census_table(impute_census(inputs), census_cells)))
fit <- impute_census(inputs)
hundred <- seconds(for (i in 1:100) census_table(fit, cells[[i %% 15 + 1]], within = shares[[i %% 4 + 1]]), 3)
report("  a hundred tables, one call each, take times as long", hundred / first, at_most = 15, limit = 28)
outside <- \(variable) lapply(cells[1:100 %% 15 + 1], \(x) update(x, paste("~ . +", variable)))
for (variable in c("I(income > 4e4)", "cut(income, c(-Inf, 2e4, 3e4, 5e4, Inf))")) {
  hundred <- seconds(census_table(fit, outside(variable)), 1)
  report(paste("  in one call, with", substr(variable, 1, 24)), hundred / first, at_most = 15, limit = 28)
}
hundred <- seconds(census_table(fit, cells[1:100 %% 15 + 1], total = ~income), 1)
report("  in one call, summing a continuous variable", hundred / first, at_most = 15, limit = 25)
finish()
