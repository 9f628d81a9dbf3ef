keyed <- \(data) withr::with_seed(1, cbind(data, key = sample(2^30, nrow(data)) / 2^30))
keys <- cell_key(~key)
keyed_persons <- keyed(transform(persons, zone = factor(area %/% 4)))
keyed_fit <- impute(population = keyed_persons)
protected <- \(fit, ...) quietly(census_table(fit, ..., protect = keys))

# The method written out: the published count of the records with these keys.
plain_count <- function(record_keys) {
  count <- length(record_keys)
  rows <- keys$ptable[keys$ptable$i == min(count, max(keys$ptable$i)), ]
  if (count == 0) 0 else count + rows$v[rows$p_int_ub > sum(record_keys) %% 1][1]
}

# The same for each cell of a table. `groups` lists the members of the groups of any hierarchy.
plain_counts <- function(table, file, variables, groups = list()) {
  labels <- lapply(file[variables], as.character)
  cells <- lapply(as.data.frame(table)[variables], as.character)
  vapply(seq_len(nrow(table)), function(row) {
    is_in <- \(x, cell) cell[row] == "Total" | x %in% c(cell[row], groups[[cell[row]]])
    plain_count(file$key[Reduce(`&`, Map(is_in, labels, cells))])
  }, numeric(1))
}

expect_plain <- function(fit, variables, file = completed(fit), mark = identity, ...) {
  table <- protected(fit, mark(reformulate(variables)), margins = TRUE, ...)
  expect_identical(table$estimate, plain_counts(table, file, variables))
}

test_that("protected counts are those of the method, in cells, margins and groups", {
  ages <- data.frame(age = c("young", "middle", "old"), group = c("working", "working", NA))
  table <- protected(keyed_fit, ~ zone + age + education, margins = TRUE, hierarchies = list(age = ages))
  groups <- list(working = c("young", "middle"))
  expect_identical(table$estimate, plain_counts(table, completed(keyed_fit), c("zone", "age", "education"), groups))
  expect_true(is_protected(table))
  expect_false(is_protected(census_table(keyed_fit, ~sex)))
  expect_plain(keyed_fit, c("sex", "education"), variance = "bootstrap", replicates = 10, seed = 1)
  expect_plain(keyed_fit, c("sex", "age"), variance = "none")
  with_effects <- impute(population = keyed(zoned_persons), tables = declared)
  expect_plain(with_effects, c("zone", "sex", "education"))
  expect_identical(protected(with_effects)[[2]]$estimate, protected(with_effects, declared[[2]])$estimate)
  expect_plain(impute_workers(population = keyed(listed_workers)), c("age", "education", "job"))
})

test_that("a cell has one value in lists of tables, subsets, shares and rates", {
  tables <- protected(keyed_fit, list(~ zone + education, ~ zone + sex + education, ~zone), margins = TRUE)
  counts <- as.table(tables[[1]])
  expect_identical(c(as.table(tables[[2]])[, "Total", ]), c(counts))
  expect_identical(tables[[3]]$estimate, unname(counts[, "Total"]))
  by_zone <- \(...) protected(keyed_fit, ~zone, margins = TRUE, ...)$estimate
  expect_identical(by_zone(subset = ~ education == "top"), unname(counts[, "top"]))
  expect_identical(by_zone(total = ~ I(education == "top")), unname(counts[, "top"]))
  rates <- by_zone(total = ~ I(education == "top"), denominator = ~ I(sex == "male"))
  expect_identical(rates, unname(counts[, "top"] / as.table(tables[[2]])[, "male", "Total"]))
  shares <- protected(keyed_fit, ~ zone + education, within = ~zone, margins = TRUE)
  expect_identical(shares$estimate, c(counts / counts[, "Total"]))
  expect_identical(shares$se == 0, shares$education == "Total")
})

test_that("row order and threads change nothing, and sums of keys are exact", {
  table <- \(fit) as.data.frame(protected(fit, ~ zone + education, margins = TRUE))
  reversed <- impute(population = keyed_persons[rev(seq_len(nrow(persons))), ])
  expect_identical(withr::with_options(list(vcensus.threads = 1), table(reversed)), table(keyed_fit))
  expect_identical(key_sums(split_keys(rep(2^32 - 1, 2^22 + 1)), sum), 2^32 - 2^22 - 1)
})

