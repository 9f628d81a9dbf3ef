# A census that missed whole households, the more often the younger their first member, and its coverage survey.
coverage_world <- function(seed = 1, households = 4000) {
  withr::local_seed(seed)
  home <- rep(seq_len(households), sample(1:4, households, TRUE))
  n <- length(home)
  people <- data.frame(
    person = seq_len(n), home = home, line = sequence(tabulate(home)), area = (home - 1L) %/% 10L,
    age = sample(c("old", "young"), n, TRUE), sex = sample(c("f", "m"), n, TRUE), income = rexp(n),
    tenure = sample(c("owned", "rented"), households, TRUE)[home]
  )
  people$region <- people$area %% 5L
  people$census <- (runif(households) > ifelse(people$age[people$line == 1L] == "young", 0.15, 0.05))[home]
  people$survey <- (runif(households) > 0.1)[home]
  people$matched <- people$census & people$survey
  sampled <- people[people$area %in% sample(unique(people$area), 50), ]
  areas <- aggregate(cbind(census, survey, matched) ~ area + region + age, sampled, sum)
  register <- people[people$census, setdiff(names(people), c("census", "survey", "matched"))]
  totals <- aggregate(cbind(census = person) ~ region + age + sex, register, length)
  list(areas = cbind(areas, size = households / 10), register = register, totals = totals)
}

world_dual <- function(world, ...) {
  design <- survey::svydesign(~area, fpc = ~size, data = world$areas)
  quietly(dual_system(design, ~census, ~survey, ~matched, ~age, world$totals, ...))
}

world <- coverage_world()
register <- world$register
dual <- world_dual(world)
by_person <- adjust_coverage(dual, register, ~person, seed = 1)
by_home <- adjust_coverage(dual, register, ~person, household = ~home, seed = 1)
cells <- ~ region + age + sex
quiet_table <- \(...) quietly(census_table(..., seed = 1))
misses <- function(fit, x = dual) {
  c(addmargins(xtabs(cells, completed(fit)))) - quiet_table(x, cells, margins = TRUE, variance = "none")$estimate
}

test_that("the file meets the estimated cells and their margins", {
  expect_lt(sqrt(mean(misses(by_person)^2)), 2)
  expect_lt(sqrt(mean(misses(by_home)^2)), 5)
  expect_equal(nobs(by_home), nrow(register))
  expect_output(print(summary(by_home)), "Households: .* copied.*rms_miss")
  coarse <- adjust_coverage(dual, register, ~person, household = ~home, tables = ~ I(region > 1), seed = 1)
  expect_lt(max(abs(quiet_table(coarse)$estimate - quiet_table(dual, ~ I(region > 1))$estimate)), 8)
  expect_setequal(coverage_columns(by_home), c("region", "age", "sex"))
})

test_that("mean multiplicities are those of raking in plain R", {
  members <- unclass(table(register$home, interaction(register[all.vars(cells)])))
  target <- quiet_table(dual, cells, variance = "none")$estimate
  raked <- c(tapply(coef(dual)[paste("age =", register$age)], register$home, mean))
  for (step in 1:8) {
    effects <- solve(crossprod(members, raked * members), target - colSums(raked * members))
    raked <- raked * exp(drop(members %*% effects))
  }
  expect_equal(by_home$units$raked[by_home$units$composition$codes], unname(raked), tolerance = 1e-3)
  draw <- \(seed) unit_multiplicities(adjust_coverage(dual, register, ~person, household = ~home, seed = seed))
  means <- rowMeans(vapply(1:60, draw, integer(length(raked))))
  fraction <- raked %% 1
  expect_equal(sum((means - raked)^2) / sum(fraction * (1 - fraction) / 60), 1, tolerance = 0.12)
})

test_that("copies are whole households with new ids, after the originals", {
  file <- completed(by_home)
  others <- setdiff(names(register), c("person", "home"))
  expect_equal(file[others], register[by_home$rows, others], ignore_attr = TRUE)
  expect_equal(file[!file$record_imp, names(register)], register[by_home$multiplicity > 0, ], ignore_attr = TRUE)
  copies <- file[file$record_imp, ]
  expect_false(anyDuplicated(file$person) || any(copies$person %in% register$person, copies$home %in% register$home))
  source <- register$home[by_home$rows[file$record_imp]]
  expect_equal(tabulate(copies$home)[copies$home], tabulate(register$home)[source])
})

