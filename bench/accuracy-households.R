# Declared tables from samples of real households and clusters, on the Chile file.
source("bench/measure.R")
source("bench/public-data.R")

people <- chile()
runs <- 20
draw_whole <- function(group) {
  groups <- unique(people[[group]])
  sample <- people[people[[group]] %in% sample(groups, length(groups) %/% 10), ]
  survey::svydesign(reformulate(group), fpc = ~groups, data = cbind(sample, groups = length(groups)))
}

# For each of a target's two tables, the coverage in cells of ten or more persons, that of the `ok` ones, and the RMSE.
judge <- function(target, design) {
  applies <- !is.na(people[[target]])
  tables <- lapply(list("comuna", c("region", "sex", "age")), \(known) reformulate(c(known, target)))
  population <- droplevels(people[applies, ])
  design <- design[!is.na(design$variables[[target]]), ]
  model <- reformulate(c("sex", "age"), target)
  fit <- mass_impute(model, population[names(population) != target], design, ~person, tables = tables)
  of_table <- function(table, formula) {
    truth <- c(xtabs(formula, population))
    covered <- covers(table, truth)[truth >= 10]
    errors <- (table$estimate - truth)[truth >= 10]
    c(all = mean(covered), ok = mean(covered[table$status[truth >= 10] == "ok"]), squares = mean(errors^2))
  }
  mapply(of_table, census_table(fit), tables)
}

# Release 0.2.0 had these root mean squared errors for poverty by comuna, in the same samples.
released <- c(household = 36.2, cluster = 38.2)
for (group in names(released)) {
  set.seed(1)
  designs <- replicate(runs, draw_whole(group), simplify = FALSE)
  for (target in c("poverty", "activity")) {
    found <- Reduce(`+`, lapply(designs, judge, target = target)) / runs
    cat("Chile, a tenth of the ", group, "s, ", target, "\n", sep = "")
    report("  coverage by comuna", found["all", 1], 0.92, 0.98)
    report("    of the cells that are ok", found["ok", 1])
    report("  coverage by region, sex and age", found["all", 2], 0.92, 0.98)
    report("    of the cells that are ok", found["ok", 2])
    if (target == "poverty") {
      rmse <- report("  RMSE by comuna", sqrt(found["squares", 1]))
      report("    over that of release 0.2.0", rmse / released[[group]], at_most = 0.7)
    }
  }
}

cat("Chile, 8% of the persons, stratified by poverty\n")
people$stratum <- people$poverty
rates <- ifelse(levels(people$poverty) == "not poor", 0.06, 0.24)
tables <- list(~ comuna + poverty, ~ region + sex + age + poverty)
set.seed(1)
found <- replicate(150, {
  # A selective register keeps the strata from settling the national counts by themselves.
  listed <- runif(nrow(people)) < 0.3
  population <- transform(people, poverty = replace(poverty, !listed, NA))
  fit <- mass_impute(poverty ~ sex + age, population, draw_stratified(people, rates), ~person, tables = tables)
  table <- census_table(fit, ~poverty)
  cbind(error = table$estimate - c(table(people$poverty)), se = table$se)
})
deviations <- apply(found[, "error", ], 1, sd)
biases <- abs(rowMeans(found[, "error", ])) / deviations
report("  largest bias of a national count, in standard deviations", max(biases), at_most = 0.25)
report("  se / sd of those counts", range(rowMeans(found[, "se", ]) / deviations))
finish()
