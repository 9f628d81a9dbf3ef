# The study of de Waal and Daalmans (2023), on a synthetic population with their 12 variables.
library(vcensus)

# The rules of appendix C, with the two misprints in the rules on household size corrected.
census_rules <- edit_rules(
  if (age %in% 1:3) marital == 1,
  if (position %in% c(1121, 1122)) marital == 2,
  if (age %in% 1:2) !(education %in% 1:5),
  if (age %in% 1:3) !(education %in% 2:5),
  if (age %in% 1:4) education != 5,
  if (age %in% 1:3) position %in% c(1110, 1220),
  if (age %in% 1:3) !(status %in% c(111, 120, 210, 222, 223)),
  if (age %in% 1:3) occupation == 999,
  if (age %in% 1:3) nace == 200,
  if (size == 111) position == 1210,
  if (size == 112) !(position %in% c(1122, 1132, 1210)),
  if (size >= 113) position != 1210
)

# Draws one of `values` per person, with the chances in the row of `chances` that `group` names.
pick <- function(values, chances, group = 1, n = length(group)) {
  chances <- matrix(chances, ncol = length(values), byrow = TRUE)
  limits <- (chances %*% upper.tri(diag(length(values)), TRUE) / rowSums(chances))[rep_len(group, n), , drop = FALSE]
  values[rowSums(limits[, -length(values), drop = FALSE] < runif(n)) + 1]
}

synthetic_households <- function(age) {
  stage <- findInterval(age, c(1, 4, 6, 8, 12, 15))
  positions <- c(1110, 1121, 1122, 1131, 1132, 1140, 1210, 1220)
  position <- pick(positions, c(
    97, 0, 0, 0, 0, 0, 0, 3, 66, 2, 2, 11, 1, 1, 14, 3, 9, 12, 28, 22, 6, 3, 18, 2,
    2, 14, 57, 5, 5, 5, 11, 1, 1, 58, 14, 3, 1, 3, 19, 1, 0, 44, 3, 2, 0, 4, 45, 2
  ), stage)
  kind <- c(1, 2, 3, 2, 3, 4, 5, 4)[match(position, positions)]
  size <- pick(c(111:114, 125, 126), c(
    0, 5, 20, 43, 22, 10, 0, 96, 2, 1, 1, 0, 0, 0, 34, 44, 16, 6, 0, 48, 30, 13, 6, 3, 1, 0, 0, 0, 0, 0
  ), kind)
  marital <- pick(1:4, c(1, 0, 0, 0, 0, 1, 0, 0, 90, 4, 1, 5, 48, 8, 5, 39, 14, 4, 66, 16),
                  ifelse(position %in% 1121:1122, 2, c(1, 3, 3, 4, 5, 5)[stage]))
  data.frame(position, size, marital)
}

synthetic_work <- function(age, gender) {
  stage <- findInterval(age, c(1, 3, 4, 5, 12, 14))
  education <- pick(c(0:5, 9), c(
    45, 0, 0, 0, 0, 0, 55, 22, 76, 0, 0, 0, 0, 2, 1, 30, 52, 16, 1, 0, 0,
    1, 9, 21, 42, 4, 22, 1, 1, 17, 28, 33, 4, 16, 1, 1, 33, 28, 25, 2, 10, 1
  ), stage)
  status <- pick(c(111, 112, 120, 210, 221:224), c(
    0, 0, 0, 0, 65, 0, 0, 35, 18, 38, 1, 3, 38, 0, 0, 2, 79, 3, 8, 3, 1, 0, 1, 5,
    62, 3, 5, 3, 1, 0, 20, 6, 36, 0, 6, 2, 0, 16, 24, 16, 2, 0, 2, 0, 0, 90, 3, 3
  ), ifelse(stage == 4, 2 + gender, c(1, 1, 2, NA, 5, 6)[stage]))
  occupation <- pick(c(1:9, 999), c(
    8, 1, 8, 10, 14, 2, 16, 18, 23, 0, 10, 2, 7, 17, 19, 2, 15, 10, 18, 0, 13, 7, 26, 14, 13, 2, 12, 7, 6, 0,
    17, 52, 17, 7, 2, 1, 2, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1
  ), ifelse(status > 200, 5, c(1, 1, 2, 3, 4, 4, 1)[match(education, c(0:5, 9))]))
  nace <- pick(c(111, 122, 124, 131:139, 200), c(
    2, 11, 3, 10, 2, 4, 5, 18, 9, 12, 19, 5, 0, 1, 7, 2, 26, 8, 9, 6, 10, 7, 2, 16, 6, 0,
    70, 3, 3, 4, 1, 1, 1, 4, 6, 1, 2, 4, 0, 3, 30, 19, 14, 3, 11, 1, 9, 2, 1, 4, 3, 0, rep(0, 12), 1
  ), c(1, 1, 1, 2, 2, 3, 4, 4, 4, 5)[pmin(occupation, 10)])
  data.frame(education, status, occupation, nace)
}

