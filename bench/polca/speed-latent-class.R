source("bench/measure.R")

# Three sources report one of three classes, each wrongly for some of 100,000 synthetic persons.
persons <- synthetic_census(1e5, seed = 1)
set.seed(1)
class <- (as.integer(persons$education) + 1L) %/% 2L
misreport <- \(rate) factor(ifelse(runif(length(class)) < rate, sample(3, length(class), TRUE), class))
persons <- transform(persons, a = misreport(0.1), b = misreport(0.2), c = misreport(0.3), income = income / 1e4)

# poLCA is timed for a single start, the first that reaches the maximum. `latent_class()` has ten by default.
compare <- function(covariates, at_least) {
  fit_ours <- \(...) latent_class(x ~ a + b + c, persons, covariates = covariates, prior = 0, ..., seed = 1)
  ours <- seconds(fit <- fit_ours())
  single <- seconds(once <- fit_ours(starts = 1))
  formula <- update(covariates, cbind(a, b, c) ~ .)
  for (start in 1:5) {
    slow <- seconds(peer <- poLCA::poLCA(formula, persons, nclass = 3, calc.se = FALSE, verbose = FALSE), 1)
    if (peer$llik > logLik(fit) - 1e-3) break
  }
  report(paste0("poLCA with ", deparse(covariates), ", seconds"), slow)
  report("  latent_class(), seconds", ours)
  report("  times faster", slow / ours, at_least = at_least, limit = c(min(at_least, 30), Inf))
  report("  times faster with one start", slow / single)
  report("  largest difference in log-likelihood", max(abs(c(logLik(fit), logLik(once)) - peer$llik)), at_most = 1e-3)
}
compare(~ sex + age + income_group, 200)
compare(~ sex + age + income, -Inf)
finish()
