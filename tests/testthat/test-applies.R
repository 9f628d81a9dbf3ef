world <- household_world()
design <- sample_homes(world)
work <- list(activity ~ sex + band, occupation ~ sex, hours ~ sex)
scopes <- list(activity = ~ age >= 15, occupation = ~ activity == "working", hours = ~ activity == "working")

impute_work <- function(population = known_part(world), sample = design, ...) {
  suppressWarnings(mass_impute(
    work, population, sample, ~person, model = list(hours = "hot_deck"), applies = scopes, seed = 1, ...
  ))
}

test_that("a target is imputed just where it applies, and tables leave the others out", {
  fit <- impute_work(tables = ~ town + band + activity)
  file <- completed(fit)
  expect_identical(is.na(file$activity), file$age < 15)
  expect_identical(!is.na(file$occupation), file$activity %in% "working")
  expect_identical(is.na(file$hours), is.na(file$occupation))
  expect_false(any(file$occupation_imp & is.na(file$occupation)))
  expect_false(any(c("nonresponse", "never_observed") %in% diagnostics(fit)$kind))

  table <- census_table(fit, ~ band + activity, margins = TRUE)
  expect_equal(table$estimate, c(addmargins(xtabs(~ band + activity, file))))
  expect_setequal(table$reason[table$band == "(-1,14]"], "not_applicable")
  expect_equal(table$se[table$activity == "Total"], numeric(5))

  both <- census_table(fit, ~ activity + occupation)
  expect_equal(both$estimate, c(xtabs(~ activity + occupation, file)))
  expect_identical(both$status == "structural_zero", both$activity != "working")
  total <- census_table(fit, ~occupation, margins = TRUE)
  expect_equal(total$se[4], census_table(fit, ~activity)$se[3], tolerance = 0.35)
  mean <- census_table(fit, ~sex, total = ~hours, denominator = ~1)
  expect_equal(mean$estimate, c(tapply(file$hours, file$sex, mean, na.rm = TRUE)), ignore_attr = TRUE)
})

test_that("one target that applies to some is fitted as if the others did not exist", {
  adults <- world$age >= 15
  fit <- mass_impute(activity ~ sex + age, known_part(world), design, ~person, applies = ~ age >= 15, seed = 1)
  alone <- mass_impute(activity ~ sex + age, known_part(world)[adults, ], subset(design, age >= 15), ~person, seed = 1)
  expect_equal(coef(fit), coef(alone))
  for (variance in c("linearization", "double_sum")) {
    tables <- lapply(list(fit, alone), \(x) suppressWarnings(census_table(x, ~ sex + activity, variance = variance)))
    expect_equal(tables[[1]][c("se", "n_sample", "bias")], tables[[2]][c("se", "n_sample", "bias")])
  }
  resampled <- census_table(fit, ~ sex + activity, variance = "bootstrap", replicates = 400, seed = 1)
  expect_equal(resampled$se, census_table(fit, ~ sex + activity)$se, tolerance = 0.15)
  expect_identical(is.na(predict(fit)[, 1]), !adults)
})

test_that("a rule with is.na() means the same as `applies`", {
  rules <- edit_rules(
    if (age < 15) is.na(activity) else !is.na(activity), activity == "working" | is.na(occupation) & is.na(hours)
  )
  by_rules <- suppressWarnings(
    mass_impute(work, known_part(world), design, ~person, model = list(hours = "hot_deck"), edits = rules, seed = 1)
  )
  expect_identical(completed(by_rules), completed(impute_work()))
  expect_error(
    impute_work(edits = edit_rules(if (is.na(activity)) sex == "f")), "asks whether", class = "vcensus_error_edits"
  )
  slip <- edit_rules(if (sex == "female") is.na(activity))
  expect_error(mass_impute(activity ~ 1, known_part(world), design, ~person, edits = slip), "female")
})

test_that("other rules hold beside `applies`", {
  rule <- edit_rules(if (age > 84) occupation != "a")
  world$occupation[world$age > 84 & world$occupation %in% "a"] <- "b"
  file <- completed(impute_work(sample = sample_homes(world), edits = rule))
  expect_identical(nrow(violations(rule, file)), 0L)
  expect_identical(!is.na(file$occupation), file$activity %in% "working")
})

