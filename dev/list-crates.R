# Writes the authors and licences of the vendored crates, from cargo's metadata.
command <- "sh tools/cargo.sh metadata --format-version 1 --locked --manifest-path src/rust/Cargo.toml"
metadata <- system(command, intern = TRUE)
crates <- jsonlite::fromJSON(metadata)$packages
crates <- crates[!is.na(crates$source), ]
crates <- crates[order(crates$name, crates$version, method = "radix"), ]

authors <- vapply(crates$authors, \(names) paste(sub(" *<.*>", "", names), collapse = ", "), "")
authors[authors == ""] <- paste("The contributors to", crates$repository[authors == ""])
writeLines(c(
  "The authors of the Rust crates in src/rust/vendor.tar.xz, as the crates name them.", "",
  strwrap(paste0(crates$name, " ", crates$version, ": ", authors), 100, exdent = 2)
), "inst/AUTHORS")

notices <- vapply(dirname(crates$manifest_path), function(folder) {
  files <- list.files(folder, "^(COPYING[.]|NOTICE|.*THIRD)", ignore.case = TRUE)
  if (length(files) > 0) paste0("; third-party notices in ", paste(files, collapse = ", ")) else ""
}, "")
writeLines(c(
  "vcensus is under the MIT licence. Its source tarball also carries these Rust crates, in",
  "src/rust/vendor.tar.xz with the licence files that they come with. inst/AUTHORS names their authors.", "",
  strwrap(paste0(crates$name, " ", crates$version, ": ", crates$license, notices), 100, exdent = 2)
), "LICENSE.note")
