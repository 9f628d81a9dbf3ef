source("bench/measure.R")
source("bench/census-workload.R")

inputs <- programme_workload()[c("population", "simple")]
inputs$population$record_key <- runif(nrow(inputs$population))
floor <- report_floor(inputs)
run <- function(count) {
  fitting <- system.time(fit <- impute_nation(inputs, tables = programme_tables[count]))[["elapsed"]]
  tabling <- system.time(cells <- sum(sapply(census_table(fit, margins = TRUE), nrow)))[["elapsed"]]
  report(paste(length(count), "tables: fit, replicates and balanced draws, seconds"), fitting)
  report(paste(" ", format(cells, big.mark = ","), "cells with standard errors, seconds"), tabling)
  list(seconds = fitting + tabling, tabling = tabling, fit = fit)
}
half <- run(seq(1, 24, by = 2))$seconds
whole <- run(1:24)
report("  together, times the floor", whole$seconds / floor, at_most = 300, limit = 380)
report("  times twelve tables", whole$seconds / half, at_most = 2.5, limit = 3)
protecting <- system.time(census_table(whole$fit, margins = TRUE, protect = cell_key(~record_key)))[["elapsed"]]
report("  the same cells protected with cell keys, seconds", protecting)
report("    share that this adds to the programme", (protecting - whole$tabling) / whole$seconds, at_most = 0.2)
small <- report("  one small table afterwards, seconds", seconds(census_table(whole$fit, ~ sex + education), 1))
report("    times the floor", small / floor, at_most = 20, limit = 25)

# The distance of imputed counts from their expectations, in the finest cells and in some margins.
file <- completed(whole$fit)
gaps <- (diag(6)[file$education, ] - predict(whole$fit)) * file$education_imp
distance <- \(variables) sqrt(mean(rowsum(gaps, as.integer(interaction(file[variables])))^2))
finest <- lapply(programme_tables[c(1, 12, 24)], \(formula) setdiff(all.vars(formula), "education"))
report("  balanced cells from their expected counts, root mean square", range(sapply(finest, distance)), at_most = 3)
margins <- list("region", c("age", "industry"))
report("    margins of one or two variables", range(sapply(margins, distance)), at_most = 5)
rm(whole, file, gaps)

work <- function(inputs) {
  source("bench/census-workload.R")
  census_table(impute_nation(inputs, tables = programme_tables), margins = TRUE)
}
peak <- report("  peak MB above the inputs", peak_megabytes(work, inputs), at_most = 6000, limit = 7000)
finish()
