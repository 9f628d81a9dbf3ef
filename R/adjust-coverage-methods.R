# The file of a coverage adjustment, and its description.

# nolint start: object_name_linter, object_length_linter.
#' @export
completed.vcensus_coverage_adjustment <- function(x, i = 1) {
  check_whole_number(i, "i", max = 1)
  x <- upgraded(x)
  copies <- copied_records(x)
  file <- repeated_rows(x$data, x$rows)
  for (name in x$renewed) {
    numbers <- if (name %in% x$households$ids) copies$unit else seq_along(copies$row)
    file[[name]] <- with_label_of(with_new_ids(x$data[[name]], x$rows, numbers), x$data[[name]])
  }
  file$record_imp <- seq_along(x$rows) > length(x$rows) - length(copies$row)
  with_earlier_flags(own_copy(file), x, x$rows)
}

#' @export
fitted_units.vcensus_coverage_adjustment <- function(fit) {
  nrow(fit$data)
}
# nolint end

# Some `rows` of the user's data, in its class. The method of data frames would take long to name the repeated rows.
repeated_rows <- function(data, rows) {
  if (inherits(data, "tbl_df")) {
    return(data[rows, ])
  }
  file <- lapply(data, \(x) with_label_of(take_values(x, rows), x))
  kept <- attributes(data)[setdiff(names(attributes(data)), c("row.names", "index", "sorted", ".internal.selfref"))]
  `attributes<-`(file, c(kept, list(row.names = .set_row_names(length(rows)))))
}

with_label_of <- function(x, original) {
  `attr<-`(x, "label", attr(original, "label", exact = TRUE))
}

#' @rdname adjust_coverage
#' @export
print.vcensus_coverage_adjustment <- function(x, ...) {
  print_fit(x, adjustment_heading(upgraded(x)))
}

adjustment_heading <- function(fit) {
  changes <- function(what, multiplicities) {
    paste0(
      what, ": ", big(length(multiplicities)), " in the census, ", big(sum(pmax(multiplicities - 1L, 0L))),
      " copied and ", big(sum(multiplicities == 0L)), " removed, which makes ", big(sum(multiplicities)), "."
    )
  }
  c(
    paste0("<vcensus coverage adjustment> ", counted(length(fit$dual$ratios), "post-stratum", "post-strata")),
    changes("Persons", fit$multiplicity),
    if (!is.null(fit$households)) changes("Households", unit_multiplicities(fit)),
    "The missed are taken to be like the counted of their post-stratum.",
    describe_assumptions(fit$dual$assumptions)
  )
}

#' @rdname adjust_coverage
#' @export
summary.vcensus_coverage_adjustment <- function(object, ...) {
  object <- upgraded(object)
  types <- object$types
  adjusted <- sum_by(object$units$type, as.double(object$multiplicity))
  post_strata <- data.frame(
    class = object$dual$labels,
    lapply(list(records = types$records, estimate = types$estimate, adjusted = adjusted), \(x) sum_by(types$class, x))
  )
  describe <- function(margin) {
    misses <- sum_by(margin, adjusted - types$estimate)
    name <- if (is.null(margin$factors)) "(post-strata)" else paste(names(margin$factors), collapse = ":")
    data.frame(
      margin = if (nzchar(name)) name else "(total)", cells = margin$levels, rms_miss = sqrt(mean(misses^2)),
      largest_miss = max(abs(misses))
    )
  }
  margins <- do.call(rbind, lapply(object$margins, describe))
  new_fit_summary(adjustment_heading(object), list(classes = post_strata, margins = margins), object)
}
