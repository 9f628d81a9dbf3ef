test_that("observed values stay, and the register wins over the survey", {
  design <- with_columns(designs$stratified, \(x) within(x, education[in_register] <- "low"))
  filled <- completed(impute(design = design))
  observed <- people$in_register | people$person %in% design$variables$person
  expect_identical(filled$education_imp, !observed)
  expect_identical(filled$education[observed], people$education[observed])
  expect_false(anyNA(filled$education))
  expect_identical(filled[setdiff(names(persons), "education")], persons[setdiff(names(persons), "education")])
})

test_that("draws follow the model's probabilities", {
  many <- rbind(persons, transform(persons[rep(1:6000, 20), ], person = 1:120000, education = NA))
  fit <- impute(education ~ sex + income, many)
  filled <- completed(fit)
  expect_cause(completed(fit, 2), "argument", "must be 1")
  expected <- colSums(predict(fit)[filled$education_imp, ])
  expect_gt(chisq.test(table(filled$education[filled$education_imp]), p = expected, rescale.p = TRUE)$p.value, 0.001)
})

test_that("a merged column with `register` equals separate sources", {
  merged <- persons
  sampled <- people$person %in% designs$stratified$variables$person
  merged$education[sampled] <- people$education[sampled]
  expect_equal(completed(impute(population = merged, register = ~in_register)), completed(impute()))
})

test_that("the register may be absent", {
  filled <- completed(impute(population = persons[c("person", "sex", "age")]))
  expect_equal(sum(!filled$education_imp), nrow(designs$stratified))
})

test_that("item nonrespondents are imputed and reported", {
  design <- with_columns(designs$stratified, \(x) within(x, education[which(!in_register)[1:5]] <- NA))
  fit <- expect_noted(mass_impute(education ~ sex, persons, design, ~person), "nonresponse")
  expect_equal(sum(completed(fit)$education_imp), sum(completed(impute())$education_imp) + 5)
})

test_that("a seed leaves R's stream alone, and set.seed() works without one", {
  withr::local_seed(3)
  before <- .Random.seed
  tabulated(impute(), ~education, variance = "bootstrap", replicates = 5, seed = 2)
  expect_identical(.Random.seed, before)
  draw <- \(seed) withr::with_seed(seed, completed(mass_impute(education ~ sex, persons, designs$clustered, ~person)))
  expect_identical(draw(1), draw(1))
  expect_false(identical(draw(1), draw(2)))
})

test_that("a fit prints, summarises and predicts", {
  fit <- impute(by = ~region)
  expect_output(print(fit), "36 coefficients in 3 groups")
  expect_output(print(summary(fit)), "sexmale")
  expect_equal(rowSums(predict(fit)), rep(1, 6000))
  expect_equal(predict(fit, people[9:7, ]), predict(fit)[9:7, ])
  expect_equal(as.integer(predict(fit, type = "class")), max.col(predict(fit), "first"))
  expect_cause(predict(fit, transform(people, age = "unborn")), "level")
})
