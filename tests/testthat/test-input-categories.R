test_that("a category keeps its place in the order when a source lacks it", {
  without <- function(data, level) {
    droplevels(transform(data, education = replace(as.ordered(education), education == level, NA)))
  }
  for (lacking in c("low", "medium", "top")) {
    for (unsampled in setdiff(c("none", "top"), lacking)) {
      design <- with_columns(designs$stratified, \(sample) without(sample, unsampled))
      imputed <- impute(population = without(persons, lacking), design = design)
      weighted <- quietly(calibrated_weight(education ~ sex, without(persons, lacking), design, ~person))
      expect_identical(levels(completed(imputed)$education), levels(people$education))
      for (fit in list(imputed, weighted)) {
        counts <- tabulated(fit, ~education, variance = "none")$estimate
        compared <- tabulated(fit, ~ I(education >= "medium"), variance = "none")$estimate
        expect_equal(compared, c(counts[1], sum(counts[-1])))
      }
    }
  }
})

test_that("text that is wrongly marked as UTF-8 is refused, in rules and in categories", {
  text <- `Encoding<-`("y %in% c('a'c() 'b\xff)", "UTF-8")
  expect_cause(violations(text, data.frame(y = "a")), "encoding", "<ff>")
  expect_cause(impute(education ~ label, transform(persons, label = text)), "encoding")
})
