# One small world on which all five estimators run. Its labels sort in the order of their levels, so
# that text and codes can stand in for them.

world <- withr::with_seed(3, {
  world <- synthetic_town[sample(3725, 1200), ]
  levels(world$age) <- c("a", "b", "c")
  world$education <- factor(as.integer(world$education), labels = c("basic", "higher", "top"))
  transform(world, person = 1e5 * seq_len(1200), stratum = rep(1:2, 600), weight = 3, size = 600)
})

# The tables of the world: a `listed` one, and for most estimators a `sampled` one.
world_sources <- withr::with_seed(4, local({
  sample <- world[1:400, ]
  people <- world[c("person", "sex", "age", "income", "education")]
  population <- transform(people, education = replace(education, runif(1200) < 0.7, NA))
  blur <- \(x) replace(x, sample(1200, 150), sample(x, 150))
  matched <- rpois(400, 20)
  areas <- transform(sample, matched = matched, census = matched + rpois(400, 4), survey = matched + rpois(400, 3))
  list(
    mass_impute = list(listed = population, sampled = sample),
    reweight = list(listed = population, sampled = sample),
    dual_system = list(listed = transform(people[2:5], census = 24), sampled = areas),
    calibrated_impute = list(
      listed = transform(people[2:5], education = replace(education, 1:300, NA), age = replace(age, 251:350, NA)),
      sampled = aggregate(list(total = rep(1, 1200)), people[c("education", "sex")], sum)
    ),
    milc = list(
      listed = transform(people[2:5], education = blur(education)),
      sampled = data.frame(education = replace(blur(people$education), 1:400, NA))
    )
  )
}))

world_design <- function(sample) {
  survey::svydesign(~1, strata = ~stratum, weights = ~weight, fpc = ~size, data = sample)
}

# Each takes the two tables, and `as()`, which renames the variables in a formula.
world_fits <- list(
  mass_impute = function(listed, sampled, as, design = world_design, ...) {
    mass_impute(
      as(education ~ sex + factor(age) + income), listed, design(sampled), as(~person), model = "multinomial",
      seed = 1
    )
  },
  reweight = function(listed, sampled, as, design = world_design, ...) {
    calibrated_weight(as(education ~ sex + factor(age) + income), listed, design(sampled), as(~person))
  },
  dual_system = function(listed, sampled, as, design = world_design, ...) {
    dual_system(design(sampled), ~census, ~survey, ~matched, as(~ sex + age), listed)
  },
  calibrated_impute = function(listed, sampled, as, ...) {
    calibrated_impute(listed, totals = sampled, iterations = 2, seed = 1)
  },
  milc = function(listed, sampled, as, ...) {
    listed$second <- sampled[[1]]
    milc(as(truth ~ education + second), listed, covariates = as(~ sex + factor(age) + income), seed = 1)
  }
)

# The estimates and standard errors of a table, in the order of its labels, after the inputs were changed.
world_table <- function(estimator, listed = identity, sampled = listed, names = character(), ...) {
  rename <- \(data) rlang::set_names(data, ifelse(names(data) %in% names(names), names[names(data)], names(data)))
  as <- \(formula) stats::as.formula(do.call(substitute, list(formula, lapply(names, as.name))))
  inputs <- list(rename(listed(world_sources[[estimator]]$listed)), rename(sampled(world_sources[[estimator]]$sampled)))
  before <- unserialize(serialize(inputs, NULL))
  fit <- quietly(world_fits[[estimator]](inputs[[1]], inputs[[2]], as, ...))
  cells <- if (estimator == "milc") ~ age + truth else ~ age + education
  variance <- switch(estimator, dual_system = "jackknife", reweight = "linearization")
  table <- tabulated(fit, as(cells), variance = variance, replicates = 4, seed = 1)
  testthat::expect_equal(inputs, before)
  table <- table[order(as.character(table[[2]]), as.character(table[[1]]), method = "radix"), ]
  unname(as.matrix(table[table$estimate > 0, c("estimate", "se")]))
}

# A function that changes those of the `columns` that a table has.
changing <- function(columns, change) {
  function(data) {
    present <- intersect(columns, names(data))
    data[present] <- lapply(data[present], change)
    data
  }
}
