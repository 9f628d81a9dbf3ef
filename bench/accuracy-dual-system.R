source("bench/measure.R")
source("inst/studies/coverage.R")

study <- coverage_study(1000)
print(study, digits = 3)
report("Mean bootstrap variance over the true one", study$variances$over_true[2], 0.85, 1.15)
report("Coverage of BCa, percent", study$coverage$percent[6], 92, 97)
finish()
