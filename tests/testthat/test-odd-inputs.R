# Seeded odd inputs through every export. Each call gives a valid result or a vcensus_error.
# Set VCENSUS_ODD_SEED to try other cases.

skip_on_cran()
one_of <- \(...) (\(options) options[[sample.int(length(options), 1)]])(list(...))
mostly <- \(usual, ...) if (runif(1) < 0.93) usual else one_of(...)
odd_value <- \() one_of(NULL, NA, -1, 0, 0.5, 1e300, Inf, "a", c(1, 2), list(), TRUE, ~nowhere, ~1, mean, character())

odd_category <- function(n) {
  x <- factor(sample(letters[seq_len(one_of(1, 2, 2, 3, 3))], n, replace = TRUE))
  mostly(
    x, as.character(x), as.integer(x), x == "a", x[rep(NA, n)], addNA(x), as.list(x), .Date(as.integer(x)),
    1i * as.integer(x)
  )
}

odd_number <- function(n) {
  x <- rexp(n)
  mostly(x, 0 * x, -x, x * 1e300, x * 1e-300, x + 1e15, x / 0, x * NA, replace(x, x > 2, NaN), as.character(x))
}

odd_data <- function() {
  n <- one_of(0, 1, 2, 3, 8, 8, 25, 25, 25, 60, 60, 60)
  holed <- \(x) replace(x, runif(n) < one_of(0, 0.3, 0.3, 0.6, 0.9), NA)
  y <- odd_category(n)
  new_frame(list(
    id = mostly(seq_len(n), rep(1, n), odd_number(n)), g = odd_category(n), x = odd_number(n), y = y,
    z = holed(mostly(y, odd_category(n))), n = mostly(rpois(n, 3) + 1, odd_number(n), rep(2^52, n), rep(0, n))
  ), n)
}

odd_design <- function(data) {
  rows <- sample.int(nrow(data), one_of(nrow(data) %/% 2, nrow(data) %/% 2, nrow(data)))
  weight <- mostly(2, 1, 1e-9, 1e15, 1e300, c(0, 2), c(1, 1e12), c(-1, 2))
  sample <- take_rows(data, rows)
  sample[c("w", "size", "part")] <- lapply(list(weight, nrow(data), 1:3), rep_len, length(rows))
  design <- function(ids, ...) {
    tryCatch(suppressWarnings(survey::svydesign(ids, ..., weights = ~w, data = sample)), error = \(e) sample)
  }
  one_of(\() design(~1), \() design(~1, fpc = ~size), \() design(~part), \() design(~1, strata = ~part))()
}

odd_model <- function() {
  mostly(one_of(y ~ 1, y ~ g, y ~ x, y ~ g * x), y ~ ., y ~ poly(x, 3), y ~ 0, y ~ y, y ~ g:x - 1, odd_value())
}

odd_rule <- function() {
  rule <- one_of(
    "if (g == 'a') y != 'b'", "y %in% c('a', 'b') | !(g == 'b')", "xor(y == 'a', z != 'a')", "x > 1 | y == 'a'",
    "g == y"
  )
  pieces <- strsplit(rule, "")[[1]]
  for (change in seq_len(one_of(0, 0, 1, 1, 2, 4))) {
    pieces[sample.int(length(pieces), 1)] <- one_of(
      "", "", "(", ")", "!", "%", "'", "`", "{", ",", "\n", "\\", "\u00e9", "\xff", "1e999", "NA", "c()", "-", "%s",
      ":", "``", " else "
    )
  }
  paste(pieces, collapse = "")
}

odd_edits <- \() if (runif(1) < 0.2) odd_rule()

odd_tables <- \() mostly(one_of(NULL, ~ g + y, list(a = ~ g + I(x > 1) + y, ~y)), ~ x + y, ~g, odd_value())

odd_hierarchy <- function() {
  codes <- \(...) sample(c(...), 4, replace = TRUE)
  mostly(
    one_of(
      data.frame(code = letters[1:3], parent = codes("A", "B", NA)[1:3]),
      data.frame(code = c(letters[1:3], "A"), parent = codes("A", "B", "Total", NA, "a")),
      data.frame(fine = letters[1:4], middle = codes("A", "a", ""), coarse = "X")
    ),
    data.frame(level = codes("@", "@@", "@@@"), name = letters[1:4]), odd_data(), odd_value()
  )
}

