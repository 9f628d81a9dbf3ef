# A chain of four estimators, on the Chile file.
source("bench/measure.R")
source("bench/public-data.R")
source("bench/chain-scene.R")

people <- chile()
people$working <- factor(people$activity %in% "employed", labels = c("no", "yes"))
truths <- lapply(chain_tables, \(formula) c(xtabs(formula, people)))

judge <- function() {
  tables <- census_table(fit_chain(draw_sources(people))$imputed, chain_tables, replicates = 100)
  of_table <- function(table, truth) {
    errors <- abs(table$estimate - truth)
    variances <- attr(table, "parts")$uncertainty$variances
    last <- sqrt(variances[, ncol(variances)])
    flagged <- mean(table$status == "model_bias")
    c(chain = mean(errors <= 1.96 * table$se), last = mean(errors <= 1.96 * last), flagged = flagged)
  }
  mapply(of_table, tables, truths)
}

set.seed(1)
runs <- 40
found <- Reduce(`+`, replicate(runs, judge(), simplify = FALSE)) / runs
cat("Chile, a chain of calibrated_impute(), milc(), adjust_coverage() and mass_impute(): coverage\n")
for (index in seq_along(chain_tables)) {
  report(deparse1(chain_tables[[index]]), found["chain", index], 0.92, 0.98)
  report("  with the last step's error alone", found["last", index])
}
report("Share of the cells with model_bias", mean(found["flagged", ]))
finish()
