# Mass imputation's formulas, written out in plain R with dense matrices.

plain_imputation <- function(formula, design, population = persons) {
  rows <- match(design$variables$person, population$person)
  outside <- is.na(population$education)
  respondent <- outside[rows]
  x <- model.matrix(formula[-2], population)
  w <- weights(design, "sampling")
  y <- as.integer(design$variables$education)
  stages <- lapply(seq_len(max(y) - 1), function(k) {
    used <- respondent & y >= k
    fit <- glm.fit(x[rows[used], ], y[used] == k, w[used], family = quasibinomial(), control = list(epsilon = 1e-13))
    q <- drop(plogis(x %*% fit$coefficients))
    information <- crossprod(x[rows, ] * (used * w * q[rows] * (1 - q[rows])), x[rows, ])
    list(q = q, influence = (x[rows, ] * (used * ((y == k) - q[rows]))) %*% solve(information))
  })
  q <- sapply(stages, `[[`, "q")
  list(
    x = x, q = q, p = cbind(q, 1) * cbind(1, t(apply(1 - q, 1, cumprod))), y = y, w = w, rows = rows,
    influence = lapply(stages, `[[`, "influence"), respondent = respondent, outside = outside,
    imputed = outside & !seq_along(outside) %in% rows, variance = \(z) vcov(survey::svytotal(as.matrix(z), design))
  )
}

# The sampled units' share, through the coefficients, in the error of sum(h * p).
plain_influence <- function(plain, h, category) {
  stages <- seq_len(min(category, ncol(plain$q)))
  gradient <- \(k) colSums(plain$x * (h * plain$p[, category] * ((k == category) - plain$q[, k])))
  rowSums(sapply(stages, \(k) plain$influence[[k]] %*% gradient(k)))
}

plain_residuals <- function(plain, h, category) {
  plain$respondent * h[plain$rows] * ((plain$y == category) - plain$p[plain$rows, category])
}

plain_noise <- function(plain, h, category) {
  sum(plain$imputed * h^2 * plain$p[, category] * (1 - plain$p[, category]))
}

plain_linearization <- function(plain, h, category) {
  z <- plain_influence(plain, h * plain$imputed, category) + plain_residuals(plain, h, category) / plain$w
  c(plain$variance(z)) + plain_noise(plain, h, category)
}

# Equation (4), with the appendix's recursion over all pairs of units.
plain_double_sum <- function(plain, h, category) {
  units <- which(plain$outside & h != 0)
  left <- rep(1, length(units))
  left_covariance <- 0
  for (k in seq_len(min(category, ncol(plain$q)))) {
    q <- plain$q[units, k]
    slopes <- plain$x[units, ] * (q * (1 - q))
    q_covariance <- slopes %*% plain$variance(plain$influence[[k]]) %*% t(slopes)
    factor <- if (k == category) q else 1 - q
    left_covariance <- left_covariance * (q_covariance + outer(factor, factor)) + q_covariance * outer(left, left)
    left <- left * factor
  }
  sum(outer(h[units], h[units]) * left_covariance) + plain_noise(plain, h, category)
}

plain_errors <- function(variance, plain, variable, values = 1) {
  cells <- expand.grid(level = levels(variable), category = seq_len(ncol(plain$p)))
  sqrt(mapply(\(level, category) variance(plain, values * (variable == level), category), cells$level, cells$category))
}
