# The distance of each cell's imputed count from its expected one.
balance_gaps <- function(fit, variables) {
  file <- completed(fit)
  imputed <- file$education_imp
  domain <- interaction(file[imputed, variables], drop = TRUE)
  c(table(domain, file$education[imputed]) - rowsum(predict(fit)[imputed, ], domain))
}

test_that("every margin that the formula lacks is a random term", {
  terms <- \(...) unique(summary(impute_declared(...))$effects$term)
  expect_setequal(
    terms(), c("region", "age", "zone", "region:sex", "region:age", "sex:age", "sex:zone", "region:sex:age")
  )
  expect_null(terms(formula = education ~ region * age, by = ~sex, tables = declared[[1]]))
  expect_setequal(terms(formula = education ~ age, by = ~sex, tables = ~ zone + sex + age + education), c(
    "zone", "zone:sex", "zone:age", "zone:sex:age"
  ))
})

test_that("groups need not divide the number of random effects", {
  expect_silent(fit <- suppressWarnings(classes = "vcensus_warning", mass_impute(
    education ~ 1, town$population, town$design, ~person, by = ~age, tables = ~ sex + education, seed = 1
  )))
  expect_false(any(fit$steps[[1]]$thin))
})

test_that("for its variances the fit equals mgcv's with fixed penalties", {
  skip_if_not_installed("mgcv")
  fit <- impute_declared()
  x <- mixed_columns(fit)
  s <- mixed_sample(designs$stratified)
  p <- predict(fit)
  for (stage in 1:3) {
    reached <- s$y >= stage
    data <- list(stops = as.double(s$y[reached] == stage), x = x[s$rows[reached], ], w = s$w[reached])
    penalty <- list(x = list(diag(mixed_precisions(fit, x, colnames(p)[stage])), sp = 1))
    theirs <- suppressWarnings(mgcv::gam(stops ~ 0 + x, binomial, data, weights = w, paraPen = penalty))
    expect_equal(p[, stage] / rowSums(p[, stage:4]), plogis(c(x %*% coef(theirs))), tolerance = 1e-6)
    expect_equal(unname(coef(fit)[3 * stage - 2:0]), unname(coef(theirs)[1:3]), tolerance = 1e-5)

    # The variances solve the equation of Fellner and Schall, whose degrees of freedom are simulated.
    effects <- summary(fit)$effects[8 * stage - 7:0, ]
    term <- factor(attr(x, "term"), effects$term)
    degrees <- tapply(1 - diag(theirs$Vp) * diag(penalty$x[[1]]), term, sum)
    prior <- ifelse(grepl(":", effects$term), 0.01, 0.02)
    expect_ratio(effects$sd^2, (tapply(coef(theirs)^2, term, sum) + prior) / (degrees + 0.5), within = 0.2)
    expect_lt(max(abs(effects$shrinkage - (1 - degrees / effects$cells))), 0.1)
  }
})

test_that("the multinomial model solves its equations, and ignores the order of the categories", {
  fit <- impute_declared(model = "multinomial")
  x <- mixed_columns(fit)
  s <- mixed_sample(designs$stratified)
  p <- predict(fit)
  # At the maximum each effect is its variance times its score, and the fixed columns have no score.
  scores <- crossprod(x[s$rows, ], s$w * (diag(4)[s$y, ] - p[s$rows, ]))
  expect_lt(max(abs(scores[1:3, ])), 1e-4)
  effects <- scores[-(1:3), ] / sapply(colnames(p), \(category) mixed_precisions(fit, x, category)[-(1:3)])
  predictors <- x[, -(1:3)] %*% (effects[, -1] - effects[, 1]) + x[, 1:3] %*% matrix(coef(fit), 3)
  expect_equal(unname(log(p[, -1] / p[, 1])), unname(predictors), tolerance = 1e-4)

  reverse <- \(data) transform(data, education = factor(education, rev(levels(education))))
  reversed <- impute(
    education ~ sex + income, reverse(zoned_persons), with_columns(designs$stratified, reverse),
    tables = declared, model = "multinomial"
  )
  expect_equal(predict(reversed)[, 4:1], p, tolerance = 1e-4)
  se <- \(fit) matrix(tabulated(fit, declared[[2]])$se, ncol = 4)
  expect_equal(se(reversed)[, 4:1], se(fit), tolerance = 1e-4)
})

