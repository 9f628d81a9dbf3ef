# The coefficients of a mass imputation, and its printed forms.

#' @rdname predict.vcensus_mass_imputation
#' @export
coef.vcensus_mass_imputation <- function(object, ...) {
  grid <- fit_coefficients(upgraded(object))
  rlang::set_names(grid$estimate, grid$name)
}

# The coefficients of a step with random effects count as independent of the others.
#' @rdname predict.vcensus_mass_imputation
#' @export
vcov.vcensus_mass_imputation <- function(object, ...) {
  fit <- upgraded(object)
  local_survey_options(fit$sample)
  grid <- fit_coefficients(fit)
  covariance <- matrix(0, nrow(grid), nrow(grid), dimnames = list(grid$name, grid$name))
  mixed <- mixed_steps(fit$steps)
  plain <- which(!grid$step %in% mixed)
  if (length(plain) > 0L) {
    sizes <- tabulate(grid$step[plain], length(fit$steps))
    own <- grid$position[plain] + (cumsum(sizes) - sizes)[grid$step[plain]]
    basis <- target_of(fit)$basis %||% coefficient_basis(fit)
    covariance[plain, plain] <- shared_covariance(basis, length(plain))[own, own]
  }
  for (index in intersect(mixed, grid$step)) {
    rows <- which(grid$step == index)
    step <- fit$steps[[index]]
    own <- grid$position[rows]
    covariance[rows, rows] <- fixed_covariance(step, fit$common$basis %||% step$basis, fit$sample)[own, own]
  }
  covariance
}

#' @rdname predict.vcensus_mass_imputation
#' @export
print.vcensus_mass_imputation <- function(x, ...) {
  print_fit(x, imputation_heading(upgraded(x)))
}

#' @rdname predict.vcensus_mass_imputation
#' @export
summary.vcensus_mass_imputation <- function(object, ...) {
  fit <- upgraded(object)
  is_alone <- is_one_regression(fit$steps)
  coefficients <- fit_coefficients(fit)[c(if (!is_alone) "target", "group", "stage", "term", "estimate")]
  coefficients$se <- unname(sqrt(diag(vcov(fit))))
  is_optional <- names(coefficients) %in% c("group", if (!is_alone) "stage")
  is_blank <- is_optional & vapply(coefficients, \(x) all(x %in% ""), logical(1))
  effects <- function(step) {
    own <- effects_summary(step)
    if (is_alone) own else cbind(target = rep(step$names, nrow(own)), own)
  }
  tables <- list(
    coefficients = if (is_alone || nrow(coefficients) > 0L) coefficients[!is_blank],
    effects = do.call(rbind, lapply(Filter(has_effects, fit$steps), effects)),
    donors = do.call(rbind, lapply(Filter(takes_donors, fit$steps), donor_summary))
  )
  new_fit_summary(imputation_heading(fit), Filter(Negate(is.null), tables), fit)
}

# A row for each coefficient, with the number of its `step` and its `position` among that step's coefficients in the
# core.
fit_coefficients <- function(fit) {
  of_step <- function(step, index) {
    matching <- step$donors$matching
    grid <- if (takes_donors(step)) matching_grid(matching$labels, step$influence) else coefficient_grid(step)
    grid$estimate <- as.double(c(step$estimates$coefficients, matching$coefficients)[grid$position])
    if (!is_one_regression(fit$steps)) {
      grid$name <- paste(step_label(step), grid$name, sep = ":", recycle0 = TRUE)
    }
    cbind(target = rep(step_label(step), nrow(grid)), step = rep(index, nrow(grid)), grid)
  }
  do.call(rbind, Map(of_step, fit$steps, seq_along(fit$steps)))
}

# A regression's coefficients in the user's order. An aliased one has no `position`.
coefficient_grid <- function(target) {
  groups <- target$model$groups
  labels <- list(term = target$model$columns, stage = stage_labels(target), group = groups %||% "")
  grid <- expand.grid(labels, stringsAsFactors = FALSE, KEEP.OUT.ATTRS = FALSE)
  positions <- array(seq_len(nrow(grid)), lengths(labels)[c(2, 1, 3)])
  grid$position <- c(aperm(positions, c(2, 1, 3)))
  grid$name <- do.call(paste, c(grid[c(if (!is.null(groups)) "group", "stage", "term")], sep = ":"))
  grid$position[!target$estimates$free[grid$position]] <- NA
  grid
}

