# The objects in the fixtures of saved formats, and what a user can get from them.

# The tables that are made from each class of fit: one for every variance that it has.
saved_variances <- function(x) {
  switch(class(x)[1],
    vcensus_mass_imputation = {
      has_double_sum <- length(x$steps) < 2L && !any(grepl("multinomial|Declared|pools", utils::capture.output(x)))
      c("linearization", if (has_double_sum) "double_sum", "bootstrap")
    },
    vcensus_reweighting = c("bootstrap", "linearization", "jackknife"),
    vcensus_dual_system = c("bootstrap", "jackknife"),
    vcensus_coverage_adjustment = ,
    vcensus_calibrated_imputation = "bootstrap",
    vcensus_milc = "between"
  )
}

# What a user can get from a saved object, as plain values.
saved_values <- function(x) {
  if (inherits(x, "vcensus_edits")) {
    return(violations(x, synthetic_town))
  }
  if (inherits(x, "vcensus_cell_key")) {
    keyed <- transform(town$population, key = (person * sqrt(2)) %% 1)
    fit <- mass_impute(education ~ 1, keyed, town$design, ~person, seed = 1)
    return(coef(census_table(fit, ~ sex + age, protect = x)))
  }
  if (inherits(x, "vcensus_tables")) {
    return(list(lapply(x, saved_values), as.data.frame(x), summary(x)[c("cells", "sources")]))
  }
  if (inherits(x, "vcensus_table")) {
    covariance <- tryCatch(vcov(x), vcensus_error_argument = \(error) "withheld")
    return(list(as.data.frame(x), covariance, confint(x), diagnostics(x)))
  }
  imputes <- inherits(x, "vcensus_fit") && !inherits(x, c("vcensus_reweighting", "vcensus_dual_system"))
  # Households that a database has counted cannot be predicted.
  is_model <- inherits(x, c("vcensus_mass_imputation", "vcensus_latent_class")) &&
    (is.null(x[["households"]]) || is.null(x[["frequencies"]]))
  table <- function(variance) {
    as.data.frame(suppressWarnings(census_table(x, ~ sex + education, variance = variance, replicates = 5, seed = 1)))
  }
  list(
    tables = lapply(stats::setNames(nm = saved_variances(x)), table), completed = if (imputes) completed(x),
    predicted = if (is_model) head(predict(x)), diagnostics = diagnostics(x)
  )
}

# Tables of format 1 had no column `reason`.
without_reasons <- function(values) {
  if (is.data.frame(values)) {
    return(values[names(values) != "reason"])
  }
  if (is.list(values)) lapply(values, without_reasons) else values
}

# Synthetic inputs with nonresponse, clusters, a calibration, counted rows and sources that disagree.
seeded_inputs <- function() {
  people <- synthetic_town[sample(3725, 600), ]
  people$education[people$age == "young" & people$education == "high"] <- "medium"
  holed <- \(x, rate) replace(x, runif(600) < rate, NA)
  blurred <- \(x) replace(x, sample(600, 60), sample(x, 60))
  asked <- transform(people, size = 600, areas = 60, area = rep(1:60, each = 10), survey = 2, matched = 1)
  asked$census <- 1 + stats::rbinom(600, 2, 0.5)
  simple <- \(data) survey::svydesign(~1, fpc = ~size, data = data[1:200, ])
  sources <- data.frame(people[c("sex", "age")], register = blurred(people$education))
  sources$survey <- holed(blurred(people$education), 0.3)
  inputs <- list(
    people = people, persons = transform(people, education = holed(education, 0.7)),
    holes = transform(people, education = holed(education, 0.3), age = holed(age, 0.1)),
    counts = as.data.frame(table(people[c("sex", "age")]), responseName = "n"), sources = sources,
    source_counts = as.data.frame(table(sources, useNA = "ifany"), responseName = "n"),
    calibrated = survey::calibrate(simple(asked), ~sex, c(600, sum(people$sex == "male"))),
    nonresponse = simple(transform(asked, education = holed(education, 0.2))),
    clustered = survey::svydesign(~area, fpc = ~areas, data = asked[1:240, ]),
    rules = edit_rules(if (age == "young") education != "high")
  )
  # The same persons in pairs, with record keys. The register lacks five of those who were sampled.
  pairs <- transform(asked, home = rep(1:300, each = 2), key = runif(600), car = rep(runif(300) < 0.6, each = 2))
  pairs$job <- factor(ifelse(pairs$age == "old", NA, sample(c("manual", "other"), 600, replace = TRUE)))
  residents <- transform(pairs, education = holed(education, 0.7), sex = holed(sex, 0.1))
  c(inputs, list(
    homes = survey::svydesign(~area, fpc = ~areas, data = pairs[1:300, setdiff(names(pairs), "size")]),
    members = transform(residents, sex = pairs$sex)[c("person", "home", "key", "sex", "age", "income", "education")],
    residents = residents[-(1:5), c("person", "home", "key", "sex", "age")]
  ))
}

