test_that("a list of one formula gives exactly what the formula gives", {
  listed <- impute(list(education ~ sex + age), model = list(education = "multinomial"), tables = ~ region + education)
  plain <- impute(education ~ sex + age, model = "multinomial", tables = ~ region + education)
  expect_identical(completed(listed), completed(plain))
  expect_identical(tabulated(listed), tabulated(plain))
  expect_identical(class(listed), class(plain))
})

test_that("seeded calls give the files of release 0.2.0", {
  expect_equal(
    unname(vapply(seeded_steps(), \(fit) checksum(completed(fit)), 1)),
    c(13499538, 13476619, 126094104, 122130276, 126153099, 82195416, 57025229)
  )
})

# Fits of this size have some 5,000 replicates, so a standard error has a simulation error of 1%.
expect_like_alone <- function(fit, alone, options = list(), within = 0.04) {
  tables <- lapply(list(fit, alone), \(fit) rlang::exec(tabulated, fit, ~ region + education, !!!options))
  expect_equal(tables[[1]][c("estimate", "n_sample", "bias")], tables[[2]][c("estimate", "n_sample", "bias")])
  expect_ratio(unlist(tables[[1]][c("se", "bias_se")]), unlist(tables[[2]][c("se", "bias_se")]), within)
}

test_that("the first target has the tables that it has alone", {
  population <- transform(persons, job = replace(workers$job, !in_register, NA))
  for (design in worker_designs[c("stratified", "clustered", "calibrated")]) {
    joint <- impute_workers(population = population, design = design)
    alone <- impute(design = design)
    for (options in list(list(), list(total = ~income, denominator = ~1), list(correct_bias = TRUE))) {
      expect_like_alone(joint, alone, options)
    }
    expect_equal(unname(vcov(joint)[1:12, 1:12]), unname(vcov(alone)))
  }
})

test_that("replicates have the variance of every kind of design", {
  sample <- transform(worker_designs$clustered$variables[1:400, ], chance = 0.1 + 0.1 * as.integer(age), weight = 15)
  phases <- survey::twophase(
    list(~1, ~1), list(NULL, ~sex), subset = ~ I(person %% 3 > 0 | sex == "male"), data = sample
  )
  kinds <- c(worker_designs[c("two_stage", "post_stratified", "raked")], list(
    subset(worker_designs$clustered, area %% 4 > 0), survey::as.svrepdesign(worker_designs$clustered),
    update(worker_designs$stratified, education = replace(education, person %% 4 == 0, NA)),
    survey::svydesign(~1, fpc = ~chance, pps = "brewer", data = sample),
    survey::svydesign(~1, fpc = ~chance, pps = survey::HR(), variance = "YG", data = sample),
    phases, survey::calibrate(phases, ~age, phase = 2)
  ))
  for (design in kinds) {
    fit <- impute_workers(list(education ~ sex, job ~ sex), persons, design)
    expect_like_alone(fit, impute(education ~ sex, design = design), within = 0.05)
  }
})

test_that("a long chain with a continuous covariate draws its completions, and its margins still agree", {
  design <- with_columns(worker_designs$stratified, function(sample) {
    cbind(sample, lapply(c(a = 5, b = 7, c = 3), \(count) factor(sample$person %% count)))
  })
  chain <- list(education ~ income, job ~ education, a ~ job + income, b ~ a + job, c ~ a + b + education)
  fit <- impute_workers(chain, persons, design)
  table <- tabulated(fit, ~ sex + education + c, margins = TRUE)
  margin <- table[table$c == "Total", ]
  expect_equal(margin$se, tabulated(fit, ~ sex + education, margins = TRUE)$se)
  exact <- tabulated(impute(education ~ income, design = design), ~ sex + education, margins = TRUE)
  expect_ratio(margin$se[1:12], exact$se[1:12], 0.15)
  expect_ratio(mean(margin$se), mean(exact$se), 0.07)
})

