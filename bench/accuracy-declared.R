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
runs <- as.integer(Sys.getenv("RUNS", "100"))

# For each table, matrices of cells by samples: the `errors`, and whether the intervals `covered` the `truth`.
study <- function(draw, estimate, truth) {
  set.seed(1)
  samples <- replicate(runs, simplify = FALSE, Map(function(table, truth) {
    cbind(table$estimate - truth, abs(table$estimate - truth) <= qnorm(0.975) * table$se + 1e-9 * truth)
  }, estimate(draw()), truth))
  column <- \(table, index) sapply(samples, \(tables) tables[[table]][, index])
  lapply(seq_along(truth), \(table) list(errors = column(table, 1), covered = column(table, 2)))
}

sizes <- lapply(declared_tables, \(formula) c(xtabs(formula, people)))
judged <- lapply(sizes, `>=`, 10)
coverage <- \(found) mapply(\(table, judged) mean(table$covered[judged, ]), found, judged)
rmse <- \(found) mapply(\(table, judged) sqrt(mean(table$errors[judged, ]^2)), found, judged)
declared <- \(design, ...) census_table(impute(design, tables = declared_tables), ...)
cat("Cells:", lengths(sizes), "  of ten or more persons:", sapply(judged, sum), "\n")

for (name in names(draws)) {
  cat("England and Wales,", name, "design\n")
  found <- study(draws[[name]], declared, sizes)
  correct <- \(design) census_table(impute(design), declared_tables, correct_bias = TRUE, variance = "none")
  ratios <- rmse(found) / rmse(study(draws[[name]], correct, sizes))
  report("  coverage, lowest and highest table", range(coverage(found)), 0.92, 0.98)
  report("  RMSE over that of correct_bias", range(ratios), at_most = 1)
  report("    in the finest table", ratios[which.max(lengths(sizes))], at_most = 0.7)
  by_size <- tapply(
    unlist(lapply(found, \(table) rowMeans(table$covered))), cut(unlist(sizes), c(0, 9, 29, 99, 299, Inf)), mean
  )
  Map(report, paste("  coverage in cells of", c("1-9", "10-29", "30-99", "100-299", "300 or more")), by_size)
  resampled <- study(draws[[name]], \(design) declared(design, variance = "bootstrap", replicates = 100), sizes)
  report("  coverage of the bootstrap", range(coverage(resampled)), 0.92, 0.98)
}

cat("Other measures and the other model, simple design\n")
shares <- Map(\(formula, size) size / sum(size), declared_tables, sizes)
found <- study(draws$simple, \(design) declared(design, within = ~1), shares)
report("  coverage of shares", range(coverage(found)), 0.92, 0.98)
sums <- lapply(declared_tables, \(formula) c(xtabs(update(formula, size ~ .), people)))
found <- study(draws$simple, \(design) declared(design, total = ~size), sums)
report("  coverage of totals", range(coverage(found)), 0.92, 0.98)
found <- study(draws$simple, \(design) declared(design, total = ~size, denominator = ~1), Map(`/`, sums, sizes))
means <- mapply(\(table, judged) mean(table$covered[judged, ], na.rm = TRUE), found, judged)
report("  coverage of means", range(means), 0.92, 0.98)
found <- study(draws$simple, \(x) census_table(impute(x, tables = declared_tables, model = "multinomial")), sizes)
report("  coverage with the multinomial model", range(coverage(found)), 0.92, 0.98)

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
