# What the user knows about the dependence of the two lists, and about the census's overcount.

# Each `estimate` and its `se` is independent of the others. Each post-stratum has the `row` that applies to it, and its
# ratio changes by `shift` when that estimate is one standard error higher.
new_assumption <- function(estimate, se, row, shift = numeric(length(row))) {
  list(estimate = estimate, se = se, row = row, shift = shift)
}

no_assumptions <- function(post_strata) {
  list(dependence = new_assumption(1, 0, rep(1L, post_strata)), overcount = new_assumption(0, 0, rep(1L, post_strata)))
}

# `post_strata` is a data frame with the levels of each post-stratum.
read_assumption <- function(x, name, post_strata) {
  if (is_number(x) && !identical(names(x), "se")) {
    x <- c(estimate = unname(x), se = 0)
  }
  if (is.numeric(x) && length(x) == 2L) {
    x <- new_frame(as.list(x), 1L)
  }
  if (!is.data.frame(x) || !all(c("estimate", "se") %in% names(x))) {
    fail(
      "argument", "{.arg {name}} must be a number, {.code c(estimate = , se = )}, or a data frame with those columns."
    )
  }
  check_data(x, name)
  estimate <- as_numbers(x[["estimate"]], "estimate", name)
  se <- check_not_negative(as_numbers(x[["se"]], "se", name), "se", name)
  if (name == "dependence" && any(estimate <= 0)) {
    fail("argument", "{.arg dependence} is an odds ratio, so it must be above 0.")
  }
  if (name == "overcount" && any(estimate < 0 | estimate >= 1)) {
    fail("argument", "{.arg overcount} is a share of the census count, from 0 to below 1. For 2%, write 0.02.")
  }
  new_assumption(estimate, se, assumption_rows(x[setdiff(names(x), c("estimate", "se"))], name, post_strata))
}

assumption_rows <- function(keys, name, post_strata) {
  unknown <- setdiff(names(keys), names(post_strata))
  if (length(unknown) > 0L) {
    fail("column", "{.arg {name}} has the column{?s} {.var {unknown}}, which {.arg by} lacks.")
  }
  stack <- \(x, own, column) c(as.integer(own), match(as.character(as_category(x, column)), levels(own)))
  codes <- code_patterns(Map(stack, keys, post_strata[names(keys)], names(keys)), nrow(post_strata) + nrow(keys))$codes
  wanted <- codes[seq_len(nrow(post_strata))]
  given <- codes[-seq_len(nrow(post_strata))]
  repeated <- which(duplicated(given) & given %in% wanted)
  if (length(repeated) > 0L) {
    fail("argument", "{.arg {name}} has more than one row for {few(unique(describe_row(keys, repeated)))}.")
  }
  absent <- which(!wanted %in% given)
  if (length(absent) > 0L) {
    fail("level", "{.arg {name}} has no row for {few(unique(describe_row(post_strata[names(keys)], absent)))}.")
  }
  match(wanted, given)
}

# The `captures` with each row's `population`. One of the `assumptions` may be `raised` by its standard error.
with_populations <- function(captures, pooling, assumptions, raised = "") {
  value <- \(x, is_raised) (x$estimate + x$se * is_raised)[x$row]
  values <- Map(value, assumptions, names(assumptions) == raised)
  captures$population <- row_populations(captures, pooling, values$dependence, values$overcount)
  captures
}

with_shifts <- function(assumptions, captures, pooling) {
  ratios <- \(raised) coverage_ratios(with_populations(captures, pooling, assumptions, raised))
  for (name in names(assumptions)) {
    assumptions[[name]]$shift <- ratios(name) - ratios("")
  }
  assumptions
}

# No data can show dependence or overcount, so a printed fit or table always says what was assumed.
describe_assumptions <- function(assumptions) {
  describe <- function(assumption, none, absent, given, format) {
    span <- \(x) paste(unique(format(range(x[assumption$row]))), collapse = " to ")
    if (all(assumption$estimate == none & assumption$se == 0)) {
      return(absent)
    }
    paste0(
      given, " of ", span(assumption$estimate), if (any(assumption$se > 0)) paste0(" (se ", span(assumption$se), ")")
    )
  }
  odds <- \(x) signif(x, 3L)
  percent <- \(x) paste0(signif(100 * x, 3L), "%")
  paste0(
    "Assumed: ", describe(assumptions$dependence, 1, "no dependence (odds ratio 1)", "a dependence odds ratio", odds),
    ", and ", describe(assumptions$overcount, 0, "no overcount", "an overcount", percent), "."
  )
}
