# Two related true variables, each reported by a register and by a survey of a third.

misreport <- function(x, rate) {
  wrong <- which(runif(length(x)) < rate)
  replace(x, wrong, sample(levels(x), length(wrong), replace = TRUE))
}

true_classes <- withr::with_seed(7, {
  age <- factor(sample(c("child", "adult", "senior"), 12000, replace = TRUE), c("child", "adult", "senior"))
  job <- factor(ifelse(runif(12000) < c(0, 0.7, 0.2)[age], "working", "idle"))
  home <- cut(
    rlogis(12000, 2 * (job == "working") + 0.4 * as.integer(age)), c(-Inf, 0.5, 2, Inf), c("room", "flat", "house")
  )
  data.frame(age, job, home, size = rnorm(12000) + as.integer(home) / 2, area = gl(2, 1, 12000, c("east", "west")))
})

reports <- withr::with_seed(8, {
  sampled <- runif(12000) < 1 / 3
  with(true_classes, data.frame(
    age, size, area, job_register = misreport(job, 0.2), home_register = misreport(home, 0.15),
    job_survey = replace(misreport(job, 0.1), !sampled, NA), home_survey = replace(misreport(home, 0.1), !sampled, NA)
  ))
})

both_latent <- list(job ~ job_register + job_survey, home ~ home_register + home_survey)
child_rule <- edit_rules(children = if (age == "child") job != "working")

correct <- function(data = reports, latent = both_latent, covariates = ~age, edits = child_rule, ...) {
  quietly(milc(latent, data, covariates = covariates, edits = edits, ..., seed = 1))
}

# A frequency table of the rows, missing values included.
as_counts <- function(data, name = "n") {
  key <- do.call(paste, unname(as.list(data)))
  counts <- data[!duplicated(key), , drop = FALSE]
  counts[[name]] <- tabulate(match(key, unique(key)))
  counts
}
