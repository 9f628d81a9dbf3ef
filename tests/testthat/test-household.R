world <- household_world()
design <- sample_homes(world)
models <- list(per_household(poverty ~ size + I(max(age) > 64)), activity ~ sex + band + poverty)
declared <- list(per_household(~ town + size + poverty), ~ town + band + poverty, ~ sex + poverty + activity)

impute_homes <- function(formula = models, population = known_part(world), sample = design, ...) {
  applies <- if ("activity" %in% all.vars(as.call(c(quote(c), as_listed(formula))))) list(activity = ~ age >= 15)
  suppressWarnings(
    mass_impute(formula, population, sample, ~person, household = ~home, applies = applies, seed = 1, ...)
  )
}

is_split <- function(file, name) {
  any(tapply(as.integer(factor(file[[name]], exclude = NULL)), file$home, \(x) any(x != x[1])))
}

test_that("no household is split, tables tabulate the file, and the row order changes nothing", {
  for (seed in 1:4) {
    world <- household_world(600, seed)
    withr::local_seed(seed)
    holes <- \(x, share) replace(x, runif(length(x)) < share, NA)
    population <- cbind(known_part(world), poverty = holes(world$poverty, 0.9), activity = holes(world$activity, 0.7))
    sample <- sample_homes(world, 250, seed)
    sample$variables[c("poverty", "activity")] <- lapply(sample$variables[c("poverty", "activity")], holes, 0.3)
    options <- list(
      formula = c(models, per_household(rent ~ poverty)), model = list(rent = c("hot_deck", "matching")[1 + seed %% 2]),
      tables = if (seed > 2) declared
    )
    fit <- do.call(impute_homes, c(options, list(population = population, sample = sample)))
    file <- completed(fit)
    expect_false(is_split(file, "poverty") || is_split(file, "rent") || is_split(file, "poverty_imp"))
    expect_identical(is.na(file$activity), file$age < 15)
    is_given <- world$home %in% c(world$home[!is.na(population$poverty)], with(sample$variables, home[!is.na(poverty)]))
    expect_identical(file$poverty_imp, !is_given)
    expect_identical(file$poverty[is_given], world$poverty[is_given])

    homes <- homes_of(file)
    formulas <- c(declared, per_household(~ I(max(age) > 64) + poverty))
    tables <- suppressWarnings(census_table(fit, formulas))
    counted <- list(
      xtabs(~ town + size + poverty, homes), xtabs(formulas[[2]], file), xtabs(formulas[[3]], file),
      xtabs(~ I(oldest > 64) + poverty, homes)
    )
    expect_equal(lapply(tables, `[[`, "estimate"), lapply(counted, c))
    expect_named(tables[[4]][1:2], c("I(max(age) > 64)", "poverty"))
    rents <- suppressWarnings(census_table(fit, list(~town, per_household(~town)), total = ~rent))
    expect_equal(rents[[1]]$estimate, c(xtabs(rent ~ town, file)), ignore_attr = TRUE)
    expect_equal(rents[[2]]$estimate, c(xtabs(rent ~ town, homes)), ignore_attr = TRUE)

    rows <- sample(nrow(world))
    shuffled <- survey::svydesign(~home, fpc = ~homes, data = sample$variables[sample(nrow(sample)), ])
    again <- do.call(impute_homes, c(options, list(population = population[rows, ], sample = shuffled)))
    expect_identical(completed(again), file[rows, ])
  }
})

test_that("a household's model is that of a file of households", {
  homes <- homes_of(world)
  alone <- mass_impute(
    poverty ~ size + I(oldest > 64), homes[c("home", "size", "oldest", "town")],
    survey::svydesign(~1, fpc = ~homes, data = homes_of(design$variables)), ~home, seed = 1
  )
  fit <- impute_homes()
  expect_equal(coef(fit)[1:3], coef(alone), ignore_attr = TRUE)
  expect_equal(vcov(fit)[1:3, 1:3], vcov(alone), ignore_attr = TRUE)
  ours <- suppressWarnings(census_table(fit, per_household(~ town + poverty)))
  theirs <- suppressWarnings(census_table(alone, ~ town + poverty))
  expect_equal(ours[c("se", "bias", "n_sample")], theirs[c("se", "bias", "n_sample")], tolerance = 0.03)
})

