# The national workload in households, with a target of households and one of persons.
source("bench/measure.R")
source("bench/census-workload.R")

inputs <- national_workload(1, function(persons) {
  # The persons of an area are dealt into households of 2.2 on average.
  sorted <- order(persons$area)
  is_first <- !duplicated(persons$area[sorted]) | runif(nrow(persons)) < 0.442
  persons$home[sorted] <- cumsum(is_first)
  first <- sorted[is_first]
  odds <- 0.25 * as.integer(persons$age[first]) + rnorm(max(persons$area), sd = 0.3)[persons$area[first]]
  persons$tenure <- cut(odds + rlogis(length(first)), c(-Inf, 0, 1, Inf), c("social", "private", "owned"))[persons$home]
  persons
})
inputs$population$tenure <- NULL
floor <- report_floor(inputs)
report("Households", max(inputs$population$home))

tables <- c(
  per_household(list(~ municipality + pmin(size, 6) + tenure, ~ region + pmin(size, 6) + any(age == "85+") + tenure)),
  ~ region + sex + age + tenure, ~ municipality + sex + age + education, ~ region + industry + sex + education,
  ~ region + age + tenure + education
)
fitting <- seconds(times = 1, fit <- mass_impute(
  list(per_household(tenure ~ region), education ~ sex + age + tenure), inputs$population, inputs$clustered, ~person,
  household = ~home, tables = tables, seed = 1
))
tabling <- seconds(census_table(fit), 1)
report("Fit and balanced draws, seconds", fitting)
report("Six tables with standard errors, seconds", tabling)
report("  together, times the floor", (fitting + tabling) / floor, at_most = 80, limit = 160)
finish()