odd_hierarchies <- \() mostly(one_of(NULL, NULL, list(g = odd_hierarchy()), list(y = odd_hierarchy())), odd_value())

odd_assumption <- function(x) {
  mostly(one_of(x, c(estimate = x, se = 0.1), data.frame(g = letters[1:3], estimate = x, se = 0.1)), odd_value())
}

odd_ptable_lines <- function() {
  fields <- rbind(c("i", "j", "p", "v", "p_int_ub"), c(0, 0, 1, 0, 1), c(1, 0, 0.5, -1, 0.5), c(1, 2, 0.5, 1, 1))
  for (change in seq_len(one_of(0, 1, 1, 3))) {
    fields[sample.int(length(fields), 1)] <- one_of("", "NA", "0,5", "1e999", "-1", "\"", "{", "i", "7", "\xff")
  }
  fields <- fields[one_of(1:4, 1:4, 1:4, 1, 2:4, c(1:4, 4)), one_of(1:5, 1:3, c(1, 4, 5), 1), drop = FALSE]
  c(one_of(NULL, "", "# A remark"), apply(fields, 1, paste, collapse = one_of(";", ",", "\t", "  ")))
}

odd_matrix <- function(rows = one_of(0, 1, 4), columns = one_of(1, 3)) {
  mostly(matrix(odd_number(rows * columns), rows, columns), odd_value())
}

odd_sources <- function(estimator, ...) {
  data <- odd_data()
  population <- one_of(\() data[names(data) != "y"], \() replace(data, "y", list(data$z)))()
  if (runif(1) < 0.2) {
    return(estimator(odd_model(), data[c("g", "x", "n")], odd_design(data), count = ~n, ...))
  }
  estimator(
    odd_model(), population[!names(population) %in% c("z", "n")], odd_design(data), mostly(~id, odd_value()), ...
  )
}

odd_latent <- function(estimator, ..., data = odd_data(), design = if (runif(1) < 0.25) odd_design(data)) {
  estimator(
    mostly(t ~ y + z, t ~ exact(z), list(t ~ y, u ~ z + g), y ~ y + z, odd_value()), data, ...,
    edits = odd_edits(), design = design, id = if (!is.null(design)) mostly(~id, odd_value()),
    covariates = mostly(one_of(NULL, ~g, ~x), odd_value()), count = if (is.null(design)) one_of(NULL, ~n),
    prior = mostly(one_of(0, 1), odd_value()), tables = mostly(one_of(NULL, ~ g + t), ~ x + t, odd_value()),
    errors = mostly(one_of(NULL, NULL, ~g), ~x, odd_value())
  )
}