test_that("the standard errors of persons hold the draws of their households", {
  # A household counts once for each of its members in a cell, so that is a total over households.
  fit <- impute_homes(list(models[[1]], per_household(rent ~ poverty)), model = list(rent = "hot_deck"))
  for (variance in c("linearization", "bootstrap")) {
    table <- \(...) suppressWarnings(census_table(fit, ..., variance = variance, replicates = 2000, seed = 1))
    persons <- table(~ town + sex + poverty, margins = TRUE)
    of_sex <- \(level) persons$se[persons$sex == level & persons$poverty == "poor"]
    of_homes <- \(total) table(per_household(~ town + poverty), total = total, margins = TRUE)$se[8:14]
    expect_equal(of_sex("Total"), of_homes(~size), tolerance = 0.04)
    expect_equal(of_sex("f"), of_homes(~ sum(sex == "f")), tolerance = 0.04)
    of_homes <- table(per_household(~town), total = ~ I(rent * 1))
    expect_equal(table(~town, total = ~rent)$se, of_homes$se * 2.7, tolerance = 0.25)
  }
  cells <- suppressWarnings(census_table(fit, ~ sex + poverty))
  expect_equal(sqrt(sum(vcov(cells)[3:4, 3:4])), suppressWarnings(census_table(fit, ~poverty))$se[2], tolerance = 0.01)
})

test_that("the errors of persons stay the same beside targets with many combinations", {
  withr::local_seed(1)
  many <- c("h1", "h2", "p1", "p2")
  world[many] <- list(world$home %% 12, world$home %% 13, world$person %% 7, world$person %% 8)
  world[many] <- lapply(world[many], factor)
  others <- list(per_household(h1 ~ 1), per_household(h2 ~ 1), p1 ~ 1, p2 ~ 1)
  population <- known_part(world[!names(world) %in% many])
  se <- function(formulas, ...) {
    fit <- impute_homes(formulas, population, sample_homes(world))
    suppressWarnings(census_table(fit, list(~ town + poverty + activity, ...)))[[1]]$se
  }
  expect_equal(se(c(models, others), ~h1, ~h2, ~p1, ~p2), se(models), tolerance = 0.04)
})

test_that("rules join households and their members", {
  world$poverty[world$home %in% world$home[world$age > 83]] <- "other"
  world$activity[world$poverty == "poor" & world$activity %in% "seeking"] <- "inactive"
  rules <- edit_rules(if (age > 83) poverty != "poor", if (poverty == "poor") activity != "seeking")
  population <- cbind(known_part(world), activity = replace(world$activity, world$person %% 3 != 0, NA))
  for (order in list(1:2, 2:1)) {
    formulas <- list(per_household(poverty ~ size), activity ~ sex)[order]
    file <- completed(impute_homes(formulas, population, sample_homes(world), edits = rules))
    expect_identical(nrow(violations(rules, file)), 0L)
    expect_false(is_split(file, "poverty"))
  }
})

test_that("summaries of members agree with base R", {
  fit <- impute_homes(activity ~ sex)
  count <- \(formula) suppressWarnings(census_table(fit, per_household(formula)))
  by_home <- \(f) c(table(vapply(split(world, world$home), f, numeric(1))))
  expect_equal(count(~size)$estimate, by_home(nrow), ignore_attr = TRUE)
  expect_equal(count(~ sum(age < 15))$estimate, by_home(\(x) sum(x$age < 15)), ignore_attr = TRUE)
  expect_equal(count(~ all(sex == "f"))$estimate, by_home(\(x) all(x$sex == "f")), ignore_attr = TRUE)
  expect_equal(count(~ I(median(age) > 40))$estimate, by_home(\(x) median(x$age) > 40), ignore_attr = TRUE)
  expect_equal(count(~ sum(age > mean(age)))$estimate, by_home(\(x) sum(x$age > mean(x$age))), ignore_attr = TRUE)
  spread <- count(~ I(max(age) - min(age) > 30))
  expect_equal(spread$estimate, by_home(\(x) diff(range(x$age)) > 30), ignore_attr = TRUE)
  expect_equal(spread$se, c(0, 0))
})

