test_that("there is a fixture of the current format", {
  expect_true(file.exists(test_path("fixtures", sprintf("format-%d.rds", format_version))))
})

for (path in list.files(test_path("fixtures"), "^format-", full.names = TRUE)) {
  saved <- readRDS(path)
  for (name in names(saved$objects)) {
    test_that(paste(name, "of", basename(path), "opens and gives the same results"), {
      expect_equal(saved_values(saved$objects[[name]]), saved$values[[name]], tolerance = 1e-6)
      expect_output(print(saved$objects[[name]]), "<vcensus")
    })
  }
}