test_that("new ids have the type of the old, and equal none of them", {
  skip_if_not_installed("bit64")
  forms <- list(
    identity, \(x) x + 0.5, \(x) paste0("copy", x), factor, \(x) bit64::as.integer64(x) + bit64::as.integer64(2)^60L,
    \(x) replace(x, x == 7L, .Machine$integer.max), \(x) replace(x, x == 7L, 2^53 - 1)
  )
  lower <- world_dual(world, overcount = data.frame(age = c("old", "young"), estimate = c(0.2, 0), se = 0))
  for (form in forms) {
    data <- transform(register, person = form(person), home = form(home))
    fit <- adjust_coverage(lower, data, ~person, household = ~home, seed = 1)
    file <- completed(fit)
    expect_true(any(fit$multiplicity == 0L))
    expect_identical(lapply(file[names(data)], class), lapply(data, class))
    expect_equal(anyDuplicated(as.character(file$person)), 0L)
    for (name in c("person", "home")) {
      expect_false(any(as.character(file[[name]][file$record_imp]) %in% c(NA, as.character(data[[name]]))))
    }
  }
  fit <- adjust_coverage(dual, register, ~ home + line + region, household = ~ home + region, seed = 1)
  file <- completed(fit)
  expect_equal(anyDuplicated(file[c("home", "line")]), 0L)
  expect_equal(file[c("line", "region")], register[fit$rows, c("line", "region")], ignore_attr = TRUE)
})

test_that("the file keeps the class of its input", {
  skip_if_not_installed("data.table")
  skip_if_not_installed("tibble")
  for (data in list(data.table::as.data.table(register), tibble::as_tibble(register))) {
    file <- completed(adjust_coverage(dual, data, ~person, seed = 1))
    expect_identical(class(file), class(data))
    expect_equal(as.data.frame(file), completed(by_person))
  }
})

test_that("the order of the rows changes nothing", {
  shuffled <- register[withr::with_seed(1, sample(nrow(register))), ]
  sorted <- \(fit) take_rows(completed(fit), order(completed(fit)$person))
  for (fit in list(by_person, by_home)) {
    other <- adjust_coverage(dual, shuffled, ~person, household = if (!is.null(fit$households)) ~home, seed = 1)
    expect_identical(sorted(other), sorted(fit))
    expect_equal(quiet_table(other, ~tenure)$se, quiet_table(fit, ~tenure)$se)
  }
})

test_that("tables count the completed file", {
  file <- completed(by_home)
  expect_equal(
    quiet_table(by_home, ~ tenure + sex, margins = TRUE)$estimate, c(addmargins(xtabs(~ tenure + sex, file)))
  )
  means <- quiet_table(by_home, ~tenure, total = ~income, denominator = ~1, subset = ~ age == "old")
  expect_equal(means$estimate, unname(with(file[file$age == "old", ], c(tapply(income, tenure, mean)))))
  homes <- quiet_table(by_home, per_household(~ size + tenure))
  expect_equal(homes$estimate, c(with(file[file$line == 1L, ], table(tabulate(file$home)[home], tenure))))
  expect_true(all(homes$se > 0 & means$se > 0))
  persons <- quiet_table(by_home, per_household(~1), total = ~size)
  expect_equal(persons$se, quiet_table(by_home, ~1)$se)
})

test_that("one seed gives the same replicates in all tables", {
  expect_equal(rowSums(replicates(quiet_table(by_home, ~tenure))), rowSums(replicates(quiet_table(by_home, ~sex))))
})

