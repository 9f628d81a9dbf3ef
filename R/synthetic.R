#' A synthetic town
#'
#' `synthetic_town` is a made-up population of 3,725 persons. Its counts by age and education are
#' those of Table 1 in Scholtus and Daalmans (2020); sex and income are generated. `town` is the same
#' population as a statistician would have it.
#'
#' @format `synthetic_town` is a data frame with the columns `person` (an id), `sex`, `age` (young,
#'   middle or old), `income` and `education` (low, medium or high).
#'
#'   `town` is a list of the `population` without `education`, and the `design` of a simple random
#'   sample of 745 persons with all columns.
#' @inherit mass_impute references
#' @examples
#' table(synthetic_town$age, synthetic_town$education)
#' survey::svytotal(~education, town$design)
"synthetic_town"

#' @rdname synthetic_town
#' @format NULL
"town"

#' Generate a census-like population
#'
#' Makes a synthetic population of any size, for trials and benchmarks. Education depends on age,
#' sex, region, income and area. The register is selective: it covers more of the young and of the
#' highly educated.
#'
#' @param n The number of persons.
#' @param ... Must be empty.
#' @param area_size The number of persons in an area.
#' @param seed A seed.
#' @return A data frame with the columns `person` (a nine-digit id in random order), `area` (an
#'   integer, within regions), `region` (12 levels), `sex`, `age` (8 levels), `income_group` (6
#'   levels), `income` (different for every person), `education` (6 ordered levels) and
#'   `in_register` (logical).
#' @examples
#' people <- synthetic_census(10000, seed = 1)
#' table(people$age, people$education)
#' @export
synthetic_census <- function(n, ..., area_size = 50, seed = NULL) {
  check_dots(...)
  check_supplied("n")
  check_whole_number(n, "n", max = 4e8)
  check_whole_number(area_size, "area_size")
  with_seed(resolve_seed(seed), {
    areas <- ceiling(n / area_size)
    area <- as.integer((sample.int(n) - 1L) %/% area_size + 1L)
    region <- findInterval((area - 0.5) / areas, cumsum(c(0, 14:4)) / sum(14:3))
    sex <- sample.int(2L, n, replace = TRUE)
    age <- sample.int(8L, n, replace = TRUE, prob = c(12, 14, 15, 16, 15, 13, 9, 6))
    earning <- stats::rnorm(n, 0.5 - abs(age - 4) / 4 + 0.3 * (sex - 1.5))
    schooling <- 0.5 * earning + c(-0.4, 0.6, 0.5, 0.3, 0, -0.2, -0.4, -0.6)[age] +
      0.3 * sin(region) + 0.2 * (sex - 1.5) + stats::rnorm(areas, sd = 0.3)[area] + stats::rlogis(n)
    education <- findInterval(schooling, c(-2, -0.9, 0.2, 1.2, 2.4)) + 1L
    data.frame(
      person = 99999999L + sample.int(9e8, n),
      area = area,
      region = new_factor(region, sprintf("R%02d", 1:12)),
      sex = new_factor(sex, c("female", "male")),
      age = new_factor(age, c(paste0(seq(15, 75, 10), "-", seq(24, 84, 10)), "85+")),
      income_group = new_factor(findInterval(earning, stats::qnorm(1:5 / 6)) + 1L, paste0("I", 1:6)),
      income = 30000 * exp(0.5 * earning),
      education = as.ordered(new_factor(
        education, c("none", "primary", "lower secondary", "upper secondary", "bachelor", "master")
      )),
      in_register = stats::runif(n) < stats::plogis(0.8 - 0.45 * age + 0.25 * education)
    )
  })
}
