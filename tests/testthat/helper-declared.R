# The model of declared tables, written out in plain R with dense matrices.

declared <- list(~ region + sex + age + education, ~ zone + sex + education)
zoned <- \(data) transform(data, zone = factor(area %/% 25))
zoned_persons <- zoned(persons)

impute_declared <- function(design = designs$stratified, formula = education ~ sex + income, ..., tables = declared) {
  impute(formula, zoned_persons, design, tables = tables, ...)
}

# The fixed columns, and an indicator for every cell of the fit's random terms. `term` is NA for the fixed columns.
mixed_columns <- function(fit, formula = ~ sex + income) {
  terms <- unique(summary(fit)$effects$term)
  random <- lapply(terms, \(term) model.matrix(reformulate(c(0, term)), zoned_persons))
  fixed <- model.matrix(formula, zoned_persons)
  structure(do.call(cbind, c(list(fixed), random)), term = rep(c(NA, terms), c(ncol(fixed), sapply(random, ncol))))
}

# The precision of each column in one stage.
mixed_precisions <- function(fit, x, stage) {
  effects <- summary(fit)$effects
  effects <- effects[effects$stage == stage, ]
  precisions <- 1 / effects$sd[match(attr(x, "term"), effects$term)]^2
  replace(precisions, is.na(precisions), 0)
}

# The respondents' `rows`, their categories `y` and their weights `w`. Those count the units that were not sampled, and
# are scaled to Kish's effective size.
mixed_sample <- function(design) {
  rows <- match(design$variables$person, persons$person)
  unit <- which(is.na(persons$education[rows]))
  w <- proportions(weights(design, "sampling")[unit]) * sum(is.na(persons$education)) - 1
  list(rows = rows[unit], y = as.integer(design$variables$education)[unit], w = w * sum(w) / sum(w^2))
}

# The root mean squared errors of the cells of `domain` by education, which sum `h`, if the respondents are independent.
# `noise` is the share of the draws' own variance that is left.
plain_declared_errors <- function(fit, design, domain, h = 1, noise = 1) {
  x <- mixed_columns(fit)
  s <- mixed_sample(design)
  p <- predict(fit)
  q <- p[, 1:3] / t(apply(p, 1, \(row) rev(cumsum(rev(row)))))[, 1:3]
  imputed <- completed(fit)$education_imp
  covariances <- lapply(1:3, function(k) {
    spread <- \(w) crossprod(x[s$rows, ] * (w * (s$y >= k) * q[s$rows, k] * (1 - q[s$rows, k])), x[s$rows, ])
    precisions <- diag(mixed_precisions(fit, x, colnames(p)[k]))
    inverse <- solve(spread(s$w) + precisions)
    inverse %*% (spread(s$w^2) + precisions) %*% inverse
  })
  cell <- function(level, category) {
    h <- h * (domain == level)
    squares <- (1 + noise) * sum(imputed * h^2 * p[, category] * (1 - p[, category]))
    for (k in seq_len(min(category, 3))) {
      gradient <- colSums(x * (imputed * h * p[, category] * ((k == category) - q[, k])))
      squares <- squares + drop(gradient %*% covariances[[k]] %*% gradient)
    }
    sqrt(squares)
  }
  cells <- expand.grid(level = levels(domain), category = 1:4)
  mapply(cell, cells$level, cells$category)
}

# Synthetic households of four in 40 areas. Whether one is `poor` is the household's value, and `keen` is a person's.
household_population <- function(seed = 1, count = 8000) {
  withr::with_seed(seed, {
    homes <- data.frame(home = seq_len(count), area = gl(40, count / 40), street = (seq_len(count) - 1) %/% 5)
    homes$poor <- factor(runif(count) < plogis(-1 + rnorm(40, sd = 0.3)[homes$area]))
    data <- cbind(person = seq_len(4 * count), homes[rep(seq_len(count), each = 4), ], sex = gl(2, 1))
    transform(data, keen = factor(runif(4 * count) < 0.4))
  })
}
