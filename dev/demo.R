# Imputes a variable for all 6,194 Californian schools from a stratified sample of 200.
library(vcensus)
data(api, package = "survey")

design <- survey::svydesign(~1, strata = ~stype, fpc = ~fpc, data = apistrat)
schools <- apipop[c("snum", "stype", "meals", "api99")]
fit <- mass_impute(awards ~ stype + meals + api99, schools, design, id = ~snum, seed = 1)
print(fit)

cat("\nSchools eligible for awards, by type\n")
print(census_table(fit, ~ stype + awards))
cat("\nThe same with bootstrap standard errors\n")
print(census_table(fit, ~ stype + awards, variance = "bootstrap", seed = 1))
cat("\nThe true counts\n")
print(xtabs(~ stype + awards, apipop))