odd_calls <- list(
  mass_impute = function() {
    odd_sources(
      mass_impute, by = mostly(NULL, ~g, odd_value()), model = one_of(NULL, "multinomial"), edits = odd_edits(),
      tables = odd_tables(), hierarchies = odd_hierarchies(), balance = mostly(one_of(TRUE, FALSE), odd_value())
    )
  },
  joint = function(data = odd_data()) {
    population <- data[c("id", "g", one_of(NULL, "z", "x"))]
    population$y <- if (runif(1) < 0.4) data$z
    formulas <- one_of(
      list(y ~ g, z ~ y), list(y ~ 1, x ~ g + y), list(x ~ g, y ~ I(x > 1)), x + y ~ g, list(z ~ g, y ~ z, x ~ y), x ~ g
    )
    models <- \() one_of("multinomial", "hot_deck", "hot_deck")
    model <- list(x = one_of("hot_deck", "matching"), y = models(), z = models())
    targets <- unlist(lapply(c(formulas), \(formula) all.vars(formula[[2]])))
    mass_impute(
      mostly(formulas, list(), list(y ~ g, odd_value())), population, odd_design(data), ~id,
      model = mostly(model[targets], "hot_deck", list(y = odd_value())), by = mostly(NULL, ~g), edits = odd_edits(),
      register = mostly(NULL, list(y = ~ !is.na(y)), list(y = odd_value())), tables = odd_tables(),
      hierarchies = odd_hierarchies()
    )
  },
  per_household = function(data = odd_data()) {
    n <- nrow(data)
    data$home <- mostly((seq_len(n) + 1) %/% 2, seq_len(n), rep(1, n), odd_number(n), odd_category(n))
    data$v <- mostly(take_values(odd_category(n), match(data$home, data$home)), odd_category(n))
    data$z[which(mostly(data$g %in% "a", FALSE))] <- NA
    summary <- function() {
      one_of(quote(size), quote(max(x)), quote(any(g == "a")), quote(median(x)), 1, quote(g), quote(sum(y)))
    }
    formulas <- list(per_household(mostly(eval(bquote(v ~ .(summary()))), odd_value())), one_of(z ~ v, z ~ 1), x ~ z)
    applies <- list(z = mostly(~ g != "a", ~ v == "a", ~x, ~NA, odd_value()), x = mostly(~ !is.na(z), ~ z == "a"))
    kept <- one_of(1, 1:2, 1:2, 2, 1:3)
    mass_impute(
      formulas[kept], data[c("id", "home", "g", if (!3 %in% kept) "x")], odd_design(data), ~id,
      household = mostly(~home, NULL, odd_value()),
      model = c(one_of("multinomial", "hot_deck"), "multinomial", "hot_deck")[kept],
      applies = mostly(applies[c("v", "z", "x")[kept[kept > 1]]], NULL, odd_value()),
      edits = if (runif(1) < 0.2) one_of("if (g == 'a') is.na(z)", "if (v == 'a') z != 'b'", "if (g == 'b') v != 'b'"),
      tables = one_of(NULL, NULL, per_household(~ size + v), ~ g + v, list(~ v + z, per_household(~ any(g == "a") + v)))
    )
  },
  chain = function(data = odd_data()) {
    design <- odd_design(data)
    first <- one_of(
      \() calibrated_impute(data[c("id", "g", "z")], formulas = z ~ g, iterations = 2),
      \() milc(t ~ y + z, data[c("id", "g", "y", "z")], m = 2),
      \() mass_impute(x ~ g, data[c("id", "g")], design, ~id, model = "hot_deck")
    )()
    model <- one_of(n ~ 1, n ~ g, n ~ z, n ~ t, n ~ I(x > 1))
    impute <- \(x, ...) mass_impute(model, x, design, ~id, model = one_of("multinomial", "hot_deck"), ...)
    one_of(
      \() impute(first, unmatched = mostly("drop", odd_value())), \() calibrated_impute(first, iterations = 2),
      \() calibrated_weight(model, first, design, ~id), \() impute(completed(first)),
      \() impute(first, previous = mostly(impute(first), first, odd_value()))
    )()
  },
  database = function(data = odd_data(), connection = local_sqlite()) {
    storable <- Filter(\(x) is.atomic(x) && !is.complex(x), data[c("id", "g", "x", one_of(NULL, "z"))])
    stored <- as_database_table(rlang::set_names(storable, sub("z", "y", names(storable))), connection, "stored")
    model <- one_of("multinomial", "hot_deck")
    fit <- mass_impute(one_of(y ~ 1, y ~ g, y ~ x), stored, odd_design(data), ~id, model = model)
    population <- mostly(stored, head(stored, 3), data, odd_value())
    name <- mostly("filled", "stored", "'; --", dbplyr::in_schema("nowhere", "a"), odd_value())
    dplyr::collect(write_completed(fit, population, name, overwrite = mostly(one_of(TRUE, FALSE), odd_value())))
  },
  calibrated_weight = function() {
    estimator <- one_of(calibrated_weight, reweight)
    odd_sources(estimator, method = one_of("linear", "raking"), bounds = mostly(NULL, c(0.5, 2), odd_value()))
  },
  dual_system = function(data = odd_data()) {
    dual_system(
      odd_design(data), ~n, mostly(~n, ~x), mostly(~ I(n %/% 2), ~ I(0 * n), ~x), mostly(~g, ~1, odd_value()),
      mostly(data, odd_value()), tables = odd_tables(), dependence = odd_assumption(2), overcount = odd_assumption(0.1)
    )
  },
  adjust_coverage = function(data = odd_data()) {
    n <- nrow(data)
    data$home <- mostly((seq_len(n) + 1) %/% 2, seq_len(n), rep(1, n), odd_number(n), odd_category(n))
    data$one <- rep(1, n)
    dual <- dual_system(
      odd_design(data), ~one, ~ I(one + n %% 2), ~one, one_of(~g, ~1), data[c("g", one_of(NULL, "y"), "one")],
      overcount = one_of(0, 0.4)
    )
    adjust_coverage(
      mostly(dual, odd_value()), mostly(data, data[-1, ], odd_data(), odd_value()),
      mostly(~id, ~ home + id, ~g, odd_value()), household = mostly(one_of(NULL, ~home), odd_value()),
      tables = one_of(NULL, NULL, odd_tables()), seed = mostly(1, odd_value())
    )
  },
  calibrated_impute = function(data = odd_data()) {
    totals <- mostly(one_of(NULL, list(z = table(unlist(data$y)))), list(z = odd_value()), odd_value())
    calibrated_impute(
      data[2:5], edits = odd_edits(), totals = totals, formulas = mostly(NULL, z ~ x, odd_value()),
      iterations = mostly(2, odd_value()), tables = mostly(one_of(NULL, ~ g + y + z), ~ x + z, odd_value())
    )
  },
  milc = \() odd_latent(milc, m = mostly(2, odd_value()), cases = one_of("all", "complete")),
  latent_class = function() {
    odd_latent(latent_class, starts = mostly(2, odd_value()), classes = mostly(one_of(NULL, 1, 3), odd_value()))
  },
  pseudo_bootstrap = function() {
    statistic <- mostly(
      \(weights, data) sum(weights), \(weights, data) NULL, \(design) 1, \(weights, data) data$id[weights > 0],
      NULL, "mean", ~1
    )
    pseudo_bootstrap(
      odd_design(odd_data()), statistic, replicates = mostly(3, odd_value()), seed = mostly(1, odd_value())
    )
  },
  simulate_accuracy = function() {
    simulate_accuracy(mostly(\() odd_number(2), odd_value()), identity, mostly(1:2, odd_value()), runs = 3)
  },
  synthetic_census = \() synthetic_census(one_of(1, 2, 30, odd_value()), area_size = mostly(5, odd_value())),
  adjust_probabilities = function() {
    adjust_probabilities(odd_matrix(4, 3), one_of(c(1, 1, 2), c(4, 0, 0), odd_value()), sample(adjustments, 1))
  },
  round_controlled = \() round_controlled(odd_matrix()),
  as_edit_rules = \() as_edit_rules(mostly(odd_rule(), odd_value(), odd_data())),
  edit_rules = function() {
    do.call(edit_rules, list(tryCatch(suppressWarnings(str2lang(odd_rule())), error = \(error) odd_value())))
  },
  read_edits = function(path = withr::local_tempfile()) {
    header <- one_of(NULL, NULL, NULL, "name;rule", "rule", "rules:")
    prefix <- one_of("", "", "", "a;", "- expr: ")
    writeLines(c(header, paste0(prefix, odd_rule())), path, useBytes = TRUE)
    read_edits(mostly(path, odd_value()))
  },
  read_hierarchy = function(path = withr::local_tempfile(fileext = one_of(".hrc", ".csv", ".txt"))) {
    pieces <- c("@", "@", "a", "b", "c", "", " ", ",", ";", "\"", "NA", "#", "{", "\u00e9", "\xff")
    lines <- replicate(one_of(0, 1, 3), paste(sample(pieces, one_of(1, 2, 3)), collapse = ""))
    writeLines(as.character(c(one_of(NULL, "A", "code,parent", "level;name", "x,y"), lines)), path, useBytes = TRUE)
    read_hierarchy(mostly(path, odd_value()), lead = one_of(NULL, NULL, NULL, "@", "#", "a", "{", odd_value()))
  },
  cell_key = function(key = mostly(~key, odd_value())) {
    own <- data.frame(i = mostly(1, odd_number(2)), v = c(-1, 1), p = mostly(0.5, odd_number(2), odd_category(2)))
    if (runif(1) < 0.7) {
      path <- withr::local_tempfile()
      writeLines(odd_ptable_lines(), path, useBytes = TRUE)
      return(cell_key(key, ptable = one_of(own, path, path, path, odd_data(), odd_value())))
    }
    cell_key(key, max_noise = mostly(3, odd_value()), variance = one_of(2, odd_value()), threshold = one_of(0, 2, 9))
  },
  violations = \() violations(odd_rule(), mostly(odd_data(), odd_value())),
  implied_edits = function() {
    implied_edits(c(odd_rule(), odd_rule()), mostly("y", odd_value()), mostly(odd_data(), odd_value()))
  }
)

