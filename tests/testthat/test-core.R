large <- synthetic_census(150000, seed = 4)
large_design <- survey::svydesign(~1, fpc = ~size, data = cbind(large[1:9000, ], size = 150000))
large$education[!large$in_register] <- NA

large_results <- function(tables = NULL) {
  fit <- impute(education ~ age + income, large, large_design, by = ~sex, tables = tables)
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

test_that("results of declared tables are identical on one and three threads", {
  tables <- list(~ region + sex + education, ~ income_group + age + education)
  expect_identical(
    withr::with_options(list(vcensus.threads = 1), large_results(tables)),
    withr::with_options(list(vcensus.threads = 3), large_results(tables))
  )
})

test_that("a job has one progress bar, which names its phase and is closed at the end", {
  running <- asNamespace("vcensus")$job
  state <- \() list(bars = cli::cli_progress_num(), phase = running$phase, share = running$share)
  states <- with_progress({
    set_phase("Counting", part = 2, parts = 4)
    show_progress(0.5)
    with_progress(show_progress(0.2))
    first <- state()
    set_phase("Checking")
    show_progress(0.1)
    list(first, state())
  })
  expect_identical(states[[1]], list(bars = 1L, phase = "Counting", share = 0.375))
  expect_identical(states[[2]], list(bars = 1L, phase = "Checking", share = 0.1))
  expect_error(with_progress(c(show_progress(0), stop("halted"))), "halted")
  expect_identical(state(), list(bars = 0L, phase = NULL, share = NULL))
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
