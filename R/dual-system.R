#' Estimate a population from a census and a coverage survey
#'
#' A coverage survey counts some areas again, and its records are matched to the census. The three counts give Chapman's
#' estimate of each sampled area's population. The groups of `by` are the *post-strata*. Each gets a coverage ratio from
#' those estimates, which multiplies its census counts. `vignette("methods")` has the formulas.
#'
#' @section Dependence and overcount:
#' By default the two counts are taken to miss persons independently, and the census to count nobody twice. The data
#' cannot show otherwise, and intervals miss badly if it is not so. A printed fit or table therefore states what was
#' assumed. Give what you know from other sources in `dependence` and `overcount`, whose standard errors enter every
#' variance.
#'
#' @section Areas:
#' Finer areas get the ratio of their post-stratum, unless they are declared in `tables`. They then get effects of their
#' own (Fay and Herriot, 1979), and still add up to their post-strata. Their intervals cover on average over the areas,
#' and not in each one. `summary()` shows how much the effects vary in each margin, and how far they were shrunk.
#'
#' An undeclared table is [tested][vcensus_table] by those of its variables that `design` has too, and gets the status
#' `model_bias` if coverage differs between its cells. A variable that `design` lacks is reported in [diagnostics()].
#'
#' @section Thin rows:
#' Chapman's estimate is too low where a row of `design` may well have no match. Such rows are pooled, and
#' [diagnostics()] says where.
#'
#' @section Tables:
#' [census_table()] tabulates by any columns of `totals`. `n_sample` counts the design's rows in the post-strata that a
#' cell draws on. `total` and `denominator` take values per person.
#'
#' @section Variances:
#' `"bootstrap"`, the default, resamples whole primary sampling units (see [pseudo_bootstrap()]), and its default
#' interval is BCa. `"jackknife"` deletes each in turn.
#'
#' Both miss most of the variance of a post-stratum that has one sampling unit, or over half its persons in the sampled
#' areas. A cell that lies mostly in such post-strata gets the status `model_bias`. So does any cell that holds persons
#' of a post-stratum without a single match, whose ratio means nothing.
#'
#' @param design A survey design with a row for each sampled area and group.
#' @param census,survey,matched The columns with the three counts, such as `~census`.
#' @param by The post-strata, which each get a coverage ratio, such as `~ age + sex`; `~1` for one.
#' @param totals The census counts of the whole population: a data frame with the columns of `by`,
#'   any finer ones, and the column that `census` names. A table or a named vector also works.
#' @param ... Must be empty.
#' @param tables The tables to be published: a formula or a list of them, such as `~ authority + age`. Their variables
#'   must be in both `totals` and `design`.
#' @param dependence The odds ratio between being counted in the census and in the survey.
#' @param overcount The share of the census count that should not be there, such as `0.02`. This and `dependence` are
#'   each a number, `c(estimate = , se = )`, or a data frame with those two columns and some of the variables of `by`.
#'   The rows of a data frame are taken to be independent estimates.
#' @param object,x A fit from `dual_system()`.
#' @return A fit of class `vcensus_dual_system`, for [census_table()] and [diagnostics()]. `coef()`
#'   gives the coverage ratios.
#' @references Baillie, M., Brown, J., Taylor, A. and Abbott, O. Variance estimation. Office for
#'   National Statistics, on the 2011 Census coverage assessment.
#'
#'   Fay, R. E. and Herriot, R. A. (1979). Estimates of income for small places: an application of James-Stein
#'   procedures to census data. Journal of the American Statistical Association, 74, 269-277.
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
dual_system <- function(design, census, survey, matched, by, totals, ..., tables = NULL, dependence = 1,
                        overcount = 0) {
  check_dots(...)
  check_supplied(c("design", "census", "survey", "matched", "by", "totals"))
  name <- formula_columns(census, "census")
  if (length(name) != 1L) {
    fail("formula", "{.arg census} must name one column.")
  }
  groups <- formula_variables(by, "by")
  formulas <- declared_formulas(tables)
  with_diagnostics({
    sample <- read_design(design)
    totals <- as_totals_frame(totals, all.vars(by), name, "totals")
    counts <- coverage_counts(census, "census", totals, totals_source(totals))
    captures <- read_captures(list(census = census, survey = survey, matched = matched), sample)
    post_strata <- code_post_strata(groups, totals, sample)
    captures$class <- post_strata$sampled
    check_post_strata(post_strata, captures, counts, sample)
    sample$scale <- coverage_scale(captures, counts, sample)
    given <- list(dependence = dependence, overcount = overcount)
    assumptions <- Map(read_assumption, given, names(given), list(post_strata$factors))
    pooling <- pool_thin_rows(captures, sample, post_strata$labels)
    captures <- with_populations(captures, pooling, assumptions)
    ratios <- coverage_ratios(captures)
    new_dual_system(
      totals, name, counts, post_strata$listed, post_strata$labels, captures, ratios, without_data(sample),
      with_shifts(assumptions, captures, pooling),
      estimate_parts(formulas, groups, post_strata, totals, counts, captures, ratios, sample),
      take_rows(
        unclass(sample$data)[setdiff(intersect(names(sample$data), names(totals)), name)], which(sample$weights > 0)
      ),
      detached_formulas(tables, names(totals))
    )
  })
}