odd_table <- function(x) {
  variance <- if (inherits(x, "vcensus_fit")) sample(c(variance_methods(x), "none"), 1)
  measure <- one_of(
    list(), list(), list(total = ~x), list(denominator = ~x), list(within = ~g), list(total = odd_value()),
    list(total = ~ I(x > 0), denominator = ~ I(!is.na(y))),
    list(quantile = mostly(~x, ~y, ~z, odd_value()), probs = mostly(0.5, c(0.1, 0.9), odd_value()))
  )
  measure$subset <- one_of(NULL, NULL, mostly(~ x > 0, ~ y == y[1], ~ x > 0 | is.na(y), ~FALSE, ~NA, ~z, odd_value()))
  cells <- mostly(one_of(~y, ~ g + y, ~1, ~g), ~ y + z, ~z, ~t, ~ cut(x, 2), odd_value())
  if (is.list(x) && !is.null(x[["input"]])) {
    cells <- one_of(cells, ~n, ~ g + n, ~ z + n)
  }
  if (is.list(x) && !is.null(x[["households"]])) {
    cells <- one_of(cells, ~ g + v, ~ v + z, per_household(one_of(~ size + v, ~v, ~ max(x), ~1, ~z)))
  }
  if (runif(1) < 0.2) {
    cells <- one_of(list(cells), list(first = cells, ~g), list(a = cells, a = ~1), list(cells, odd_value()))
  }
  correct <- inherits(x, "vcensus_mass_imputation") && runif(1) < 0.3
  levels <- list(margins = mostly(runif(1) < 0.3, odd_value()), hierarchies = odd_hierarchies())
  if (inherits(x, "vcensus_fit") && is.data.frame(x[["data"]]) && runif(1) < 0.25) {
    x$data <- new_frame(c(x$data, list(key = mostly(runif(nrow(x$data)), odd_number(nrow(x$data))))), nrow(x$data))
    measure$protect <- mostly(cell_key(~key), odd_value())
  }
  do.call(census_table, c(list(x, cells, variance = variance, replicates = 4, correct_bias = correct), measure, levels))
}

