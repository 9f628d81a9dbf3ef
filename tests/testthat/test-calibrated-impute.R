adults <- withr::with_seed(1, {
  adults <- people[1:1500, c("sex", "age", "region", "education")]
  adults$education[adults$age == "young" & adults$education == "top"] <- "high"
  adults
})
holed <- withr::with_seed(2, with_holes(adults, c(0.05, 0.1, 0, 0.3)))
no_young_top <- edit_rules(degree = if (age == "young") education != "top")

fill <- function(data = holed, edits = no_young_top, ..., seed = 1) {
  quietly(calibrated_impute(data, edits = edits, ..., seed = seed))
}

expect_sound <- function(fit, holed, rules, totals) {
  filled <- completed(fit)[names(holed)]
  untouched <- Map(\(before, after) identical(before[!is.na(before)], after[!is.na(before)]), holed, filled)
  met <- lapply(totals, \(known) identical(c(table(filled[names(dimnames(known))])), c(known)))
  testthat::expect_true(!anyNA(filled) && all(unlist(c(untouched, met))) && nrow(violations(rules, filled)) == 0)
}

test_that("a spouse with nothing else known becomes a married adult", {
  data <- expand.grid(spouse_levels)
  data <- data[-violations(spouse_rules, data)$row, ]
  data <- rbind(data, data.frame(age = NA, marital = NA, relation = rep("spouse", 50)))
  filled <- subset(completed(fill(data, spouse_rules, iterations = 1)), age_imp)
  expect_identical(unique(paste(filled$age, filled$marital)), "16+ married")
})

test_that("rules, totals and cross-tables hold under every adjustment", {
  totals <- list(education = table(adults[c("education", "region")]), age = table(adults["age"]))
  for (adjust in c("ipf", "poisson", "binomial")) {
    fit <- fill(totals = totals, adjust = adjust)
    expect_sound(fit, holed, no_young_top, totals)
    expect_identical(completed(fit)$age_imp, is.na(holed$age))
  }
})

test_that("feasible totals are met however tight the rules make them", {
  withr::local_seed(3)
  for (case in 1:60) {
    rules <- random_rules(sample(3:7, 1))
    valid <- which(passes_all(rules))
    if (length(valid) > 1) {
      pool <- sample(valid, min(length(valid), sample(c(4, 10, 50), 1)))
      truth <- all_records[sample(pool, 60, replace = TRUE, prob = rexp(length(pool))), ]
      truth[-4] <- Map(factor, truth[-4], rule_levels[-4])
      data <- rbind(truth[1, ], with_holes(truth[-1, ], runif(5, 0.2, 0.8)))
      totals <- lapply(sample(names(truth), sample(2:5, 1)), \(name) table(truth[name]))
      expect_sound(fill(data, rules, totals = totals, iterations = 2), data, rules, totals)
    }
  }
})

test_that("imputations follow the model's probabilities", {
  data <- withr::with_seed(1, with_holes(people[c("sex", "age", "income", "education")], c(0, 0, 0, 0.5)))
  model <- nnet::multinom(education ~ sex * age + log(income), data, trace = FALSE)
  open <- data[is.na(data$education), ]
  p <- predict(model, open, "probs")
  group <- interaction(open$sex, open$age, open$income > 3)
  counts <- lapply(1:30, function(seed) {
    fit <- fill(data, NULL, formulas = education ~ sex * age + log(income), iterations = 1, seed = seed)
    table(group, completed(fit)$education[is.na(data$education)])
  })
  expect_lt(max(abs(Reduce(`+`, counts) / 30 - rowsum(p, group)) / sqrt(rowsum(p * (1 - p), group) / 30)), 3.5)
})

test_that("a formula can compute on an imputed variable", {
  fit <- fill(formulas = list(education = ~ I(age == "old") * sex))
  expect_sound(fit, holed, no_young_top, list())
  expect_cause(fill(formulas = education ~ paste(age, sex)), "formula", "mixes")
})

test_that("the bootstrap of a mean-only model gives the textbook error of imputing a share", {
  data <- data.frame(y = rep(c("a", "b", NA), c(600, 900, 500)))
  table <- quietly(census_table(fill(data, NULL, iterations = 1), ~y, replicates = 2000, seed = 1))
  expect_ratio(survey::SE(table), sqrt(0.4 * 0.6 * (2 * 500 + 500^2 / 1500)), 0.05)
})

