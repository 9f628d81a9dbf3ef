# Households with children are poorer, and more so in some areas.
homes <- withr::with_seed(1, {
  sizes <- sample(5L, 4000L, TRUE, c(3, 3, 2, 2, 1))
  home <- rep(seq_along(sizes), sizes)
  area <- sample(6L, length(sizes), TRUE)
  age <- factor(sample(4L, length(home), TRUE), labels = c("child", "young", "middle", "old"))
  children <- as.vector(tapply(age == "child", home, mean))
  is_poor <- stats::runif(length(sizes)) < stats::plogis(-1.5 + children * (1.5 + 2 * (area <= 3L)))
  is_tenant <- stats::runif(length(sizes)) < stats::plogis(is_poor + children - 1)
  data.frame(
    person = seq_along(home), home, area = factor(area[home]), age,
    sex = factor(sample(c("f", "m"), length(home), TRUE)), urban = factor(home %% 3L > 0L),
    poverty = factor(is_poor[home], labels = c("no", "poor")),
    tenure = factor(is_tenant[home], labels = c("own", "rent"))
  )
})
homes_design <- survey::svydesign(~home, weights = ~weight, data = cbind(homes[homes$home <= 1000L, ], weight = 4))
listed_homes <- homes[setdiff(names(homes), c("poverty", "tenure"))]
by_age <- ~ area + sex + age + poverty

impute_homes <- function(formula = per_household(poverty ~ urban), tables = by_age, population = listed_homes, ...,
                         seed = 1) {
  quietly(mass_impute(formula, population, homes_design, ~person, household = ~home, tables = tables, seed = seed, ...))
}

# The imputed less the expected number of the poor in the cells of some `variables`, with the variance of independent
# draws. Only some `rows` of the persons count.
poverty_gaps <- function(fit, variables, rows = TRUE, data = homes) {
  p <- ifelse(homes$home <= 1000L, homes$poverty == "poor", predict(fit, target = "poverty")[, "poor"])
  cell <- interaction(data[variables], drop = TRUE)[rows]
  together <- stats::ave(p[rows], cell, homes$home[rows], FUN = length)
  list(
    gap = as.vector(rowsum(((completed(fit)$poverty == "poor") - p)[rows], cell)),
    independent = as.vector(rowsum(together * (p * (1 - p))[rows], cell))
  )
}

test_that("a household's fit is the penalised fit on the means of its members' rows", {
  fit <- impute_homes(tables = list(by_age, per_household(~ area + urban + poverty)))
  step <- fit$steps[[1]]
  data <- cbind(homes, `(size)` = factor(tabulate(homes$home)[homes$home]))
  indicators <- \(margin) stats::model.matrix(~ 0 + cell, list(cell = interaction(data[margin])))
  terms <- lapply(step$model$effects$margins, indicators)
  fixed <- stats::model.matrix(~ urban + log(tabulate(home)[home]), homes)
  x <- rowsum(cbind(fixed, do.call(cbind, terms)), homes$home) / tabulate(homes$home)
  penalty <- diag(c(0, 0, 0, rep(step$estimates$effects$estimates$precisions, vapply(terms, ncol, 1L))))
  y <- homes$poverty[!duplicated(homes$home)][1:1000] == "no"
  b <- numeric(ncol(x))
  for (iteration in 1:20) {
    q <- drop(stats::plogis(x[1:1000, ] %*% b))
    b <- b + solve(crossprod(x[1:1000, ] * sqrt(q * (1 - q))) + penalty, crossprod(x[1:1000, ], y - q) - penalty %*% b)
  }
  expect_length(terms, 9L)
  expect_equal(predict(fit)[, "no"], stats::plogis(x %*% b)[homes$home], tolerance = 1e-5)
  expect_equal(unname(coef(fit)), b[1:3], tolerance = 1e-4)
  effects <- summary(fit)$effects
  expect_gt(effects$sd[effects$term == "age"], 3 * effects$sd[effects$term == "sex"])
  expect_equal(effects$cells[effects$term == "area:sex:age"], 48)
  expect_true(all(diag(vcov(fit)) > 0))
})

