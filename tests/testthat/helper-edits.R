# Random rule sets, judged by R's own evaluation.

rule_levels <- list(a = c("x", "y"), b = c("p", "q", "r"), c = 1:4, d = c(FALSE, TRUE), e = c("k", "l", "m"))
all_records <- expand.grid(rule_levels, stringsAsFactors = FALSE)

random_condition <- function(depth = 2) {
  if (depth == 0 || runif(1) < 0.3) {
    name <- sample(names(rule_levels), 1)
    some <- \(size) deparse(sample(rule_levels[[name]], size))
    simple <- c(paste(name, c("==", "!="), some(1)), paste(name, "%in%", some(2)))
    return(sample(c(simple, switch(name, c = c("c < 3", "2 <= c", "c %in% 2:3"), d = c("d", "!d"))), 1))
  }
  form <- sample(c("(%s) & (%s)", "(%s) | (%s)", "xor(%s, %s)", "!((%s) & (%s))", "(if (%s) %s else TRUE)"), 1)
  sprintf(form, random_condition(depth - 1), random_condition(depth - 1))
}

random_rules <- function(count) {
  replicate(count, sprintf("if (%s) %s", random_condition(1), random_condition()))
}

# A matrix of records by rules.
passes <- function(rules, records = all_records) {
  judge <- function(rule) {
    rule <- str2lang(rule)
    vapply(seq_len(nrow(records)), \(row) !isFALSE(eval(rule, lapply(records, `[`, row))), logical(1))
  }
  matrix(vapply(rules, judge, logical(nrow(records))), nrow(records))
}

passes_all <- function(rules, records = all_records) {
  rowSums(!passes(rules, records)) == 0
}

with_holes <- function(data, rates) {
  data[] <- Map(\(x, rate) replace(x, runif(length(x)) < rate, NA), data, rates)
  data
}

spouse_rules <- edit_rules(
  minors = if (age == "<16") marital != "married",
  spouses = if (relation == "spouse") marital == "married"
)
spouse_levels <- list(
  age = c("<16", "16+"), marital = c("married", "unmarried", "divorced", "widowed"),
  relation = c("spouse", "child", "other")
)
