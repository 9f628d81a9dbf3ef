skip_on_cran()
skip_if_not_installed("dbplyr")

# Households of one to five persons, many of them alike and many with twins, and one institution. A sixth of the
# households is sampled, some of them only in part.
residents <- with_seed(27, {
  size <- c(sample(5L, 1500L, replace = TRUE, prob = c(4, 4, 2, 1, 1)), 60L)
  home <- rep(seq_along(size), size)
  town <- sample(c("north", "south"), length(size), replace = TRUE)[home]
  age <- ifelse(duplicated(home), sample(c(10L, 40L, 70L), length(home), replace = TRUE), 40L)
  poor <- (runif(length(size)) < ifelse(size > 2L, 0.5, 0.25))[home]
  works <- runif(length(home)) < ifelse(poor, 0.3, 0.7) - 0.2 * (age == 70L)
  data.frame(
    person = sample(1e5, length(home)), home = sample(1e5, length(size))[home], town = town, age = age,
    sex = sample(c("f", "m"), length(home), replace = TRUE), poverty = factor(ifelse(poor, "poor", "not poor")),
    activity = factor(ifelse(age < 15L, NA, ifelse(works, "employed", "other")))
  )
})
listed_residents <- residents[c("person", "home", "town", "age", "sex")]
residents_design <- with_seed(28, {
  sampled <- residents[residents$home %in% sample(unique(residents$home), 250L) & runif(nrow(residents)) < 0.95, ]
  survey::svydesign(~home, weights = rep(nrow(residents) / nrow(sampled), nrow(sampled)), data = sampled)
})

link_residents <- function(population, household = ~home, columns = c("town", "age", "sex"), id = ~person,
                           design = residents_design) {
  link_sources("poverty", columns, population, design, id, NULL, NULL, NULL, household)
}

# The sorted values of each household's members, as one text.
spell_households <- function(data, household) {
  members <- do.call(paste, c(list(character(length(household))), unname(as.list(data))))
  c(tapply(members, household, \(x) paste(sort(x), collapse = ";")))
}

expect_same_households <- function(linked, population, home = population$home) {
  counts <- linked$count[!duplicated(linked$household$codes)]
  found <- rep(spell_households(linked$data, linked$household$codes), counts)
  testthat::expect_identical(unname(sort(found)), unname(sort(spell_households(population[names(linked$data)], home))))
}

on_each_engine("households are counted by their members, and the sampled ones stand alone", function(connection) {
  linked <- link_residents(as_database_table(listed_residents, connection))
  expect_same_households(linked, listed_residents)
  sampled <- residents_design$variables
  members <- listed_residents[listed_residents$home %in% sampled$home, ]
  ids <- as.integer(linked$frequencies$link$ids$person)
  expect_setequal(ids, members$person)
  own <- seq_along(ids)
  expect_identical(ids[linked$sampled$row], sampled$person[linked$sampled$unit])
  expect_equal(take_rows(linked$data, own), members[match(ids, members$person), 3:5], ignore_attr = TRUE)
  homes <- members$home[match(ids, members$person)]
  expect_identical(linked$household$codes[own], match(homes, unique(homes)))
  expect_identical(linked$count[own], rep(1, length(own)))
  expect_identical(anyDuplicated(spell_households(linked$data[-own, ], linked$household$codes[-own])), 0L)

  withr::local_options(vcensus.ids_per_query = 100)
  reversed <- as_database_table(listed_residents[rev(seq_len(nrow(residents))), ], connection)
  expect_identical(link_residents(reversed), linked)
  expect_same_households(link_residents(reversed, columns = character()), listed_residents)
})

on_each_engine("a household's id may be text, have several columns and be part of the id", function(connection) {
  # A collation may take these codes for equal, but they are different households and towns.
  recode <- function(data) {
    data$code <- paste0(c("h'", "H'")[data$home %% 2L + 1L], data$home %/% 2L %% 50L)
    data$block <- data$home %/% 100L
    transform(data, town = ifelse(town == "north", "ab", "AB"), age = replace(age, age == 70L, NA))
  }
  population <- recode(listed_residents)
  stored <- as_database_table(population, connection)
  design <- with_columns(residents_design, recode)
  linked <- link_residents(stored, ~ block + code, id = ~ code + person, design = design)
  expect_same_households(linked, population)
  expect_identical(nrow(linked$frequencies$link$ids), sum(population$home %in% design$variables$home))
})

on_each_engine("a household without an id is refused", function(connection) {
  population <- transform(listed_residents, home = replace(home, c(7, 9), NA), code = replace(town, 3, ""))
  stored <- as_database_table(population, connection)
  expect_cause(link_residents(stored), "id", "in 2 rows")
  expect_cause(link_residents(stored, ~code), "id", "in 1 row")
  expect_cause(link_residents(stored, ~dwelling), "column")
})

