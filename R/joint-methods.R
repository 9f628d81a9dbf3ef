# The methods of a joint imputation.

# nolint start: object_name_linter.
#' @export
filled_records.vcensus_joint_imputation <- function(x) {
  columns <- imputed <- list()
  for (step in x$steps) {
    columns <- c(columns, take_rows(step$atoms, step$draws$codes))
    imputed <- c(imputed, lapply(step$filled, \(rows) replace(is.na(step$known$codes), rows, TRUE)))
  }
  data <- fill_in(x$data, columns, imputed)
  for (variable in unlist(lapply(x$steps, `[[`, "variables"), recursive = FALSE)) {
    if (!is.null(variable$observed)) {
      rows <- x$sampled$row[match(variable$units, x$sampled$unit)]
      data[[variable$name]] <- with_observed_codes(data[[variable$name]], variable$observed, rows)
    }
  }
  data
}

#' @export
print.vcensus_joint_imputation <- function(x, ...) {
  print_fit(x, joint_heading(upgraded(x)))
}

#' @export
coef.vcensus_joint_imputation <- function(object, ...) {
  grid <- joint_coefficients(upgraded(object))
  rlang::set_names(grid$estimate, grid$name)
}

# The coefficients of a step with random effects count as independent of the others.
#' @export
vcov.vcensus_joint_imputation <- function(object, ...) {
  fit <- upgraded(object)
  grid <- joint_coefficients(fit)
  covariance <- matrix(0, nrow(grid), nrow(grid), dimnames = list(grid$name, grid$name))
  shared <- which(!grid$step %in% mixed_steps(fit$steps))
  if (length(shared) > 0L) {
    own <- grid$position[shared]
    covariance[shared, shared] <- shared_covariance(fit$basis, rows_height(fit$basis$transform))[own, own]
  }
  for (index in intersect(mixed_steps(fit$steps), grid$step)) {
    rows <- which(grid$step == index)
    own <- grid$position[rows]
    covariance[rows, rows] <- fixed_covariance(fit$steps[[index]]$target, fit$basis, fit$sample)[own, own]
  }
  covariance
}

#' @export
summary.vcensus_joint_imputation <- function(object, ...) {
  fit <- upgraded(object)
  coefficients <- joint_coefficients(fit)[c("target", "group", "stage", "term", "estimate")]
  coefficients$se <- unname(sqrt(diag(vcov(fit))))
  mixed <- fit$steps[mixed_steps(fit$steps)]
  donating <- Filter(takes_donors, fit$steps)
  tables <- list(
    coefficients = if (nrow(coefficients) > 0L) Filter(\(x) !identical(unique(x), ""), coefficients),
    effects = do.call(rbind, lapply(mixed, step_effects)),
    donors = do.call(rbind, lapply(donating, donor_summary))
  )
  new_fit_summary(joint_heading(fit), Filter(Negate(is.null), tables), fit)
}

#' @export
fitted_units.vcensus_joint_imputation <- function(fit) {
  length(unique(unlist(lapply(fit$steps, \(step) step$fitted$unit))))
}
# nolint end

joint_heading <- function(fit) {
  describe <- function(step) {
    units <- \(flags) big(sum(fit$count[flags] %||% flags))
    is_surveyed <- seq_along(step$known$codes) %in% step$surveyed
    model <- if (takes_donors(step)) {
      paste0(chartr("_", " ", step$family), " in ", counted(step$pools$count, "pool"))
    } else {
      paste0(chartr("_", "-", step$family), ", ", counted(sum(step$target$estimates$free), "coefficient"))
    }
    terms <- length(step$target$model$effects$margins)
    c(
      paste0(step_label(step), ": ", model, if (terms > 0L) paste(" and", counted(terms, "random term")), "."),
      paste0(
        "  Units: ", units(!is.na(step$known$codes) & !is_surveyed), " from the register, ", units(is_surveyed),
        " from the survey, ", units(is.na(step$known$codes)), " imputed."
      )
    )
  }
  tables <- length(declared_formulas(fit$tables))
  c(
    paste("<vcensus mass imputation>", toString(step_names(fit$steps))), unlist(lapply(fit$steps, describe)),
    if (tables > 0L) paste0("Declared: ", counted(tables, "table"), "."),
    if (any(lengths(lapply(fit$steps, `[[`, "balance")) > 0L)) "Draws: balanced."
  )
}

# A row for each coefficient, with the number of its `step`. Its `position` is among the columns of the fit's basis or,
# with random effects, among the step's own coefficients.
joint_coefficients <- function(fit) {
  grids <- list()
  offset <- 0L
  for (index in seq_along(fit$steps)) {
    step <- fit$steps[[index]]
    grid <- if (!takes_donors(step)) coefficient_grid(step$target) else matching_grid(step$matching)
    grid$estimate <- as.double(c(step$target$estimates$coefficients, step$matching$coefficients)[grid$position])
    if (!index %in% mixed_steps(fit$steps)) {
      grid$position <- grid$position + offset
      offset <- offset + nrow(grid)
    }
    grid$name <- paste(step_label(step), grid$name, sep = ":", recycle0 = TRUE)
    grids[[index]] <- cbind(target = rep(step_label(step), nrow(grid)), step = rep(index, nrow(grid)), grid)
  }
  do.call(rbind, grids)
}

# As `coefficient_grid()`. The core lists each term's columns group after group.
matching_grid <- function(matching) {
  groups <- matching$groups %||% ""
  terms <- split(as.character(matching$columns), rep(seq_along(matching$widths), matching$widths))
  term <- as.character(unlist(lapply(terms, rep, length(groups))))
  group <- as.character(unlist(lapply(terms, \(columns) rep(groups, each = length(columns)))))
  position <- replace(seq_along(term), diag(matching$inverse %||% matrix(0, 0L, 0L)) == 0, NA)
  name <- sub("^:", "", paste(group, term, sep = ":"))
  data.frame(term, stage = character(length(term)), group, position, name)
}

step_effects <- function(step) {
  effects <- effects_summary(step$target)
  cbind(target = rep(step$names, nrow(effects)), effects)
}

donor_summary <- function(step) {
  sizes <- tabulate(step$pools$members$pool, step$pools$count)
  data.frame(
    target = step_label(step), donors = length(step$pools$donors$unit), pools = length(sizes), smallest = min(sizes),
    median = stats::median(sizes)
  )
}

# The regression that `predict()` is asked for by the name of its `target`.
predicted_target <- function(fit, target) {
  is_joint <- inherits(fit, "vcensus_joint_imputation")
  targets <- if (is_joint) lapply(Filter(Negate(takes_donors), fit$steps), `[[`, "target") else fit$targets
  names <- vapply(targets, \(x) x$variable$name, character(1), USE.NAMES = FALSE)
  if (length(names) == 0L) {
    fail("argument", c("Donors give values, and no probabilities to predict.", i = "Use {.fn completed}."))
  }
  targets[[match(choose_option(target, "target", names), names)]]
}
