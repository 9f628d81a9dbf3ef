# Real populations, from the folder that VCENSUS_TEST_DATA names, and designs to sample them with.

read_public <- function(file) {
  folder <- Sys.getenv("VCENSUS_TEST_DATA")
  if (!nzchar(folder)) {
    stop("Set VCENSUS_TEST_DATA to the folder with the public test data.")
  }
  read.csv(file.path(folder, file))
}

# Declaring a large design takes longer than estimating from it. Samples of single units with the same strata and sizes
# differ only in their variables, so each such design is declared once.
declared_designs <- new.env()
unit_design <- function(sample, strata = NULL) {
  rownames(sample) <- NULL
  key <- rlang::hash(as.list(sample[c(all.vars(strata), "units")]))
  if (is.null(declared_designs[[key]])) {
    declared_designs[[key]] <- survey::svydesign(~1, strata = strata, fpc = ~units, data = sample)
  }
  design <- declared_designs[[key]]
  design$variables <- sample
  design
}

draw_simple <- function(data, size) {
  unit_design(cbind(data[sample(nrow(data), size), ], units = nrow(data)))
}

# `rates` has a sampling fraction for every level of `data$stratum`.
draw_stratified <- function(data, rates) {
  strata <- split(seq_len(nrow(data)), data$stratum)
  data$units <- unname(lengths(strata))[data$stratum]
  rows <- Map(\(rows, rate) sample(rows, round(rate * length(rows))), strata, rates)
  unit_design(data[unlist(rows, use.names = FALSE), ], ~stratum)
}

draw_clustered <- function(data, count) {
  clusters <- unique(data$cluster)
  data$units <- length(clusters)
  survey::svydesign(~cluster, fpc = ~units, data = data[data$cluster %in% sample(clusters, count), ])
}

# Random systematic sampling in proportion to `data$size`, with certainty units where it is large.
draw_unequal <- function(data, count) {
  data$chance <- sampling::inclusionprobabilities(data$size, count)
  rows <- sample(nrow(data))
  rows <- rows[diff(floor(cumsum(c(runif(1), data$chance[rows])))) > 0]
  survey::svydesign(~1, fpc = ~chance, data = data[rows, ], pps = "brewer")
}

# The adults of the England and Wales file, with a made-up selective register. Clusters are 20
# persons of one region who are alike in ethnic group and social grade.
england_and_wales <- function() {
  data <- subset(read_public("ew_census_2011_teaching_50k.csv.gz"), age > 1 & approximated_social_grade > 0)
  set.seed(1)
  data <- data[order(data$region, data$ethnic_group + data$approximated_social_grade + rnorm(nrow(data), sd = 3)), ]
  factors <- c(
    "region", "sex", "age", "health", "marital_status", "ethnic_group", "religion", "economic_activity", "occupation",
    "industry"
  )
  data.frame(
    person = data$person_id, lapply(data[factors], factor),
    hours = factor(data$hours_worked_per_week), grade = factor(data$approximated_social_grade),
    stratum = factor(data$region),
    cluster = (seq_len(nrow(data)) - 1) %/% 20, size = rlnorm(nrow(data), data$age / 8, 0.4),
    in_register = runif(nrow(data)) < plogis(1.5 - 0.3 * data$age - 0.3 * data$approximated_social_grade)
  )
}

# Tables of 280 to 1,400 cells for that population, with `grade` as the target.
declared_tables <- list(
  ~ age + occupation + grade, ~ region + industry + grade, ~ region + sex + age + grade,
  ~ region + ethnic_group + religion + grade, ~ sex + age + marital_status + health + grade
)

# The persons of the Chile file, in their real households and clusters. Poverty is the household's.
chile <- function() {
  data <- read_public("chile_casen_2020.csv.gz")
  data <- data[nzchar(data$poverty), ]
  data.frame(
    person = seq_len(nrow(data)), data[c("household", "cluster")],
    lapply(data[c("region", "comuna", "zone", "sex", "poverty")], factor),
    age = cut(data$age, c(-1, 14, 24, 34, 44, 54, 64, Inf)), activity = factor(data$activity, exclude = ""),
    income = data$household_income
  )
}

# Whether each cell's 95% interval holds its `truth`.
covers <- function(table, truth) {
  abs(table$estimate - truth) <= qnorm(0.975) * table$se + 1e-9 * truth
}
