source("bench/measure.R")
source("bench/census-workload.R")

inputs <- national_workload()[c("population", "simple")]
floor <- report_floor(inputs)
ours <- report("Main effects of six variables: fit and four tables, seconds", seconds(tabulate_main_effects(inputs), 1))
report("  times the floor", ours / floor, at_most = 20, limit = 42)
work <- function(inputs) {
  source("bench/census-workload.R")
  tabulate_main_effects(inputs)
}
report("  peak MB above the inputs", peak_megabytes(work, inputs), at_most = 1500)
finish()
