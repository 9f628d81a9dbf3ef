# Reads a design of the survey package: its `data`, its `weights`, the `design` without the data, and the
# `options` of the survey package as they stand now.
read_design <- function(design) {
  check_design_class(design)
  weights <- as.double(unlist(weights(design, "sampling"), use.names = FALSE))
  bad <- which(!is.finite(weights) | weights < 0)
  if (length(bad) > 0L) {
    fail("weights", c(
      "{counted(length(bad), 'weight')} in {.arg design} {cli::qty(length(bad))}{?is/are} negative,
       missing or infinite.",
      x = "See {name_rows(bad)}.",
      i = "If they come from calibration, calibrate with bounds."
    ))
  }
  if (!any(weights > 0)) {
    fail("empty", "{.arg design} has no unit with a weight above zero.")
  }
  check_magnitude(weights, "weights", "design")
  data <- stats::model.frame(design)
  list(design = without_matrices(bare_design(design)), data = data, weights = weights, options = survey_options())
}

# Until the calling function returns, the survey package has the options that it had when a fit read its `sample`.
local_survey_options <- function(sample, env = parent.frame()) {
  if (!is.null(sample$options)) {
    rlang::local_options(!!!sample$options, .frame = env)
  }
}

# What a fit keeps of its sample.
without_data <- function(sample) {
  sample[names(sample) != "data"]
}

check_design_class <- function(design) {
  if (inherits(design, c("analytic", "cal.analytic"))) {
    fail("design", c(
      "{.arg design} comes from ReGenesees, whose calibration the survey package misreads.",
      i = "Make it with {.fn survey::svydesign} and {.fn survey::calibrate}."
    ))
  }
  known <- c("survey.design2", "svyrep.design", "twophase", "twophase2", "pps")
  if (!inherits(design, known) || inherits(design, c("DBIsvydesign", "ODBCsvydesign", "tbl_lazy_svy"))) {
    fail("design", c(
      "{.arg design} must be a survey design held in memory, not {.obj_type_friendly {design}}.",
      i = "Make it with {.fn survey::svydesign}. A sample in a database must first be fetched with {.fn
           dplyr::collect}."
    ))
  }
}

# The stages of sampling that count for the variance. Each has per unit its `psu` and `stratum`
# codes, the number `sampled` in the stratum, and the sampling `fraction` (zero without an fpc).
design_stages <- function(design) {
  as_key <- \(x) if (is.character(x)) as_category(x, "design") else if (is.logical(x)) x + 0L else x
  count <- if (is.null(design$fpc$popsize)) 1L else ncol(design$cluster)
  # The option is TRUE for the first stage alone, or a number of stages.
  wanted <- getOption("survey.ultimate.cluster") %||% FALSE
  if (isTRUE(wanted >= 1)) {
    count <- min(count, as.integer(wanted))
  }
  stages <- list()
  parent <- list()
  for (stage in seq_len(count)) {
    labels <- design$strata[[stage]]
    stratum <- code_patterns(c(parent, list(as_key(labels))))
    psu <- code_patterns(list(stratum$codes, as_key(design$cluster[[stage]])))
    sampled <- as.double(design$fpc$sampsize[, stage])
    size <- if (is.null(design$fpc$popsize)) Inf else as.double(design$fpc$popsize[, stage])
    stages[[stage]] <- list(
      psu = psu, stratum = stratum, labels = labels, sampled = sampled, fraction = sampled / size
    )
    parent <- list(psu$codes)
  }
  stages
}

is_certain <- function(fraction) {
  fraction > 1 - 1e-7
}

lonely_psu_option <- function() {
  getOption("survey.lonely.psu") %||% "fail"
}

# The units that are alone in a stratum that was not taken whole.
lonely_units <- function(stage) {
  lonely <- which(stage$sampled == 1 & !is_certain(stage$fraction))
  if (length(lonely) > 0L && lonely_psu_option() == "fail") {
    strata <- unique(stage$labels[lonely])
    fail("design", c(
      "{cli::qty(length(strata))}Strat{?um/a} {few(strata)} {cli::qty(length(strata))}{?has/have}
       only one sampling unit.",
      i = "Merge strata, or choose a rule with {.code options(survey.lonely.psu)}."
    ))
  }
  lonely
}

# Primary sampling units less strata.
design_degrees <- function(sample) {
  design <- sample$design
  if (is.null(design$cluster)) {
    return(survey::degf(design))
  }
  inside <- sample$weights > 0
  length(unique(design$cluster[[1]][inside])) - length(unique(design$strata[[1]][inside]))
}
