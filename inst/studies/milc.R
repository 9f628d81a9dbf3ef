# The study of Boeschoten and others (2022), on a synthetic population.
library(vcensus)

# The joint frequencies of their Table 4.4.
latent_frequencies <- function() {
  cells <- expand.grid(
    citizen = c("EU", "NL", "not EU", "not stated"), family = c("lone parent", "none", "partner", "child"),
    gender = c("female", "male")
  )
  cells$n <- c(
    2091, 76131, 3120, 646, 12436, 293960, 9509, 1221, 20443, 584547, 26877, 1292, 4368, 321364, 7680, 1482,
    389, 14536, 372, 75, 16308, 253493, 13636, 3469, 18444, 599278, 19776, 1682, 4733, 367905, 8622, 1592
  )
  levels(cells$citizen)[5] <- "stateless"
  levels(cells$family)[5] <- "not stated"
  cells
}

# Splits each row of a frequency table over the values of a new variable. `chances(data)` gives a
# matrix with a row of weights for each row.
split_rows <- function(data, name, values, chances) {
  weights <- chances(data)
  counts <- weights
  left <- data$n
  for (column in seq_along(values)) {
    rest <- rowSums(weights[, column:length(values), drop = FALSE])
    counts[, column] <- rbinom(nrow(data), left, ifelse(rest > 0, pmin(weights[, column] / rest, 1), 0))
    left <- left - counts[, column]
  }
  cells <- which(counts > 0, arr.ind = TRUE)
  data <- data.frame(lapply(data, `[`, cells[, 1]))
  data[[name]] <- values[cells[, 2]]
  data$n <- counts[cells]
  data
}

# A share `rate` of the persons gets another category, in proportion to the others' frequencies.
misclassify <- function(data, variable, name, rate = 0.05) {
  shares <- c(xtabs(data$n ~ data[[variable]]))
  others <- proportions(outer(rep(1, length(shares)), shares) - diag(shares), 1)
  values <- factor(names(shares), names(shares))
  split_rows(data, name, values, \(data) (rate * others + (1 - rate) * diag(length(shares)))[data[[variable]], ])
}

# Age, marital status and place of birth are generated, given the three latent variables.
milc_population <- function(scale = 1) {
  set.seed(1)
  cells <- transform(latent_frequencies(), n = round(scale * n))
  ages <- factor(1:21, labels = c(paste0(seq(0, 95, 5), "-", seq(4, 99, 5)), "100+"))
  people <- split_rows(cells, "age", ages, function(data) {
    centre <- c(10, 11.5, 10.5, 2.5)[data$family] + (data$gender == "female") * c(0, 2.5, -0.6, -0.2)[data$family] -
      (data$citizen != "NL") * c(1, 3, 1.5, 0)[data$family]
    spread <- c(2.6, 4.5, 3.2, 2)[data$family]
    exp(-(outer(centre, 1:21, `-`) / spread)^2 / 2) * outer(data$family %in% c("none", "child"), 1:21 > 3, `|`)
  })
  states <- c("never married", "married", "widowed", "divorced", "partnered", "partner died", "separated", "unknown")
  people <- split_rows(people, "marital", factor(states, states), function(data) {
    years <- pmax(as.integer(data$age) - 3, 0)
    ties <- rbind(c(5, 2, 2, 6), c(6, 1, 2, 3), c(2, 12, 0.2, 1), c(30, 0.3, 0.05, 0.5))[data$family, ] *
      cbind(1, years / 6, years^3 / 1000 * ifelse(data$gender == "female", 3, 1), years / 7)
    cbind(ties, ties[, 2:4] / 20, 0.01)
  })
  places <- c("NL", "EU", "not EU", "other", "not stated")
  people <- split_rows(people, "birth", factor(places, places), function(data) {
    rbind(c(12, 78, 9, 0.5, 0.5), c(87, 2, 10, 0.5, 0.5), c(10, 1, 87, 1, 1), c(20, 5, 55, 10, 10))[data$citizen, ]
  })
  Reduce(\(data, name) misclassify(data, name, paste0(name, "_register")), c("gender", "citizen"), people)
}

# The register's errors are drawn once. `scenario` is MCAR, MAR or one of the three of section 4.3.
with_register <- function(people, scenario) {
  set.seed(2)
  people <- misclassify(people, "family", "family_register", if (scenario == "selective") 1:5 / 50 else 0.05)
  if (scenario == "covariate") {
    people <- misclassify(people, "marital", "reported")
    people <- transform(people, marital = reported, reported = NULL)
  }
  people
}

