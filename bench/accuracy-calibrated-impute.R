source("bench/measure.R")
source("bench/public-data.R")
source("inst/studies/calibrated-imputation.R")
source("inst/studies/england-and-wales.R")

study <- calibrated_study(runs = 100, true_runs = 600, bootstrap_runs = 100, replicates = 30)
print(study, digits = 3)
report("Bootstrap standard error over the true one", range(study$bootstrap$se_over_sd), 0.85, 1.15)
report("Mean coverage, percent", mean(study$bootstrap$coverage), at_least = 92)
report("Mean absolute bias of education by occupation, MAR", range(study$errors$table_bias[4:6]), at_most = 3)

setting <- england_and_wales_setting(read_public("ew_census_2011_teaching_50k.csv.gz"))
faults <- rowSums(sapply(1:100, function(seed) {
  set.seed(seed)
  holed <- data.frame(lapply(setting$truth, \(x) replace(x, runif(length(x)) < 0.1, NA)))
  filled <- completed(calibrated_impute(holed, edits = setting$rules, totals = setting$totals))[names(holed)]
  c(
    nrow(violations(setting$rules, filled)),
    sum(sapply(setting$totals, \(known) sum(known != table(filled[names(dimnames(known))])))),
    sum(filled != holed, na.rm = TRUE) + sum(is.na(filled))
  )
}))
report("England and Wales, 100 seeds: broken rules", faults[1], at_most = 0)
report("  missed totals", faults[2], at_most = 0)
report("  observed values changed, or holes left", faults[3], at_most = 0)
finish()
