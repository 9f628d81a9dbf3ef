# The Chile file is the true population. A census misses persons or whole households, a survey counts 400 clusters
# again, and the census is adjusted for coverage.
source("bench/measure.R")
source("bench/public-data.R")

runs <- 30
people <- chile()
people$household <- match(people$household, unique(people$household))
clusters <- unique(people$cluster)
is_head <- !duplicated(people$household)

# Persons are missed by their age and sex. Households are missed by their zone.
scenes <- list(
  persons = list(by = ~ age + sex, most = 2, caught = function(rate) {
    runif(nrow(people)) > rate * c(1, 2, 2, 1.2, 0.8, 0.5, 0.5)[people$age] * c(0.8, 1.2)[people$sex]
  }),
  households = list(by = ~ zone + sex, household = ~household, most = 5, caught = function(rate) {
    (runif(sum(is_head)) > rate * c(1.8, 0.9)[people$zone[is_head]])[people$household]
  })
)
tables <- list(
  `the nation` = ~1, `age and sex` = ~ age + sex, `region, age and sex` = ~ region + age + sex,
  `poverty, which is in no target` = ~poverty, `region and poverty` = ~ region + poverty,
  `comuna and sex` = ~ comuna + sex
)
true_counts <- \(formula) if (length(all.vars(formula)) == 0) nrow(people) else c(xtabs(formula, people))
truths <- lapply(tables, true_counts)
sizes <- list(`households by region and size` = per_household(~ region + pmin(size, 5)))
true_sizes <- c(table(people$region[is_head], pmin(tabulate(people$household), 5)))
cells <- ~ region + zone + age + sex

draw_census <- function(scene) {
  counts <- cbind(census = scene$caught(0.05), survey = runif(nrow(people)) > 0.1)
  counts <- cbind(counts, matched = counts[, 1] & counts[, 2]) + 0
  sampled <- people$cluster %in% sample(clusters, 400)
  areas <- aggregate(counts[sampled, ], people[sampled, c("cluster", all.vars(scene$by))], sum)
  design <- survey::svydesign(~cluster, fpc = ~size, data = cbind(areas, size = length(clusters)))
  register <- people[counts[, "census"] == 1, ]
  totals <- table(register[all.vars(cells)])
  list(register = register, dual = dual_system(design, ~census, ~survey, ~matched, scene$by, totals))
}

adjust <- \(census, scene) adjust_coverage(census$dual, census$register, ~person, household = scene$household)

set.seed(1)
for (name in names(scenes)) {
  scene <- scenes[[name]]
  cat("Missed and copied:", name, "\n")
  wanted <- c(tables, if (!is.null(scene$household)) sizes)
  truth <- c(truths, list(true_sizes))[seq_along(wanted)]
  found <- replicate(runs, simplify = FALSE, {
    census <- draw_census(scene)
    fit <- adjust(census, scene)
    estimates <- census_table(census$dual, cells, margins = TRUE, variance = "none")$estimate
    misses <- c(addmargins(xtabs(cells, completed(fit)))) - estimates
    list(misses = misses[estimates > 0], tables = census_table(fit, wanted))
  })
  misses <- unlist(lapply(found, `[[`, "misses"))
  report("  root mean square miss of the cells and margins", sqrt(mean(misses^2)), at_most = scene$most)
  for (index in seq_along(wanted)) {
    covered <- unlist(lapply(found, \(run) covers(run$tables[[index]], truth[[index]])[truth[[index]] > 0]))
    # The cells of a national table share most of their error, so the runs alone limit the precision.
    margin <- max(3, 200 * sqrt(0.95 * 0.05 / runs) * (length(truth[[index]]) < 20))
    limits <- pmin(round(95 + c(-margin, margin)), 100)
    report(paste("  coverage,", names(wanted)[index]), 100 * mean(covered), limits[1], limits[2])
  }

  census <- draw_census(scene)
  units <- adjust(census, scene)$units
  raked <- units$raked[units$composition$codes][units$of_records$codes]
  means <- rowMeans(replicate(runs, adjust(census, scene)$multiplicity))
  ratio <- sum((means - raked)^2) / sum(raked %% 1 * (1 - raked %% 1) / runs)
  report("  squared error of mean multiplicities, over that by chance", ratio, 0.95, 1.05)
}
finish()