# Adds a survey of about 10%, and drops the truth.
with_survey <- function(people, scenario) {
  people <- split_rows(people, "sampled", c(TRUE, FALSE), function(data) {
    chance <- switch(scenario, MCAR = rep(0.1, nrow(data)), MNAR = c(0.13, 0.11, 0.09, 0.07)[data$family],
                     0.06 + 0.14 * (as.integer(data$age) - 1) / 20)
    cbind(chance, 1 - chance)
  })
  latent <- c("gender", "family", "citizen")
  survey <- Reduce(\(data, name) misclassify(data, name, paste0(name, "_survey")), latent, subset(people, sampled))
  people[paste0(latent, "_survey")] <- lapply(people[latent], replace, TRUE, NA)
  both <- rbind(survey, subset(people, !sampled))
  both[setdiff(names(both), c(latent, "sampled"))]
}

census_latent <- list(
  gender ~ gender_register + gender_survey, family ~ family_register + family_survey,
  citizen ~ citizen_register + citizen_survey
)
age_rule <- edit_rules(if (age %in% c("0-4", "5-9", "10-14")) !(family %in% c("partner", "lone parent")))

correct_census <- function(data, ...) {
  milc(census_latent, data, covariates = ~ age + marital + birth, edits = age_rule, ...)
}

# The first 5 and 10 of 20 imputations are a MILC of their own, so one fit serves for every m.
# The class `model` has "main effects", also "pairs" of latent variables, or also "declared" tables: their joint
# table, and family and gender by age, because that pair's association changes with age and so does the sampling rate.
milc_scenario <- function(people, scenario, model, runs) {
  people <- with_register(people, scenario)
  margins <- list(gender = 3, family = 2, citizen = 1, joint = 1:3)
  truth <- lapply(margins, \(margin) marginSums(xtabs(n ~ citizen + family + gender, people), margin))
  results <- replicate(runs, simplify = FALSE, {
    data <- with_survey(people, scenario)
    tables <- if (model == "declared") list(~ citizen + family + gender, ~ family + gender + age)
    fit <- suppressWarnings(
      correct_census(data, count = ~n, m = 20, association = model != "main effects", tables = tables)
    )
    tab <- suppressWarnings(census_table(fit, ~ citizen + family + gender + age))
    counts <- array(replicates(tab), c(20, dim(as.table(tab))), c(list(NULL), dimnames(as.table(tab))))
    list(
      values = do.call(cbind, lapply(margins, \(margin) matrix(marginSums(counts, c(1, margin + 1)), 20))),
      restricted = sum(counts[, , c("partner", "lone parent"), , 1:3]),
      swaps = sum(diagnostics(fit)$kind == "swapped_labels")
    )
  })
  labels <- unlist(lapply(truth, \(counts) do.call(paste, c(expand.grid(dimnames(counts)), sep = ":"))))
  values <- simplify2array(lapply(results, `[[`, "values"))
  cells <- do.call(rbind, lapply(c(5, 10, 20), function(m) {
    estimates <- colMeans(values[1:m, , ])
    # The root of a variance from few values is low by construction, so the variances are averaged.
    se <- sqrt(rowMeans((1 + 1 / m) * apply(values[1:m, , ], 2:3, var)))
    errors <- estimates - unlist(truth)
    data.frame(
      scenario, model, m, table = rep(names(truth), lengths(truth)), cell = labels,
      truth = unlist(truth), bias = rowMeans(errors), rmse = sqrt(rowMeans(errors^2)),
      se_over_sd = se / apply(estimates, 1, sd), row.names = NULL
    )
  }))
  totals <- colSums(do.call(rbind, lapply(results, \(result) unlist(result[-1]))))
  cbind(subset(cells, truth > 0), restricted = totals[["restricted"]], swaps = totals[["swaps"]])
}

milc_study <- function(scale = 1, runs = 500, sensitivity_runs = runs) {
  people <- milc_population(scale)
  scenarios <- c("MCAR", "MAR", "MAR", "MAR", "MNAR", "selective", "covariate")
  models <- replace(rep("pairs", 7), 3:4, c("main effects", "declared"))
  counts <- c(runs, runs, rep(sensitivity_runs, 5))
  do.call(rbind, unname(Map(milc_scenario, list(people), scenarios, models, counts)))
}

if (sys.nframe() == 0) {
  print(milc_study(), digits = 3)
}