test_that("the completed file tabulates to the declared tables, near their expected counts", {
  fit <- impute_declared()
  tables <- census_table(fit)
  expect_length(tables, 2)
  for (index in 1:2) {
    expect_equal(tables[[index]]$estimate, c(xtabs(declared[[index]], completed(fit))))
    expect_false("model_bias" %in% tables[[index]]$status)
    expect_lt(sqrt(mean(balance_gaps(fit, setdiff(all.vars(declared[[index]]), "education"))^2)), 1.2)
  }
  expect_lt(max(abs(balance_gaps(fit, "sex"))), 3)
  expect_gt(sd(balance_gaps(impute_declared(balance = FALSE), c("zone", "sex"))), 3)
  expect_s3_class(census_table(impute_declared(tables = declared[[1]])), "vcensus_table")
  expect_named(census_table(impute_declared(tables = list(a = ~ age + education))), "a")
  expect_cause(census_table(impute()), "argument", "formula")
})

test_that("without tables, draws are balanced on the model's terms within its groups", {
  fit <- impute(education ~ age + region + income, by = ~sex, balance = TRUE)
  expect_lt(max(abs(c(balance_gaps(fit, c("sex", "age")), balance_gaps(fit, c("sex", "region"))))), 3)
  independent <- impute(education ~ age + region + income, by = ~sex)
  expect_identical(coef(fit) > 0, coef(independent) > 0)
  plain <- tabulated(independent, ~ age + education)$se^2
  p <- predict(fit) * completed(fit)$education_imp
  noise <- c(rowsum(p * (1 - p), persons$age))
  expect_lt(max(abs(tabulated(fit, ~ age + education)$se^2 - (plain - noise))), 1.5)
  expect_equal(tabulated(fit, ~ age + region + education)$se, tabulated(independent, ~ age + region + education)$se)
})

test_that("each unit keeps its probabilities, and other tables are no noisier than with independent draws", {
  fit <- impute_declared()
  target <- target_of(fit)
  factors <- lapply(target$patterns$effects$variables, code_factor)
  margins <- new_coded_margins(all_margins(target$balance$sets), factors)
  runs <- 300
  draws <- sapply(seq_len(runs), function(seed) {
    call_core(
      "imputation_draw_units", !!!core_imputation(target, NULL),
      rank = seq_len(6000) - 1L, seed = seed,
      balance = core_balance(list(margins = margins, weights = target$balance$weights, by_pattern = TRUE))
    )
  })
  imputed <- completed(fit)$education_imp
  p <- predict(fit)[imputed, "low"]
  low <- draws[imputed, ] == 1L
  expect_ratio(mean((rowMeans(low) - p)^2 / (p * (1 - p) / runs)), 1, within = 0.1)
  domain <- cut(persons$income, quantile(persons$income, 0:10 / 10), include.lowest = TRUE)[imputed]
  counts <- rowsum(low + 0, domain)
  variances <- c(rowsum(p * (1 - p), domain))
  expect_lt(max(abs(rowMeans(counts) - rowsum(p, domain)) / sqrt(variances / runs)), 4)
  expect_lt(mean(apply(counts, 1, var) / variances), 1)
})

test_that("threads and the order of rows change nothing", {
  fit <- withr::with_options(list(vcensus.threads = 1), impute_declared())
  rows <- withr::with_seed(1, list(sample(6000), sample(nrow(designs$stratified))))
  design <- survey::svydesign(~1, strata = ~region, fpc = ~size, data = designs$stratified$variables[rows[[2]], ])
  other <- impute(education ~ sex + income, zoned_persons[rows[[1]], ], design, tables = declared)
  expect_identical(completed(other)$education, completed(fit)$education[rows[[1]]])
  expect_identical(coef(other), coef(fit))
  expect_equal(tabulated(other, declared[[2]]), tabulated(fit, declared[[2]]))
})

test_that("frequency tables and databases give the model of unit rows, and keep the tables' variables", {
  skip_if_not_installed("RSQLite")
  skip_if_not_installed("dbplyr")
  columns <- c("region", "sex", "age", "zone", "in_register", "education")
  counts <- as.data.frame(table(zoned_persons[columns], useNA = "ifany"), responseName = "n")
  counts$in_register <- as.logical(counts$in_register)
  design <- with_columns(designs$stratified, zoned)
  fit <- \(population, ...) {
    quietly(mass_impute(education ~ sex, population, design, ..., register = ~in_register, tables = declared, seed = 1))
  }
  units <- tabulated(fit(zoned_persons, ~person), declared[[2]])
  database <- as_database_table(zoned_persons, local_sqlite())
  for (other in list(fit(counts, count = ~n), fit(database, ~person))) {
    table <- merge(units, tabulated(other, declared[[2]]), 1:3)
    expect_equal(table$se.y, table$se.x, tolerance = 1e-5)
    expect_lt(max(abs(table$estimate.y - table$estimate.x)), 5)
  }
  shuffled <- fit(counts[rev(seq_len(nrow(counts))), ], count = ~n)
  expect_equal(tabulated(shuffled, declared[[2]]), tabulated(fit(counts, count = ~n), declared[[2]]))
})