test_that("post-strata have the dual system's error, and other cells also the scatter and the rounding", {
  for (x in list(dual, world_dual(world, dependence = c(estimate = 1.5, se = 0.3), tables = ~region))) {
    fit <- adjust_coverage(x, register, ~person, household = ~home, seed = 1)
    expect_equal(quiet_table(fit, ~age)$se, quiet_table(x, ~age)$se, tolerance = 0.02)
  }
  ratio <- coef(dual)[paste("age =", register$age)]
  is_in <- register$tenure == "owned" & register$region == 1L
  share <- ave(as.double(is_in), register$age)
  weights <- tapply(share, register$age, mean)
  variance <- drop(weights %*% vcov(quiet_table(dual, ~age, replicates = 2000)) %*% weights) +
    sum(ratio * (ratio - 1) * (is_in - share)^2) + sum((by_person$multiplicity - ratio)[is_in])^2
  found <- quiet_table(by_person, ~1, subset = ~ tenure == "owned" & region == 1L, replicates = 2000)
  expect_equal(found$se, sqrt(variance), tolerance = 0.05)
})

test_that("tables inherit the doubts of the dual system", {
  reasons <- function(areas, formula) {
    x <- world_dual(replace(world, "areas", list(areas)))
    fit <- adjust_coverage(x, register, ~person, seed = 1)
    found <- quiet_table(fit, formula)$reason
    expect_equal(found, quiet_table(x, formula)$reason)
    as.character(found)
  }
  areas <- world$areas
  expect_equal(reasons(transform(areas, matched = matched * (age == "old")), ~age)[2], "no_matches")
  expect_equal(reasons(areas[areas$age == "old" | areas$area == areas$area[1], ], ~age)[2], "incomplete_variance")
  expect_equal(reasons(transform(areas, survey = survey + 9 * (region == 1L)), ~region)[1], "failed_fit")
})

test_that("kept records come back, and like ones go in their place", {
  lower <- world_dual(world, overcount = 0.12)
  for (household in list(NULL, ~home)) {
    fit <- adjust_coverage(lower, register, ~person, household = household, seed = 1)
    rows <- which(register$area %% 7L == 0L)
    kept <- with_records_kept(fit, rows)
    expect_gt(sum(!rows %in% fit$rows), 10)
    expect_true(all(rows %in% kept$rows))
    expect_lt(sqrt(mean((misses(kept, lower) - misses(fit, lower))^2)), if (is.null(household)) 1e-9 else 1)
    expect_identical(adjust_records(lower, register, ~person, household, NULL, 1, kept = rows)$rows, kept$rows)
    expect_true(all(rows %in% with_records_kept(kept, which(register$area %% 7L == 1L))$rows))
  }
})

test_that("impossible targets and other counts are reported", {
  adjust <- \(data, ...) adjust_coverage(dual, data, ~person, ..., seed = 1)
  refused <- \(code, text) expect_error(code, text, class = "vcensus_error")
  refused(adjust(register[register$age == "old", ]), "no record to copy in 1 post-stratum")
  refused(adjust(register[c(TRUE, FALSE), ]), "add up to")
  refused(adjust(transform(register, region = replace(region, 1, 9L))), "no census count for 1 record")
  refused(adjust(register[names(register) != "age"]), "lacks a column")
  refused(adjust(register, tables = ~tenure), "no estimates by")
  refused(adjust(register, tables = per_household(~region)), "tables of households")
  refused(adjust(transform(register, home = 1L), household = ~home), "No copies")
  refused(adjust(completed(by_person)), "record_imp")
  refused(adjust(register[c(1, seq_len(nrow(register))), ]), "repeated")
  refused(adjust_coverage(by_person, register, ~person), "dual_system")
  refused(census_table(by_person, ~record_imp), "describes the file")
  refused(census_table(by_person, per_household(~size)), "who lives with whom")

  holed <- register[with(register, region != 1L | age != "old" | sex != "f"), ]
  refused(adjust(holed), "no record to copy in 1 cell")
  expect_warning(fit <- adjust(holed, tables = ~ region + age), "differ from")
  expect_equal(diagnostics(fit)$kind, "census_counts")
  expect_lt(max(abs(quiet_table(fit)$estimate - quiet_table(dual, ~ region + age)$estimate)), 3)
})
