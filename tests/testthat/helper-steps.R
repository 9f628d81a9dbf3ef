# The small population with three more variables: a `job` that goes with education, `hours` and a `commute`.

workers <- withr::with_seed(21, local({
  chance <- plogis(-1.5 + 0.6 * as.integer(people$education) + 0.4 * (people$sex == "male"))
  job <- factor(rbinom(6000, 2, chance), labels = c("manual", "clerical", "professional"))
  hours <- round(pmax(rnorm(6000, 22 + 5 * as.integer(job) + 3 * (people$sex == "male") + people$income, 7), 1), 1)
  data.frame(people, job, hours, commute = factor(rbinom(6000, 1, plogis(hours / 10 - 3.5)), labels = c("walk", "car")))
}))

# Education has its selective register, and a second register knows the job of a third, which overlaps it in part.
listed_workers <- transform(persons, job = replace(workers$job, person %% 3 != 0, NA))
worker_designs <- lapply(designs, with_columns, \(sample) workers[match(sample$person, workers$person), ])
two_targets <- list(education ~ sex + age, job ~ sex + education)

impute_workers <- function(formula = two_targets, population = listed_workers, design = worker_designs$stratified,
                           ...) {
  impute(formula, population, design, ...)
}

# A target's values in the population, from its register and the survey.
known_of <- function(name, design, population = listed_workers) {
  known <- population[[name]] %||% workers[[name]][rep(NA_integer_, 6000)]
  rows <- match(design$variables$person, workers$person)
  replace(known, rows, replace(known[rows], is.na(known[rows]), design$variables[[name]][is.na(known[rows])]))
}

# The linearised standard errors of some totals, from numerical derivatives. `expected(weights)` gives the totals that
# the file can expect, `direct` has each sampled unit's own contribution, and `scatter` the variances of the draws.
numerical_errors <- function(expected, direct, scatter, design, groups = seq_len(nrow(design))) {
  weights <- weights(design)
  slope <- function(unit) {
    moved <- \(step) expected(replace(weights, unit, weights[unit] + step))
    (moved(0.01) - moved(-0.01)) / 0.02
  }
  slopes <- do.call(rbind, lapply(which(!duplicated(groups)), slope))[match(groups, unique(groups)), , drop = FALSE]
  unname(sqrt(diag(vcov(survey::svytotal(slopes + direct / weights, design))) + scatter))
}

# Calls without declared tables, whose files a seed must give in every release.
seeded_steps <- function() {
  holed <- with_columns(worker_designs$stratified, function(sample) {
    transform(sample, job = replace(job, person %% 5 == 0, NA), hours = replace(round(hours), person %% 11 == 0, NA))
  })
  partly <- transform(listed_workers, hours = replace(round(workers$hours), workers$person %% 4 != 0, NA))
  counts <- as.data.frame(table(persons[c("region", "sex", "age")]), responseName = "n")
  counted <- \(...) quietly(mass_impute(..., population = counts, design = holed, count = ~n, seed = 1))
  three <- c(two_targets, hours ~ job + sex)
  rules <- edit_rules(if (job == "manual" & age == "old") hours <= 70)
  list(
    evidence = impute_workers(design = holed),
    continuous = impute_workers(
      list(education ~ income, job ~ poly(income, 2) + education * sex), model = "multinomial"
    ),
    balanced = impute_workers(three, partly, holed, model = list(hours = "matching"), balance = TRUE),
    deck = impute_workers(hours + job ~ sex + age, persons, holed, model = "hot_deck", balance = TRUE),
    rules = impute_workers(three, partly, holed, model = list(hours = "hot_deck"), edits = rules, by = ~region),
    counts = counted(three, model = list(hours = "hot_deck")),
    matched_counts = counted(list(hours ~ age + region, job ~ sex), model = list(hours = "matching"), balance = TRUE)
  )
}

# A number that changes with any value of a file.
checksum <- function(file) {
  numbers <- unlist(lapply(file[intersect(c("education", "job", "hours", "n"), names(file))], as.numeric))
  sum(numbers * (seq_along(numbers) %% 1009), na.rm = TRUE)
}