test_that("groups, rules and nonresponse work with both models", {
  forbid <- \(data) transform(data, education = replace(education, age == "young" & education %in% "top", "high"))
  design <- with_columns(designs$stratified, \(x) transform(forbid(x), education = replace(education, 1:9 * 99, NA)))
  for (model in c("continuation_ratio", "multinomial")) {
    fit <- impute(
      education ~ income, forbid(zoned_persons), design,
      by = ~sex, tables = declared, model = model, edits = edit_rules(if (age == "young") education != "top")
    )
    table <- tabulated(fit, declared[[1]])
    forbidden <- table$age == "young" & table$education == "top"
    expect_true(all(table$estimate[forbidden] == 0 & table$se[forbidden] == 0 & table$reason[forbidden] == "edit_rule"))
    truth <- c(xtabs(declared[[1]], forbid(people)))
    expect_gt(mean(abs(table$estimate - truth) <= 1.96 * table$se), 0.85)
  }
})

test_that("levels without sample are imputed and reported, also where the formula has their variable", {
  design <- with_columns(designs$stratified, zoned)
  design <- subset(design, zone != "3")
  expect_cause(impute(education ~ sex * zone, zoned_persons, design), "level", "tables")
  for (formula in c(education ~ sex, education ~ sex * zone)) {
    fit <- impute_declared(design, formula, tables = ~ zone + education)
    noted <- diagnostics(fit)
    expect_match(noted$message[noted$kind == "unsampled_level"], "\"3\"")
    table <- tabulated(fit, ~ zone + education, within = ~zone)
    expect_false(anyNA(completed(fit)$education))
    expect_true(all(table$status[table$zone == "3"] == "no_sample"))
    expect_gt(mean(table$se[table$zone == "3"]), mean(table$se[table$zone != "3"]))
  }
  expect_setequal(noted$where[noted$kind == "random_term"], c("zone", "sex:zone"))
})

test_that("a declared table that cannot work is named in the error", {
  expect_cause(impute_declared(tables = ~ income + education), "type", "~income \\+ education.*continuous")
  expect_cause(impute_declared(tables = ~ person + education), "type", "person")
  large <- ~ factor(person) + factor(area) + education
  expect_cause(impute_declared(tables = list(~ sex + education, large)), "size", "factor\\(person\\)")
  expect_cause(impute_declared(tables = ~ nowhere + education), "column", "nowhere")
  expect_cause(impute_declared(tables = list("sex")), "formula", "tables")
  expect_cause(impute_declared(tables = ~ paste(sex, education)), "formula", "mixes")
  expect_cause(impute_declared(balance = NA), "argument", "balance")
  expect_true("table_without_target" %in% diagnostics(impute_declared(tables = ~ sex + age))$kind)
})

test_that("the plot compares the declared cells with their direct estimates", {
  fit <- impute_declared()
  sample <- subset(designs$stratified, !in_register)
  direct <- survey::svytable(declared[[1]], sample, Ntotal = sum(!persons$in_register)) + xtabs(declared[[1]], persons)
  expect_equal(direct_comparison(fit, declared[[1]])$direct, c(direct))
  categorical <- quietly(mass_impute(education ~ sex, persons, designs$stratified, ~person, tables = ~ sex + education))
  expect_false(is.null(categorical$condensed))
  expect_equal(direct_comparison(categorical, ~ sex + education)$direct, c(marginSums(direct, c("sex", "education"))))
  withr::local_pdf(NULL)
  expect_invisible(plot(fit))
  expect_cause(plot(impute()), "argument", "tables")
})

