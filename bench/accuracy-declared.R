source("bench/measure.R")
source("bench/public-data.R")

people <- england_and_wales()
# These strata go with the target, and are in neither the model nor the tables.
people$stratum <- factor(ifelse(people$economic_activity %in% 1:2, 1 + people$occupation %in% 1:3, 3))
persons <- transform(people, grade = replace(grade, !in_register, NA))
margins <- ~ sex + age + region + economic_activity
draws <- list(
  simple = \() draw_simple(people, nrow(people) %/% 10),
  `informative stratified` = \() draw_stratified(people, c(0.05, 0.25, 0.1)),
  clustered = \() draw_clustered(people, 200),
  calibrated = \() survey::calibrate(draws$simple(), margins, colSums(model.matrix(margins, people)), calfun = "raking")
)
impute <- \(design, ...) mass_impute(grade ~ sex + age, persons, design, ~person, ...)

# Coverage is an average over hundreds of cells, so few samples are needed. `estimate` gives named lists of tables, and
# `truths` has their true values. For each list and table, this returns the `errors` and which cells were `covered`.
study <- function(draw, estimate, truths, runs = 20) {
  set.seed(1)
  samples <- replicate(runs, estimate(draw()), simplify = FALSE)
  of_table <- function(kind, index) {
    column <- \(name) sapply(samples, \(sample) sample[[kind]][[index]][[name]])
    truth <- (truths[[kind]] %||% sizes)[[index]]
    errors <- column("estimate") - truth
    list(errors = errors, covered = abs(errors) <= qnorm(0.975) * column("se") + 1e-9 * truth)
  }
  sapply(names(samples[[1]]), \(kind) lapply(seq_along(sizes), of_table, kind = kind), simplify = FALSE)
}

`%||%` <- rlang::`%||%`
sizes <- lapply(declared_tables, \(formula) c(xtabs(formula, people)))
judged <- lapply(sizes, `>=`, 10)
rmse <- \(found) mapply(\(table, judged) sqrt(mean(table$errors[judged, ]^2)), found, judged)
plain <- \(...) lapply(census_table(...), as.data.frame)
cat("Cells:", lengths(sizes), "  of ten or more persons:", sapply(judged, sum), "\n")

# The social grade is derived from the occupation, so most cells of the first table have chances near zero or one. Its
# errors are far from normal.
report_coverage <- function(label, found) {
  coverage <- mapply(\(table, judged) mean(table$covered[judged, ], na.rm = TRUE), found, judged)
  report(paste0("  ", label, ", lowest and highest table"), range(coverage[-1]), 0.92, 0.98)
  report("    in the table by occupation", coverage[1], 0.92, 0.98, limit = c(0.87, 0.98))
}

for (name in names(draws)) {
  cat("England and Wales,", name, "design\n")
  found <- study(draws[[name]], truths = list(), function(design) {
    fit <- impute(design, tables = declared_tables)
    list(
      linearized = plain(fit), resampled = plain(fit, variance = "bootstrap", replicates = 100),
      corrected = plain(impute(design), declared_tables, correct_bias = TRUE, variance = "none")
    )
  })
  report_coverage("coverage", found$linearized)
  report_coverage("coverage of the bootstrap", found$resampled)
  ratios <- rmse(found$linearized) / rmse(found$corrected)
  report("  RMSE over that of correct_bias", range(ratios), at_most = 1)
  report("    in the finest table", ratios[which.max(lengths(sizes))], at_most = 0.7)
  covered <- unlist(lapply(found$linearized, \(table) rowMeans(table$covered)))
  by_size <- tapply(covered, cut(unlist(sizes), c(0, 9, 29, 99, 299, Inf)), mean)
  Map(report, paste("  coverage in cells of", c("1-9", "10-29", "30-99", "100-299", "300 or more")), by_size)
}

cat("Other measures and the other model, simple design\n")
sums <- lapply(declared_tables, \(formula) c(xtabs(update(formula, size ~ .), people)))
truths <- list(shares = lapply(sizes, proportions), totals = sums, means = Map(`/`, sums, sizes))
found <- study(draws$simple, truths = truths, runs = 10, function(design) {
  fit <- impute(design, tables = declared_tables)
  list(
    shares = plain(fit, within = ~1), totals = plain(fit, total = ~size),
    means = plain(fit, total = ~size, denominator = ~1)
  )
})
invisible(Map(report_coverage, paste("coverage of", names(found)), found))
multinomial <- \(design) list(counts = plain(impute(design, tables = declared_tables, model = "multinomial")))
report_coverage("multinomial coverage", study(draws$simple, multinomial, list(), runs = 8)$counts)

cat("Standard deviations of the effects against lme4's, in the first stage of a 50% sample\n")
design <- draw_simple(people, nrow(people) %/% 2)
effects <- subset(summary(impute(design, tables = declared_tables[1:2]))$effects, stage == "1")
respondents <- transform(subset(design$variables, !in_register), stops = grade == 1)
terms <- c("sex", "age", sprintf("(1 | %s)", effects$term))
theirs <- suppressMessages(lme4::VarCorr(lme4::glmer(reformulate(terms, "stops"), respondents, binomial, nAGQ = 0)))
theirs <- sqrt(unlist(theirs))[effects$term]
report("  largest difference", max(abs(effects$sd - theirs)), at_most = 0.15)
report("  largest of lme4's", max(theirs))

cat("Balanced draws in a synthetic population of 100,000 with the national tables\n")
source("bench/census-workload.R")
inputs <- national_workload(1e5 / 7291890)
fit <- impute_nation(inputs)
file <- completed(fit)
expected <- predict(fit)
expected[!file$education_imp, ] <- diag(6)[file$education[!file$education_imp], ]
gaps <- sapply(national_tables, function(formula) {
  domain <- interaction(file[setdiff(all.vars(formula), "education")], drop = TRUE)
  sqrt(mean((table(domain, file$education) - rowsum(expected, domain))^2))
})
report("  root mean square distance from the expected counts", range(gaps), at_most = 2)
finish()
