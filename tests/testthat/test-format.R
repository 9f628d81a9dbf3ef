fixture <- \(name) readRDS(test_path("fixtures", name))
current <- sprintf("format-%d.rds", format_version)

# Release 0.1.0 did not flag standard errors that rest on too few respondents per coefficient.
with_earlier_statuses <- function(table, earlier) {
  flagged <- table$reason %in% "few_per_coefficient"
  replace(table, "status", list(replace(table$status, flagged, earlier$status[flagged])))
}

# The variance by which the standard errors of an object with random effects are compared, or NULL without them.
simulated_variance <- function(object) {
  if (class(object)[1] == "vcensus_mass_imputation" && !is.null(summary(object)$effects)) {
    "linearization"
  } else if (inherits(object, "vcensus_dual_system") && length(object$parts$effects) > 0L) {
    "jackknife"
  }
}

expect_saved_values <- function(object, values, file) {
  found <- saved_values(object)
  variance <- simulated_variance(object)
  if (!is.null(variance)) {
    # Replicates may change between releases, and format 2 allowed for clusters in another way. The bootstrap's five
    # replicates say too little to be compared.
    ratios <- na.omit(found$tables[[variance]]$se / values$tables[[variance]]$se)
    expect_ratio(ratios, 1, within = if (variance == "jackknife") 1e-4 else 0.25)
    kept <- \(table) table[setdiff(names(table), c("se", "cv", "status", "reason"))]
    found$tables <- lapply(found$tables, kept)
    values$tables <- lapply(values$tables, kept)
  }
  if (startsWith(file, "format-1")) {
    if (inherits(object, "vcensus_mass_imputation")) {
      found$tables <- Map(with_earlier_statuses, found$tables, values$tables)
    }
    # It also let a count's limits fall below what was observed.
    if (inherits(object, "vcensus_table")) {
      values[[3]] <- pmax(values[[3]], table_parts(object)$uncertainty$intervals$least %||% -Inf)
    }
    found <- without_reasons(found)
  }
  expect_equal(found, values, tolerance = 1e-6)
}

for (file in union(current, list.files(test_path("fixtures"), "^format-"))) {
  saved <- fixture(file)
  for (name in names(saved$objects)) {
    test_that(paste(name, "of", file, "opens and gives the same results"), {
      object <- saved$objects[[name]]
      expect_saved_values(object, saved$values[[name]], file)
      expect_output(print(object), "<vcensus")
      if (inherits(object, "vcensus_result")) {
        expect_output(print(summary(object)), "<vcensus")
      }
    })
  }
}

test_that("seeded calls give what release 0.1.0 gave, and its objects upgrade to the same fields", {
  skip_if_not_installed("RSQLite")
  skip_if_not_installed("dbplyr")
  saved <- fixture("format-1-seeded.rds")
  objects <- seeded_objects()
  # Its fits did not keep the models, so their replicates start from nothing and take other random numbers.
  filled <- objects$calibrated_imputation
  filled$targets <- lapply(filled$targets, \(target) replace(target, "coefficients", list(NULL)))
  objects$calibrated_imputation <- filled
  objects$calibrated_shares <- quietly(eval(seeded_calls$calibrated_shares))
  for (name in names(saved$objects)) {
    expect_saved_values(objects[[name]], saved$values[[name]], "format-1-seeded.rds")
    expect_identical(names(upgraded(saved$objects[[name]])), names(objects[[name]]))
  }
})

test_that("every method of a fit upgrades it", {
  old <- fixture("format-1-seeded.rds")$objects
  withr::local_pdf(NULL)
  uses <- list(
    nonresponse = list(coef, vcov, confint, \(x) predict(x, synthetic_town[1:5, ])),
    weighted_nonresponse = list(weights, \(x) as_svrepdesign(x, replicates = 3, seed = 1)$repweights),
    dual_system = list(coef), calibrated_imputation = list(\(x) class(plot(x))),
    milc = list(coef, logLik, misclassification, entropy_r2, \(x) class(plot(x)), \(x) completed(x, 2))
  )
  for (name in names(uses)) {
    for (use in uses[[name]]) {
      expect_identical(quietly(use(old[[name]])), quietly(use(upgraded(old[[name]]))))
    }
  }
})

test_that("a table of format 1 keeps all its methods", {
  old <- fixture("format-1-seeded.rds")$objects$weighted_means
  new <- upgraded(old)
  withr::local_pdf(NULL)
  uses <- expression(
    x$se, x[["se"]], x[2, ], x[, "se"], dim(x), head(x, 2), tail(x, 2), subset(x, se > 0), with(x, se), as.matrix(x),
    split(x, ~education), cbind(x, year = 1), rbind(x, x), `$<-`(x, "se", 0), `[[<-`(x, "se", value = 0),
    `[<-`(x, 1, "se", value = 0), coef(x), survey::SE(x), survey::cv(x), as.table(x), tidy(x, conf.int = TRUE),
    replicates(x), confint(x, type = "bca"), coef(plot(x)), survey::svycontrast(x, c(low = 1, high = -1))
  )
  for (use in uses) {
    expect_identical(eval(use, list(x = old)), eval(use, list(x = new)), label = deparse1(use))
  }
})

test_that("the doubts of a format-1 fit are recovered from its diagnostics", {
  old <- fixture("format-1-seeded.rds")$objects
  noted <- \(fit, kind, where) replace(fit, "diagnostics", list(data.frame(kind, where, message = "")))
  reasons <- \(fit, formula) unique(tabulated(fit, formula, variance = "none")$reason)
  expect_identical(reasons(noted(old$weighted_nonresponse, "uneven_response", "model"), ~education), "uneven_response")
  expect_identical(reasons(noted(old$milc, "weakly_identified", "education"), ~education), "weakly_identified")
  expect_identical(reasons(noted(old$milc, "swapped_labels", "survey"), ~education), "swapped_labels")
  expect_identical(reasons(noted(old$milc, "swapped_labels", "survey"), ~sex), NA_character_)
})

test_that("an object of a later format is refused", {
  fit <- impute()
  table <- structure(census_table(fit, ~education), format_version = 99L)
  expect_cause(coef(table), "format", "99")
  expect_cause(coef(replace(fit, "format_version", 99L)), "format", "99")
  expect_cause(violations(structure(edit_rules(TRUE), format_version = 99L), people), "format", "99")
})

test_that("a fit of format 2 with several targets and random effects gives its saved table again", {
  old <- fixture("format-2.rds")$objects
  again <- tabulated(old$joint, ~education, total = ~income, denominator = ~1)
  expect_equal(again$estimate, old$joint_means$estimate)
  expect_ratio(again$se, old$joint_means$se, within = 0.15)
})

test_that("every field of a fit, a step and a table is filled in some object of the current fixture", {
  objects <- fixture(current)$objects
  tables <- c(Filter(is.data.frame, objects), objects$protected)
  fits <- Filter(is_fit, objects)
  parts <- c(
    split(fits, vapply(fits, \(fit) class(fit)[1], "")),
    list(steps = unlist(lapply(fits, `[[`, "steps"), recursive = FALSE), tables = lapply(tables, table_parts))
  )
  unfilled <- function(lists) {
    fields <- unlist(lapply(unname(lists), \(x) lengths(unclass(x))))
    setdiff(names(fields), names(fields)[fields > 0L])
  }
  expect_identical(unlist(lapply(parts, unfilled)), character())
})
