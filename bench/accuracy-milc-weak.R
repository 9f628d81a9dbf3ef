source("bench/measure.R")

# A register and a survey of a fifth. Errors are 20 times as common in the second class as in the first,
# which is the hard case: the prior spreads them evenly. `effect` is the covariate's on the log odds.
two_sources <- function(persons, classes, effect, rate) {
  group <- sample(4, persons, replace = TRUE)
  log_odds <- outer(effect * (group - 2.5) - 0.7, seq_len(classes) - 1)
  truth <- max.col(log_odds - log(rexp(persons * classes)))
  reported <- function(rate) {
    wrong <- runif(persons) < rate * c(0.1, 2, 1)[truth]
    factor((truth - 1 + wrong * sample(classes - 1, persons, replace = TRUE)) %% classes + 1)
  }
  survey <- replace(reported(rate / 2), runif(persons) > 0.2, NA)
  data.frame(truth, group = factor(group), register = reported(rate), survey)
}

outcome <- function(...) {
  data <- two_sources(...)
  tab <- census_table(milc(class ~ register + survey, data, covariates = ~group, m = 20), ~class)
  limits <- confint(tab, 2)
  c(flagged = tab[2, "status"] == "model_bias", covers = findInterval(sum(data$truth == 2), limits) == 1)
}

set.seed(1)
cases <- expand.grid(
  persons = c(3000, 20000, 100000), classes = 2:3, effect = c(0.1, 0.3, 1), rate = c(0.04, 0.15), run = 1:50
)
found <- as.data.frame(do.call(rbind, do.call(Map, c(outcome, cases[names(cases) != "run"]))))
report(paste("Percent flagged as weakly identified, of", nrow(found), "fits"), 100 * mean(found$flagged))
report("Coverage where flagged, percent", 100 * mean(found$covers[found$flagged]))
report("Coverage elsewhere, percent", 100 * mean(found$covers[!found$flagged]), 92, 97)
finish()