test_that("holes in other variables do not thin out the bootstrap's records", {
  data <- withr::with_seed(1, with_holes(people[1:2000, c("sex", "age", "education")], c(0.5, 0, 0.3)))
  data$age[!is.na(data$sex) & !is.na(data$education)] <- NA
  fit <- quietly(calibrated_impute(data, formulas = education ~ 1, iterations = 1, seed = 1))
  shares <- proportions(table(data$education))
  holes <- sum(is.na(data$education))
  expected <- sqrt(shares * (1 - shares) * holes * (2 + holes / (2000 - holes)))
  expect_ratio(tabulated(fit, ~education, replicates = 600, seed = 1)$se, expected, 0.1)
})

test_that("tables count the completed file, with no error in what is known", {
  fit <- fill(totals = list(education = table(adults$education)))
  tables <- quietly(census_table(fit, list(~ age + education, ~education, ~region), replicates = 20, seed = 1))
  cells <- as.data.frame(tables[[1]])
  expect_equal(cells$estimate, c(table(completed(fit)[c("age", "education")])))
  expect_identical(cells$status == "structural_zero", cells$age == "young" & cells$education == "top")
  expect_identical(cells$se > 0, cells$status != "structural_zero")
  expect_equal(unname(c(survey::SE(tables[[2]]), survey::SE(tables[[3]]))), numeric(7))
  shares <- tabulated(fit, ~ I(age == "old"), within = ~region, replicates = 5, populations = 2)
  expect_equal(shares$estimate, c(proportions(table(completed(fit)$age == "old", adults$region), 2)))
})

test_that("the bootstrap reports values that are not missing completely at random", {
  data <- transform(adults, education = replace(education, age == "old" & sex == "male", NA))
  expect_noted(census_table(fill(data), ~education, replicates = 2), "not_mcar")
})

test_that("threads do not change the result", {
  run <- function(threads) {
    withr::local_options(vcensus.threads = threads)
    fit <- fill(
      withr::with_seed(1, with_holes(people[c("sex", "age", "income", "education")], c(0.1, 0, 0, 0.2))), NULL
    )
    list(completed(fit), tabulated(fit, ~education, replicates = 4, seed = 1))
  }
  expect_identical(run(1), run(2))
})

test_that("the fit prints and plots", {
  fit <- fill(totals = list(education = table(adults$education)))
  expect_snapshot(fit)
  expect_equal(summary(fit)$variables$imputed, unname(colSums(is.na(holed))[-3]))
  withr::local_pdf(NULL)
  expect_identical(plot(fit), fit)
})

test_that("impossible input names the rules, records or categories", {
  data <- data.frame(age = c("young", "young", "young", "old", NA), education = c("low", NA, NA, "top", "top"))
  expect_snapshot(error = TRUE, {
    fill(data, c(no_young_top, "age == 'young'", "education == 'top'"))
    fill(transform(data, age = replace(age, 5, "young")))
    fill(data, totals = list(education = c(low = 2, top = 3)))
    fill(data, totals = list(education = c(low = 4, top = 1)))
    fill(data, totals = list(education = c(low = 4, top = 2)))
    fill(data, totals = list(education = c(Low = 3, top = 2)))
    fill(data, totals = list(table(age = rep("old", 5), education = rep("top", 5))))
    fill(rbind(data, NA), totals = list(age = c(young = 4, old = 2), education = c(low = 3, top = 3)))
    fill(cbind(data, income = c(1.5, NA, 2, 2, 3)))
  })
})

test_that("on the England and Wales file every seed keeps rules, totals and observed values", {
  census <- public_data("ew_census_2011_teaching_50k.csv.gz")[seq(1, 50000, by = 25), ]
  source(system.file("studies", "england-and-wales.R", package = "vcensus"), local = TRUE)
  setting <- england_and_wales_setting(census)
  for (seed in 1:3) {
    data <- withr::with_seed(seed, with_holes(setting$truth, 0.1))
    expect_sound(fill(data, setting$rules, totals = setting$totals, seed = seed), data, setting$rules, setting$totals)
  }
})

test_that("cells with far more holes than the bootstrap gives them are flagged", {
  data <- withr::with_seed(1, data.frame(a = gl(2, 500), b = gl(2, 1, 1000), y = sample(letters[1:3], 1000, TRUE)))
  flagged <- function(chance) {
    holed <- withr::with_seed(2, transform(data, y = replace(y, runif(1000) < chance, NA)))
    table <- tabulated(
      quietly(calibrated_impute(holed, iterations = 2, seed = 1)), ~ a + b + y, replicates = 5, seed = 1
    )
    table$reason %in% "excess_holes"
  }
  # Main effects predict holes that follow one variable, but not those that follow an interaction.
  expect_identical(flagged(ifelse(data$a == data$b, 0.7, 0.05)), rep(c(TRUE, FALSE, FALSE, TRUE), 3))
  expect_false(any(flagged(c(0.7, 0.05)[data$a])))
})
