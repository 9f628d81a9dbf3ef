#' Estimate a population from a census and a coverage survey
#'
#' A coverage survey counts some areas again, and its records are matched to the census. With \eqn{a}
#' persons in the census, \eqn{b} in the survey and \eqn{m} in both, Chapman's estimate of an area's
#' population is \eqn{(a + 1)(b + 1) / (m + 1) - 1}. In each class of `by`, the weighted sum of these
#' over the weighted sum of \eqn{a} is the coverage ratio. It multiplies that class's census counts.
#'
#' The estimate assumes that the two counts miss persons independently, and that the census counts
#' nobody twice. For finer areas it also assumes that they share their class's ratio. No variance
#' includes an error in these assumptions.
#'
#' @section Tables:
#' [census_table()] tabulates by any columns of `totals`. `n_sample` counts the design's rows in the
#' classes that a cell draws on. `total` and `denominator` take values per person.
#'
#' @section Variances:
#' `"bootstrap"`, the default, resamples whole primary sampling units (see [pseudo_bootstrap()]),
#' and its default interval is BCa. `"jackknife"` deletes each in turn. Both keep the covariances
#' between classes. Resampling within the areas too would count their variation twice.
#'
#' Both miss most of the variance of a class that has one sampling unit, or over half its persons in the
#' sampled areas. A cell that lies mostly in such classes gets the status `model_bias`.
#'
#' @param design A survey design with a row for each sampled area and group.
#' @param census,survey,matched The columns with the three counts, such as `~census`.
#' @param by The classes that each get a coverage ratio, such as `~ age + sex`; `~1` for one.
#' @param totals The census counts of the whole population: a data frame with the columns of `by`,
#'   any finer ones, and the column that `census` names. A table or a named vector also works.
#' @param ... Must be empty.
#' @param object,x A fit from `dual_system()`.
#' @return A fit of class `vcensus_dual_system`, for [census_table()] and [diagnostics()]. `coef()`
#'   gives the coverage ratios.
#' @references Baillie, M., Brown, J., Taylor, A. and Abbott, O. Variance estimation. Office for
#'   National Statistics, on the 2011 Census coverage assessment.
#' @examples
#' set.seed(1)
#' areas <- expand.grid(sex = c("female", "male"), area = 1:1000)
#' people <- rpois(2000, 100)
#' areas$census <- rbinom(2000, people, 0.9)
#' areas$matched <- rbinom(2000, areas$census, 0.8)
#' areas$survey <- areas$matched + rbinom(2000, people - areas$census, 0.8)
#' design <- survey::svydesign(~area, fpc = ~size, data = cbind(areas[1:80, ], size = 1000))
#'
#' counts <- xtabs(census ~ sex, areas)
#' fit <- dual_system(design, ~census, ~survey, ~matched, by = ~sex, totals = counts)
#' tab <- census_table(fit, ~sex, replicates = 1000, seed = 1)
#' confint(tab)
#' tapply(people, areas$sex, sum)
#' @export
dual_system <- function(design, census, survey, matched, by, totals, ...) {
  check_dots(...)
  check_supplied(c("design", "census", "survey", "matched", "by", "totals"))
  name <- formula_columns(census, "census")
  if (length(name) != 1L) {
    fail("formula", "{.arg census} must name one column.")
  }
  groups <- formula_variables(by, "by")
  with_diagnostics({
    sample <- read_design(design)
    totals <- as_totals_frame(totals, all.vars(by), name, "totals")
    counts <- coverage_counts(census, "census", totals, totals_source(totals))
    captures <- read_captures(list(census = census, survey = survey, matched = matched), sample)
    classes <- coverage_classes(groups, totals, sample)
    captures$class <- classes$sampled
    ratios <- call_core("coverage_ratios", captures = core_captures(captures))
    check_classes(classes, captures, counts, sample)
    sample$scale <- coverage_scale(captures, counts, sample)
    ratios[is.nan(ratios)] <- NA
    new_dual_system(totals, name, counts, classes$listed, classes$labels, captures, ratios, without_data(sample))
  })
}

# - `totals` is the data frame of the census. Its column `census_name` gives the `counts`.
# - `class` has the code of each of its rows' coverage class, and `labels` describes each class in words.
# - `captures` has the `census`, `survey` and `matched` counts of each row of the design, with its `weight` and `class`.
# - `ratios` has each class's coverage ratio, or NA where the class has no sampled census count.
# - `sample` is the design without its data, with the `scale` that makes its weights add up to the census.
new_dual_system <- function(totals, census_name, counts, class, labels, captures, ratios, sample) {
  new_result(list(
    totals = totals, census_name = census_name, counts = counts, class = class, labels = labels, captures = captures,
    ratios = ratios, sample = sample
  ), c("vcensus_dual_system", "vcensus_fit"))
}

coverage_counts <- function(formula, name, data, source) {
  check_formula(formula, name)
  variable <- formula_expression(formula, name)
  check_not_negative(numeric_variable(variable, data, source), variable_name(variable), source)
}