test_that("unit rows get households in the order of their ids, and a frequency table is refused", {
  ranks <- match(residents$home, sort(unique(residents$home)))
  for (ids in list(residents$home, sprintf("%06d", residents$home), factor(sprintf("%06d", residents$home)))) {
    expect_identical(link_residents(transform(listed_residents, home = ids))$household, as_codes(ranks, 1501L))
  }
  expect_cause(link_residents(transform(listed_residents, home = replace(home, 4, NA))), "id", "row 4")
  expect_cause(link_residents(transform(listed_residents, home = home + 2^53)), "id", "too long")
  counts <- transform(listed_residents, n = 1)
  expect_cause(
    link_sources("poverty", "sex", counts, residents_design, NULL, NULL, ~n, NULL, ~home), "argument", "live together"
  )
})

test_that("households that share a signature are noticed, and counted with another", {
  skip_if_not_installed("RSQLite")
  connection <- local_sqlite()
  dialect <- sql_dialect(connection)
  count <- function(data, ...) {
    stored <- as_database_table(data, connection)
    count_households(sql_population(stored), member_columns(stored, "age", dialect), c(home = FALSE), dialect, ...)
  }
  by_size <- c("1", "1")
  expect_cause(count(listed_residents, list(by_size)), "database", "apart")
  strong <- hashes_sql(1L, dialect)
  expect_identical(count(listed_residents, list(by_size, strong)), count(listed_residents, list(strong)))

  # Here every position has one pattern, and only the counts show that a household is the start of another.
  expect_cause(count(data.frame(home = c(1, 2, 2), age = c(1, 1, 2)), list(c("0", "0"))), "database", "apart")
})

impute_residents <- function(population, formula = NULL, design = residents_design, ...) {
  formula <- formula %||% list(per_household(poverty ~ town + I(size > 2) + max(age)), activity ~ sex + age + poverty)
  applies <- if (is.list(formula)) list(activity = ~ age >= 15)
  quietly(mass_impute(formula, population, design, ~person, household = ~home, applies = applies, seed = 1, ...))
}

# The listed residents with the columns of the written table.
written_residents <- function(fit, stored) {
  table <- as.data.frame(dplyr::collect(write_completed(fit, stored, basename(tempfile("filled")))))
  testthat::expect_identical(nrow(table), nrow(residents))
  cbind(listed_residents, table[match(residents$person, table$person), -1], row.names = NULL)
}

expect_tabulation <- function(fit, formula, data) {
  expected <- as.table(quietly(census_table(fit, formula, variance = "none")))
  found <- table(Map(factor, data[names(dimnames(expected))], dimnames(expected)))
  testthat::expect_equal(c(found), c(expected))
}

on_each_engine("households get the model and the errors that they get as unit rows", function(connection) {
  stored <- impute_residents(as_database_table(listed_residents, connection))
  listed <- impute_residents(listed_residents)
  expect_equal(coef(stored), coef(listed))
  for (formula in list(per_household(~ town + poverty), ~ sex + poverty + activity)) {
    found <- tabulated(stored, formula)
    expected <- tabulated(listed, formula)
    expect_identical(found$n_sample, expected$n_sample)
    expect_equal(sum(found$estimate), sum(expected$estimate))
    # The draws differ, and so do the replicates behind the errors.
    expect_lt(max(abs(found$estimate - expected$estimate) / expected$se), 2)
    expect_lt(max(abs(log(found$se / expected$se))), 0.05)
  }
})

test_that("a declared table of one target of persons has the errors that it has from unit rows", {
  skip_if_not_installed("RSQLite")
  errors <- function(population) {
    tabulated(impute_residents(population, poverty ~ sex, tables = ~ sex + town + poverty), ~ sex + town + poverty)$se
  }
  expect_equal(errors(as_database_table(listed_residents, local_sqlite())), errors(listed_residents), tolerance = 0.01)
})

