# A synthetic population in households. Poverty and rent are a household's. Activity applies from the age of 15, and
# occupation and hours to those who work.
household_world <- function(homes = 1500, seed = 1) {
  withr::local_seed(seed)
  sizes <- sample(5, homes, TRUE, c(3, 3, 2, 2, 1))
  home <- rep(seq_len(homes), sizes)
  n <- length(home)
  age <- ifelse(duplicated(home) & runif(n) < 0.45, sample(0:14, n, TRUE), sample(15:85, n, TRUE))
  town <- sample(6, homes, TRUE)
  is_poor <- runif(homes) < plogis(-1.5 + 0.6 * rowsum(as.numeric(age < 15), home)[, 1] + 0.2 * (town - 3))
  works <- runif(n) < plogis(0.8 - is_poor[home] - 1.5 * (age > 64))
  activity <- ifelse(age < 15, NA, ifelse(works, "working", sample(c("seeking", "inactive"), n, TRUE, 1:2)))
  is_working <- activity %in% "working"
  data.frame(
    person = sample(n), home, town = factor(town[home]), age, sex = factor(sample(c("f", "m"), n, TRUE)),
    band = cut(age, c(-1, 14, 40, 64, 99)), poverty = factor(ifelse(is_poor, "poor", "other")[home]),
    rent = round(rlnorm(homes, 6 - 0.4 * is_poor, 0.3))[home], activity = factor(activity),
    occupation = factor(ifelse(is_working, sample(c("a", "b", "c"), n, TRUE), NA)),
    hours = ifelse(is_working, sample(8:50, n, TRUE), NA)
  )
}

world_targets <- c("poverty", "rent", "activity", "occupation", "hours")

known_part <- function(world) {
  world[setdiff(names(world), world_targets)]
}

sample_homes <- function(world, size = max(world$home) %/% 4, seed = 2) {
  withr::local_seed(seed)
  homes <- max(world$home)
  survey::svydesign(~home, fpc = ~homes, data = cbind(world[world$home %in% sample(homes, size), ], homes))
}

# A row for each household of a completed file.
homes_of <- function(file) {
  homes <- file[!duplicated(file$home), ]
  homes$size <- tabulate(file$home)[homes$home]
  homes$oldest <- c(tapply(file$age, file$home, max))[as.character(homes$home)]
  homes
}
