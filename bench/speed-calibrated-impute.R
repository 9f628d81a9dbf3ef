source("bench/measure.R")
source("inst/studies/calibrated-imputation.R")

workload <- function(n) {
  persons <- synthetic_persons(n)
  list(data = make_holes(persons), totals = list(education = table(persons$education)), rules = census_rules)
}
work <- \(inputs) calibrated_impute(inputs$data, edits = inputs$rules, totals = inputs$totals, seed = 1)

# Only the model fits of ten sweeps, with nnet's default limit of 100 iterations.
baseline <- function(holed, filled) {
  for (name in rep(names(holed), 10)) {
    nnet::multinom(reformulate(".", name), filled[!is.na(holed[[name]]), ], MaxNWts = 5000, trace = FALSE)
  }
}

small <- workload(3784)
filled <- completed(work(small))[names(small$data)]
slow <- report("Baseline: 120 multinom fits, seconds", seconds(baseline(small$data, filled), 1))
ours <- report("Ten sweeps over 3,784 records, seconds", seconds(work(small)))
report("  times faster", slow / ours, at_least = 100, limit = 140)

bootstrap_cost <- function(inputs, fitting) {
  fit <- work(inputs)
  cost <- seconds(census_table(fit, ~ education + occupation, replicates = 200, seed = 1), 1) / fitting
  report("  200 replicates cost so many fits", cost, at_most = 50, limit = 65)
}
bootstrap_cost(small, ours)

medium <- workload(1e5)
large <- workload(1e6)
tenth <- report("100,000 records, seconds", seconds(work(medium), 3))
bootstrap_cost(medium, tenth)
report("  1,000,000 take times as long", seconds(work(large), 1) / tenth, at_most = 12, limit = 16)
report("  and peak MB above the inputs", peak_megabytes(work, large), at_most = 2000, limit = 450)

# Each rule forbids a random pair or triple of sets of levels. The data are records that pass.
set.seed(1)
linked <- as_edit_rules(replicate(100, {
  variables <- sample(20, sample(2:3, 1))
  sets <- replicate(length(variables), deparse(sample(8, length(variables))))
  paste0("!(", paste0("V", variables, " %in% ", sets, collapse = " & "), ")")
}))
data <- as.data.frame(matrix(sample(8, 2e7, replace = TRUE), ncol = 20))
data <- head(data[-violations(linked, data)$row, ], 2000)
totals <- lapply(data[1:2], table)
levels <- lapply(data, \(x) 1:8)
data[] <- lapply(data, \(x) replace(x, runif(length(x)) < 0.3, NA))
report(paste("100 linked rules, 20 variables,", nrow(data), "records, seconds"),
       seconds(calibrated_impute(data, edits = linked, totals = totals), 1), at_most = 10)
for (count in c(3, 10, 19)) {
  time <- seconds(implied <- try(implied_edits(linked, paste0("V", 1:count), levels), silent = TRUE), 1)
  outcome <- if (inherits(implied, "try-error")) "refused" else paste(length(implied), "rules")
  report(paste0("  eliminating ", count, " variables (", outcome, "), seconds"), time, at_most = 10)
}
finish()