test_that("a registered occupation shows that its holder works", {
  population <- cbind(known_part(world), occupation = replace(world$occupation, world$person %% 2 == 0, NA))
  file <- completed(impute_work(population))
  expect_setequal(as.character(file$activity[!is.na(population$occupation)]), "working")
  expect_identical(!is.na(file$occupation), file$activity %in% "working")
})

test_that("a later model may use a target that some units lack", {
  fit <- suppressWarnings(mass_impute(
    list(activity ~ sex, hours ~ sex, poverty ~ activity + hours), known_part(world), design, ~person,
    model = list(hours = "matching"), applies = scopes[-2], tables = ~ activity + poverty, seed = 1
  ))
  file <- completed(fit)
  expect_false(anyNA(file$poverty))
  table <- suppressWarnings(census_table(fit, ~ band + poverty))
  expect_equal(table$estimate, c(xtabs(~ band + poverty, file)))
  expect_lt(abs(mean(file$poverty[file$age < 15] == "poor") - mean(world$poverty[world$age < 15] == "poor")), 0.08)
})

test_that("`applies` works with a frequency table and with a merged register column", {
  counts <- aggregate(list(n = world$person), world[c("sex", "band")], length)
  fit <- mass_impute(
    work[1:2], counts, design, count = ~n, applies = list(activity = ~ band != "(-1,14]", occupation = scopes[[2]]),
    seed = 1
  )
  file <- completed(fit)
  expect_identical(is.na(file$activity), file$band == "(-1,14]")
  expect_identical(!is.na(file$occupation), file$activity %in% "working")
  expect_equal(census_table(fit, ~occupation)$estimate, c(xtabs(n ~ occupation, file)), ignore_attr = TRUE)

  listed <- world$town == "1"
  population <- cbind(known_part(world), activity = replace(world$activity, !listed, NA))
  fit <- mass_impute(activity ~ sex, population, design, ~person, register = ~ town == "1", applies = ~ age >= 15)
  expect_identical(completed(fit)$activity[listed], world$activity[listed])
})

test_that("a target that nobody in some range has is not trusted there", {
  expect_warning(fit <- mass_impute(activity ~ sex, known_part(world), design, ~person, seed = 1))
  expect_match(diagnostics(fit)$message[diagnostics(fit)$kind == "never_observed"], "age < 15.*`applies`")
  table <- suppressWarnings(census_table(fit, ~ band + activity, margins = TRUE))
  expect_identical(table$reason %in% "never_observed", table$band == "Total" & table$activity != "Total")
  expect_false(any(table$status[table$band == "(-1,14]" & table$activity != "Total"] == "ok"))
  expect_false("never_observed" %in% suppressWarnings(census_table(fit, ~activity, subset = ~ age >= 15))$reason)
  expect_error(
    mass_impute(activity ~ band, known_part(world), design, ~person), "applies", class = "vcensus_error_level"
  )

  later <- suppressWarnings(mass_impute(work[1:2], known_part(world), design, ~person, applies = scopes[1], seed = 1))
  expect_setequal(suppressWarnings(census_table(later, ~occupation))$reason, "never_observed")
  expect_setequal(as.character(census_table(later, ~activity)$status), "ok")
})

test_that("random nonresponse of whole households is no gap", {
  for (seed in 1:5) {
    sample <- sample_homes(world, seed = seed)
    sample$variables$poverty[sample$variables$home %% 3 == 0] <- NA
    fit <- suppressWarnings(mass_impute(poverty ~ 1, known_part(world), sample, ~person))
    expect_false("never_observed" %in% diagnostics(fit)$kind)
  }
})

test_that("`applies` refuses what cannot be meant", {
  impute <- \(applies, data = known_part(world)) mass_impute(work[1:2], data, design, ~person, applies = applies)
  expect_error(impute(list(activity = ~ age >= 18)), "does not apply to them", class = "vcensus_error_applies")
  expect_error(impute(list(activity = ~ occupation == "a")), "not imputed before", class = "vcensus_error_formula")
  expect_error(impute(list(job = ~ age >= 15)), "must be targets", class = "vcensus_error_argument")
  expect_error(impute(list(activity = ~age)), class = "vcensus_error_type")
  expect_error(impute(list(activity = ~ years >= 15)), class = "vcensus_error_column")
  holes <- transform(known_part(world), age = replace(age, 7, NA))
  expect_error(impute(scopes[1], holes), "row 7", class = "vcensus_error_missing")
})
