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
