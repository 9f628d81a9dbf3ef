source("bench/scenes.R")

hidden <- \(data) transform(data, grade = replace(grade, !in_register, NA))
impute <- \(data, design, ..., formula = grade ~ sex + age) mass_impute(formula, hidden(data), design, ~person, ...)
for (cells in c(~ sex + health + grade, ~ region + industry + grade)) {
  judge(paste("Mass imputation,", deparse(cells)), function() {
    design <- draw_simple(people, nrow(people) %/% 10)
    list(
      truth = xtabs(cells, people), without = census_table(impute(people, design), cells),
      with = census_table(impute(people, design, tables = cells))
    )
  })
}
set.seed(1)
cells <- ~ sex + age + grade
truth <- xtabs(cells, people)
found <- replicate(runs, {
  design <- draw_simple(people, 500)
  large <- census_table(impute(people, design, formula = grade ~ sex * age + region), cells)
  missed <- cbind(misses(large, truth), misses(census_table(impute(people, design, tables = cells)), truth))
  colMeans(cbind(!missed, missed[, 1] & large$status == "ok")[c(truth) >= 10, ])
})
cat("Mass imputation from 500 sampled persons\n")
report("  coverage with 19 coefficients a stage", mean(found[1, ]))
report("    both ok and missed", mean(found[3, ]), at_most = 0.08)
report("  coverage with the table declared", mean(found[2, ]), 0.92, 0.98, limit = c(0.9, 0.98))
modelled <- with_main_effects(people, "grade", c("sex", "age"))
for (design in c("simple", "clustered")) {
  false_alarms(paste("mass imputation,", design), function() {
    data <- modelled()
    sample <- if (design == "simple") draw_simple(data, nrow(data) %/% 10) else draw_clustered(data, 200)
    census_table(impute(data, sample, formula = grade ~ sex * age), ~ region + health + grade)
  })
}

set.seed(2)
listed <- transform(people, in_register = runif(nrow(people)) < 0.9)
cells <- ~ region + age + grade
weigh <- \(data, design) census_table(calibrated_weight(grade ~ sex + age, hidden(data), design, ~person), cells)
set.seed(1)
found <- replicate(runs, {
  table <- weigh(listed, draw_simple(listed, nrow(listed) %/% 8))
  missed <- misses(table, xtabs(cells, listed))
  few <- table$n_sample %in% 1:2
  c(
    few = sum(few), covered = sum(few & !missed), silent = sum(few & missed & table$status == "ok"), all = mean(!missed)
  )
})
cat("Weighting beside a register of 90%\n")
report("  coverage of all cells", mean(found["all", ]), 0.92, 0.98)
# A count of one or two is too coarse for any interval to cover near 95%, so this target has no upper end.
report("  coverage of those with one or two respondents", sum(found["covered", ]) / sum(found["few", ]), 0.92)
report("    both ok and missed", sum(found["silent", ]) / sum(found["few", ]), at_most = 0.08)
false_alarms("weighting", \() weigh(listed, draw_simple(listed, nrow(listed) %/% 8)), runs / 4)

file <- people[c("sex", "band", "marital_status", "grade")]
file$marital_status <- factor(file$marital_status == 2, labels = c("other", "married"))
with_holes <- function(data) {
  chance <- plogis(-2.5 + c(2, 0, 1)[data$band] + 1.2 * (data$sex == 2))
  transform(data, grade = replace(grade, runif(nrow(data)) < chance, NA))
}
cells <- ~ sex + band + grade
fill <- \(data, formula, ...) census_table(calibrated_impute(data, ..., iterations = 2), formula, replicates = 100)
judge("Calibrated imputation, a three-way table under MAR", function() {
  data <- file[sample(nrow(file), 10000), ]
  holed <- with_holes(data)
  list(truth = xtabs(cells, data), without = fill(holed, cells), with = fill(holed, cells, tables = cells))
})
judge("Calibrated imputation to totals that are survey estimates", function() {
  data <- cbind(file[sample(nrow(file), 10000), ], person = 1:10000)
  weighted <- calibrated_weight(grade ~ sex + band, data[c("person", "sex", "band")], draw_simple(data, 4000), ~person)
  holed <- transform(data[1:4], grade = replace(grade, runif(10000) < 0.5, NA))
  totals <- census_table(weighted, ~grade, variance = "linearization")
  list(truth = table(data$grade), with = fill(holed, ~grade, totals = totals))
})
modelled <- with_main_effects(file[sample(nrow(file), 10000), ], "grade", c("sex", "band", "marital_status"))
false_alarms(
  "calibrated imputation", \() census_table(calibrated_impute(with_holes(modelled())), cells, replicates = 2)
)
finish()
