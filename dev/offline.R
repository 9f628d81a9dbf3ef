# An empty repository, so that R CMD check does not look for dependency cycles and orphaned packages on the internet.
local({
  repository <- file.path(tempdir(), "repository")
  dir.create(file.path(repository, "src", "contrib"), recursive = TRUE)
  file.create(file.path(repository, "src", "contrib", "PACKAGES"))
  dir.create(file.path(repository, "web", "packages"), recursive = TRUE)
  saveRDS(cbind(Package = character(), Maintainer = character()), file.path(repository, "web/packages/packages.rds"))
  options(repos = c(CRAN = paste0("file://", repository)))
})
