reported_town <- with_seed(1, {
  people <- town$population[c("person", "age", "sex")]
  report <- \(x, rate) replace(x, runif(length(x)) < rate, sample(x, 1L))
  truth <- synthetic_town$education
  transform(
    people, school = report(truth, 0.1), tax = report(truth, 0.2), survey = report(truth, 0.05),
    sex_a = report(sex, 0.1), sex_b = report(sex, 0.1)
  )
})

test_that("further imputations are those of a fit that had them from the start", {
  design <- survey::svydesign(~area, weights = ~weight, data = transform(
    reported_town[seq(1, 3725, 4), ], area = seq_along(person) %% 40, weight = 3 + seq_along(person) %% 3
  ))
  unsurveyed <- reported_town[names(reported_town) != "survey"]
  counts <- as.data.frame(table(reported_town[c("school", "tax", "survey", "age")]))
  settings <- list(
    list(data = reported_town, tables = ~ level + age + sex, prior = 2),
    list(data = counts, count = ~Freq),
    list(data = unsurveyed, design = subset(design, area > 3), id = ~person),
    list(data = unsurveyed, design = design, id = ~person, cases = "all")
  )
  for (setting in settings) {
    fit <- \(m) suppressWarnings(rlang::inject(milc(level ~ school + tax + survey, !!!setting, m = m, seed = 3)))
    few <- fit(2)
    more <- expect_silent(with_more_imputations(few, 6))
    direct <- fit(6)
    expect_identical(more$imputations, direct$imputations)
    expect_identical(more$doubts, direct$doubts)
    expect_setequal(diagnostics(more)$message, diagnostics(direct)$message)
    expect_identical(completed(more, 1), completed(few, 1))
    expect_identical(with_more_imputations(more, 3), more)
  }
  few$resampling <- NULL
  expect_identical(with_more_imputations(few, 6), few)
})

test_that("the certainty of a row is the posterior of its imputed class", {
  latent <- list(level ~ school + tax + survey, gender ~ sex_a + sex_b + sex)
  fit <- suppressWarnings(milc(latent, reported_town, covariates = ~age, m = 2, seed = 1))
  refit <- replace(fit, "parameters", list(fit$imputations[[2]]$parameters))
  for (name in c("level", "gender")) {
    posteriors <- predict(refit, variable = name)
    drawn <- match(completed(fit, 2)[[name]], colnames(posteriors))
    expect_equal(class_certainty(fit, name, 2), posteriors[cbind(seq_along(drawn), drawn)])
  }
})