read_captures <- function(formulas, sample) {
  data <- sample$data
  # Rows outside a subset may hold anything.
  data <- take_rows(data, replace(seq_len(nrow(data)), sample$weights == 0, which.max(sample$weights)))
  captures <- Map(coverage_counts, formulas, names(formulas), list(data), "design")
  bad <- which(sample$weights > 0 & captures$matched > pmin(captures$census, captures$survey))
  if (length(bad) > 0L) {
    fail("count", c(
      "There are more matches than persons in {name_rows(bad)} of {.arg design}.",
      x = "Row {bad[1]} has {captures$matched[bad[1]]} matches, with {captures$census[bad[1]]} in the census and
           {captures$survey[bad[1]]} in the survey."
    ))
  }
  c(captures, list(weight = sample$weights))
}

# The class of each row of the totals (`listed`) and of the design (`sampled`), and their `labels`.
coverage_classes <- function(groups, totals, sample) {
  units <- which(sample$weights > 0)
  align <- function(variable, name) {
    inputs <- list(totals = totals, design = take_rows(sample$data, units))
    values <- Map(evaluate_variable, list(variable), inputs, names(inputs))
    pair <- align_categories(values[[1]], values[[2]], name, c("`totals`", "`design`"))
    Map(check_categories, pair, name, names(inputs))
    new_factor(unlist(lapply(pair, unclass), use.names = FALSE), levels(pair[[1]]))
  }
  stacked <- Map(align, groups, names(groups))
  classes <- code_patterns(rev(stacked), nrow(totals) + length(units))
  listed <- seq_len(nrow(totals))
  sampled <- replace(rep(NA_integer_, length(sample$weights)), units, classes$codes[-listed])
  list(
    listed = as_codes(classes$codes[listed], classes$levels),
    sampled = as_codes(sampled, classes$levels),
    labels = describe_row(stacked, classes$first)
  )
}

# The factor that makes the weighted census counts of the sample add up to those of the population.
coverage_scale <- function(captures, counts, sample) {
  estimate <- sum(captures$weight * captures$census)
  if (is_far_from(estimate, sum(counts), design_degrees(sample) + 1)) {
    note("weight_total", "design", "The weighted census counts add up to {big(round(estimate))}, but `totals` has
         {big(sum(counts))}. Check that both cover the same population.")
  }
  sum(counts) / estimate
}

check_classes <- function(classes, captures, counts, sample) {
  needed <- sum_by(classes$listed, counts) > 0
  unsampled <- needed & sum_by(classes$sampled, captures$census) == 0
  if (any(unsampled)) {
    fail("level", c(
      "{counted(sum(unsampled), 'class', 'classes')} with census counts {cli::qty(sum(unsampled))}{?has/have} no
       sampled area, or none where the census counted anybody.",
      x = "{few(classes$labels[unsampled])}.",
      i = "Merge classes in {.arg by}."
    ))
  }
  if (!any(needed)) {
    fail("empty", "All census counts in {.arg totals} are zero.")
  }
  note("unused_class", classes$labels[!needed & sum_by(classes$sampled) > 0],
       "It was sampled, but has no census count in `totals`.")
  note("single_area", classes$labels[needed & sampling_units(classes$sampled, sample) == 1L],
       "Its ratio rests on one sampling unit, so its variance cannot be estimated.")
}

# The number of primary sampling units in each class.
sampling_units <- function(class, sample) {
  psu <- sample$design$cluster[[1]] %||% seq_along(sample$weights)
  tabulate(class$codes[code_patterns(list(class$codes, match(psu, psu)))$first], class$levels)
}

#' @rdname dual_system
#' @export
coef.vcensus_dual_system <- function(object, ...) {
  object <- upgraded(object)
  rlang::set_names(object$ratios, object$labels)
}

#' @rdname dual_system
#' @export
print.vcensus_dual_system <- function(x, ...) {
  print_fit(x, dual_system_heading(upgraded(x)))
}

dual_system_heading <- function(fit) {
  ratios <- signif(range(fit$ratios, na.rm = TRUE), 4L)
  estimate <- sum(fit$counts * fit$ratios[fit$class$codes], na.rm = TRUE)
  c(
    paste0("<vcensus dual system> ", counted(length(fit$ratios), "class", "classes")),
    paste0("Coverage ratios: from ", ratios[1], " to ", ratios[2], "."),
    paste0("Units: ", big(sum(fit$counts)), " in the census, ", big(round(estimate)), " estimated.")
  )
}

#' @rdname dual_system
#' @export
summary.vcensus_dual_system <- function(object, ...) {
  object <- upgraded(object)
  census <- sum_by(object$class, object$counts)
  classes <- data.frame(
    class = object$labels, n_sample = sum_by(object$captures$class), census = census, ratio = object$ratios,
    estimate = census * object$ratios
  )
  new_fit_summary(dual_system_heading(object), list(classes = classes), object)
}