synthetic_persons <- function(n = 3784) {
  set.seed(1)
  age <- pick(1:17, c(rep(57, 6), 78, 82, 77, 72, 74, 50, 40, 35, 30, 24, 28), n = n)
  gender <- pick(1:2, c(1, 1), n = n)
  country <- pick(1:3, c(90, 3, 7), n = n)
  persons <- data.frame(
    gender, age, synthetic_households(age), country,
    area = pick(c(1, 2, 9), c(78, 2, 20, 97, 3, 0), pmin(age, 2)),
    nationality = pick(1:3, c(99, 0.5, 0.5, 45, 53, 2, 68, 2, 30), country), synthetic_work(age, gender)
  )
  data.frame(lapply(persons, factor))
}

# Table 9's low missingness. Under MAR, education is missing more often among the old.
make_holes <- function(persons, mechanism = "MCAR") {
  rates <- c(gender = 0.005, area = 0.005, nationality = 0.005, country = 0.005, education = 0.25, occupation = 0.25)
  band <- findInterval(as.integer(persons$age), c(1, 7, 12))
  for (name in names(persons)) {
    groups <- if (mechanism == "MAR" && name == "education") band else rep(4, nrow(persons))
    rate <- c(0.125, 0.275, 0.4, if (name %in% names(rates)) rates[[name]] else 0.05)
    for (group in unique(groups)) {
      rows <- which(groups == group)
      persons[[name]][sample(rows, round(rate[group] * length(rows)))] <- NA
    }
  }
  persons
}

# The totals of education are known, and those of occupation are not.
impute_persons <- function(persons, mechanism, ...) {
  totals <- list(education = table(persons$education))
  suppressWarnings(calibrated_impute(make_holes(persons, mechanism), edits = census_rules, totals = totals, ...))
}

# The errors of one scenario: in the totals of occupation, in its table with education, and by record.
imputation_errors <- function(persons, mechanism, adjust, runs, iterations) {
  truth <- table(persons$occupation, persons$education)
  results <- replicate(runs, simplify = FALSE, {
    filled <- completed(impute_persons(persons, mechanism, adjust = adjust, iterations = iterations))
    right <- (filled$education == persons$education)[filled$education_imp]
    list(errors = table(filled$occupation, filled$education) - truth, accuracy = mean(right))
  })
  errors <- simplify2array(lapply(results, `[[`, "errors"))
  margin <- apply(errors, c(1, 3), sum)
  data.frame(
    mechanism, adjust, occupation_bias = mean(abs(rowMeans(margin))), occupation_mse = mean(margin^2),
    table_bias = mean(abs(rowMeans(errors, dims = 2))), table_mse = mean(errors^2),
    accuracy = mean(sapply(results, `[[`, "accuracy"))
  )
}

bootstrap_accuracy <- function(persons, true_runs, runs, replicates, iterations) {
  draw <- \() impute_persons(persons, "MCAR", iterations = iterations)
  study <- function(runs, ...) {
    estimate <- \(fit) census_table(fit, ~occupation, ...)
    suppressWarnings(simulate_accuracy(draw, estimate, table(persons$occupation), runs = runs, seed = 1))
  }
  found <- study(runs, replicates = replicates)
  data.frame(
    occupation = found$cell, se_over_sd = found$se / study(true_runs, variance = "none")$sd,
    paper_ratio = c(0.95, 0.97, 0.96, 0.95, 0.96, 0.89, 0.94, 0.96, 0.96, 1.06), coverage = 100 * found$coverage,
    paper_coverage = c(95.2, 96, 92.4, 93.2, 97.6, 90, 93.6, 91.6, 92.4, 95.2)
  )
}

calibrated_study <- function(runs = 250, true_runs = 2500, bootstrap_runs = 250, replicates = 200, iterations = 10) {
  persons <- synthetic_persons()
  adjustments <- rep(c("ipf", "poisson", "binomial"), 2)
  mechanisms <- rep(c("MCAR", "MAR"), each = 3)
  list(
    errors = do.call(rbind, Map(imputation_errors, list(persons), mechanisms, adjustments, runs, iterations)),
    bootstrap = bootstrap_accuracy(persons, true_runs, bootstrap_runs, replicates, iterations)
  )
}

if (sys.nframe() == 0) {
  print(calibrated_study(), digits = 3)
}
