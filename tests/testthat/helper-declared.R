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

# The respondents' `rows`, their categories `y` and their weights `w`, scaled to Kish's effective size.
mixed_sample <- function(design) {
  rows <- match(design$variables$person, persons$person)
  unit <- which(is.na(persons$education[rows]))
  w <- weights(design, "sampling")[unit]
  list(unit = unit, rows = rows[unit], y = as.integer(design$variables$education)[unit], w = w * sum(w) / sum(w^2))
}

# The mean squared errors of the cells of `domain` by education, which sum `h`. `noise` is the share of the draws' own.
plain_declared_errors <- function(fit, design, domain, h = 1, noise = 1) {
  x <- mixed_columns(fit)
  s <- mixed_sample(design)
  p <- predict(fit)
  q <- p[, 1:3] / t(apply(p, 1, \(row) rev(cumsum(rev(row)))))[, 1:3]
  imputed <- completed(fit)$education_imp
  stages <- lapply(1:3, function(k) {
    reached <- s$y >= k
    spread <- \(w) crossprod(x[s$rows, ] * (w * reached * q[s$rows, k] * (1 - q[s$rows, k])), x[s$rows, ])
    precisions <- diag(mixed_precisions(fit, x, colnames(p)[k]))
    list(
      inverse = solve(spread(s$w) + precisions), middle = spread(s$w^2) + precisions,
      scores = x[s$rows, ] * (s$w * reached * ((s$y == k) - q[s$rows, k]))
    )
  })
  fractions <- Reduce(`*`, as.data.frame(design$allprob))
  cell <- function(level, category) {
    h <- h * (domain == level)
    model <- (1 + noise) * sum(imputed * h^2 * p[, category] * (1 - p[, category]))
    z <- h[s$rows] * ((s$y == category) - p[s$rows, category])
    for (k in seq_len(min(category, 3))) {
      a <- stages[[k]]$inverse %*% colSums(x * (imputed * h * p[, category] * ((k == category) - q[, k])))
      model <- model + drop(crossprod(a, stages[[k]]$middle %*% a))
      z <- z + drop(stages[[k]]$scores %*% a)
    }
    z <- replace(numeric(nrow(design)), s$unit, z)
    by_design <- c(vcov(survey::svytotal(z / weights(design, "sampling"), design)))
    c(independent = model, design = by_design + max(model - sum((1 - fractions) * z^2), 0))
  }
  cells <- expand.grid(level = levels(domain), category = 1:4)
  as.data.frame(t(sqrt(mapply(cell, cells$level, cells$category))))
}