# - `totals` is the data frame of the census. Its column `census_name` gives the `counts`.
# - `class` has the code of each row's post-stratum, and `labels` describes those in words.
# - `captures` has the `census`, `survey` and `matched` counts of each row of the design, with its `weight`, its `class`
#   and its estimated `population`.
# - `ratios` has each post-stratum's coverage ratio, or NA where the post-stratum has no sampled census count.
# - `sample` is the design without its data, with the `scale` that makes its weights add up to the census.
# - `assumptions` has the `dependence` and the `overcount`: see `new_assumption()`.
# - `parts` splits the post-strata by the declared `tables`: see `new_coverage_parts()`.
# - `surveyed` has the columns that the design shares with the totals, for its rows with a weight. Tables are tested on
#   it.
new_dual_system <- function(totals, census_name, counts, post_stratum, labels, captures, ratios, sample, assumptions,
                            parts, surveyed, tables) {
  new_result(list(
    totals = totals, census_name = census_name, counts = counts, class = post_stratum, labels = labels,
    captures = captures, ratios = ratios, sample = sample, assumptions = assumptions, parts = parts,
    surveyed = surveyed, tables = tables
  ), c("vcensus_dual_system", "vcensus_fit"))
}

coverage_counts <- function(formula, name, data, source) {
  check_formula(formula, name)
  variable <- formula_expression(formula, name)
  check_not_negative(numeric_variable(variable, data, source), variable_name(variable), source)
}

# The post-stratum of each row of the totals (`listed`) and of the design (`sampled`), with their
# `factors` and `labels`.
code_post_strata <- function(groups, totals, sample) {
  units <- which(sample$weights > 0)
  align <- function(variable, name) {
    inputs <- list(totals = totals, design = take_rows(sample$data, units))
    values <- Map(evaluate_variable, list(variable), inputs, names(inputs))
    pair <- align_categories(values[[1]], values[[2]], name, c("`totals`", "`design`"))
    Map(check_categories, pair, name, names(inputs))
    new_factor(unlist(lapply(pair, unclass), use.names = FALSE), levels(pair[[1]]))
  }
  stacked <- Map(align, groups, names(groups))
  post_strata <- code_patterns(rev(stacked), nrow(totals) + length(units))
  listed <- seq_len(nrow(totals))
  sampled <- replace(rep(NA_integer_, length(sample$weights)), units, post_strata$codes[-listed])
  list(
    listed = as_codes(post_strata$codes[listed], post_strata$levels),
    sampled = as_codes(sampled, post_strata$levels),
    factors = take_rows(stacked, post_strata$first), labels = describe_row(stacked, post_strata$first)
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

check_post_strata <- function(post_strata, captures, counts, sample) {
  needed <- sum_by(post_strata$listed, counts) > 0
  unsampled <- needed & sum_by(post_strata$sampled, captures$census) == 0
  if (any(unsampled)) {
    fail("level", c(
      "{counted(sum(unsampled), 'post-stratum', 'post-strata')} with census counts {cli::qty(sum(unsampled))}{?has/have}
       no sampled area, or none where the census counted anybody.",
      x = "{few(post_strata$labels[unsampled])}.",
      i = "Merge post-strata in {.arg by}."
    ))
  }
  if (!any(needed)) {
    fail("empty", "All census counts in {.arg totals} are zero.")
  }
  note("unused_class", post_strata$labels[!needed & sum_by(post_strata$sampled) > 0],
       "It was sampled, but has no census count in `totals`.")
  note("no_matches", post_strata$labels[needed & lacks_matches(captures)], "Nobody here was matched, so the survey does
       not show how many the census missed. Check the linkage and the fieldwork, or merge it with another.")
  note("single_area", post_strata$labels[needed & sampling_units(post_strata$sampled, sample) == 1L],
       "Its ratio rests on one sampling unit, so its variance cannot be estimated.")
}

# Whether each post-stratum is without any match, because the linkage failed or the survey reached nobody.
lacks_matches <- function(captures) {
  sum_by(captures$class, captures$matched, captures$weight) == 0
}

# The number of primary sampling units in each post-stratum.
sampling_units <- function(post_stratum, sample) {
  psu <- sample$design$cluster[[1]] %||% seq_along(sample$weights)
  tabulate(post_stratum$codes[code_patterns(list(post_stratum$codes, match(psu, psu)))$first], post_stratum$levels)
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
    paste0("<vcensus dual system> ", counted(length(fit$ratios), "post-stratum", "post-strata")),
    paste0("Coverage ratios: from ", ratios[1], " to ", ratios[2], "."),
    paste0("Units: ", big(sum(fit$counts)), " in the census, ", big(round(estimate)), " estimated."),
    describe_assumptions(fit$assumptions)
  )
}

#' @rdname dual_system
#' @export
summary.vcensus_dual_system <- function(object, ...) {
  object <- upgraded(object)
  census <- sum_by(object$class, object$counts)
  post_strata <- data.frame(
    class = object$labels, n_sample = sum_by(object$captures$class), census = census, ratio = object$ratios,
    estimate = census * object$ratios
  )
  tables <- list(classes = post_strata)
  tables$effects <- areas_summary(object$parts)
  new_fit_summary(dual_system_heading(object), tables, object)
}
