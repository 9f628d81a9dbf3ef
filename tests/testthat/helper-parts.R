# A town with two targets, in which the young have no `sector` and no `hours`.
part_world <- function(size = 6000, sampled = 900, seed = 1) {
  withr::local_seed(seed)
  all <- data.frame(
    id = seq_len(size), area = factor(sample(6, size, TRUE)), sex = factor(sample(c("f", "m"), size, TRUE)),
    age = sample(c(10, 20, 40, 70), size, TRUE)
  )
  all$sector <- factor(ifelse(all$age < 15, NA, sample(c("a", "b"), size, TRUE)))
  all$hours <- ifelse(all$age < 15, NA, round(runif(size, 1, 40)))
  all$act <- factor(sample(c("out", "seeking", "working"), size, TRUE, c(3, 2, 5)))
  all$pay <- round(exp(rnorm(size, 5 + (all$sex == "m") / 4, 0.5)))
  design <- survey::svydesign(~1, fpc = ~size, data = cbind(all[sample(size, sampled), ], size = size))
  list(all = all, listed = all[setdiff(names(all), c("act", "pay"))], design = design)
}

part_fits <- function(world) {
  impute <- \(formula, ...) mass_impute(formula, world$listed, world$design, ~id, seed = 1, ...)
  holes <- world$all[c("area", "sex", "age", "act")]
  holes$act[seq(1, nrow(holes), 5)] <- NA
  sources <- cbind(world$listed, first = world$all$act, second = world$all$act, third = world$all$act)
  sources$second[1:300] <- rev(sources$second[1:300])
  sources$third[301:600] <- rev(sources$third[301:600])
  suppressWarnings(list(
    plain = impute(act ~ sex + age),
    declared = impute(act ~ sex, tables = ~ area + sex + age + act),
    steps = impute(list(act ~ sex + age, pay ~ sex), model = list(pay = "hot_deck")),
    weighted = calibrated_weight(act ~ sex, world$listed, world$design, ~id),
    calibrated = calibrated_impute(holes, iterations = 2, seed = 1),
    milc = milc(act ~ first + second + third, sources, covariates = ~sex, seed = 1)
  ))
}

quiet_table <- \(...) suppressWarnings(census_table(...))
