# The main job on real data: the 6,194 Californian schools of the survey package. A register knows each school's type,
# poverty and score in 1999. The score in 2000 is treated as known only for a sample of 1,000, and imputed for the rest.
library(vcensus)
data(api, package = "survey")
schools <- transform(
  apipop, score = cut(api00, c(0, 600, 750, 1000), c("low", "middle", "high")),
  poverty = cut(meals, c(-1, 25, 50, 75, 100), c("0-25%", "26-50%", "51-75%", "76-100%"))
)
set.seed(1)
design <- survey::svydesign(~1, fpc = ~size, data = cbind(schools[sample(6194, 1000), ], size = 6194))

published <- list(~ stype + score, ~ poverty + score)
register <- schools[c("snum", "stype", "poverty", "api99")]
fit <- mass_impute(score ~ api99, register, design, id = ~snum, tables = published, seed = 1)
print(fit)

tables <- census_table(fit, margins = TRUE)
for (index in seq_along(tables)) {
  cells <- as.data.frame(tables[[index]])
  cells$truth <- c(addmargins(xtabs(published[[index]], schools)))
  cat("\nSchools by", all.vars(published[[index]])[1], "and score, beside the true counts\n")
  print(cells[c(all.vars(published[[index]]), "estimate", "se", "truth", "status")], digits = 2, row.names = FALSE)
}