test_that("a person sample gives each household its weight share", {
  withr::local_seed(1)
  sample <- survey::svydesign(~1, fpc = ~n, data = cbind(world[sample(nrow(world), 600), ], n = nrow(world)))
  fit <- impute_homes(per_household(poverty ~ 1), sample = sample)
  sizes <- tabulate(world$home)[sample$variables$home]
  expect_equal(plogis(coef(fit)), weighted.mean(sample$variables$poverty == "other", 1 / sizes), ignore_attr = TRUE)
})

test_that("mistakes about households are named", {
  fails <- \(code, pattern, cause) expect_error(code, pattern, class = paste0("vcensus_error_", cause))
  fails(impute_homes(per_household(poverty ~ sex)), "home = ", "household")
  fails(impute_homes(per_household(sex ~ 1), known_part(world)[c("person", "home")]), "different values", "household")
  mixed <- cbind(known_part(world), poverty = rev(world$poverty))
  fails(impute_homes(population = mixed), "different values.*population", "household")
  fails(mass_impute(models, known_part(world), design, ~person), "who lives with whom", "argument")
  by_members <- list(activity ~ sex, per_household(poverty ~ any(activity == "working")))
  fails(impute_homes(by_members), "independently", "formula")
  fit <- impute_homes()
  fails(census_table(fit, per_household(~ all(activity != "working"))), "household's target", "formula")
  fails(census_table(fit, per_household(~town), total = ~ sum(activity == "working")), "household's target", "formula")
  plain <- suppressWarnings(mass_impute(poverty ~ sex, known_part(world), design, ~person))
  fails(census_table(plain, per_household(~town)), "who lives with whom", "argument")
  expect_match(diagnostics(plain)$message[diagnostics(plain)$kind == "household_target"], "per_household")

  unclustered <- survey::svydesign(~1, weights = rep(4, nrow(design)), data = design$variables)
  expect_contains <- \(x, kind) expect_true(kind %in% diagnostics(x)$kind)
  expect_contains(impute_homes(sample = unclustered), "unclustered_design")
})

test_that("the remedy for a table that does not fit can be followed as it is written", {
  remedy <- \(table) grep("odel does not fit", diagnostics(suppressWarnings(table))$message, value = TRUE)[1]
  as_code <- \(text) eval(str2lang(sub("^[^`]*`(tables = )?(.*?)`\\..*", "\\2", text, perl = TRUE)))
  fit <- impute_homes(list(per_household(poverty ~ 1), activity ~ 1))
  advised <- as_code(remedy(census_table(fit, per_household(~ any(age < 15) + poverty))))
  expect_equal(advised, per_household(~ any(age < 15) + poverty), ignore_formula_env = TRUE)
  expect_equal(as_code(remedy(census_table(fit, ~ band + activity))), ~ band + activity, ignore_formula_env = TRUE)
  advised <- as_code(remedy(census_table(fit, ~band, subset = ~ activity == "working")))
  expect_equal(advised, ~ band + I(activity == "working"), ignore_formula_env = TRUE)
  refit <- impute_homes(list(per_household(poverty ~ 1), activity ~ 1), tables = advised)
  expect_false("model_bias" %in% suppressWarnings(census_table(refit, ~band, subset = ~ activity == "working"))$status)

  donated <- impute_homes(per_household(poverty ~ town), model = "hot_deck")
  advised <- as_code(remedy(census_table(donated, per_household(~ any(age < 15) + poverty))))
  expect_equal(advised, per_household(poverty ~ town + any(age < 15)), ignore_formula_env = TRUE)
  expect_match(remedy(census_table(donated, ~ band + poverty)), "`band` to the formula of `poverty`, as summaries")
})

test_that("a variable that varies within households gets an example that suits its type", {
  expect_error(impute_homes(per_household(poverty ~ sex)), "as `any(sex == ...)`", fixed = TRUE)
  expect_error(impute_homes(per_household(poverty ~ age)), "as `max(age)`", fixed = TRUE)
})

test_that("a table that asks for a target's missing values says that it leaves those units out", {
  fit <- impute_homes()
  kinds <- \(...) diagnostics(suppressWarnings(census_table(fit, ..., variance = "none")))$kind
  expect_true("left_out" %in% kinds(~ addNA(activity)))
  expect_true("left_out" %in% kinds(~sex, total = ~ ifelse(is.na(activity), 0, activity == "working")))
  expect_false("left_out" %in% kinds(~activity, subset = ~ !is.na(activity)))
})
