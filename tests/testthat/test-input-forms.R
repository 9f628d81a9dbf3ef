skip_on_cran()
skip_if_not_installed("haven")
skip_if_not_installed("data.table")
skip_if_not_installed("dplyr")

categories <- \(change) changing(c("sex", "age", "education"), change)
as_labelled <- \(x) haven::labelled(10 * as.integer(x), stats::setNames(10 * seq_along(levels(x)), levels(x)))
as_spss <- function(x) {
  labels <- c(stats::setNames(seq_along(levels(x)), levels(x)), unknown = 99L)
  haven::labelled_spss(replace(as.integer(x), is.na(x), 99L), labels, na_values = 99L)
}
relabelled <- \(change) \(x) factor(x, labels = change(levels(x)))
accented <- \(encoding) categories(relabelled(\(labels) iconv(paste0(labels, "\u00e9"), "UTF-8", encoding)))
through_file <- function(write, read) {
  function(data) {
    path <- withr::local_tempfile(fileext = ".dta")
    write(data, path)
    read(path)
  }
}

# Each form has a change to the first table, and perhaps another to the second.
forms <- list(
  tibbles = list(tibble::as_tibble),
  `grouped tibbles` = list(\(data) dplyr::group_by(data, education)),
  data.tables = list(data.table::as.data.table),
  `ordered factors` = list(categories(as.ordered)),
  text = list(categories(as.character)),
  `text and factors` = list(categories(as.character), identity),
  `factors and text` = list(identity, categories(as.character)),
  logicals = list(changing("sex", \(x) x == "male")),
  `integer codes` = list(categories(as.integer)),
  `integer and double codes` = list(categories(as.integer), categories(as.double)),
  `labelled codes` = list(categories(as_labelled)),
  `labelled and bare codes` = list(categories(as_labelled), categories(\(x) 10 * as.integer(x))),
  `labelled codes and factors` = list(categories(as_labelled), identity),
  `declared missing values` = list(categories(as_spss)),
  `SPSS files` = list(
    through_file(
      \(data, path) haven::write_sav(categories(as_spss)(data), path), \(path) haven::read_sav(path, user_na = TRUE)
    )
  ),
  `Stata files` = list(through_file(haven::write_dta, haven::read_dta)),
  `a labelled number` = list(changing("income", \(x) haven::labelled(x, c(none = -1)))),
  `levels in another order` = list(identity, categories(\(x) factor(x, rev(levels(x))))),
  `unused levels` = list(
    categories(\(x) factor(x, c("nobody", levels(x)))), categories(\(x) factor(x, c(levels(x), "other")))
  ),
  `an empty label` = list(categories(relabelled(\(labels) c("", labels[-1])))),
  `Latin-1 and UTF-8` = list(accented("latin1"), accented("UTF-8")),
  `integer ids` = list(changing("person", as.integer), identity),
  `ids as text` = list(identity, changing("person", as.character)),
  `ids as factors` = list(changing("person", factor), changing("person", \(x) sprintf("%.0f", x))),
  `64-bit ids` = list(changing("person", bit64::as.integer64), identity)
)

for (estimator in names(world_fits)) {
  expected <- world_table(estimator)
  has_ids <- "person" %in% names(world_sources[[estimator]]$listed)
  for (form in names(forms)[has_ids | !grepl("ids", names(forms))]) {
    test_that(paste(estimator, "takes", form), {
      expect_equal(do.call(world_table, c(estimator, forms[[form]])), expected, tolerance = 1e-6)
    })
  }

  test_that(paste(estimator, "takes any row order, and keyed data.tables"), {
    reversed <- \(data) data[rev(seq_len(nrow(data))), , drop = FALSE]
    expect_equal(world_table(estimator, reversed), expected, tolerance = 1e-6)
    if (estimator != "milc") {
      expect_equal(
        world_table(estimator, \(data) data.table::as.data.table(data, key = "sex")), expected, tolerance = 1e-6
      )
    }
  })

  test_that(paste(estimator, "takes any column names"), {
    awkward <- c("a b", "it's \"100%\"", "{x} %s", "id`s")
    for (names in list(awkward, c("n", "count", "x", "estimate"), c("x", "n", "se", "count"))) {
      renamed <- stats::setNames(names, c("sex", "age", "education", "person"))
      expect_equal(world_table(estimator, names = renamed), expected, tolerance = 1e-6)
    }
  })

  test_that(paste(estimator, "matches accented labels in the C locale"), {
    withr::local_locale(c(LC_CTYPE = "C", LC_COLLATE = "C"))
    undeclared <- categories(relabelled(\(labels) paste0(labels, rawToChar(as.raw(c(0xc3, 0xa9))))))
    expect_equal(world_table(estimator, accented("latin1"), undeclared), expected, tolerance = 1e-6)
  })
}

