# Makes data/synthetic_town.rda and data/town.rda. Like the population of Scholtus and Daalmans
# (2020), the town is five copies of 745 persons.
set.seed(2020)
cells <- expand.grid(
  age = factor(1:3, labels = c("young", "middle", "old")),
  education = factor(1:3, labels = c("low", "medium", "high"))
)
counts <- c(330, 115, 120, 795, 560, 525, 400, 480, 400)
base <- cells[rep(seq_along(counts), counts / 5), ]
level <- as.integer(base$education)
base$sex <- factor(runif(745) < c(0.45, 0.5, 0.55)[level], labels = c("female", "male"))
working <- runif(745) < c(0.4, 0.6, 0.25)[base$age] + 0.03 * level
base$income <- working * round(rlnorm(745, 6.3 + 0.1 * level + 0.4 * (base$sex == "male"), 0.7))

synthetic_town <- base[sample(rep(1:745, 5)), c("sex", "age", "income", "education")]
synthetic_town <- data.frame(person = 1:3725, synthetic_town, row.names = NULL)

respondents <- data.frame(synthetic_town[sort(sample(3725, 745)), ], size = 3725, row.names = NULL)
town <- list(
  population = synthetic_town[c("person", "sex", "age", "income")],
  design = survey::svydesign(~1, fpc = ~size, data = respondents)
)
save(synthetic_town, file = "data/synthetic_town.rda", compress = "xz")
save(town, file = "data/town.rda", compress = "xz")
