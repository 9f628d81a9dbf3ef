# Saves an object of every class, with what it gives, for the tests of later releases.
# The fixture of a format that has been released must never be written again.
library(vcensus)
source("tests/testthat/helper-saved.R")
path <- sprintf("tests/testthat/fixtures/format-%d.rds", vcensus:::format_version)
stopifnot(!file.exists(path))
objects <- seeded_objects()
saveRDS(list(objects = objects, values = lapply(objects, saved_values)), path, compress = "xz")
