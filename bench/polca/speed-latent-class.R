source("bench/measure.R")

# Three sources report one of three classes, each wrongly for some of 100,000 synthetic persons.
persons <- synthetic_census(1e5, seed = 1)
set.seed(1)
class <- (as.integer(persons$education) + 1L) %/% 2L
misreport <- \(rate) factor(ifelse(runif(length(class)) < rate, sample(3, length(class), TRUE), class))
persons <- transform(persons, a = misreport(0.1), b = misreport(0.2), c = misreport(0.3), income = income / 1e4)

# poLCA gets one start, and `latent_class()` its default of ten.
compare <- function(covariates, at_least) {
  formula <- update(covariates, cbind(a, b, c) ~ .)
  slow <- seconds(peer <- poLCA::poLCA(formula, persons, nclass = 3, calc.se = FALSE, verbose = FALSE), 1)
  ours <- seconds(fit <- latent_class(x ~ a + b + c, persons, covariates = covariates, prior = 0, seed = 1))
  report(paste0("poLCA with ", deparse(covariates), ", seconds"), slow)
  report("  latent_class(), seconds", ours)
  report("  times faster", slow / ours, at_least = at_least)
  report("  log-likelihood above poLCA's", c(logLik(fit)) - peer$llik, at_least = -1e-3)
}
compare(~ sex + age + income_group, 200)
compare(~ sex + age + income, -Inf)
finish()
