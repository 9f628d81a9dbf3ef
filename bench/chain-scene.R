# A census in four steps: a register with holes in `zone`, errors in `working` and missed households, and a survey of
# `poverty`. `people` are the true persons.

misreport <- function(x, rate) {
  factor(ifelse(runif(length(x)) < rate, 3L - as.integer(x), as.integer(x)), labels = levels(x))
}

# Whether each person is found, if whole households are found with these `chances`.
is_found <- function(people, chances) {
  runif(max(people$household))[people$household] < chances
}

sample_clusters <- function(data, share) {
  clusters <- unique(data$cluster)
  data <- data[data$cluster %in% sample(clusters, round(share * length(clusters))), ]
  survey::svydesign(~cluster, fpc = ~clusters, data = cbind(data, clusters = length(clusters)))
}

# The sources of one census. The register misses 3% to 7% of the households, by region.
draw_sources <- function(people) {
  people$registered <- is_found(people, 0.97 - 0.04 * (as.integer(people$region) %% 3) / 2)
  register <- people[people$registered, c("person", "household", "region", "sex", "age", "zone")]
  register$zone[runif(nrow(register)) < 0.1 + 0.15 * (as.integer(register$age) %in% 2:3)] <- NA
  register[c("taxed", "insured")] <- lapply(c(0.06, 0.1), misreport, x = people$working[people$registered])

  people$stated <- misreport(people$working, 0.03)
  people$surveyed <- is_found(people, 0.9)
  people$matched <- people$registered & people$surveyed
  people$group <- factor(as.integer(people$region) %% 3)
  register$group <- people$group[people$registered]
  areas <- aggregate(cbind(registered, surveyed, matched) ~ cluster + group, people, sum)
  list(
    register = register, survey = sample_clusters(people, 0.1), coverage = sample_clusters(areas, 0.1),
    totals = aggregate(list(registered = register$person), register[c("group", "region", "sex", "age")], length)
  )
}

# The four fits, of which each takes the one before it. With `pass = completed` it takes only its file.
fit_chain <- function(sources, pass = identity) {
  filled <- calibrated_impute(sources$register, formulas = zone ~ region + age, tables = ~ region + zone)
  linked <- sources$survey[sources$survey$variables$registered, ]
  corrected <- milc(
    working ~ taxed + insured + stated, pass(filled), covariates = ~ sex * age, tables = ~ region + zone + working,
    design = linked, id = ~person
  )
  coverage <- dual_system(sources$coverage, ~registered, ~surveyed, ~matched, ~group, sources$totals)
  adjusted <- adjust_coverage(coverage, pass(corrected), ~person, household = ~household)
  imputed <- mass_impute(
    poverty ~ sex + age + zone + working, pass(adjusted), sources$survey, ~person, unmatched = "drop",
    tables = ~ region + zone + working + poverty
  )
  list(filled = filled, corrected = corrected, adjusted = adjusted, imputed = imputed)
}

chain_variables <- list(~zone, ~working, ~sex, ~poverty, ~ zone + working + poverty)
chain_tables <- c(chain_variables, lapply(chain_variables, update, ~ region + .))
