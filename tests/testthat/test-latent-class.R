fit_classes <- function(...) quietly(latent_class(..., seed = 1))
likelihood_of <- \(model) as.double(logLik(model))

test_that("the published log-likelihoods of poLCA's data sets are reached", {
  published <- public_data("polca_loglik.csv")
  expect_identical(nrow(published), 15L)
  for (case in split(published, seq_len(nrow(published)))) {
    indicators <- strsplit(case$indicators, " ")[[1]]
    covariates <- reformulate(case$covariate)
    data <- na.omit(public_data(paste0("polca_", case$dataset, ".csv"))[c(indicators, all.vars(covariates))])
    model <- fit_classes(reformulate(indicators, "x"), data, classes = case$nclass, covariates = covariates, prior = 0)
    expect_lt(abs(likelihood_of(model) - case$loglik_published), 0.01)
    expect_equal(BIC(model), -2 * likelihood_of(model) + case$npar * log(case$n_used))
  }
})

test_that("the home-ownership data fit under their rule, as by optim()", {
  data <- transform(public_data("milc_liss_bag.csv"), toeslag = addNA(toeslag))
  model <- fit_classes(
    home ~ woningREG + woningBACK + woningHOUSE, data, covariates = ~ factor(burgstat) + toeslag,
    edits = edit_rules(if (toeslag == 2) home == 1), count = ~original, prior = 0
  )
  x <- model.matrix(~ factor(burgstat) + is.na(as.integer(as.character(toeslag))), data)
  direct <- optim(c(numeric(ncol(x)), rep(2, 6)), method = "BFGS", control = list(fnscale = -1, reltol = 1e-14), \(b) {
    owns <- plogis(x %*% head(b, -6)) * (data$toeslag != 2)
    given <- function(class) {
      right <- plogis(tail(b, 6)[3 * class - 2:0])
      Reduce(`*`, Map(\(y, p) ifelse(is.na(y), 1, ifelse(y == class, p, 1 - p)), data[1:3], right))
    }
    sum(data$original * log((1 - owns) * given(1) + owns * given(2)))
  })
  expect_equal(likelihood_of(model), direct$value, tolerance = 1e-6)
  expect_equal(c(t(sapply(misclassification(model), diag))), plogis(tail(direct$par, 6)), tolerance = 1e-3)
  expect_true(all(predict(model)[data$toeslag == 2, "2"] == 0))
})

test_that("two associated variables with a rule, a numeric covariate and missing indicators match optim()", {
  data <- reports[1:1200, ]
  model <- fit_classes(both_latent, data, covariates = ~size, edits = child_rule, prior = 0, starts = 2)
  classes <- expand.grid(job = 1:2, home = 1:3)
  features <- model.matrix(~ factor(job) * factor(home), classes)[, -1]
  joint <- function(b) {
    odds <- exp(cbind(1, data$size) %*% rbind(b[1:5], c(b[6:8], 0, 0)) %*% t(features))
    odds[data$age == "child", classes$job == 2] <- 0
    errors <- \(logits, size) proportions(exp(cbind(0, matrix(logits, size)) + 3 * diag(size)), 1)
    given <- \(y, p, class) replace(t(p)[as.integer(y), class], is.na(y), 1)
    proportions(odds, 1) * given(data$job_register, errors(b[9:10], 2), classes$job) *
      given(data$job_survey, errors(b[11:12], 2), classes$job) *
      given(data$home_register, errors(b[13:18], 3), classes$home) *
      given(data$home_survey, errors(b[19:24], 3), classes$home)
  }
  direct <- nlminb(numeric(24), \(b) -sum(log(rowSums(joint(b)))), control = list(iter.max = 500, eval.max = 1000))
  expect_equal(AIC(model), 2 * direct$objective + 2 * 24, tolerance = 1e-6)
  posterior <- proportions(joint(direct$par), 1)
  expect_equal(predict(model), posterior, tolerance = 0.002, ignore_attr = TRUE)

  job <- posterior %*% diag(2)[classes$job, ]
  entropy <- \(p) -sum(p[p > 0] * log(p[p > 0]))
  expect_equal(predict(model, variable = "job"), job, tolerance = 0.002, ignore_attr = TRUE)
  expect_equal(entropy_r2(model)[["job"]], 1 - entropy(job) / 1200 / entropy(colMeans(job)), tolerance = 0.002)
})