test_that("a rule on a variable outside the model does not bias a declared table", {
  data <- withr::with_seed(1, {
    data <- data.frame(person = 1:10000, sex = gl(2, 1, 10000), child = runif(10000) < 0.25)
    code <- ifelse(data$child, sample(2, 10000, TRUE, c(9, 1)), sample(3, 10000, TRUE, c(1, 2, 2)))
    transform(data, education = factor(code))
  })
  design <- survey::svydesign(~1, weights = rep(5, 2000), data = data[1:2000, ])
  fit <- impute(education ~ sex, data[1:3], design, edits = "if (child) education != '3'", tables = ~ sex + education)
  table <- census_table(fit)
  expect_true(all(abs(table$estimate - c(table(data$sex, data$education))) < 3 * table$se))
  expect_true("(rules)" %in% summary(fit)$effects$term)
  adults <- which(!data$child)[1:3]
  expect_equal(predict(fit, data[adults, ]), predict(fit)[adults, ])
})

test_that("a programme with many margins is balanced on its tables and on their small margins", {
  data <- withr::with_seed(1, data.frame(person = 1:20000, lapply(c(a = 2, b = 3, c = 2, d = 3, e = 2, f = 3, g = 2,
                                                                    education = 3), gl, k = 1, length = 20000)))
  data[-1] <- withr::with_seed(1, lapply(data[-1], sample))
  design <- survey::svydesign(~1, weights = rep(10, 2000), data = data[1:2000, ])
  sets <- combn(letters[1:7], 5, simplify = FALSE)[c(1, 8, 13, 17, 21)]
  fit <- impute(education ~ 1, data[1:8], design, tables = lapply(sets, \(set) reformulate(c(set, "education"))))
  expect_output(print(fit), "balanced on 33 margins")
  for (variables in c(sets, list("a", c("b", "g")))) {
    expect_lt(sqrt(mean(balance_gaps(fit, variables)^2)), 2)
  }
  # A margin of three variables is not balanced itself, but its finest cells are.
  whole <- tabulated(fit, reformulate(c(sets[[1]], "education")), margins = TRUE)
  margin <- subset(whole, d == "Total" & e == "Total" & rowSums(whole[1:6] == "Total") == 2)
  expect_equal(tabulated(fit, ~ a + b + c + education)$se, margin$se, tolerance = 1e-6)
})

test_that("a target with hundreds of categories gives its declared table", {
  data <- withr::with_seed(1, {
    data.frame(person = 1:30000, region = gl(4, 1, 30000), job = factor(sample(200, 30000, TRUE, 1 / (5:204))))
  })
  design <- survey::svydesign(~1, fpc = ~size, data = cbind(data[1:10000, ], size = 30000))
  for (model in c("continuation_ratio", "multinomial")) {
    fit <- impute(job ~ 1, data[1:2], design, tables = ~ region + job, model = model)
    table <- quietly(census_table(fit, margins = TRUE))
    covered <- abs(table$estimate - c(addmargins(table(data[2:3])))) <= 1.96 * table$se
    expect_gt(mean(covered), 0.92)
    expect_lt(mean(covered), 0.98)
  }
})

test_that("a model with too many patterns for its categories is refused before the fit", {
  data <- data.frame(person = 1:7e5, x = 1:7e5 / 7e5, sex = gl(2, 1, 7e5))
  design <- survey::svydesign(~1, weights = rep(700, 1000), data = cbind(data[1:1000, ], job = gl(500, 2)))
  expect_cause(impute(job ~ x, data, design, tables = ~ sex + job), "size", "350,000,000 patterns times categories")
})

test_that("covariates of very different sizes and nearly collinear ones give the same fit", {
  plain <- impute_declared(formula = education ~ sex + income + I(income^2))
  awkward <- impute_declared(formula = education ~ sex + I(1e12 * (income + 300)) + I((income + 300)^2))
  expect_equal(predict(awkward), predict(plain), tolerance = 1e-3)
  expect_ratio(tabulated(awkward, declared[[2]])$se, tabulated(plain, declared[[2]])$se, within = 0.01)
})

test_that("weights near one, below one or all one give a sound fit", {
  sample <- zoned(people)[people$person %% 10 != 0, ]
  noise <- withr::with_seed(1, runif(nrow(sample), 0.7, 1.3))
  truth <- c(xtabs(declared[[2]], zoned(people)))
  for (weights in list(rep(1.11, nrow(sample)), 1.11 * noise, ifelse(sample$region == "north", 1, 1.2))) {
    table <- tabulated(impute_declared(survey::svydesign(~1, weights = weights, data = sample)), declared[[2]])
    expect_gt(mean(abs(table$estimate - truth) <= 1.96 * table$se), 0.9)
  }
  whole <- tabulated(impute_declared(survey::svydesign(~1, weights = rep(1, 6000), data = people)), declared[[2]])
  expect_identical(list(whole$estimate, whole$se), list(as.double(truth), numeric(length(truth))))
})