# What can be done with a result. Each also gets some results that it is not meant for.
odd_uses <- list(
  census_table = list("vcensus_fit", odd_table),
  completed = list(
    c("vcensus_mass_imputation", "vcensus_calibrated_imputation", "vcensus_milc", "vcensus_coverage_adjustment"),
    \(x) completed(x, mostly(1, odd_value()))
  ),
  as_svrepdesign = list("vcensus_reweighting", \(x) as_svrepdesign(x, replicates = 3)),
  as_mids = list("vcensus_milc", as_mids),
  misclassification = list("vcensus_latent_class", misclassification),
  entropy_r2 = list("vcensus_latent_class", entropy_r2),
  replicates = list("vcensus_table", replicates),
  write_completed = list("vcensus_mass_imputation", \(x) write_completed(x, odd_value(), odd_value())),
  cell_levels = list("vcensus_table", cell_levels),
  write_sdmx = list(c("vcensus_table", "vcensus_tables"), function(x, path = withr::local_tempfile()) {
    suppressMessages(write_sdmx(
      mostly(x, list(x, x), odd_value()), mostly(path, NA, 1, tempdir()), mostly("A:B(1.0)", odd_value()),
      variables = mostly(one_of(NULL, c(g = "GEO", y = "GEO")), c(note = "G", measure = "G"), odd_value()),
      constants = mostly(NULL, c(T = 1), list(T = .Date(0)), odd_value()),
      codes = mostly(NULL, list(g = c(a = "A")), list(g = odd_value()), list(measure = odd_value()), odd_value()),
      sep = mostly(one_of(",", ";"), odd_value())
    ))
  }),
  diagnostics = list(c("vcensus_result", "vcensus_tables"), diagnostics)
)
odd_methods <- list(
  tidy = list("vcensus_table", \(x) tidy(x, conf.int = runif(1) < 0.5)),
  confint = list("vcensus_table", \(x) confint(x, type = sample(interval_types, 1))),
  vcov = list(c("vcensus_table", "vcensus_mass_imputation"), vcov),
  predict = list(c("vcensus_mass_imputation", "vcensus_latent_class"), \(x) predict(x, one_of(NULL, odd_data()))),
  as.data.frame = list("vcensus_tables", as.data.frame),
  summary = list(c("vcensus_result", "vcensus_tables"), \(x) utils::capture.output(print(x), print(summary(x)))),
  plot = list(c("vcensus_result", "vcensus_tables"), plot)
)

has_nan <- function(x) {
  any(rapply(list(unclass(x)), \(x) is.double(x) && any(is.nan(x)), how = "unlist"))
}

