# A programme of 24 declared tables with all their margins, on the England and Wales file.
source("bench/measure.R")
source("bench/public-data.R")

people <- england_and_wales()
persons <- transform(people, grade = replace(grade, !in_register, NA))
others <- c("health", "marital_status", "ethnic_group", "religion", "economic_activity", "hours", "industry")
pairs <- combn(others, 2, simplify = FALSE)
known <- c(lapply(pairs[1:18], \(pair) c("region", "sex", "age", pair)), lapply(others[-6], c, "region", "sex", "age"))
tables <- lapply(known, \(variables) reformulate(c(variables, "grade")))
truths <- lapply(tables, \(formula) c(addmargins(xtabs(formula, people))))

# The coverage of the cells of ten or more persons, by the number of their known variables.
coverage <- function(design) {
  found <- census_table(mass_impute(grade ~ sex + age, persons, design, ~person, tables = tables), margins = TRUE)
  of_table <- function(table, variables, truth) {
    order <- rowSums(as.data.frame(table)[variables] != "Total")
    data.frame(order, covered = covers(table, truth))[truth >= 10 & table$grade != "Total", ]
  }
  cells <- do.call(rbind, Map(of_table, found, known, truths))
  tapply(cells$covered, cells$order, mean)
}

draws <- list(simple = \() draw_simple(people, nrow(people) %/% 5), clustered = \() draw_clustered(people, 400))
for (name in names(draws)) {
  set.seed(1)
  found <- rowMeans(replicate(20, coverage(draws[[name]]())))
  cat("England and Wales, 24 tables,", name, "design\n")
  report("  coverage of the four national counts", found[1])
  for (order in 1:5) {
    report(paste("  coverage of the margins of", order, "known variables"), found[order + 1], 0.92, 0.98)
  }
}
finish()
