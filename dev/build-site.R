# Builds the pkgdown site without the internet, and adds the pages of docs/ that the README links to.
options(pkgdown.internet = FALSE)
pkgdown::build_site(install = FALSE, new_process = FALSE)

site <- pkgdown::as_pkgdown()
dir.create(file.path(site$dst_path, "docs"), showWarnings = FALSE)
for (page in Sys.glob("docs/*.md")) {
  lines <- gsub(".md)", ".html)", readLines(page), fixed = TRUE)
  body <- system2("pandoc", c("--from=gfm", "--to=html"), input = lines[-1], stdout = TRUE)
  body <- gsub("<table", "<table class=\"table\"", paste(body, collapse = "\n"))
  data <- list(pagetitle = sub("^# ", "", lines[1]), body = body)
  pkgdown::render_page(site, "title-body", data, sub("md$", "html", page))
}
