# The simulation study of Scholtus and Daalmans (2020), on the synthetic town.
library(vcensus)

mass_imputation_study <- function(true_runs = 20000, runs = 100) {
  people <- vcensus::synthetic_town
  draw <- \() survey::svydesign(~1, fpc = ~size, data = cbind(people[sample(3725, 745), ], size = 3725))
  simulate <- function(variance, runs) {
    estimate <- function(design) {
      fit <- mass_impute(education ~ sex * (age + income), people[names(people) != "education"], design, ~person)
      census_table(fit, ~ age + education, variance = variance)
    }
    suppressWarnings(simulate_accuracy(draw, estimate, table(people$age, people$education), runs = runs, seed = 1))
  }
  truth <- simulate("none", true_runs)
  list(
    table_1 = data.frame(
      cell = truth$cell, count = truth$truth, sd = truth$sd,
      paper_sd = c(34.5, 22.3, 22.8, 42.2, 36.8, 35.6, 36.8, 36.1, 34.5)
    ),
    table_2 = data.frame(
      cell = truth$cell,
      linearization = simulate("linearization", runs)$se,
      double_sum = simulate("double_sum", runs)$se,
      paper_double_sum = c(34.1, 22.5, 22.8, 41.8, 36.8, 35.4, 36.6, 36.1, 34.3),
      bootstrap = simulate("bootstrap", runs)$se,
      paper_bootstrap = c(34.1, 22.7, 22.5, 41.9, 36.6, 35.2, 36.4, 36.0, 34.5)
    )
  )
}

if (sys.nframe() == 0) {
  print(mass_imputation_study(), digits = 3)
}
