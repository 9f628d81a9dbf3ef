# The synthetic census workload: 7,291,890 persons outside any register, and 340,472 sampled.

# `extend` may add columns to the persons.
census_workload <- function(scale = 1, extend = identity) {
  persons <- extend(synthetic_census(round(7291890 * scale), seed = 1))
  size <- round(340472 * scale)
  set.seed(2)
  chance <- c(2, 1.5, 1, 1, 1, 0.8, 0.6, 0.5)[persons$age] * runif(nrow(persons), 0.7, 1.3)
  persons$chance <- chance * size / sum(chance)
  unequal <- order(runif(nrow(persons)) / persons$chance)[seq_len(size)]
  areas <- max(persons$area)
  clusters <- persons$area %in% sample(areas, round(size / 50))
  simple <- cbind(persons[sample(nrow(persons), size), ], size = nrow(persons))
  list(
    population = persons[setdiff(names(persons), c("area", "education", "in_register", "chance"))],
    education = persons$education, in_register = persons$in_register,
    simple = survey::svydesign(~1, fpc = ~size, data = simple),
    unequal = survey::svydesign(~1, probs = ~chance, data = persons[unequal, ]),
    clustered = survey::svydesign(~area, fpc = ~areas, data = cbind(persons[clusters, ], areas))
  )
}

census_cells <- ~ region + sex + age + education

impute_census <- function(inputs, design = inputs$simple, formula = education ~ region + sex + age) {
  mass_impute(formula, inputs$population, design, ~person, by = ~income_group, seed = 1)
}

# A category for each person, with these `weights` on average. Their logarithms differ by education with this `spread`.
by_education <- function(persons, weights, spread) {
  drawn <- integer(nrow(persons))
  for (rows in split(seq_len(nrow(persons)), persons$education)) {
    drawn[rows] <- sample(length(weights), length(rows), TRUE, weights * rlnorm(length(weights), sd = spread))
  }
  factor(drawn)
}

# The census workload with 348 municipalities within the regions, 80 years within the age groups, 21 industries and 10
# countries of birth, all of uneven sizes. Municipalities are runs of areas, and industry and birth go with education.
national_workload <- function(scale = 1, extend = identity) {
  census_workload(scale, function(persons) {
    set.seed(3)
    n <- nrow(persons)
    region <- as.integer(persons$region)
    within <- ave(as.double(persons$area), region, FUN = \(area) (area - min(area)) / (diff(range(area)) + 1))
    starts <- unlist(lapply(1:12, \(r) r + cumsum(c(0, proportions(rlnorm(29, sd = 0.9))[-29]))))
    persons$municipality <- factor(findInterval(region + within, starts))
    persons$year <- factor(5L + 10L * as.integer(persons$age) + sample(0:9, n, TRUE, 15:6))
    persons$industry <- by_education(persons, 1 / (2:22), 0.4)
    persons$birth <- by_education(persons, c(30, 9 / (2:10)), 0.3)
    extend(persons)
  })
}

national_tables <- list(
  ~ municipality + sex + age + education, ~ region + sex + year + education, ~ region + industry + sex + education,
  ~ region + birth + age + education
)

# The national workload with five more variables of uneven levels, which go with education too.
programme_workload <- function(scale = 1) {
  national_workload(scale, function(persons) {
    levels <- c(marital = 4, citizenship = 3, household = 7, tenure = 3, locality = 8)
    cbind(persons, lapply(levels, \(count) by_education(persons, 1 / seq_len(count), 0.3)))
  })
}

# Education by region, sex, age and two more variables. Of the 28 pairs, every seventh is left out.
programme_tables <- local({
  others <- c("marital", "citizenship", "household", "tenure", "locality", "income_group", "industry", "birth")
  table <- \(pair) reformulate(c("region", "sex", "age", pair, "education"), env = globalenv())
  combn(others, 2, table, simplify = FALSE)[1:28 %% 7 != 1]
})

impute_nation <- function(inputs, design = inputs$simple, tables = national_tables) {
  mass_impute(
    education ~ region + sex + age, inputs$population, design, ~person,
    by = ~income_group, tables = tables, seed = 1
  )
}

# The same tables from a model of main effects, which has 2,310 coefficients and 4.6 million patterns.
tabulate_main_effects <- function(inputs) {
  model <- education ~ municipality + sex + year + industry + birth + income_group
  census_table(mass_impute(model, inputs$population, inputs$simple, ~person, seed = 1), national_tables)
}

# The census workload with more variables that only the survey has: an occupation (9) that goes with education, an
# activity (3) that goes with both, hours worked, and a health, a tenure and a way of travel (5 each).
working_workload <- function(scale = 1) {
  inputs <- census_workload(scale, function(persons) {
    set.seed(4)
    noise <- \() rlogis(nrow(persons))
    education <- as.integer(persons$education)
    occupation <- findInterval(0.6 * education + 0.3 * as.integer(persons$sex) + noise(), seq(0, 5.25, 0.75)) + 1L
    activity <- findInterval(0.2 * occupation - 0.3 * as.integer(persons$age) + noise(), c(-1, 0.5)) + 1L
    hours <- pmax(round(20 + 2 * education + persons$income / 1e4 + 4 * noise(), 1), 0)
    fifths <- \(x) factor(findInterval(x - mean(x) + noise(), c(-1.5, -0.5, 0.5, 1.5)))
    more <- list(health = fifths(0.5 * activity), tenure = fifths(0.3 * education), travel = fifths(0.2 * occupation))
    cbind(persons, occupation = factor(occupation), activity = factor(activity), hours, more)
  })
  inputs$population[c("occupation", "activity", "hours", "health", "tenure", "travel")] <- NULL
  inputs
}

# The floor of a mass imputation is one group count and one match() of the ids.
report_floor <- function(inputs) {
  persons <- data.table::as.data.table(inputs$population)
  data.table::setDTthreads(0)
  report("Floor: one group count and one match(), seconds", seconds({
    persons[, .N, by = c("region", "sex", "age", "income_group")]
    match(inputs$simple$variables$person, persons$person)
  }))
}
