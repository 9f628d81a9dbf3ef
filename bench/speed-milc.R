source("bench/measure.R")
source("inst/studies/milc.R")

set.seed(3)
counts <- with_survey(with_register(milc_population(), "MAR"), "MAR")
persons <- data.frame(lapply(counts[names(counts) != "n"], `[`, sample(rep(seq_len(nrow(counts)), counts$n))))
work <- function(inputs) {
  source("inst/studies/milc.R")
  fit <- correct_census(inputs$persons, m = 20, cases = inputs$cases, seed = 1)
  census_table(fit, ~ age + marital + birth + gender + family + citizen)
}

# One EM iteration for the paper's model of main effects. The M-step of a latent variable is one
# `multinom()` on the cases' posterior probabilities, started from its last solution.
em_step <- function(state, cases, counts) {
  joint <- expand.grid(lapply(state, \(part) seq_len(ncol(part$prior))))
  likelihood <- Reduce(`*`, Map(function(part, class, name) {
    reported <- Map(\(errors, source) t(errors)[as.integer(cases[[paste0(name, source)]]), ], part$errors, sources)
    (part$prior * Reduce(`*`, reported))[, class]
  }, state, joint, names(state)))
  posterior <- likelihood / rowSums(likelihood)
  state <- Map(function(part, class, name) {
    weights <- counts * posterior %*% outer(class, seq_len(max(class)), `==`)
    start <- part$start %||% numeric(33 * max(class))
    model <- nnet::multinom(weights ~ age + marital + birth, cases, Wts = start, trace = FALSE)
    errors <- lapply(sources, \(source) proportions(t(rowsum(weights, cases[[paste0(name, source)]])), 1))
    list(prior = fitted(model), errors = errors, start = model$wts)
  }, state, joint, names(state))
  structure(state, log_likelihood = sum(counts * log(rowSums(likelihood))))
}
em_start <- function(cases) {
  start <- function(classes) {
    errors <- proportions(diag(9 * classes, classes) + 1, 1)
    list(prior = matrix(1 / classes, nrow(cases), classes), errors = list(errors, errors))
  }
  lapply(c(gender = 2, family = 4, citizen = 4), start)
}
sources <- c("_register", "_survey")
`%||%` <- rlang::`%||%`

# The iterations that it needs are counted on the frequency table, where they are the same but quick.
# It may stop at a gain of 0.01, far sooner than `milc()` does.
patterns <- aggregate(n ~ ., counts, sum)
state <- em_step(em_start(patterns), patterns, patterns$n)
for (iterations in 2:1000) {
  last <- attr(state, "log_likelihood")
  state <- em_step(state, patterns, patterns$n)
  if (attr(state, "log_likelihood") - last < 0.01) break
}
report("Baseline: EM iterations for one fit", iterations)

# Iterations are timed at the solution, where `multinom()` has least to do.
rows <- rep(seq_len(nrow(patterns)), patterns$n)
cases <- data.frame(lapply(patterns, `[`, rows))
state <- lapply(state, \(part) replace(part, "prior", list(part$prior[rows, ])))
each <- report("  seconds per iteration", seconds(state <- em_step(state, cases, 1), 3))
slow <- report("  seconds for 20 fits, without imputing", 20 * iterations * each)

inputs <- list(persons = persons, cases = "complete")
ours <- report("Fit, 20 imputations and 42,000 cells, seconds", seconds(work(inputs), 3))
report("  times faster", slow / ours, at_least = 200, limit = 600)
report("  peak MB above the inputs", peak_megabytes(work, inputs), at_most = 1000)
inputs$cases <- "all"
report("The same on all cases, seconds", seconds(work(inputs), 1))
report("  peak MB above the inputs", peak_megabytes(work, inputs), at_most = 1000)

# The error rates of different groups meet only through the class model, so the time is linear in the groups.
seconds_with_groups <- function(groups, size = 200000) {
  set.seed(1)
  people <- data.frame(g = factor(sample(groups, size, TRUE)), age = factor(sample(8, size, TRUE)))
  truth <- pmin(4, pmax(1, round(as.integer(people$age) / 2.5 + rnorm(size))))
  for (source in c("a", "b", "c")) {
    people[[source]] <- factor(ifelse(runif(size) < 0.1, sample(4, size, TRUE), truth))
  }
  seconds(milc(x ~ a + b + c, people, covariates = ~age, errors = ~g, seed = 1), 3)
}
few <- report("Error rates for 10 groups, seconds", seconds_with_groups(10))
many <- report("Error rates for 80 groups, seconds", seconds_with_groups(80))
report("  times as long", many / few, at_most = 12, limit = 10)
finish()
