# The synthetic census workload: 7,291,890 persons outside any register, and 340,472 sampled.

census_workload <- function(scale = 1) {
  persons <- synthetic_census(round(7291890 * scale), seed = 1)
  size <- round(340472 * scale)
  set.seed(2)
  chance <- c(2, 1.5, 1, 1, 1, 0.8, 0.6, 0.5)[persons$age] * runif(nrow(persons), 0.7, 1.3)
  persons$chance <- chance * size / sum(chance)
  unequal <- order(runif(nrow(persons)) / persons$chance)[seq_len(size)]
  areas <- max(persons$area)
  clusters <- persons$area %in% sample(areas, round(size / 50))
  simple <- cbind(persons[sample(nrow(persons), size), ], size = nrow(persons))
  list(
    population = persons[c("person", "region", "sex", "age", "income_group", "income")],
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
