# The national workload, adjusted for coverage by copying persons and by copying households.
source("bench/measure.R")
source("bench/census-workload.R")

scale <- as.double(Sys.getenv("SCALE", "1"))
inputs <- national_workload(scale, function(persons) {
  # The persons of an area are dealt into households of 2.2 on average.
  sorted <- order(persons$area)
  persons$home[sorted] <- cumsum(!duplicated(persons$area[sorted]) | runif(nrow(persons)) < 0.442)
  persons$district <- persons$area
  persons
})
floor <- report_floor(inputs)
population <- inputs$population
report("Persons", nrow(population))

# The census missed 2% to 9% of each age. The survey finds 90% of all persons in up to 1,000 areas.
areas <- unique(population$district)
sampled <- population[population$district %in% sample(areas, min(1000, length(areas) %/% 10)), ]
counts <- aggregate(cbind(census = person) ~ district + sex + age, sampled, length)
counts$matched <- rbinom(nrow(counts), counts$census, 0.9)
counts$survey <- counts$matched + rpois(nrow(counts), 0.9 * counts$census * (10 - as.integer(counts$age)) / 100)
design <- survey::svydesign(~district, fpc = ~size, data = cbind(counts, size = length(areas)))
totals <- table(population[c("municipality", "sex", "age")])
dual <- dual_system(design, ~census, ~survey, ~matched, ~ sex + age, totals)

for (household in list(NULL, ~home)) {
  adjusting <- seconds(fit <- adjust_coverage(dual, population, ~person, household = household, seed = 1), 3)
  report(paste("Copying", if (is.null(household)) "persons," else "households,", "seconds"), adjusting)
  report("  times the floor", adjusting / floor, at_most = 20, limit = 14)
  report("  largest root mean square miss of a margin", max(summary(fit)$margins$rms_miss))
  report("  the completed file, seconds", seconds(completed(fit), 1))
  report("  a table with 200 replicates, seconds", seconds(census_table(fit, ~ region + industry, seed = 1), 1))
}
finish()
