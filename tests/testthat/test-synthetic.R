test_that("the town has the counts of the paper's Table 1", {
  counts <- c(330, 115, 120, 795, 560, 525, 400, 480, 400)
  expect_equal(c(table(synthetic_town$age, synthetic_town$education)), counts)
})

test_that("a synthetic census is reproducible, with distinct ids and areas within regions", {
  census <- synthetic_census(2000, seed = 1)
  expect_identical(census, synthetic_census(2000, seed = 1))
  expect_equal(anyDuplicated(census$person), 0)
  expect_equal(nrow(unique(census[c("area", "region")])), 40)
})
