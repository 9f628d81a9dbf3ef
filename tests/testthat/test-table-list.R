tables <- quietly(census_table(impute(), list(a = ~ sex + education, b = ~ age + education), margins = TRUE))
plain <- list(a = tables[[1]], b = tables[[2]])

test_that("a list of tables is still a list", {
  expect_identical(c(tables), plain)
  expect_identical(unlist(tables, recursive = FALSE), unlist(plain, recursive = FALSE))
  expect_identical(do.call(rbind, tables[c(1, 1)]), do.call(rbind, plain[c(1, 1)]))
  expect_identical(summary(unserialize(serialize(tables, NULL))), summary(tables))
  skip_if_not_installed("dplyr")
  expect_identical(dplyr::bind_rows(unname(tables), .id = "id"), dplyr::bind_rows(unname(plain), .id = "id"))
  # dplyr takes any named list with a class for one table, so such a list must lose its class first.
  expect_identical(dplyr::bind_rows(c(tables), .id = "id"), dplyr::bind_rows(plain, .id = "id"))
})

test_that("the summary counts cells and sources, and the cells stack", {
  found <- summary(tables)
  expect_identical(found$cells$cells, c(1L, 2L, 4L, 8L, 1L, 3L, 4L, 12L))
  expect_equal(found$sources$register, sum(persons$in_register))
  expect_equal(found$sources$imputed, sum(completed(impute())$education_imp))
  expect_identical(as.data.frame(tables)$estimate, c(plain$a$estimate, plain$b$estimate))
  attr(tables[[1]], "parts")$protection <- list()
  expect_equal(summary(tables)$sources[source_names], round(found$sources[source_names], -1))
})

test_that("a summary of many levels is printed by table", {
  expect_output(print(summary(tables)), "sex x ")
  many <- summary(tables)
  many$cells <- many$cells[rep(1:8, 4), ]
  expect_output(print(many), "table +cells.*\n +a +60 .*\n +b +80 ")
})

test_that("the summary of protected tables has no raw count", {
  keyed <- impute(population = transform(persons, key = withr::with_seed(1, runif(nrow(persons)))))
  protected <- quietly(census_table(keyed, list(~ sex + education, ~education), protect = cell_key(~key)))
  expect_true(all(summary(protected)$sources[source_names] %% 10 == 0))
  expect_true(all(is.na(as.data.frame(protected)$n_sample)))
})

test_that("every estimator has sources", {
  for (estimator in names(world_fits)) {
    sources <- chain_sources(quietly(do.call(world_fits[[estimator]], c(world_sources[[estimator]], as = identity))))
    expect_true(all(sources[source_names] >= 0) && sum(sources[source_names]) > 0)
  }
})
