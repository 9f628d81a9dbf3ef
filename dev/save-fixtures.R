# Saves an object of every class, with what it gives, for the tests of later releases.
library(vcensus)
source("tests/testthat/helper-saved.R")
path <- sprintf("tests/testthat/fixtures/format-%d.rds", vcensus:::format_version)
stopifnot(!file.exists(path))

set.seed(1)
people <- synthetic_town[sample(3725, 600), ]
people$education[people$age == "young" & people$education == "high"] <- "medium"
holed <- \(x, rate) replace(x, runif(600) < rate, NA)
blurred <- \(x) replace(x, sample(600, 60), sample(x, 60))
persons <- transform(people, education = holed(education, 0.7))
counts <- as.data.frame(table(people[c("sex", "age")]), responseName = "n")
sources <- with(people, data.frame(sex, age, register = blurred(education), survey = holed(blurred(education), 0.3)))
rules <- edit_rules(if (age == "young") education != "high")
asked <- transform(people[1:200, ], size = 600, census = 1 + rbinom(200, 2, 0.5), survey = 2, matched = 1)
design <- survey::calibrate(survey::svydesign(~1, fpc = ~size, data = asked), ~sex, c(600, sum(people$sex == "male")))

objects <- suppressWarnings(list(
  mass_imputation = mass_impute(education ~ age + poly(income, 2), persons, design, ~person, by = ~sex, edits = rules),
  from_counts = mass_impute(education ~ sex + age, counts, design, count = ~n, model = "multinomial"),
  reweighting = reweight(education ~ sex + age, persons, design, ~person, method = "raking"),
  dual_system = dual_system(design, ~census, ~survey, ~matched, ~sex, 2 * table(people[c("sex", "education")])),
  calibrated_imputation = calibrated_impute(
    transform(persons, age = holed(age, 0.1)), edits = rules, totals = list(education = table(people$education))
  ),
  latent_class = latent_class(education ~ register + survey, sources, covariates = ~ sex + age),
  milc = milc(education ~ register + survey, sources, covariates = ~ sex + age, edits = rules),
  rules = rules
))
objects$linearized_table <- suppressWarnings(census_table(objects$mass_imputation, ~education, within = ~sex))
objects$bootstrap_table <- census_table(objects$dual_system, ~sex, replicates = 50)
objects$pooled_table <- census_table(objects$milc, ~education)
saveRDS(list(objects = objects, values = lapply(objects, saved_values)), path, compress = "xz")
