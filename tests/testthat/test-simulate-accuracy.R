draw <- \() survey::svydesign(~1, fpc = ~size, data = cbind(people[sample(6000, 200), ], size = 6000))

test_that("a simple mean has its textbook accuracy", {
  study <- simulate_accuracy(draw, \(x) survey::svymean(~income, x), mean(people$income), runs = 300, seed = 1)
  expect_ratio(c(study$sd, study$se, study$rmse), sqrt((1 - 200 / 6000) * var(people$income) / 200), 0.1)
  expect_gt(study$coverage, 0.9)
})

test_that("failed runs are reported, and a wrong truth is refused", {
  estimate <- \(x) if (runif(1) < 0.2) stop("unlucky") else survey::svytotal(~sex, x)
  expect_noted(simulate_accuracy(draw, estimate, table(people$sex), runs = 20, seed = 1), "failed_runs")
  expect_cause(simulate_accuracy(draw, estimate, 1:3, runs = 5, seed = 1), "argument")
  expect_cause(simulate_accuracy(draw, \(x) stop("always"), 1, runs = 5), "simulation")
})

test_that("two workers give exactly the sequential result", {
  skip_if_not_installed("future")
  skip_on_cran()
  withr::local_options(survey.lonely.psu = "adjust")
  withr::defer(rm("study_town", envir = globalenv()))
  assign("study_town", transform(synthetic_town, stratum = person == person[1]), globalenv())
  functions <- local(envir = new.env(parent = globalenv()), list(
    draw = function() {
      survey::svydesign(~1, strata = ~stratum, weights = ~ rep(10, 372), data = study_town[c(1, sample(2:3725, 371)), ])
    },
    estimate = function(design) {
      fit <- mass_impute(education ~ sex + age, study_town[c("person", "sex", "age")], design, ~person)
      census_table(fit, ~education)
    }
  ))
  study <- function() {
    quietly(simulate_accuracy(functions$draw, functions$estimate, table(synthetic_town$education), runs = 11, seed = 1))
  }
  expected <- study()
  withr::defer(future::plan(future::sequential))
  future::plan(future::multisession, workers = 2)
  withr::local_seed(1)
  before <- .Random.seed
  expect_identical(study(), expected)
  expect_identical(.Random.seed, before)
  workers <- simulate_accuracy(Sys.getpid, identity, Sys.getpid(), runs = 4)
  expect_gt(workers$sd, 0)
})
