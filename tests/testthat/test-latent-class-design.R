sources <- cbind(reports, person = seq_len(12000))
job <- job ~ job_register + job_survey
fit_job <- \(data = sources, ...) quietly(milc(job, data, ..., m = 20, seed = 1))

# The survey takes those in the east who work four times as often as the others, which no covariate shows.
selective <- withr::with_seed(1, {
  data <- transform(sources, job_survey = misreport(true_classes$job, 0.1))
  data$chance <- ifelse(true_classes$job == "working" & data$area == "east", 0.6, 0.15)
  taken <- runif(12000) < data$chance
  list(
    data = transform(data, job_survey = replace(job_survey, !taken, NA)),
    design = survey::svydesign(~1, probs = ~chance, data = data[taken, c("person", "chance", "job_survey")])
  )
})

test_that("whole weights give the fit of repeated rows", {
  sample <- subset(sources, !is.na(job_survey))
  sample$w <- 1 + (sample$area == "east")
  design <- survey::svydesign(~1, weights = ~w, data = sample)
  model <- function(data, ...) {
    quietly(latent_class(job, data, covariates = ~ age + size, prior = 0, starts = 1, seed = 1, ...))
  }
  expect_equal(
    misclassification(model(sample, design = design, id = ~person)), misclassification(model(sample, count = ~w)),
    tolerance = 1e-4
  )
})

test_that("the design removes the bias of a selective survey, for both kinds of cases", {
  z <- \(fit) with(tabulated(fit, ~job), (estimate - c(table(true_classes$job))) / se)[1]
  expect_gt(abs(z(fit_job(selective$data, covariates = ~age))), 3)
  for (cases in c("complete", "all")) {
    expect_lt(
      abs(z(fit_job(selective$data, covariates = ~age, cases = cases, design = selective$design, id = ~person))), 2.5
    )
  }
})

test_that("an indicator may come from the design, and the order of rows changes nothing", {
  table <- \(data) tabulated(fit_job(data, covariates = ~age, design = selective$design, id = ~person), ~ age + job)
  expect_equal(table(selective$data[12000:1, names(selective$data) != "job_survey"]), table(selective$data))
  expect_cause(fit_job(design = selective$design, id = ~person), "id", "not in `design`")
  expect_cause(fit_job(design = selective$design), "argument", "id")
  expect_cause(fit_job(id = ~person), "argument", "design")
})

test_that("resamples keep clusters whole, within their strata", {
  survey <- list(cluster = as_codes(rep(1:6, each = 2), 6L), stratum = as_codes(rep(1:2, c(4, 8)), 2L))
  counts <- list(pattern = as_codes(1:12, 12L), weight = rep(1, 12), rest = numeric(12))
  drawn <- matrix(resampled_counts(counts, survey, c(0, 0), 2000, 1), 12)
  expect_identical(drawn[c(TRUE, FALSE), ], drawn[c(FALSE, TRUE), ])
  expect_equal(colSums(drawn[1:4, ]), rep(4, 2000))
  expect_ratio(apply(drawn, 1, var), 1, within = 0.1)
})

test_that("a subset of a design is resampled with its absent clusters, as in survey", {
  sample <- data.frame(id = 1:24, psu = rep(1:12, each = 2), stratum = rep(3:1, c(4, 8, 12)), w = 1)
  whole <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, data = sample)
  calibrated <- survey::calibrate(whole, ~1, 24)
  kept <- sample$psu %in% c(1, 3:5, 7:8)
  expected <- c(survey::SE(survey::svytotal(~w, whole[kept, ])))^2
  # A subset of a calibrated design keeps its other rows, with weights of zero.
  for (design in list(whole[kept, ], calibrated[kept, ])) {
    units <- with_survey(list(data = sample), x ~ w, design, ~id)
    expect_equal(units$absent_clusters, c(1, 1, 4))
    counts <- list(pattern = as_codes(rep(1L, 12), 1L), weight = units$survey$weight, rest = 0)
    totals <- resampled_counts(counts, units$survey, units$absent_clusters, 3000, 1)
    expect_ratio(mean(totals), 12, within = 0.02)
    expect_ratio(var(totals), expected, within = 0.1)
  }
  expect_equal(with_survey(list(data = sample), x ~ w, whole, ~id)$absent_clusters, c(0, 0, 0))
})

test_that("a subset with one cluster left in each stratum has about the error of those clusters without strata", {
  sample <- transform(head(subset(sources, !is.na(job_survey)), 1200), psu = rep(1:80, each = 15), w = 10)
  sample$stratum <- (sample$psu + 1) %/% 2
  se <- function(design) {
    fit <- fit_job(sources[names(sources) != "job_survey"], covariates = ~age, design = design, id = ~person)
    misreported <- \(imputation) error_tables(fit$model, imputation$parameters)$job_register[1, 2]
    sd(vapply(fit$imputations, misreported, numeric(1)))
  }
  domain <- subset(survey::svydesign(~psu, strata = ~stratum, weights = ~w, data = sample), psu %% 2 == 1)
  plain <- survey::svydesign(~psu, weights = ~w, data = subset(sample, psu %% 2 == 1))
  expect_ratio(se(domain), se(plain), within = 0.5)
})