test_that("a later target's nonresponse leaves an earlier one alone, and is corrected by the earlier one", {
  design <- worker_designs$stratified
  holed <- update(design, job = replace(job, education %in% c("high", "top") & person %% 3 > 0, NA))
  population <- persons[names(persons) != "education"]
  fit <- impute_workers(population = population, design = holed)
  expect_like_alone(fit, impute(population = population), list(correct_bias = TRUE))
  # This model lacks education, so only the chances of response can put its table right.
  fit <- impute_workers(list(education ~ sex + age, job ~ sex), population, holed)
  distance <- \(table) max(abs(table$estimate - table(workers$job)) / table$se)
  expect_gt(distance(tabulated(fit, ~job)), 4)
  expect_setequal(tabulated(fit, ~job)$status, "model_bias")
  expect_lt(distance(tabulated(fit, ~job, correct_bias = TRUE)), 2.5)

  weigh <- \(design) quietly(calibrated_weight(education + job ~ sex + age, population, design, ~person))
  reasons <- \(design) tabulated(weigh(design), ~education, variance = "linearization")$reason
  expect_setequal(reasons(holed), "uneven_response")
  expect_setequal(reasons(update(design, job = replace(job, person %% 3 == 0, NA))), NA_character_)
})

test_that("the tables of one call share their replicates", {
  fit <- impute_workers(c(two_targets, hours ~ job), model = list(hours = "hot_deck"))
  tables <- quietly(
    census_table(fit, list(~ sex + job, ~ region + education + job), total = ~hours, variance = "bootstrap")
  )
  margins <- lapply(tables, \(table) rowSums(replicates(table)[, table$job == "manual"]))
  expect_equal(margins[[1]], margins[[2]])
  expect_ratio(apply(replicates(tables[[1]]), 2, sd), tables[[1]]$se, 0.15)
})

test_that("an expression may use the targets of several formulas, also in a declared table", {
  formula <- ~ I(as.integer(education) == as.integer(job))
  for (tables in list(NULL, formula)) {
    fit <- impute_workers(
      list(education ~ sex + age, if (is.null(tables)) job ~ education else job ~ sex), tables = tables
    )
    joint <- quietly(census_table(fit, ~ education + job))
    same <- as.double(as.integer(joint$education) == as.integer(joint$job))
    table <- tabulated(fit, formula)
    expect_equal(table$estimate[2], sum(same * joint$estimate))
    expect_ratio(table$se[2], sqrt(drop(same %*% vcov(joint) %*% same)), 0.05)
    expect_lt(abs(table$estimate[2] - with(workers, sum(as.integer(education) == as.integer(job)))), 3 * table$se[2])
  }
})

test_that("a vector of models gives each formula its own", {
  fit <- impute_workers(model = c("continuation_ratio", "multinomial"))
  expect_identical(completed(fit), completed(impute_workers(model = list(job = "multinomial"))))
  expect_cause(impute_workers(model = c("hot_deck", "multinomial", "hot_deck")), "argument", "3 values for 2 formulas")
})

test_that("a joint table has the errors of both models, with the evidence of a known later target", {
  design <- worker_designs$clustered
  sample <- design$variables
  rows <- match(sample$person, workers$person)
  known <- list(education = known_of("education", design), job = known_of("job", design))
  cells <- expand.grid(education = levels(workers$education), job = levels(workers$job))
  # Both models are saturated, so their probabilities are weighted shares.
  posterior <- function(weights, education, job, sex) {
    shares <- \(formula, kept) proportions(xtabs(formula, cbind(sample, weights)[kept, ]), 1)
    first <- shares(weights ~ sex + education, is.na(listed_workers$education[rows]))
    second <- shares(weights ~ education + job, is.na(listed_workers$job[rows]))
    fits <- \(x, cell) outer(as.integer(x), as.integer(cell), \(x, cell) is.na(x) | x == cell)
    proportions(first[sex, cells$education] * rep(c(second), each = length(sex)) *
      fits(education, cells$education) * fits(job, cells$job), 1)
  }
  full <- \(weights) posterior(weights, known$education, known$job, workers$sex)
  p <- unclass(full(weights(design)))
  registered <- with(listed_workers[rows, ], posterior(weights(design), education, job, sex))
  groups <- with(listed_workers[rows, ], paste(sex, is.na(education), is.na(job), sample$education, sample$job))
  direct <- p[rows, ] - unclass(registered)
  expected <- numerical_errors(\(x) colSums(full(x)), direct, colSums(p * (1 - p)), design, groups)

  fit <- impute_workers(list(education ~ sex, job ~ education), design = design)
  table <- tabulated(fit, ~ education + job)
  expect_ratio(table$se, expected, 0.035)
  expect_equal(table$estimate, c(table(completed(fit)[c("education", "job")])))
  expect_lt(max(abs(table$estimate - colSums(p)) / sqrt(colSums(p * (1 - p)))), 3.5)
  resampled <- tabulated(fit, ~ education + job, variance = "bootstrap", replicates = 600, seed = 1)
  expect_ratio(resampled$se, table$se, 0.12)

  # Where only the job is known, the drawn education follows it.
  informed <- is.na(known$education) & !is.na(known$job)
  drawn <- c(table(completed(fit)[informed, c("education", "job")]))
  expect_lt(max(abs(drawn - colSums(p[informed, ])) / sqrt(colSums((p * (1 - p))[informed, ]))), 3.5)
})

