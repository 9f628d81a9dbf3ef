source("bench/measure.R")
source("bench/census-workload.R")

# The census workload with unequal weights. Without a register, all 340,472 units are calibrated.
inputs <- census_workload()[c("population", "unequal")]
model <- ~ region + sex + age + income_group
margins <- colSums(model.matrix(model, inputs$population))

baseline <- function(replicates) {
  design <- survey::as.svrepdesign(inputs$unequal, type = "subbootstrap", replicates = replicates)
  survey::svytotal(~education, survey::calibrate(design, model, margins))
}
work <- function(inputs, replicates = 500) {
  fit <- calibrated_weight(education ~ region + sex + age + income_group, inputs$population, inputs$unequal, ~person)
  census_table(fit, ~ region + sex + age + education, replicates = replicates, seed = 1)
}

# The baseline gets only six cells, and its fixed cost is left out.
slow <- report("Baseline, seconds per replicate", (seconds(baseline(22), 1) - seconds(baseline(2), 1)) / 20)
ours <- report("Fit, 500 calibrated replicates and 1,152 cells, seconds", seconds(work(inputs), 3))
report("  times faster per replicate", slow / (ours / 500), at_least = 700, limit = 350)
report("  the same without our fixed cost", slow / ((seconds(work(inputs, 2500), 1) - ours) / 2000))
report("Peak MB above the inputs", peak_megabytes(work, inputs), at_most = 500, limit = 360)
finish()