for (estimator in c("mass_impute", "reweight")) {
  test_that(paste(estimator, "keeps every digit of long ids, and takes ids of several columns"), {
    long <- \(x) sprintf("9900000000%06.0f", x / 1e5)
    expected <- world_table(estimator, changing("person", long))
    expect_equal(expected[, 2], world_table(estimator)[, 2])
    expect_equal(
      world_table(estimator, changing("person", \(x) bit64::as.integer64(long(x))), changing("person", long)),
      expected
    )

    split_id <- \(data) transform(data, household = person %/% 3e5, person = letters[person %% 3e5 / 1e5 + 1])
    sources <- lapply(world_sources[[estimator]], split_id)
    estimate <- \(sources, id) {
      quietly(match.fun(estimator)(education ~ sex + age, sources$listed, world_design(sources$sampled), id))
    }
    errors <- \(fit) tabulated(fit, ~education, variance = "linearization")$se
    expect_equal(errors(estimate(sources, ~ household + person)), errors(estimate(world_sources[[estimator]], ~person)))
  })
}

for (estimator in c("mass_impute", "reweight", "dual_system")) {
  test_that(paste(estimator, "treats zero weights as a subset does"), {
    zeroed <- \(sample) world_design(transform(sample, weight = ifelse(seq_along(weight) %% 7 == 0, 0, weight)))
    subsetted <- \(sample) world_design(sample)[seq_len(400) %% 7 != 0, ]
    expect_equal(world_table(estimator, design = zeroed), world_table(estimator, design = subsetted))
  })

  test_that(paste(estimator, "takes certainty units, and lonely ones under survey's option"), {
    alone <- function(size) {
      function(sample) {
        world_design(replace(sample, c("stratum", "size"), list(c(3, sample$stratum[-1]), c(size, sample$size[-1]))))
      }
    }
    certain <- world_table(estimator, design = alone(1))
    expect_ratio(certain[, 2], world_table(estimator)[, 2], 0.05)
    expect_cause(world_table(estimator, design = alone(3)), "design", "only one sampling unit")
    withr::local_options(survey.lonely.psu = "certainty")
    expect_equal(world_table(estimator, design = alone(3)), certain)
  })
}

test_that("totals may be a named vector, a table or a data frame, in any order", {
  counts <- table(education = world$education)
  totals <- list(counts, rev(c(counts)), xtabs(~education, world), as.data.frame(counts)[3:1, ], table(world$education))
  data <- world_sources$calibrated_impute$listed
  filled <- lapply(totals, \(x) completed(quietly(calibrated_impute(data, totals = list(education = x), seed = 1))))
  expect_length(unique(filled), 1)

  design <- world_design(world_sources$dual_system$sampled)
  totals[[4]] <- stats::setNames(totals[[4]], c("education", "census"))
  estimate <- function(x) {
    fit <- quietly(dual_system(design, ~census, ~survey, ~matched, ~education, x))
    coef(census_table(fit, ~education, variance = "none"))
  }
  for (x in totals) {
    expect_equal(estimate(x)[names(counts)], estimate(counts))
  }
})

test_that("completed() keeps the class, the labels and the row order", {
  for (estimator in c("mass_impute", "calibrated_impute", "milc")) {
    for (convert in list(tibble::as_tibble, data.table::as.data.table, \(data) dplyr::group_by(data, sex))) {
      sources <- lapply(world_sources[[estimator]], categories(as_spss))
      data <- convert(sources$listed)
      filled <- completed(quietly(world_fits[[estimator]](data, sources$sampled, identity)))
      target <- if (estimator == "milc") filled$truth else filled$education
      expect_identical(class(filled), class(data))
      expect_identical(filled$income, data$income)
      expect_identical(attributes(target), attributes(data$education))
      expect_false(anyNA(target))
    }
  }
})