test_that("known values are kept, each target has its own nonresponse, and the row order does not matter", {
  holed <- with_columns(worker_designs$stratified, function(sample) {
    transform(sample, education = replace(education, person %% 7 == 0, NA), job = replace(job, person %% 5 == 0, NA))
  })
  formulas <- c(two_targets, hours ~ job + income)
  fit <- impute_workers(formulas, design = holed, model = list(hours = "matching"))
  filled <- completed(fit)
  for (name in c("education", "job", "hours")) {
    known <- known_of(name, holed)
    expect_identical(filled[[paste0(name, "_imp")]], is.na(known))
    expect_identical(filled[[name]][!is.na(known)], known[!is.na(known)])
    expect_false(anyNA(filled[[name]]))
  }
  shuffled <- withr::with_seed(1, sample(6000))
  reversed <- holed[rev(seq_len(nrow(holed))), ]
  again <- impute_workers(formulas, listed_workers[shuffled, ], reversed, model = list(hours = "matching"))
  expect_identical(completed(again), filled[shuffled, ])
  one_thread <- withr::with_options(list(vcensus.threads = 1), tabulated(fit, ~ job + education, total = ~hours))
  expect_identical(one_thread, tabulated(fit, ~ job + education, total = ~hours))
  expect_identical(sum(tabulated(fit, ~job)$n_sample), sum(is.na(listed_workers$job) & !is.na(known_of("job", holed))))
})

test_that("each target can have a register condition of its own", {
  merged <- transform(listed_workers, job = workers$job, has_job = !is.na(job))
  fit <- impute_workers(population = merged, register = list(job = ~has_job))
  expect_identical(completed(fit)$job, completed(impute_workers())$job)
})

test_that("rules between targets hold in every record, and their cells are structural zeros", {
  rules <- edit_rules(if (education == "low") job != "professional", if (job == "manual" & age == "old") hours <= 30)
  repair <- function(data) {
    data$job[data$education %in% "low" & data$job %in% "professional"] <- "clerical"
    transform(data, hours = ifelse(job == "manual" & age == "old", pmin(hours, 30), hours))
  }
  population <- transform(listed_workers, job = replace(repair(workers)$job, is.na(job), NA))
  population$hours <- replace(repair(workers)$hours, workers$person %% 4 != 0, NA)
  design <- with_columns(worker_designs$stratified, repair)
  for (model in c("hot_deck", "matching")) {
    for (tables in list(NULL, ~ region + education + job)) {
      fit <- impute_workers(
        list(education ~ sex, job ~ sex, hours ~ sex), population, design, model = list(hours = model), edits = rules,
        tables = tables
      )
      expect_identical(nrow(violations(rules, completed(fit))), 0L)
    }
    table <- tabulated(fit, ~ education + job)
    expect_identical(which(table$reason == "edit_rule"), 9L)
    expect_identical(which(tabulated(fit, ~ age + job + I(hours > 30))$reason == "edit_rule"), 12L)
  }
  expect_cause(impute_workers(edits = rules[1]), "edits", "education = low, job = professional")
})

test_that("declared joint tables shape each model and are balanced, at every level of a hierarchy", {
  regions <- list(region = data.frame(region = c("north", "east", "south"), part = c("upper", "upper", "lower")))
  declare <- function(seed, ...) {
    quietly(mass_impute(
      list(education ~ sex, job ~ sex), persons, worker_designs$clustered, ~person, seed = seed, ...,
      tables = ~ region + education + job, hierarchies = regions
    ))
  }
  fit <- declare(1)
  effects <- summary(fit)$effects
  expect_setequal(effects$term[effects$target == "education"], c("region", "region(group1)"))
  expect_true(all(c("education", "region:education") %in% effects$term[effects$target == "job"]))
  change <- \(...) sqrt(mean((tabulated(declare(1, ...))$estimate - tabulated(declare(2, ...))$estimate)^2))
  expect_lt(change(), change(balance = FALSE) / 3)
  table <- quietly(census_table(fit, margins = TRUE))
  expect_false("model_bias" %in% table$status)
  expect_margins_equal(table, list(region = as_hierarchy(regions$region, "")), function(expressions) {
    tabulated(fit, formula_of(expressions), hierarchies = list())
  })
  resampled <- tabulated(fit, margins = TRUE, variance = "bootstrap", replicates = 300, seed = 1)
  expect_ratio(mean(resampled$se) / mean(table$se), 1, 0.1)
  expect_equal(sqrt(diag(vcov(table))), survey::SE(table))
  expect_equal(dim(predict(fit, target = "job")), c(6000, 3))
  withr::local_pdf(NULL)
  expect_identical(plot(fit), fit)
})

