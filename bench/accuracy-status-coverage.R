source("bench/scenes.R")

# These tables have few cells, so they need more samples.
runs <- 200
people$area <- (seq_len(nrow(people)) - 1) %/% 40
people$authority <- factor(cut(people$area, 12, labels = FALSE))

# The census counts of the `rows`, and a coverage survey of a tenth of each authority's areas. `odds` is the odds ratio
# between the two lists, and `overcount` the share of the census that is counted twice.
enumerate <- function(census = 0.92, survey = 0.85, odds = 1, overcount = 0, rows = c("sex", "band")) {
  counted <- runif(nrow(people)) < census - 0.02 * (people$band == "young")
  asked <- runif(nrow(people)) < plogis(qlogis(survey) - log(odds) * !counted)
  twice <- counted & runif(nrow(people)) < overcount / (1 - overcount)
  keys <- people[c("area", "authority", rows)]
  group <- interaction(keys[-2], drop = TRUE)
  counts <- rowsum(cbind(census = counted + twice, survey = asked, matched = counted & asked), group)
  counts <- cbind(keys[match(levels(group), group), ], counts)
  areas <- split(unique(people$area), people$authority[!duplicated(people$area)])
  counts$areas <- lengths(areas)[counts$authority]
  sampled <- counts[counts$area %in% unlist(lapply(areas, \(x) sample(x, length(x) / 10))), ]
  design <- survey::svydesign(~area, strata = ~authority, fpc = ~areas, data = sampled)
  function(formula, ...) {
    fit <- dual_system(design, ~census, ~survey, ~matched, ~ sex + band, counts[c(names(keys)[-1], "census")], ...)
    census_table(fit, formula, replicates = 1000)
  }
}

judge("Authorities whose coverage runs from 88% to 96%", function() {
  estimate <- enumerate(census = seq(0.88, 0.96, length.out = 12)[people$authority])
  list(
    truth = table(people$authority), without = estimate(~authority), with = estimate(~authority, tables = ~authority)
  )
})
judge("An odds ratio of 2, estimated with a standard error of 0.2", is_visible = FALSE, function() {
  estimate <- enumerate(census = 0.85, survey = 0.8, odds = 2)
  known <- c(estimate = rnorm(1, 2, 0.2), se = 0.2)
  list(truth = table(people$band), without = estimate(~band), with = estimate(~band, dependence = known))
})
judge("An overcount of 2%, estimated with a standard error of 0.3%", is_visible = FALSE, function() {
  estimate <- enumerate(overcount = 0.02)
  known <- c(estimate = rnorm(1, 0.02, 0.003), se = 0.003)
  list(truth = table(people$band), without = estimate(~band), with = estimate(~band, overcount = known))
})
judge("1.5 persons a row, which are pooled", function() {
  estimate <- enumerate(census = 0.85, survey = 0.8, rows = c("sex", "band", "age", "marital_status", "health"))
  list(truth = table(people$sex), with = estimate(~sex))
})
false_alarms("dual system", \() enumerate()(~ authority + sex))
finish()
