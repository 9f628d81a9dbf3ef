# Two tables of totals from one sample bind a calibrated imputation. This compares the standard error of a contrast that
# depends on both with its true error over many samples, with the tables' joint errors and without them.
source("bench/measure.R")

runs <- 100
set.seed(1)
size <- 4000
people <- data.frame(id = seq_len(size), sex = factor(sample(2, size, TRUE)), region = factor(sample(3, size, TRUE)))
people$educated <- factor(runif(size) < c(0.3, 0.6)[people$sex])
people$active <- factor(xor(people$educated == "TRUE", runif(size) < 0.1))
known <- people[c("id", "sex", "region")]
truth <- sum(people$educated == "TRUE") - sum(people$active == "TRUE")

estimators <- list(
  weighting = \(design) calibrated_weight(educated + active ~ sex + region, known, design, ~id),
  imputation = \(design) {
    mass_impute(list(educated ~ sex + region, active ~ educated + sex + region), known, design, ~id)
  }
)

contrast <- function(holes, totals) {
  fit <- calibrated_impute(holes, totals = totals, iterations = 3)
  table <- census_table(fit, ~ educated + active, replicates = 40)
  weights <- (table$educated == "TRUE") - (table$active == "TRUE")
  c(error = sum(weights * table$estimate) - truth, se = sqrt(drop(weights %*% vcov(table) %*% weights)))
}

one_run <- function(estimator) {
  fit <- estimator(survey::svydesign(~1, fpc = ~size, data = cbind(people[sample(size, 400), ], size)))
  hide <- \(x) replace(x, runif(size) < 0.7, NA)
  holes <- people[-1]
  holes[c("educated", "active")] <- lapply(holes[c("educated", "active")], hide)
  totals <- \(variance) census_table(fit, list(~ sex + educated, ~ region + active), variance = variance)
  c(contrast(holes, totals("bootstrap")), independent = contrast(holes, totals("linearization"))[["se"]])
}

for (name in names(estimators)) {
  found <- suppressMessages(suppressWarnings(replicate(runs, one_run(estimators[[name]]))))
  error <- sqrt(mean(found["error", ]^2))
  report(paste("Totals by", name, "with their joint errors: se / sd"), sqrt(mean(found["se", ]^2)) / error, 0.8, 1.2)
  report("  as if they were independent", sqrt(mean(found["independent", ]^2)) / error)
}
finish()
