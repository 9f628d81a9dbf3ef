large <- synthetic_census(150000, seed = 4)
large_design <- survey::svydesign(~1, fpc = ~size, data = cbind(large[1:9000, ], size = 150000))
large$education[!large$in_register] <- NA

large_results <- function() {
  fit <- impute(education ~ age + income, large, large_design, by = ~sex)
  c(list(completed(fit), vcov(fit)), lapply(c("linearization", "bootstrap"), function(variance) {
    tabulated(fit, ~ region + education, variance = variance, replicates = 8, seed = 1)
  }))
}

test_that("results are identical on one and two threads", {
  expect_identical(
    withr::with_options(list(vcensus.threads = 1), large_results()),
    withr::with_options(list(vcensus.threads = 2), large_results())
  )
})

test_that("fits and tables survive saving", {
  reopen <- function(x) {
    path <- withr::local_tempfile()
    saveRDS(x, path)
    readRDS(path)
  }
  fit <- impute(design = designs$calibrated)
  table <- \(fit) tabulated(fit, ~ sex + education, variance = "bootstrap", replicates = 10, seed = 1)
  expect_identical(table(reopen(fit)), table(fit))
  expect_identical(vcov(reopen(census_table(fit, ~education))), vcov(census_table(fit, ~education)))
  fit$format_version <- 99L
  expect_cause(census_table(fit, ~education), "format")
})

test_that("a forked process returns after a threaded call", {
  skip_on_os("windows")
  withr::local_options(vcensus.threads = 2)
  expected <- coef(impute())
  expect_identical(parallel::mclapply(1:2, \(i) coef(impute()), mc.cores = 2), list(expected, expected))
})

test_that("an error whose text holds %s is an ordinary error", {
  expect_cause(call_core("%s%s%n {x}"), "internal", "%s%s%n \\{x\\}")
  expect_cause(impute(education ~ `%s%n{x}`), "column", "%s%n\\{x\\}")
})

test_that("an interrupt stops the core", {
  skip_on_os("windows")
  skip_on_cran()
  fit <- impute(education ~ age + income, large, large_design)
  outcome <- tryCatch(
    {
      system(sprintf("sleep 0.5 && kill -INT %d", Sys.getpid()), wait = FALSE)
      census_table(fit, ~education, variance = "bootstrap", replicates = 1e6)
    },
    interrupt = \(condition) "interrupted"
  )
  expect_identical(outcome, "interrupted")
})
