# Targets of households and of their members together, on the Chile file.
source("bench/measure.R")
source("bench/public-data.R")

people <- chile()
people$size <- factor(pmin(tabulate(people$household)[people$household], 6))
homes <- people[!duplicated(people$household), ]
targets <- c("poverty", "activity", "income")

# The register has a third of the poor households and a sixth of the others, and more of the employed than of others.
draw_population <- function() {
  is_listed <- runif(max(people$household)) < 1 / 6
  is_listed[homes$household] <- runif(nrow(homes)) < ifelse(homes$poverty == "not poor", 1 / 6, 1 / 3)
  has_activity <- runif(nrow(people)) < ifelse(people$activity %in% "employed", 0.4, 0.15)
  population <- people[names(people) != "income"]
  population$poverty[!is_listed[people$household]] <- NA
  population$activity[!has_activity] <- NA
  population
}

# A tenth of the clusters. Urban and small households refuse more often, and so do young persons within the others.
draw_sample <- function() {
  clusters <- unique(people$cluster)
  sample <- people[people$cluster %in% sample(clusters, length(clusters) %/% 10), ]
  chance <- 0.1 + 0.1 * (sample$zone == "urban") + 0.1 * (sample$size == "1")
  sample[runif(max(people$household))[sample$household] < chance, targets] <- NA
  sample$activity[runif(nrow(sample)) < ifelse(as.integer(sample$age) <= 3L, 0.15, 0.05)] <- NA
  survey::svydesign(~ cluster + household, fpc = ~ clusters + all, data = cbind(
    sample, clusters = length(clusters), all = ave(sample$household, sample$cluster, FUN = \(x) length(unique(x)))
  ))
}

of_homes <- list(~ comuna + poverty, ~ region + size + poverty)
of_persons <- list(~ comuna + poverty, ~ region + sex + age + poverty)
of_work <- list(~comuna, ~ region + sex + age)
labour <- people[people$activity %in% c("employed", "unemployed"), ]
mean_by <- \(formula, data, x, f) c(tapply(x, data[all.vars(formula)], f))
truths <- c(
  lapply(of_homes, \(formula) c(xtabs(formula, homes))), lapply(of_persons, \(formula) c(xtabs(formula, people))),
  lapply(of_work, mean_by, labour, labour$activity == "unemployed", mean),
  lapply(list(~region, ~ region + zone), mean_by, homes, homes$income, \(x) quantile(x, 0.5, type = 1))
)
# A cell is large if it truly has ten units, or for a rate ten unemployed persons.
unemployed <- labour[labour$activity == "unemployed", ]
sizes <- c(truths[1:4], lapply(of_work, \(formula) c(xtabs(formula, unemployed))), list(Inf, Inf))
labels <- c(
  "Households by comuna and poverty", "  by region, size and poverty",
  "Persons by comuna and their household's poverty", "  by region, sex, age and that poverty",
  "Unemployment rates by comuna", "  by region, sex and age",
  "Median income of households by region", "  by region and zone"
)

judge <- function() {
  fit <- mass_impute(
    list(
      per_household(poverty ~ zone + size), per_household(income ~ region + zone),
      activity ~ sex * age + zone + poverty
    ),
    draw_population(), draw_sample(), ~person, household = ~household, model = list(income = "hot_deck"),
    applies = list(activity = ~ age != "(-1,14]"),
    tables = c(per_household(of_homes), of_persons, lapply(of_work, update, ~ . + activity))
  )
  tables <- c(
    census_table(fit, c(per_household(of_homes), of_persons)),
    census_table(fit, of_work, total = ~ I(activity == "unemployed"), denominator = ~ I(activity != "inactive")),
    census_table(fit, per_household(list(~region, ~ region + zone)), quantile = ~income)
  )
  of_table <- function(table, truth, size) {
    limits <- confint(table)
    covered <- (truth >= limits[, 1] - 1e-9 & truth <= limits[, 2] + 1e-9) %in% TRUE
    is_defined <- !is.na(truth)
    c(
      all = mean(covered[is_defined]), large = mean(covered[is_defined & size >= 10]),
      ok = mean(covered[is_defined & table$status == "ok"]), flagged = "model_bias" %in% table$status,
      misfit = any(table$status == "model_bias" & !table$reason %in% c("few_per_coefficient", "no_like_donor"))
    )
  }
  mapply(of_table, tables, truths, sizes)
}

set.seed(1)
runs <- 20
found <- Reduce(`+`, replicate(runs, judge(), simplify = FALSE)) / runs
cat("Chile, a selective register and a tenth of the clusters with nonresponse: coverage\n")
# A tenth of the medians by region and zone have one sampled cluster or none, and so no sound standard error.
least <- c(0.92, 0.92, 0.91, 0.92, 0.92, 0.92, 0.9, 0.83)
for (index in seq_along(labels)) {
  report(labels[index], found["all", index], if (index > 6L) 0.9 else 0.92, 0.98, limit = c(least[index], 0.98))
  if (index <= 6L) report("    in the cells of ten or more", found["large", index], 0.92, 0.98, limit = c(0.9, 0.98))
  if (index > 6L) report("    in the cells that are ok", found["ok", index], 0.9, 0.98)
}
report("Share of these tables with a cell of model_bias", mean(found["flagged", ]))
report("  apart from cells that truly lack donors", mean(found["misfit", ]), at_most = 0.1)
finish()