# A table may lack a number only where a diagnostic says why.
is_valid_table <- function(x) {
  parts <- table_parts(x)
  numbers <- c(parts$cells$estimate, if (parts$variance != "none") parts$cells$se)
  !has_nan(parts$cells) && (all(is.finite(numbers)) || any(grepl("undefined|invalid_variance", diagnostics(x)$kind)))
}

# A fit's estimates are finite, and its imputations leave no hole.
is_valid_fit <- function(x) {
  is_filled <- \(codes) length(codes) > 0 && !anyNA(codes)
  switch(class(x)[1],
    vcensus_mass_imputation = all(vapply(x$steps, function(step) {
      all(is.finite(step$estimates$coefficients)) && is_filled(step$draws$codes)
    }, TRUE)),
    vcensus_reweighting = length(x$weights) > 0 && all_finite(x$weights),
    vcensus_dual_system = all_finite(x$ratios[x$class$codes[x$counts > 0]]),
    vcensus_coverage_adjustment = is_filled(x$multiplicity) && all_finite(x$units$raked),
    vcensus_calibrated_imputation = all(vapply(x$targets, \(target) is_filled(target$codes), TRUE)),
    all_finite(c(x$parameters, x$log_likelihood, x$entropy, unlist(x$imputations)))
  )
}

is_valid <- function(x, name) {
  if (inherits(x, "vcensus_tables")) {
    return(all(vapply(x, is_valid_table, TRUE)))
  }
  if (inherits(x, "vcensus_table")) {
    return(is_valid_table(x))
  }
  if (inherits(x, "vcensus_result")) {
    return(is_valid_fit(x))
  }
  holds_input <- name %in% c("completed", "database", "as_mids", "as_svrepdesign", "edit_rules")
  holds_input || !has_nan(x)
}

# A row for this call, and for each use that was made of its result.
attempt <- function(name, code) {
  result <- NULL
  outcome <- tryCatch(
    if (is_valid(result <- quietly(code), name)) "valid" else "an unexplained NaN",
    vcensus_error_internal = conditionMessage, vcensus_error = \(error) "refused",
    error = conditionMessage, warning = \(warning) paste("warning:", conditionMessage(warning))
  )
  uses <- c(
    Filter(\(use) inherits(result, use[[1]]) || runif(1) < 0.005, odd_uses),
    Filter(\(use) inherits(result, use[[1]]) && runif(1) < 0.5, odd_methods)
  )
  later <- if (outcome == "valid" && name != "plot") Map(
    \(name, use) attempt(name, use[[2]](result)), names(uses), uses
  )
  do.call(rbind, c(list(cbind(name, outcome)), unname(later)))
}

test_that("a spoilt result is not valid", {
  for (estimator in names(world_fits)) {
    fit <- quietly(do.call(world_fits[[estimator]], c(world_sources[[estimator]], as = identity)))
    expect_true(is_valid(fit, estimator))
    spoilt <- rapply(fit, \(x) x * NA, c("numeric", "integer"), how = "replace")
    expect_false(is_valid(spoilt, estimator))
  }
  expect_false(is_valid(list(matrix(NaN)), "predict"))
})

test_that("odd inputs give a valid result or a vcensus_error", {
  covered <- setdiff(c(names(odd_calls), names(odd_uses), "tidy", "reweight"), c("joint", "chain", "database"))
  expect_setequal(covered, getNamespaceExports("vcensus"))
  withr::local_pdf(NULL)
  withr::local_options(rlang_trace_top_env = environment(), cli.progress_show_after = Inf)
  calls <- c(names(odd_calls), head(names(odd_calls), 8))
  seeds <- as.integer(Sys.getenv("VCENSUS_ODD_SEED", "0")) + seq_len(1000)
  found <- do.call(rbind, lapply(seeds, function(seed) {
    name <- calls[seed %% length(calls) + 1]
    setTimeLimit(elapsed = 60)
    on.exit(setTimeLimit())
    data.frame(seed, withr::with_seed(seed, attempt(name, odd_calls[[name]]())))
  }))
  faults <- found[!found$outcome %in% c("valid", "refused"), ]
  expect_identical(do.call(paste, faults), character())
  skip_if(seeds[1] != 1L, "Other seeds may miss a rare use.")
  # `write_completed()` succeeds under the name "database".
  tried <- setdiff(c(names(odd_calls), names(odd_uses), names(odd_methods)), "write_completed")
  expect_setequal(found$name[found$outcome == "valid"], tried)
})
