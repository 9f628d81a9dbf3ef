library(testthat)
library(vcensus)

test_check("vcensus")
