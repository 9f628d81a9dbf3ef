source("bench/scenes.R")

people$level <- factor(people$grade %in% 1:2, labels = c("manual", "other"))
people$older <- factor(people$band != "young")
simple <- \(data) draw_simple(data, nrow(data) %/% 10)

# A register and a survey report `level` with errors. The result makes a table from them.
observe <- function(draw = simple, register = 0.08, data = people) {
  misreport <- \(rate) factor(xor(data$level == "other", runif(nrow(data)) < rate), labels = levels(data$level))
  data$register <- misreport(register)
  data$survey <- misreport(0.05)
  design <- draw(data)
  data$survey[!data$person %in% design$variables$person] <- NA
  function(formula, ..., covariates = ~occupation, weighted = FALSE) {
    fit <- milc(
      level ~ register + survey, data[names(data) != "level"], ...,
      covariates = covariates, m = 20, design = if (weighted) design, id = if (weighted) ~person
    )
    census_table(fit, formula)
  }
}

truth <- \(formula) xtabs(formula, people)
cells <- ~ occupation + level
oversampled <- function(stratum, ..., covariates = ~occupation) {
  people$stratum <- factor(stratum)
  function() {
    estimate <- observe(\(data) draw_stratified(data, c(0.08, 0.32)), data = people)
    table <- \(weighted) estimate(..., covariates = covariates, weighted = weighted)
    list(truth = truth(...), without = table(FALSE), with = table(TRUE))
  }
}
judge(
  "One occupation sampled at four times the rate",
  oversampled(people$occupation == 2, ~ band + level, covariates = ~band)
)
# Here the bias is about half a standard error, which is too small for the sample to show.
judge(
  "The self-employed sampled at four times the rate", oversampled(people$economic_activity == 2, cells),
  most_silent = 0.11
)
people$cluster <- people$cluster %/% 2.5
judge("Clusters of 50", function() {
  estimate <- observe(\(data) draw_clustered(data, 80))
  list(truth = truth(cells), without = estimate(cells), with = estimate(cells, weighted = TRUE))
})
judge("A table variable outside the model", function() {
  estimate <- observe()
  cells <- ~ industry + level
  list(truth = truth(cells), without = estimate(cells), with = estimate(cells, tables = cells))
})
judge("Register errors of 16% for the young and 5% for the old", function() {
  estimate <- observe(register = c(0.16, 0.05)[people$older])
  cells <- ~ older + level
  covariates <- ~ occupation * older
  list(
    truth = truth(cells), without = estimate(cells, covariates = covariates),
    with = estimate(cells, covariates = covariates, errors = ~older)
  )
})
judge("All cases, with real interactions among the covariates", function() {
  estimate <- \(..., table = observed) table(~ band + level, covariates = ~ occupation + band + sex, cases = "all", ...)
  observed <- observe()
  list(truth = truth(~ band + level), without = estimate(), with = estimate(tables = ~ occupation + band + sex + level))
})
modelled <- with_main_effects(people, "level", c("occupation", "band"))
false_alarms("MILC", \() observe(data = modelled())(~ industry + level, covariates = ~ occupation + band))
finish()
