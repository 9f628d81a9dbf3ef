# The share of the R code's lines that the tests run. It fails below 90%.
coverage <- covr::package_coverage(line_exclusions = list("src/entrypoint.c"))
print(coverage)
quit(status = as.integer(covr::percent_coverage(coverage) < 90))