test_that("households have the sum of their members' keys, and targets may not apply", {
  homes <- keyed(household_world(600))
  design <- sample_homes(homes)
  fit <- \(formula, ...) impute(formula, known_part(homes), design, household = ~home, ...)
  by_home <- \(file) transform(homes_of(file), key = rowsum(file$key, file$home)[as.character(home), 1])
  both <- fit(list(per_household(poverty ~ size), activity ~ sex), applies = list(activity = ~ age >= 15))
  expect_plain(both, c("town", "size", "poverty"), by_home(completed(both)), per_household)
  expect_plain(both, c("band", "activity"), subset(completed(both), age >= 15))
  personal <- fit(activity ~ sex, applies = ~ age >= 15)
  expect_plain(personal, c("town", "size"), by_home(completed(personal)), per_household)
})

test_that("copied records get their own keys, also further down a chain", {
  homes <- keyed(household_world(600))
  areas <- data.frame(area = 1:20, census = 40, survey = 40, matched = rep(c(17, 19), 10), size = 200)
  design <- survey::svydesign(~area, fpc = ~size, data = areas)
  dual <- quietly(dual_system(design, ~census, ~survey, ~matched, by = ~1, totals = table(homes["sex"])))
  adjust <- \(data) quietly(adjust_coverage(dual, known_part(data), ~person, household = ~home, seed = 1))
  renewed <- function(file) {
    for (copy in seq_len(5)) {
      is_later <- ave(file$key, file$old, FUN = seq_along) > copy
      file$key[is_later] <- (69069 * file$key[is_later]) %% 1
    }
    file
  }
  homes$old <- homes$person
  adjusted <- adjust(homes)
  file <- renewed(completed(adjusted))
  expect_gt(max(table(file$old)), 2)
  expect_identical(anyDuplicated(file$key), 0L)
  expect_plain(adjusted, c("town", "band"), file, replicates = 10, seed = 1)
  by_home <- transform(homes_of(file), key = rowsum(file$key, file$home)[as.character(home), 1])
  expect_plain(adjusted, c("town", "size"), by_home, per_household, replicates = 10, seed = 1)
  chain <- \(input) impute(poverty ~ band, input, sample_homes(homes))
  last <- chain(adjusted)
  expect_plain(last, c("town", "poverty"), renewed(completed(last)), replicates = 10)
  counts <- \(fit) protected(fit, ~ town + band + poverty, variance = "none")$estimate
  expect_identical(counts(chain(adjust(homes[rev(seq_len(nrow(homes))), ]))), counts(last))
})

test_that("a calibrated imputation is protected, and its notes are withheld", {
  data <- keyed(people[1:300, c("sex", "age", "education")])
  data$education[seq(1, 300, 3)] <- NA
  fit <- quietly(calibrated_impute(data, formulas = education ~ sex, seed = 1))
  expect_plain(fit, c("age", "education"), replicates = 10, seed = 1)
  noted <- quietly(with_diagnostics(with_notes_withheld({
    note("few_complete_records", "bootstrap", "It rests on 17 records.")
    data.frame()
  })))
  expect_identical(diagnostics(noted)$kind, "withheld")
  expect_no_match(diagnostics(noted)$message, "17")
})

