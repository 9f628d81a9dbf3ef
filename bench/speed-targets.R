source("bench/measure.R")
source("bench/census-workload.R")

inputs <- working_workload()
floor <- report_floor(inputs)
impute <- \(formula, ...) mass_impute(formula, inputs$population, inputs$simple, ~person, ..., seed = 1)

one <- report("One target and its table, seconds", seconds(census_table(impute_census(inputs), census_cells), 3))
formulas <- list(education ~ region + sex + age, occupation ~ sex + age + education, activity ~ sex + age + occupation)
joint <- ~ sex + age + education + occupation + activity
three <- seconds(census_table(impute(formulas, by = ~income_group), joint), 3)
report("Three targets and their joint table of 2,592 cells, seconds", three)
report("  times one target", three / one, at_most = 4, limit = 5)

# After education, each target depends on so many of the ones before it. The table has the last three.
chain <- function(inputs, count, depth) {
  targets <- c("education", "occupation", "activity", "health", "tenure", "travel")[seq_len(count)]
  model <- \(k) reformulate(c(if (k == 1) "region", "sex", "age", tail(targets[seq_len(k - 1)], depth)), targets[k])
  fit <- mass_impute(
    lapply(seq_len(count), model), inputs$population, inputs$simple, ~person, by = ~income_group, seed = 1
  )
  census_table(fit, reformulate(c("sex", "age", tail(targets, 3))))
}
for (depth in c(1, 5)) {
  cat("Three and six chained targets, each given", if (depth == 1) "the one" else "all", "before it\n")
  times <- report("  seconds with a table", sapply(c(3, 6), \(count) seconds(chain(inputs, count, depth), 3)))
  report("    six over three", times[2] / times[1], at_most = 2.5, limit = 5)
  work <- \(count) eval(bquote(\(inputs) .(chain)(inputs, .(count), .(depth))), globalenv())
  memory <- sapply(c(3, 6), \(count) peak_megabytes(work(count), inputs[c("population", "simple")]))
  report("  peak MB above the inputs", memory)
  report("    six over three", memory[2] / memory[1], at_most = 2.5)
}

means <- \(fit) census_table(fit, ~ region + sex + age, total = ~hours, denominator = ~1)
classes <- hours ~ region + sex + age + income_group
deck <- report("Hot deck and 192 means with errors, seconds", seconds(means(impute(classes, model = "hot_deck")), 3))
report("  times the floor", deck / floor, at_most = 3, limit = 4)
for (formula in list(classes, hours ~ region + sex + age + income)) {
  time <- seconds(means(impute(formula, model = "matching")), 3)
  report(paste("Matching with", tail(all.vars(formula), 1), "and that table, seconds"), time)
  report("  times the floor", time / floor, at_most = 10, limit = if (identical(formula, classes)) 8 else 10)
}

sample <- inputs$simple$variables
persons <- cbind(inputs$population, hours = sample$hours[match(inputs$population$person, sample$person)])
slow <- seconds(VIM::hotdeck(persons, "hours", domain_var = all.vars(classes)[-1]), 1)
report("VIM::hotdeck() without a table, seconds", slow)
report("  times the hot deck with its table", slow / deck, at_least = 50, limit = 25)
finish()
