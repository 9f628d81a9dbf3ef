# Scenes in which an assumption fails, on the real persons of the England and Wales file. Geography, errors and holes
# are simulated. A scene is a function that returns its `truth`, and its table `without` the remedy and `with` it.
source("bench/measure.R")
source("bench/public-data.R")

people <- england_and_wales()
people$band <- cut(as.integer(people$age), c(0, 2, 5, 7), c("young", "middle", "old"))
runs <- 100

misses <- function(table, truth) {
  limits <- confint(table)
  covered <- limits[, 1] - 1e-9 <= c(truth) & c(truth) <= limits[, 2] + 1e-9
  !covered %in% TRUE
}

# The cells that are `judged` are by default those of ten or more persons. `most_silent` is the limit for the share that
# is both `ok` and missed.
judge <- function(label, scene, count = runs, is_visible = TRUE, most_silent = 0.08) {
  set.seed(1)
  found <- replicate(count, {
    run <- scene()
    judged <- run$judged %||% (c(run$truth) >= 10)
    missed <- if (is.null(run$without)) NA else misses(run$without, run$truth)
    c(
      cells = sum(judged), plain = sum(!missed[judged]), silent = sum((missed & run$without$status == "ok")[judged]),
      cured = sum(!misses(run$with, run$truth)[judged])
    )
  })
  shares <- rowSums(found) / sum(found["cells", ])
  cat(label, "\n")
  if (!is.na(shares[["plain"]])) {
    report("  coverage without the remedy", shares[["plain"]])
    most <- if (is_visible) c(0.08, most_silent) else c(Inf, Inf)
    report("    both ok and missed", shares[["silent"]], at_most = most[1], limit = c(-Inf, most[2]))
  }
  report("  coverage with the remedy", shares[["cured"]], 0.92, 0.98)
}

# `table()` makes a table where all assumptions hold.
false_alarms <- function(label, table, count = runs) {
  set.seed(1)
  report(paste("False model_bias:", label), mean(replicate(count, "model_bias" %in% table()$status)), at_most = 0.1)
}

`%||%` <- rlang::`%||%`

# A category for each row of a matrix of probabilities.
draw_from <- function(probabilities) {
  passed <- runif(nrow(probabilities)) > probabilities %*% upper.tri(diag(ncol(probabilities)), TRUE)
  factor(colnames(probabilities)[1 + rowSums(passed)], colnames(probabilities))
}

# A new `target` that depends on the `predictors` through their main effects alone, as the real one does.
with_main_effects <- function(data, target, predictors) {
  model <- nnet::multinom(reformulate(predictors, target), data, trace = FALSE)
  chances <- as.matrix(fitted(model))
  chances <- if (ncol(chances) == 1) `colnames<-`(cbind(1 - chances, chances), model$lev) else chances
  \() replace(data, target, list(draw_from(chances)))
}