test_that("standard errors hold the noise, and those of small cells follow from the published count", {
  expect_equal(protected(keyed_fit, ~ zone + age)$se, rep(sqrt(1.5), nlevels(keyed_persons$zone) * 3))
  raw <- tabulated(keyed_fit, ~ region + sex + education)
  expect_ratio(protected(keyed_fit, ~ region + sex + education)$se, sqrt(raw$se^2 + 1.5), 0.05)
  raw <- tabulated(keyed_fit, ~ sex + education, within = ~sex)
  expect_ratio(protected(keyed_fit, ~ sex + education, within = ~sex)$se, raw$se, 0.02)

  raw <- tabulated(keyed_fit, ~ zone + sex + age + education)
  cells <- as.data.frame(protected(keyed_fit, ~ zone + sex + age + education))
  expect_true(any(cells$estimate == 0 & raw$estimate > 0) && any(raw$status == "no_sample"))
  small <- cells[cells$estimate < 30, c("estimate", "se", "cv", "n_sample", "status", "reason")]
  expect_identical(nrow(unique(small)), length(unique(small$estimate)))
  expect_ratio(mean(cells$se^2), mean(raw$se^2) + 1.5, 0.25)
  expect_identical(cells$cv, cells$se / cells$estimate)
  lenient <- protected(keyed_fit, ~ zone + education, max_cv = Inf)
  is_thin <- lenient$estimate < 30 | tabulated(keyed_fit, ~ zone + education)$n_sample < 5
  expect_identical(lenient$status != "ok", is_thin)
})

test_that("a protected table holds nothing else by cell", {
  table <- protected(keyed_fit, ~ sex + education, variance = "bootstrap", replicates = 10, seed = 1)
  parts <- table_parts(table)
  expect_named(table, c("sex", "education", "estimate", "se", "cv", "n_sample", "status", "reason"))
  expect_true(all(is.na(table$n_sample)))
  expect_named(parts$layout, c("name", "measure", "levels", "cells"))
  expect_named(parts$uncertainty, c("variances", "intervals"))
  expect_identical(parts$uncertainty$variances, table$se^2)
  expect_identical(parts$uncertainty$intervals$least, numeric(8))
  expect_identical(parts$uncertainty$intervals$degrees, 1000)
  expect_length(parts$checks, 0)
  expect_identical(parts$protection, list(method = "cell key", max_noise = 3, variance = 1.5, threshold = 0))
  expect_equal(unname(confint(table)), table$estimate + outer(table$se, qnorm(c(0.025, 0.975))))
  expect_output(print(summary(table)), "Protected by cell keys")
  expect_output(print(table), "Protected by cell keys")
  withr::local_pdf(NULL)
  expect_no_error(plot(table))
  expect_cause(confint(table, type = "percentile"), "interval", "protected")
  for (use in list(vcov, replicates, \(x) plot(x, "cv"), \(x) plot(x, "convergence"))) {
    expect_cause(use(table), "argument", "raw counts")
  }
})

test_that("what cannot be protected is refused with the reason", {
  expect_cause(protected(keyed_fit, ~sex, total = ~income), "argument", "sums a number")
  expect_cause(protected(keyed_fit, ~sex, quantile = ~income), "argument", "quantile")
  expect_cause(protected(keyed_fit, ~sex, correct_bias = TRUE), "argument", "correct_bias")
  expect_cause(protected(keyed_fit, ~sex, subset = ~ key < 0.5), "argument", "secret")
  expect_cause(census_table(keyed_fit, ~sex, protect = TRUE), "argument", "cell_key")
  weighted <- quietly(calibrated_weight(education ~ sex, keyed_persons, designs$stratified, ~person))
  expect_cause(protected(weighted, ~sex), "argument", "weighted")
  expect_cause(protected(correct(m = 2), ~age), "argument", "several files")
  counted <- quietly(mass_impute(education ~ sex, as_counts(people["sex"]), designs$stratified, count = ~n, seed = 1))
  expect_cause(protected(counted, ~sex), "argument", "frequency table")
})

test_that("bad keys are refused", {
  with_keys <- function(x) {
    keyed_fit$data$key <- x
    protected(keyed_fit, ~sex)
  }
  key <- keyed_persons$key
  expect_cause(with_keys(NULL), "column")
  expect_cause(with_keys(as.character(key)), "type")
  expect_cause(with_keys(replace(key, 3, NA)), "missing", "1 record")
  expect_cause(with_keys(key * 256), "argument", "between 0 and 1")
  for (uneven in list(key^2, key / 2, round(key, 1), 0 * key)) {
    expect_cause(with_keys(uneven), "argument", "evenly")
  }
  expect_no_error(with_keys(floor(key * 256) / 256))
  expect_cause(cell_key(~ runif(10)), "formula")
})
