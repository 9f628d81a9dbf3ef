own_ptable <- data.frame(
  i = c(0, 1, 1, 2, 2, 2), j = c(0, 0, 2, 1, 2, 3), p = c(1, 0.5, 0.5, 0.25, 0.5, 0.25), v = c(0, -1, 1, -1, 0, 1),
  p_int_ub = c(1, 0.5, 1, 0.25, 0.75, 1)
)

test_that("made tables meet their constraints, and large counts get a discrete normal noise", {
  for (case in list(c(3, 1.5, 0), c(2, 1, 1), c(5, 3, 2), c(4, 2, 2), c(10, 8, 4), c(30, 4, 0))) {
    rows <- cell_key(~key, max_noise = case[1], variance = case[2], threshold = case[3])$ptable
    moments <- rowsum(rows$p * outer(rows$v, 0:2, `^`), rows$i)
    expect_lt(max(abs(moments[, 1] - 1), abs(moments[, 2]), moments[, 3] - case[2]), 1e-5)
    expect_true(all(abs(rows$v) <= case[1] & (rows$i + rows$v == 0 | rows$i + rows$v > case[3])))
    v <- -case[1]:case[1]
    normal <- \(b) proportions(exp(-b * v^2))
    b <- uniroot(\(b) sum(normal(b) * v^2) - case[2], c(0, 5), tol = 1e-12)$root
    expect_lt(max(abs(rows$p[rows$i == max(rows$i)] - normal(b))), 1e-6)
  }
  expect_cause(cell_key(~key, threshold = 2), "argument", "at least 2")
  expect_output(print(cell_key(~key, threshold = 1)), "no count from 1 to 1")
})

test_that("a cell takes the first row whose limit is above its key", {
  rows <- cell_key(~key, ptable = own_ptable)$ptable
  keys <- c(0.9, 0, 0.5, 0.25 - 2^-32, 0.25, 1 - 2^-32) * 2^32
  expect_identical(perturbed_counts(c(0, 1, 1, 2, 2, 900), keys, rows), c(0, 0, 2, 1, 2, 901))
})

test_that("a table is read from its fewest columns, and from files as they are saved", {
  expected <- cell_key(~key, ptable = own_ptable)
  expect_identical(cell_key(~key, ptable = own_ptable[c("i", "j", "p")]), expected)
  expect_identical(cell_key(~key, ptable = own_ptable[6:1, c("i", "v", "p_int_ub")]), expected)
  path <- withr::local_tempfile()
  sas <- transform(own_ptable, p_int_lb = p_int_ub - p)
  writers <- list(
    \() write.table(format(sas, nsmall = 8), path, sep = ";", row.names = FALSE, quote = FALSE),
    \() write.csv(own_ptable, path), \() write.csv2(own_ptable, path), \() write.table(own_ptable, path),
    \() writeLines(c("Our noise", "", toupper(capture.output(write.csv(sas, row.names = FALSE)))), path, sep = "\r\n")
  )
  for (write in writers) {
    write()
    expect_identical(cell_key(~key, ptable = path), expected)
  }
})

test_that("a faulty table is refused with its fault", {
  refused <- \(x, message) expect_cause(cell_key(~key, ptable = x), "argument", message)
  refused(own_ptable[c("i", "p")], "one column each")
  refused(own_ptable[-6, ], "add up to one")
  refused(own_ptable[-(2:3), ], "has no rows")
  refused(transform(own_ptable, j = j + 1), "is not `i \\+ v`")
  refused(transform(own_ptable, p = rev(p)), "cumulated")
  refused(transform(own_ptable, v = v / 2), "whole numbers")
  refused(transform(own_ptable, p = "{x}"), "row 1")
  refused(data.frame(i = 1, v = c(-2, 2), p = 0.5), "negative")
  refused(data.frame(i = 1, v = 0:1, p = 0.5), "mean zero")
  refused(data.frame(i = 1, v = 0, p = 1), "no noise")
  expect_cause(cell_key(~key, ptable = own_ptable, variance = 2), "argument", "not both")
  expect_cause(cell_key(~key, ptable = tempfile()), "file")
})