# The coefficients of matching in the user's order. A hot deck has none. The core lists each term's columns group after
# group.
matching_grid <- function(labels, influence) {
  groups <- labels$groups %||% ""
  terms <- split(as.character(labels$columns), rep(seq_along(labels$widths), labels$widths))
  term <- as.character(unlist(lapply(terms, rep, length(groups))))
  group <- as.character(unlist(lapply(terms, \(columns) rep(groups, each = length(columns)))))
  position <- replace(seq_along(term), diff(influence$inverse$starts) == 0L, NA)
  data.frame(
    term, stage = character(length(term)), group, position, name = sub("^:", "", paste(group, term, sep = ":"))
  )
}

# The scores of all steps without random effects side by side, prepared for the design's variances.
coefficient_basis <- function(fit) {
  parts <- Filter(Negate(is.null), lapply(fit$steps, `[[`, "influence"))
  weights <- fit$sample$weights
  relative <- lapply(parts, \(part) divide_or_zero(part$scores$scale, weights))
  score_row <- code_patterns(c(lapply(parts, \(part) part$scores$class), lapply(relative, signif, 12L)))
  of_part <- function(part, scale) {
    columns <- as_columns(part$scores$rows)[, part$scores$class[score_row$first], drop = FALSE]
    scale_columns(columns[seq_len(rows_height(part$inverse)), , drop = FALSE], scale[score_row$first])
  }
  shared <- unit_rows(as_sparse_rows(Reduce(rbind, Map(of_part, parts, relative))), score_row$codes, weights)
  inverses <- lapply(parts, \(part) replace(part$inverse, "width", rows_height(part$inverse)))
  with_transform(linearization_basis(fit$sample, shared), join_rows(inverses, diagonal = TRUE))
}

donor_summary <- function(step) {
  sizes <- tabulate(step$donors$members$pool, step$donors$pool$levels)
  data.frame(
    target = step_label(step), donors = length(step$respondents$weight), pools = length(sizes), smallest = min(sizes),
    median = stats::median(sizes)
  )
}

imputation_heading <- function(fit) {
  tables <- length(declared_formulas(fit$tables))
  terms <- \(step) length(step$model$effects$margins)
  model <- function(step) {
    if (takes_donors(step)) {
      return(paste0(chartr("_", " ", step$family), " in ", counted(step$donors$pool$levels, "pool")))
    }
    paste0(chartr("_", "-", step$family), ", ", counted(sum(step$estimates$free), "coefficient"))
  }
  units <- function(step) {
    counts <- value_sources(step, fit)
    paste0(
      if (is_shared_step(step)) "Households: " else "Units: ", big(counts[["register"]]), " from the register, ",
      big(counts[["survey"]]), " from the survey, ", big(counts[["imputed"]]), " imputed",
      if (!is.null(step$applies)) paste0(", ", big(counts[["not_applicable"]]), " to which it does not apply"), "."
    )
  }
  if (is_one_regression(fit$steps)) {
    step <- target_of(fit)
    groups <- length(step$model$groups)
    return(c(
      paste0(
        "<vcensus mass imputation> ", step$names, ", ", counted(length(step$variable$levels), "category", "categories")
      ),
      paste0("Model: ", model(step), if (groups > 0L) paste(" in", counted(groups, "group")), "."),
      if (tables > 0L) paste0(
        "Declared: ", counted(tables, "table"), ", with ", counted(terms(step), "random term"), "."
      ),
      if (!is.null(step$balance)) paste0("Draws: balanced on ", counted(length(step$balance$weights), "margin"), "."),
      units(step)
    ))
  }
  describe <- function(step) {
    effects <- if (terms(step) > 0L) paste(" and", counted(terms(step), "random term"))
    c(paste0(step_label(step), ": ", model(step), effects, "."), paste0("  ", units(step)))
  }
  c(
    paste("<vcensus mass imputation>", toString(step_names(fit$steps))), unlist(lapply(fit$steps, describe)),
    if (tables > 0L) paste0("Declared: ", counted(tables, "table"), "."),
    if (any(lengths(lapply(fit$steps, `[[`, "balance")) > 0L)) "Draws: balanced."
  )
}

# How many of a step's values come from the `register`, from the `survey` or are `imputed`, and how many units it is
# `not_applicable` to. A step of households counts those.
value_sources <- function(step, fit) {
  count <- fit$count
  if (is_shared_step(step)) {
    step <- fit$households$steps[[steps_using(fit$steps, step$names)]]
    count <- fit$households$count
  }
  absent <- absent_value(step)
  of_values <- \(codes) sum_by(codes, count)
  known <- sum(replace(of_values(step$records$known), absent, 0))
  drawn <- of_values(step$draws)
  survey <- sum(step$values$answered & !step$values$sampled %in% absent) + length(step$set_aside)
  c(
    register = known - survey, survey = survey, imputed = sum(replace(drawn, absent, 0)) - known,
    not_applicable = sum(drawn[absent])
  )
}