test_that("the margins of joint and donated tables equal the smaller tables", {
  withr::local_seed(1)
  fit <- impute_workers(c(two_targets, hours ~ job + sex), model = list(hours = "hot_deck"))
  hierarchies <- list(job = random_hierarchy(levels(workers$job), "J"))
  corrected <- list(total = ~hours, denominator = ~1, correct_bias = TRUE)
  all <- list(list(), corrected, list(variance = "bootstrap", seed = 1))
  for (options in all) {
    make <- \(formula, ...) rlang::exec(census_table, fit, formula, replicates = 5, ..., !!!options)
    table <- quietly(make(~ sex + education + job, margins = TRUE, hierarchies = hierarchies))
    columns <- c("estimate", "se", "n_sample", "bias", "bias_se")
    expect_margins_equal(table, hierarchies, \(x) as.data.frame(quietly(make(formula_of(x)))), columns)
  }
})

test_that("a model that lacks an earlier target fails the test of their table", {
  fit <- impute_workers(list(education ~ sex + age, job ~ sex))
  expect_setequal(tabulated(fit, ~ education + job)$status, "model_bias")
  expect_false("model_bias" %in% tabulated(impute_workers(), ~ education + job)$status)
})

test_that("a frequency table and a database give the errors of unit rows", {
  errors <- \(fit) tabulated(fit, ~ region + education + job, correct_bias = TRUE)[c("estimate", "se", "n_sample")]
  design <- worker_designs$stratified
  counts <- as.data.frame(table(persons[c("region", "sex", "age")]), responseName = "n")
  counted <- quietly(mass_impute(two_targets, counts, design, count = ~n, seed = 1))
  expect_equal(errors(counted), errors(impute_workers(population = persons[names(persons) != "education"])))
  expect_equal(tabulated(counted, ~ education + job)$estimate, c(xtabs(n ~ education + job, completed(counted))))
  expect_cause(mass_impute(two_targets, cbind(counts, job = NA), design, count = ~n), "argument", "same register")
  expect_cause(mass_impute(income ~ sex, counts, design, count = ~n, model = "hot_deck"), "size", "own donor")

  skip_if_not_installed("RSQLite")
  connection <- withr::local_db_connection(DBI::dbConnect(RSQLite::SQLite(), ":memory:"))
  DBI::dbWriteTable(connection, "persons", listed_workers)
  database <- dplyr::tbl(connection, "persons")
  stored <- impute_workers(population = database, keep = ~region, model = list(job = "hot_deck"))
  expect_equal(errors(stored), errors(impute_workers(model = list(job = "hot_deck"))))
})

test_that("what cannot be done is refused with its reason", {
  expect_cause(impute_workers(rev(two_targets)), "formula", "imputed later")
  expect_cause(impute_workers(two_targets[c(1, 1)]), "formula", "two models")
  expect_cause(impute_workers(job + hours ~ sex), "formula", "hot_deck")
  expect_cause(impute_workers(model = list(jobs = "hot_deck")), "argument", "must be targets")
  expect_cause(impute_workers(hours ~ sex), "size", "hot_deck.*matching")
  expect_cause(impute_workers(job ~ sex, model = "matching"), "type", "needs a number")
  expect_cause(impute_workers(hours ~ income, model = "hot_deck"), "type", "continuous")
  expect_cause(impute_workers(by = ~education), "formula", "cannot use a target")
  fit <- impute_workers()
  expect_cause(census_table(fit, ~job, variance = "double_sum"), "argument", "one regression")
  expect_cause(census_table(fit, ~ paste(job, sex)), "formula", "other columns")
  expect_snapshot(fit)
})

test_that("the error for an unknown column lists no target that the population lacks", {
  population <- listed_workers[c("person", "sex", "age")]
  listed <- 'It has "person", "sex", "age".'
  expect_error(impute_workers(population = population, tables = ~ county + job), listed, fixed = TRUE)
  expect_error(impute_workers(list(education ~ county, job ~ education), population), listed, fixed = TRUE)
})