test_that("groups that share no parameter get the fits that they have alone", {
  data <- withr::with_seed(3, transform(
    sources, third = misreport(true_classes$job, 0.2), group = factor(sample(6, 12000, TRUE))
  ))
  model <- function(data, ...) {
    quietly(latent_class(job ~ job_register + job_survey + third, data, ..., prior = 0, starts = 1, seed = 1))
  }
  together <- model(data, covariates = ~ group * age, errors = ~group)
  alone <- lapply(split(data, data$group), model, covariates = ~age)
  expect_equal(c(logLik(together)), sum(sapply(alone, logLik)))
  expect_equal(attr(logLik(together), "df"), 6 * attr(logLik(alone[[1]]), "df"))
  found <- misclassification(together)[["third (group = 4)"]]
  expect_equal(found, misclassification(alone[[4]])$third, tolerance = 1e-3)
  expect_length(together$doubts$not_identified, 0)
  # Two binary indicators show three frequencies in each group, for five parameters.
  two <- quietly(latent_class(job, data, covariates = ~group, errors = ~group, starts = 1, seed = 1))
  expect_match(unlist(diagnostics(two)), "only 18 of its 30", all = FALSE)
})

test_that("error rates by group are found, and a model without them fails its test", {
  data <- withr::with_seed(2, transform(sources, job_register = misreport(true_classes$job, c(0.4, 0.06)[area])))
  plain <- fit_job(data, covariates = ~ age + area)
  expect_lt(summary(plain)$fit$p_value[1], 1e-6)
  expect_identical(summary(plain)$fit$by[1], "area")
  expect_true(all(tabulated(plain, ~job)$reason == "misfit"))

  fit <- fit_job(data, covariates = ~ age + area, errors = ~area)
  rates <- sapply(misclassification(fit), \(p) mean(1 - diag(p)))
  expected <- c(0.2, 0.03, 0.05, 0.05)
  expect_named(rates, paste0(rep(c("job_register", "job_survey"), each = 2), " (area = ", c("east", "west"), ")"))
  expect_lt(max(abs(rates - expected)), 0.025)
  expect_false("model_bias" %in% tabulated(fit, ~ area + job)$status)
  expect_equal(predict(fit, data[1:9, ]), predict(fit)[1:9, ])
  expect_cause(fit_job(errors = ~job_survey), "formula", "indicator")
  expect_cause(fit_job(errors = ~size), "type", "categories")
})

test_that("a table outside the model fails its test unless it is declared", {
  cells <- ~ I(size > 1) + home
  home <- \(...) quietly(milc(both_latent[[2]], sources, covariates = ~age, m = 20, seed = 1, ...))
  plain <- tabulated(home(), cells)
  expect_true(all(plain$reason == "failed_fit"))
  fit <- home(tables = cells)
  table <- quietly(census_table(fit))
  truth <- c(xtabs(cells, true_classes))
  expect_true(!"failed_fit" %in% table$reason && all(abs(table$estimate - truth) < 3 * table$se))
  expect_lt(sum((table$estimate - truth)^2), sum((plain$estimate - truth)^2) / 2)
  expect_identical(summary(fit)$effects$term, "home:I(size > 1)")
})

test_that("a declared table gives the class model an association of three variables", {
  withr::local_seed(1)
  truth <- data.frame(a = gl(2, 1, 6000), b = gl(2, 2, 6000))
  truth$c <- factor(1 + xor(truth$a == truth$b, runif(6000) < 0.15))
  data <- data.frame(lapply(truth[rep(1:3, each = 3)], misreport, 0.3))
  latent <- list(x ~ a + a.1 + a.2, y ~ b + b.1 + b.2, z ~ c + c.1 + c.2)
  table <- \(...) tabulated(quietly(milc(latent, data, ..., m = 10, seed = 1)), ~ x + y + z)
  error <- \(table) max(abs(table$estimate - c(xtabs(~., truth))))
  plain <- table()
  expect_true(all(plain$status == "model_bias"))
  expect_lt(error(table(tables = ~ x + y + z)), error(plain) / 3)
})

test_that("no limit lies below the count of an exact indicator", {
  fit <- quietly(milc(job ~ exact(job_survey), sources, covariates = ~age, m = 2, seed = 1))
  lower <- confint(quietly(census_table(fit, ~ age + job)), type = "t", level = 0.9999)[, 1]
  expect_equal(unname(lower), c(table(sources$age, sources$job_survey)))
})