on_each_engine("the written table splits no household, and has the fit's tables", function(connection) {
  # A register has the poverty of some households, from one member alone, and the activity of some persons.
  population <- transform(
    residents,
    poverty = replace(poverty, home %% 7 != 0 | duplicated(home), NA), activity = replace(activity, person %% 5 > 0, NA)
  )
  stored <- as_database_table(population, connection)
  tables <- list(per_household(~ town + size + poverty), ~ town + sex + poverty + activity)
  fit <- impute_residents(stored, tables = tables)
  filled <- written_residents(fit, stored)
  expect_identical(nrow(unique(filled[c("home", "poverty")])), 1501L)
  sampled <- residents_design$variables
  known <- residents$home %% 7 == 0 | residents$home %in% sampled$home
  expect_identical(filled$poverty[known], as.character(residents$poverty[known]))
  expect_true(all(as.logical(filled$poverty_imp[!known])))
  known <- residents$person %% 5 == 0 | residents$person %in% sampled$person | residents$age < 15
  expect_identical(filled$activity[known], as.character(residents$activity[known]))
  expect_identical(as.logical(filled$activity_imp), !known)
  expect_identical(is.na(filled$activity), residents$age < 15)

  expect_tabulation(fit, ~ town + age + sex + poverty, filled)
  expect_tabulation(fit, ~ town + age + sex + poverty + activity, filled)
  filled$size <- ave(filled$age, filled$home, FUN = length)
  filled$`max(age)` <- ave(filled$age, filled$home, FUN = max)
  filled$`sum(sex == "f")` <- ave(as.integer(filled$sex == "f"), filled$home, FUN = sum)
  households <- filled[!duplicated(filled$home), ]
  expect_tabulation(fit, per_household(~ town + size + max(age) + sum(sex == "f") + poverty), households)

  reversed <- as_database_table(population[rev(seq_len(nrow(population))), ], connection)
  again <- written_residents(impute_residents(reversed, tables = tables), reversed)
  expect_identical(again, filled[names(again)])
  expect_false(any(grepl("vcensus_", DBI::dbListTables(connection))))
})

on_each_engine("households that have changed are refused, also where no count of persons has", function(connection) {
  fit <- impute_residents(as_database_table(listed_residents, connection), per_household(poverty ~ max(age)))
  write <- \(data) write_completed(fit, as_database_table(data, connection), "filled")
  moved <- \(from, to) transform(listed_residents, home = replace(home, from, home[to]))
  is_sampled <- residents$home %in% residents_design$variables$home
  child <- which(residents$age == 10L & !is_sampled)[1]
  expect_cause(write(moved(child, nrow(residents))), "changed", "household")
  # Two children of one age change places, which only the ids of the sampled household's members show.
  children <- c(child, which(residents$age == 10L & is_sampled)[1])
  expect_cause(write(moved(children, rev(children))), "changed", "sampled households")
  expect_cause(write(transform(listed_residents, home = replace(home, 1, NA))), "id", "household")
  expect_cause(write(listed_residents[-2]), "column", "home")
  expect_false(any(grepl("vcensus_|filled", DBI::dbListTables(connection))))
})

test_that("twins get independent values, and households theirs whatever their ids", {
  skip_if_not_installed("RSQLite")
  couples <- data.frame(person = 1:8000, home = rep(1:4000, each = 2))
  sampled <- transform(couples[1:400, ], poor = home %% 2 == 0, works = person %% 3 == 0)
  design <- survey::svydesign(~home, weights = rep(20, 400), data = sampled)
  stored <- as_database_table(couples, local_sqlite())
  statistics <- vapply(1:20, function(seed) {
    formulas <- list(per_household(poor ~ 1), works ~ 1)
    fit <- quietly(mass_impute(formulas, stored, design, ~person, household = ~home, seed = seed))
    filled <- write_completed(fit, stored, "filled", overwrite = TRUE)
    filled <- as.data.frame(dplyr::arrange(filled, person))[-(1:400), ]
    first <- filled[c(TRUE, FALSE), ]
    c(cor(first$works, filled$works[c(FALSE, TRUE)]), cor(first$poor, first$person))^2 * nrow(first)
  }, numeric(2))
  # Under independence, each row's sum has the chi-squared distribution.
  expect_lt(max(rowSums(statistics)), qchisq(0.999, 20))
})

on_each_engine("a target that does not apply is written as missing without households too", function(connection) {
  stored <- as_database_table(listed_residents, connection)
  fit <- quietly(mass_impute(activity ~ sex + age, stored, residents_design, ~person, applies = ~ age >= 15, seed = 1))
  filled <- written_residents(fit, stored)
  expect_identical(is.na(filled$activity), residents$age < 15)
  is_sampled <- residents$person %in% residents_design$variables$person
  expect_identical(as.logical(filled$activity_imp), residents$age >= 15 & !is_sampled)
  expect_tabulation(fit, ~ sex + age + activity, filled)
})

test_that("an error counts the households in a database, and not their records", {
  skip_if_not_installed("RSQLite")
  stored <- as_database_table(listed_residents, local_sqlite())
  mixed <- sum(tapply(residents$sex, residents$home, \(x) any(x != x[1])))
  impute <- \(formula) quietly(mass_impute(formula, stored, residents_design, ~person, household = ~home, keep = ~sex))
  message <- paste("all members of", mixed, "households")
  expect_error(impute(per_household(poverty ~ sex)), message, class = "vcensus_error_household")
  fit <- impute(per_household(poverty ~ town))
  expect_error(census_table(fit, per_household(~sex)), message, class = "vcensus_error_household")
})