# Every class of object, from calls with seeds. The calls are evaluated where they can keep no input.
seeded_objects <- function() {
  inputs <- withr::with_seed(1, seeded_inputs())
  connection <- DBI::dbConnect(RSQLite::SQLite(), ":memory:")
  on.exit(DBI::dbDisconnect(connection))
  DBI::dbWriteTable(connection, "persons", inputs$persons)
  DBI::dbWriteTable(connection, "members", inputs$members)
  inputs$database <- dplyr::tbl(connection, "persons")
  inputs$stored_members <- dplyr::tbl(connection, "members")
  scope <- list2env(inputs, parent = globalenv())
  objects <- lapply(seeded_calls, \(call) suppressWarnings(eval(call, scope)))
  rm(list = ls(scope), envir = scope)
  objects
}

seeded_calls <- alist(
  nonresponse = fit <- mass_impute(education ~ sex + age, persons, nonresponse, ~person, edits = rules, seed = 1),
  by_group = mass_impute(education ~ age + poly(income, 2), persons, calibrated, ~person, by = ~sex, seed = 2),
  condensed = mass_impute(education ~ sex, persons, clustered, ~person, seed = 3),
  from_counts = mass_impute(education ~ sex + age, counts, calibrated, count = ~n, model = "multinomial", seed = 4),
  from_database = mass_impute(education ~ age, database, nonresponse, ~person, keep = ~sex, seed = 5),
  weighted_nonresponse = weighted <- reweight(education ~ sex + age, persons, nonresponse, ~person),
  weighted_database = reweight(education ~ age, database, clustered, ~person, keep = ~sex, method = "raking"),
  dual_system = covered <- dual_system(clustered, ~census, ~survey, ~matched, ~sex, 2 * table(people[c(2, 5)])),
  calibrated_imputation = filled <- calibrated_impute(
    holes, edits = rules, totals = list(education = table(people$education)), seed = 6
  ),
  latent_class = latent_class(education ~ register + survey, sources, covariates = ~ sex + age, seed = 7),
  milc = corrected <- milc(education ~ register + survey, sources, covariates = ~ sex + age, edits = rules, seed = 8),
  milc_counts = milc(education ~ register + survey, source_counts, covariates = ~sex, count = ~n, seed = 9),
  rules = rules,
  mean_table = census_table(fit, ~ age + education, total = ~income, denominator = ~1),
  resampled_shares = census_table(fit, ~education, within = ~age, variance = "bootstrap", replicates = 20, seed = 1),
  corrected_table = census_table(fit, ~ I(income > 500) + education, correct_bias = TRUE),
  weighted_means = census_table(weighted, ~education, total = ~income, denominator = ~1, replicates = 20, seed = 1),
  weighted_shares = census_table(weighted, ~education, within = ~sex, variance = "linearization"),
  jackknifed_shares = census_table(covered, ~sex, within = ~education, variance = "jackknife"),
  calibrated_shares = census_table(filled, ~age, within = ~education, replicates = 5, seed = 1),
  pooled_shares = census_table(corrected, ~education, within = ~age),
  own_statistic = pseudo_bootstrap(clustered, \(weights, data) sum(weights * data$income), replicates = 20, seed = 1),
  declared = shrunk <- mass_impute(
    education ~ income, persons, clustered, ~person, tables = ~ sex + age + education, seed = 10
  ),
  declared_table = census_table(shrunk, within = ~age),
  hierarchical = grouped <- mass_impute(
    education ~ income, persons, clustered, ~person, tables = ~ sex + age + education, seed = 13,
    hierarchies = list(age = data.frame(code = c("young", "middle", "old"), parent = c("working", "working", NA)))
  ),
  hierarchical_table = census_table(grouped, margins = TRUE),
  shares_with_margins = census_table(fit, ~education, within = ~age, margins = TRUE),
  joint = chained <- mass_impute(
    list(education ~ sex, income ~ sex + education), persons[names(persons) != "income"], nonresponse, ~person,
    model = list(income = "matching"), edits = rules, tables = ~ age + education, seed = 14
  ),
  joint_means = census_table(chained, ~education, total = ~income, denominator = ~1),
  hot_deck = mass_impute(
    list(education ~ sex, income ~ age), persons[names(persons) != "income"], clustered, ~person,
    model = list(income = "hot_deck"), seed = 15
  ),
  declared_areas = dual_system(
    clustered, ~census, ~survey, ~matched, ~sex, 2 * table(people[c(2, 5)]),
    tables = ~education, dependence = c(estimate = 1.5, se = 0.2), overcount = 0.01
  ),
  estimated_totals = calibrated_impute(
    holes, totals = census_table(weighted, ~education, seed = 1), tables = ~ sex + age + education, seed = 11
  ),
  milc_design = milc(
    education ~ register + asked, transform(sources, person = people$person, asked = replace(survey, -1:-240, NA)),
    covariates = ~age, tables = ~ sex + education, design = clustered, id = ~person, errors = ~sex, seed = 12
  ),
  households = housed <- mass_impute(
    list(per_household(car ~ max(income)), education ~ sex + car, job ~ education), members, homes, ~person,
    household = ~home, applies = list(job = ~ age != "old"), edits = rules, seed = 16,
    tables = list(per_household(~ any(age == "old") + car), ~ sex + car + education)
  ),
  household_table = census_table(housed, per_household(~car)),
  households_in_database = mass_impute(
    list(per_household(car ~ sum(age == "old")), education ~ sex + car), stored_members, homes, ~person,
    household = ~home, seed = 17
  ),
  unexplained_gap = mass_impute(list(education ~ sex + age, job ~ sex), members, homes, ~person, seed = 18),
  revised = mass_impute(education ~ sex + age, persons[-600, ], nonresponse, ~person, previous = fit, seed = 19),
  rates = census_table(housed, ~sex, total = ~ I(job == "manual"), denominator = ~1, subset = ~car),
  medians = census_table(fit, ~education, quantile = ~income, probs = c(0.5, 0.75)),
  cell_key = keys <- cell_key(~key, threshold = 1),
  protected = census_table(housed, list(~ sex + education, ~car), margins = TRUE, protect = keys),
  joint_totals = calibrated_impute(
    holes, totals = census_table(filled, list(~education, ~age), replicates = 20, seed = 1), seed = 20
  ),
  adjusted = adjusted <- adjust_coverage(
    dual_system(clustered, ~census, ~survey, ~matched, ~sex, table(members[c("sex", "age")])),
    calibrated_impute(members[-6], formulas = education ~ sex, seed = 21), ~person, household = ~home,
    tables = ~ sex + age, seed = 22
  ),
  adjusted_imputation = adjust_coverage(
    adjusted$dual, mass_impute(education ~ sex, members, homes, ~person, seed = 29), ~person, seed = 30
  ),
  chain = last <- mass_impute(
    education ~ sex + age, calibrated_impute(residents, formulas = sex ~ age, seed = 23), homes, ~person,
    unmatched = "drop", seed = 24
  ),
  chain_table = census_table(last, ~ sex + education, replicates = 20, seed = 1),
  weighted_chain = calibrated_weight(car ~ sex, adjusted, homes, ~person),
  weakened_chain = mass_impute(
    education ~ sex, calibrated_impute(transform(residents[-3], sex = replace(sex, 1:280, NA)), seed = 26), homes,
    ~person, unmatched = "drop", seed = 27
  ),
  declared_classes = latent_class(education ~ register + survey, sources, tables = ~ sex + age + education, seed = 28),
  flagged_input = mass_impute(education ~ sex, completed(last$input), homes, ~person, unmatched = "drop", seed = 25)
)