test_that("a quasi-latent variable is a multinomial regression", {
  model <- fit_classes(home ~ exact(home_survey), reports, covariates = ~ age * size, prior = 0, starts = 1)
  peer <- nnet::multinom(home_survey ~ age * size, reports, trace = FALSE, reltol = 1e-13)
  expect_equal(likelihood_of(model), -peer$value)
  expect_equal(unname(coef(model)), c(coef(peer)), tolerance = 1e-4)
  expect_equal(BIC(model), BIC(peer))
})

test_that("error rates are recovered, and rows with counts give the same model", {
  data <- reports[names(reports) != "size"]
  model <- fit_classes(both_latent, data, covariates = ~age, edits = child_rule, starts = 2)
  expect_equal(unname(diag(misclassification(model)$home_register)), rep(0.9, 3), tolerance = 0.03)
  expect_identical(nrow(diagnostics(model)[diagnostics(model)$kind != "low_entropy", ]), 0L)
  counted <- fit_classes(both_latent, as_counts(data), covariates = ~age, edits = child_rule, count = ~n, starts = 2)
  expect_equal(misclassification(counted), misclassification(model))
  expect_equal(predict(counted, data[1:50, ]), predict(model)[1:50, ])
  expect_identical(as.integer(predict(model, type = "class")), max.col(predict(model), "first"))

  expect_output(print(summary(model)), "job \\(2 classes\\), home \\(3 classes\\)")
  withr::local_pdf(NULL)
  expect_identical(plot(model), model)
})

test_that("a small class beside a large one keeps its label", {
  source(system.file("studies", "milc.R", package = "vcensus"), local = TRUE)
  data <- withr::with_seed(3, with_survey(with_register(milc_population(), "MCAR"), "MCAR"))
  fit <- quietly(correct_census(data, count = ~n, m = 2, seed = 1))
  expect_gt(min(unlist(lapply(misclassification(fit), diag))), 0.9)
  expect_length(setdiff(diagnostics(fit)$kind, "penalty"), 0)
})

test_that("doubtful models are reported", {
  expect_noted(latent_class(job ~ job_register + job_survey, reports, seed = 1), "not_identified")
  noisy <- withr::with_seed(1, data.frame(replicate(3, misreport(true_classes$job, 0.6))))
  expect_noted(latent_class(job ~ X1 + X2 + X3, noisy, seed = 1), "low_entropy")
  swapped <- transform(reports, third = factor(true_classes$job, labels = c("working", "idle")))
  expect_noted(latent_class(job ~ job_register + job_survey + third, swapped, seed = 1), "swapped_labels")
  expect_noted(latent_class(both_latent, reports[1:900, ], covariates = ~ size + I(2 * size), starts = 1), "aliased")
  stopped <- list(identified = 0, free = FALSE, converged = FALSE, independent = list())
  expect_noted(with_diagnostics({
    examine_latent_fit(list(variables = list()), stopped, numeric(), list(starts = 1, prior = 1))
    new_result(list(), "fit")
  }), "no_convergence")
})

test_that("bad input names its cause", {
  expect_snapshot(error = TRUE, {
    latent_class(job ~ job_register + home_survey, reports)
    latent_class(job ~ job_register + loud, transform(reports, loud = toupper(job_survey)))
    latent_class(both_latent, reports, edits = edit_rules(if (age == "child") job == "idle" & job == "working"))
    latent_class(job ~ exact(job_survey), reports, edits = child_rule)
    latent_class(list(job ~ job_register, home ~ job_register), reports)
    latent_class(job ~ job_register + job_survey, reports, covariates = ~job_survey)
    latent_class(both_latent, reports, classes = 200)
  })
})
