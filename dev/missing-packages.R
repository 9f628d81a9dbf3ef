# Prints the R packages that "runtime", "development", "benchmark" or "website" needs and that are not installed.
# With a second argument it installs them from CRAN.
arguments <- commandArgs(trailingOnly = TRUE)
fields <- c("Imports", if (arguments[1] != "runtime") c("Suggests", paste0("Config/Needs/", arguments[1])))
entries <- unlist(strsplit(read.dcf("DESCRIPTION", fields), ","))
packages <- trimws(sub("[(].*", "", entries))
# Debian has no duckdb, so only `make test-current` runs that engine.
packages <- setdiff(packages, "duckdb")
absent <- \() packages[!nzchar(vapply(packages, \(name) system.file(package = name), ""))]

if (length(arguments) == 1) {
  cat(absent())
} else {
  mirror <- getOption("repos")
  if ("@CRAN@" %in% mirror) {
    chooseCRANmirror(ind = 1, local.only = TRUE)
  }
  install.packages(absent(), lib = ".library")
  stopifnot(length(absent()) == 0)
}
