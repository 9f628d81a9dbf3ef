# The comparison of Baillie, Brown, Taylor and Abbott, on a synthetic population.
library(vcensus)

# 3,000 areas in two strata. Each has 15 postcodes with persons of two sexes.
coverage_population <- function() {
  set.seed(1)
  codes <- expand.grid(sex = c("female", "male"), postcode = 1:15, area = 1:3000)
  codes$stratum <- ifelse(codes$area <= 2000, "easy", "hard")
  codes$persons <- rpois(nrow(codes), 10 * rgamma(3000, 20, 20)[codes$area])
  codes$chance <- plogis(ifelse(codes$stratum == "easy", 3, 2) - 0.3 * (codes$sex == "male") +
    rnorm(3000, sd = 0.25)[codes$area] + rnorm(nrow(codes), sd = 0.6))
  codes$census <- rbinom(nrow(codes), codes$persons, codes$chance)
  codes
}

# A survey of 7 postcodes in each of 60 areas, which finds 85% of the persons.
draw_coverage_survey <- function(codes) {
  areas <- c(sample(2000, 30), 2000 + sample(1000, 30))
  first <- unlist(lapply(areas, \(area) 30 * (area - 1) + 2 * sample(15, 7) - 1))
  found <- codes[c(first, first + 1), ]
  found$matched <- rbinom(nrow(found), found$census, 0.85)
  found$survey <- found$matched + rbinom(nrow(found), found$persons - found$census, 0.85)
  found$weight <- ifelse(found$stratum == "easy", 2000, 1000) / 30 * 15 / 7
  found
}

coverage_total <- function(found, totals, ...) {
  areas <- aggregate(cbind(census, survey, matched) ~ area + sex + stratum + weight, found, sum)
  design <- survey::svydesign(~area, strata = ~stratum, weights = ~weight, data = areas)
  census_table(dual_system(design, ~census, ~survey, ~matched, by = ~ sex + stratum, totals = totals), ~1, ...)
}

# Resamples the areas, and then the postcodes within them. The package does not offer this.
two_stage_variance <- function(found, totals, replicates = 200) {
  counts <- lapply(found[c("census", "survey", "matched")], array, c(7, 60, 2))
  var(replicate(replicates, {
    areas <- c(sample(30, replace = TRUE), 30 + sample(30, replace = TRUE))
    picked <- cbind(sample(7, 420, replace = TRUE), rep(areas, each = 7), rep(1:2, each = 420))
    sums <- lapply(counts, \(x) colSums(matrix(x[picked], 7)))
    chapman <- (sums$census + 1) * (sums$survey + 1) / (sums$matched + 1) - 1
    sum(totals * colSums(matrix(chapman, 30)) / colSums(matrix(sums$census, 30)))
  }))
}

coverage_study <- function(runs = 1000) {
  codes <- coverage_population()
  totals <- xtabs(census ~ stratum + sex, codes)
  covers <- \(table, type) findInterval(sum(codes$persons), confint(table, type = type)) == 1
  results <- replicate(runs, {
    found <- draw_coverage_survey(codes)
    jackknife <- coverage_total(found, totals, variance = "jackknife")
    bootstrap <- coverage_total(found, totals, replicates = 1000)
    c(
      coef(jackknife), jackknife = vcov(jackknife), psu = vcov(bootstrap), two = two_stage_variance(found, totals),
      covers(jackknife, "normal"), sapply(c("normal", "t", "percentile", "bc", "bca"), covers, table = bootstrap)
    )
  })
  list(
    variances = data.frame(
      method = c("jackknife", "PSU bootstrap", "two-stage bootstrap"),
      over_true = unname(rowMeans(results[2:4, ])) / var(results[1, ]),
      paper_area_kk = c(33012073, 29643367, 51542906) / 30433847
    ),
    coverage = data.frame(
      interval = c("jackknife, normal", paste("bootstrap,", c("normal", "t", "percentile", "BC", "BCa"))),
      percent = 100 * unname(rowMeans(results[5:10, ])), paper_area_kk = c(95, 94.75, 95, 94, 95.75, 94.25)
    )
  )
}

if (sys.nframe() == 0) {
  print(coverage_study(), digits = 3)
}
