source("bench/measure.R")
source("bench/census-workload.R")

inputs <- national_workload()
fit <- impute_census(inputs)
hypercube <- function(fit, ...) {
  census_table(fit, ~ municipality + year + education, ...)
}
groups <- \(fine, coarse) data.frame(code = levels(fine), parent = coarse[match(levels(fine), fine)])
hierarchies <- with(inputs$population, list(municipality = groups(municipality, region), year = groups(year, age)))

inner <- report("Inner cells alone, seconds", seconds(hypercube(fit), 3))
whole <- seconds(table <- hypercube(fit, margins = TRUE, hierarchies = hierarchies), 3)
report("With all margins, seconds", whole)
report("  thousands of cells", nrow(table) / 1000)
report("  times the inner cells", whole / inner, at_most = 2, limit = 3.2)
work <- \(inputs) inputs$hypercube(inputs$fit, margins = TRUE, hierarchies = inputs$hierarchies)
given <- list(fit = fit, hypercube = hypercube, hierarchies = hierarchies)
report("  peak MB above the fit", peak_megabytes(work, given), at_most = 1000)
finish()
