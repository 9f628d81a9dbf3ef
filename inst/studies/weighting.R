# A table like Table 1 of Kuijvenhoven and Scholtus (2010), and a check of its standard errors
# against repeated sampling, on a synthetic population.
library(vcensus)

weighting_setting <- function(size) {
  people <- synthetic_census(size, seed = 1)
  people$subgroup <- factor(
    ifelse(people$region %in% c("R02", "R10") & people$age %in% c("15-24", "25-34"),
           paste(people$region, people$sex, people$age), "others")
  )
  people$size <- as.vector(table(people$region))[people$region]
  persons <- people
  persons$education[!people$in_register] <- NA
  draw <- function() {
    rows <- Map(\(rows, rate) sample(rows, rate * length(rows)), split(seq_len(size), people$region), c(0.03, 0.06))
    survey::svydesign(~1, strata = ~region, fpc = ~size, data = people[unlist(rows), ])
  }
  list(persons = persons, draw = draw, truth = table(people$subgroup, people$education))
}

weighting_study <- function(size = 2e6, runs = 500) {
  setting <- weighting_setting(size)
  estimate <- function(design) {
    fit <- calibrated_weight(education ~ sex + age + region, setting$persons, design, ~person)
    census_table(fit, ~ subgroup + education, replicates = 100)
  }
  simulate_accuracy(setting$draw, estimate, setting$truth, runs = runs, seed = 1)
}

if (sys.nframe() == 0) {
  print(weighting_study(), digits = 3)
}