test_that("tables of persons and of households are balanced together, as closely as the errors assume", {
  fits <- lapply(1:6, \(seed) impute_homes(tables = list(by_age, per_household(~ area + urban + poverty)), seed = seed))
  balance <- fits[[1]]$steps[[1]]$balance
  for (variables in list(c("area", "sex", "age"), c("area", "age"), "area")) {
    gaps <- lapply(fits, poverty_gaps, variables)
    square <- mean(unlist(lapply(gaps, `[[`, "gap"))^2)
    expect_lt(square, mean(gaps[[1]]$independent) / 10)
    expect_lt(abs(log(square / rounding_variance(c(variables, person_name), balance))), log(3))
  }
  of_homes <- lapply(fits, poverty_gaps, c("area", "urban"), !duplicated(homes$home))
  expect_lt(mean(unlist(lapply(of_homes, `[[`, "gap"))^2), 2)
  expect_null(rounding_variance(c("area", "urban", person_name), balance))
  expect_null(rounding_variance(c("area", "age"), balance))
})

test_that("a table of persons by the households' own variables counts every member", {
  gaps <- poverty_gaps(impute_homes(tables = ~ area + urban + poverty), c("area", "urban"))
  expect_lt(mean(gaps$gap^2), mean(gaps$independent) / 50)
})

test_that("the levels of a hierarchy of members get effects and are balanced", {
  groups <- data.frame(age = levels(homes$age), stage = c("early", "early", "late", "late"))
  fit <- impute_homes(hierarchies = list(age = groups))
  effects <- summary(fit)$effects
  expect_equal(effects$cells[effects$term == "area:age(group1)"], 12)
  gaps <- poverty_gaps(fit, c("area", "stage"), data = cbind(homes, stage = groups$stage[homes$age]))
  expect_lt(mean(gaps$gap^2), mean(gaps$independent) / 10)
})

test_that("a later target of households has members too, with a regression or with donors", {
  tables <- list(by_age, ~ age + poverty + tenure)
  formulas <- per_household(list(poverty ~ urban, tenure ~ poverty))
  fit <- impute_homes(formulas, tables)
  file <- completed(fit)
  p <- ifelse(homes$home <= 1000L, homes$tenure == "rent", predict(fit, target = "tenure")[, "rent"])
  expect_lt(max(abs(rowsum((file$tenure == "rent") - p, interaction(file$age, file$poverty)))), 4)
  is_alone <- tabulate(homes$home)[homes$home] == 1L & file$poverty == "no" & homes$home > 1000L
  expect_gt(mean(p[is_alone & homes$age == "child"]), mean(p[is_alone & homes$age == "old"]) + 0.05)

  file <- completed(impute_homes(model = "hot_deck"))
  first <- homes[!duplicated(homes$home) & homes$home <= 1000L, ]
  p <- tapply(first$poverty == "poor", first$urban, mean)[homes$urban]
  gaps <- rowsum(((file$poverty == "poor") - p) * (homes$home > 1000L), interaction(homes[c("area", "sex", "age")]))
  expect_lt(mean(gaps^2), 3)
})

test_that("the order of the rows changes no household's value", {
  shuffled <- withr::with_seed(2, listed_homes[sample(nrow(homes)), ])
  file <- completed(impute_homes(population = shuffled))
  expect_identical(file$poverty[order(file$person)], completed(impute_homes())$poverty)
})

test_that("a level of members that no respondent has is noted", {
  population <- listed_homes
  levels(population$age)[5] <- "oldest"
  population$age[population$home > 3900L] <- "oldest"
  expect_noted(
    mass_impute(
      per_household(poverty ~ urban), population, homes_design, ~person, household = ~home, tables = by_age, seed = 1
    ),
    "unsampled_level"
  )
})

test_that("a household's target is plotted for both units, and is not predicted for other data", {
  fit <- impute_homes(tables = list(by_age, per_household(~ area + poverty)))
  expect_equal(sum(direct_comparison(fit, by_age)$imputed), nrow(homes))
  cells <- direct_comparison(fit, per_household(~ area + poverty))
  first <- homes[!duplicated(homes$home) & homes$home <= 1000L, ]
  expect_equal(sort(cells$direct), sort(4 * as.vector(table(first$area, first$poverty))))
  withr::local_pdf(NULL)
  expect_invisible(plot(fit))
  expect_cause(predict(fit, homes), "argument", "members of households")
})

test_that("households that a database counts are balanced by their members", {
  fit <- impute_homes(population = as_database_table(listed_homes, local_sqlite()))
  cells <- as.data.frame(quietly(census_table(fit, by_age, variance = "none")))
  p <- ifelse(homes$home <= 1000L, homes$poverty == "poor", predict(impute_homes())[, "poor"])
  expected <- stats::aggregate(list(expected = p), homes[c("area", "sex", "age")], sum)
  cells <- merge(cells[cells$poverty == "poor", ], expected)
  expect_identical(nrow(cells), 48L)
  expect_lt(mean((cells$estimate - cells$expected)^2), 3)
  expect_cause(predict(fit), "argument", "only by their counts")
})
