# A population in which every unit has a marked income, and designs of some size from it.
marked <- withr::with_seed(3, local({
  persons <- data.frame(id = 1:4000, area = rep(1:400, each = 10), sex = factor(sample(2, 4000, TRUE)))
  persons$income <- round(runif(4000, 1e4, 9e4)) + 0.123
  persons$y <- factor(rbinom(4000, 2, plogis(persons$income / 4e4 - 1.2)))
  blurred <- \() replace(persons$y, sample(4000, 400), sample(persons$y, 400))
  transform(
    persons, pay = income + 0.5, a = blurred(), b = blurred(), c = blurred(), census = 9, matched = 6 + id %% 3,
    survey = 9, size = 4000, areas = 400, half = area %% 2, chance = 0.2 + 0.01 * (id %% 7)
  )
}))

marked_designs <- function(size) {
  sample <- marked[seq_len(size), ]
  simple <- survey::svydesign(~1, fpc = ~size, data = sample)
  clustered <- survey::svydesign(~area, fpc = ~areas, data = sample)
  list(
    simple = simple, clustered = clustered,
    calibrated = survey::calibrate(simple, ~income, c(4000, sum(marked$income)), sparse = TRUE),
    stratified = survey::svydesign(~area, strata = ~half, probs = ~chance, data = sample),
    replicated = survey::as.svrepdesign(clustered),
    joint = survey::svydesign(~1, fpc = ~chance, pps = survey::HR(), data = sample),
    phases = survey::twophase(list(~1, ~1), subset = ~ I(id %% 4 > 0), data = sample)
  )
}

marked_fits <- function(design, size) {
  known <- marked[c("id", "area", "sex", "income")]
  impute <- \(...) mass_impute(..., population = known, design = design, id = ~id, seed = 1)
  fits <- list(
    plain = impute(y ~ income), declared = impute(y ~ income, tables = ~ sex + y),
    steps = impute(list(y ~ income, pay ~ y + income), model = list(pay = "matching")),
    weighted = calibrated_weight(y ~ income, known, design, ~id)
  )
  if (class(design)[1] != "survey.design2") {
    return(fits)
  }
  c(fits, list(
    dual = dual_system(design, ~census, ~survey, ~matched, ~sex, marked[c("sex", "y", "income", "census")]),
    filled = calibrated_impute(marked[seq_len(size), c(
      "sex", "y", "a", "income"
    )] |> transform(y = replace(y, 1:40, NA)),
                               formulas = list(y ~ a), iterations = 1, seed = 1),
    latent = milc(y ~ a + b + c, marked[c("id", "sex", "income", "a", "b")], design = design, id = ~id, m = 2, seed = 1)
  ))
}

has_s4 <- function(x) {
  isS4(x) || is.list(x) && any(vapply(unclass(x), has_s4, logical(1)))
}

test_that("no table grows with the sample or holds a respondent's value, and no fit holds an S4 object", {
  marks <- lapply(c(marked$income[1:50], marked$pay[1:50]), writeBin, raw(), endian = "big")
  sizes <- lapply(c(200, 400), function(size) {
    of_fit <- function(fit) {
      expect_false(has_s4(fit))
      is_resampled <- inherits(
        fit[["sample"]]$design %||% survey::svydesign(~1, probs = ~chance, data = marked), "survey.design2"
      )
      variances <- setdiff(
        variance_methods(fit), c(if (!is_resampled) c("bootstrap", "jackknife"), if (!is.null(fit$tables)) "double_sum")
      )
      options <- lapply(variances, \(variance) list(variance = variance))
      if (inherits(fit, "vcensus_mass_imputation")) {
        options <- c(options, list(list(correct_bias = TRUE)))
      }
      vapply(options, function(own) {
        table <- rlang::exec(census_table, fit, ~ sex + y, total = ~income, replicates = 8, seed = 1, !!!own)
        bytes <- serialize(structure(table, diagnostics = NULL), NULL)
        expect_false(any(vapply(marks, \(mark) length(grepRaw(mark, bytes, fixed = TRUE)) > 0L, logical(1))))
        expect_equal(unname(diag(vcov(unserialize(bytes)))), table$se^2)
        length(bytes)
      }, numeric(1))
    }
    quietly(unlist(lapply(marked_designs(size), \(design) lapply(marked_fits(design, size), of_fit))))
  })
  expect_length(sizes[[1]], 92)
  expect_lt(max(sizes[[2]] - sizes[[1]]), 300)
})

test_that("a large table has exact variances, and its contrasts have about the errors of the smaller table", {
  design <- marked_designs(2000)$clustered
  known <- transform(marked[c("id", "area", "sex", "income")], fine = factor(id %% 250))
  fits <- list(mass_impute(y ~ income, known, design, ~id, seed = 1), calibrated_weight(y ~ income, known, design, ~id))
  for (case in list(list(1, "linearization"), list(2, "linearization"), list(2, "jackknife"))) {
    make <- \(formula) quietly(census_table(fits[[case[[1]]]], formula, variance = case[[2]]))
    large <- make(~ fine + sex + y)
    covariance <- vcov(large)
    expect_equal(unname(diag(covariance)), large$se^2)
    sums <- model.matrix(~ 0 + sex:y, large)
    expect_ratio(sqrt(colSums(sums * covariance %*% sums)), make(~ sex + y)$se, 0.12)
  }
})

test_that("the stand-ins for a jackknife's replicates give its covariances by the usual formula", {
  fit <- quietly(calibrated_weight(y ~ income, marked[c("id", "sex", "income")], marked_designs(400)$clustered, ~id))
  table <- census_table(fit, ~ sex + y, variance = "jackknife")
  expect_equal(0.9 * 39 / 40 * crossprod(scale(replicates(table), scale = FALSE)), vcov(table))
})

test_that("tables use the survey options of the fit", {
  lonely <- survey::svydesign(~1, strata = ~ I(id == 1), probs = ~chance, data = marked[1:300, ])
  fit <- withr::with_options(list(survey.lonely.psu = "adjust"), {
    quietly(calibrated_weight(y ~ sex, marked[c("id", "sex")], lonely, ~id))
  })
  errors <- \() lapply(variance_methods(fit), \(variance) tabulated(fit, ~y, variance = variance, seed = 1)$se)
  expect_identical(errors(), withr::with_options(list(survey.lonely.psu = "adjust"), errors()))
})

test_that("a sparse calibration that another version of Matrix saved is made plain", {
  design <- marked_designs(400)$calibrated
  fit <- quietly(calibrated_weight(y ~ sex, marked[c("id", "sex")], design, ~id))
  old <- replace(fit, "format_version", 2L)
  old$sample$design$postStrata <- design$postStrata
  attr(old$sample$design$postStrata[[1]]$qr, "Dimnames") <- NULL # nolint: object_name_linter.
  expect_false(has_s4(upgraded(old)))
  expect_equal(tabulated(old, ~y, variance = "linearization"), tabulated(fit, ~y, variance = "linearization"))
})
