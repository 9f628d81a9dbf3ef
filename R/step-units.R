# The population and the sample of a fit with steps, as the core counts them for the tables of one call.
#
# Let e(k) be a unit's expected totals given its registers and its answers to the first k steps, and e(all) the same given
# all its answers. A unit that was not sampled has e(0) throughout. With W(k) the units that it represents in step k:
#
# - The file's expected totals are the sum of e(all) over the population. A sampled unit adds e(all) - e(0) to their error.
# - The corrected totals are the sum of e(0), plus that of W(k) (e(k) - e(k - 1)) over the sampled units and the steps.
# - The bias is the first less the second.
#
# So the sample is counted as records that each show a unit with only its first answers.

# - `steps`, `values` and `tables` describe the model and the tables to the core.
# - `population` and `sample` come from `population_records()` and `sample_records()`.
counted_units <- function(fit, tables, options) {
  drawn <- lapply(tables, `[[`, "drawn")
  shared <- function(index) {
    code_patterns(lapply(drawn, \(own) own$parts[[index]]$category$codes))
  }
  categories <- lapply(seq_along(fit$steps), shared)
  of_table <- function(table) {
    own <- table$drawn
    offsets <- function(step, stride) {
      list(step = step, offsets = (own$parts[[step]]$category$codes[categories[[step]]$first] - 1L) * stride)
    }
    list(
      domains = table$coded$domain$levels, offsets = Map(offsets, own$used, head(own$strides, -1L)),
      category = own$places, amounts = core_amounts(own$amounts)
    )
  }
  of_step <- \(category, part) list(category = category, amounts = core_amounts(part$amounts))
  domains <- table_domains(fit, tables)
  # A corrected table is computed from the completions themselves, so it takes more of them.
  effort <- if (options$correct_bias) 4 else 1
  list(
    steps = lapply(fit$steps, core_step), values = Map(of_step, categories, drawn[[1]]$parts),
    tables = lapply(tables, of_table), population = population_records(fit, drawn[[1]], categories, domains, effort),
    sample = sample_records(fit, drawn[[1]], categories, domains, effort)
  )
}

# The distinct fully known `variables` of some tables, and the numbers of those of each table as `subsets`.
table_domains <- function(fit, tables) {
  own <- lapply(tables, \(table) unname(table$factors[domain_names(table$request, step_names(fit$steps))]))
  all <- unlist(own, recursive = FALSE)
  variables <- all[!is_repeated(all)]
  number <- \(x) Position(\(other) identical(other, x), variables)
  list(variables = variables, subsets = lapply(own, \(factors) vapply(factors, number, integer(1))))
}

# A class draws at most 32 completions for each of its units, and fewer if that keeps all classes within the `budget`.
# There are never fewer than eight, or than the share `least` of its units. The classes have these `sizes`, and all
# numbers grow with the `effort`.
completion_draws <- function(classes, sizes, effort, budget, least) {
  rate <- min(32, max(budget / sum(sizes[lacks_any(classes)]), least))
  effort * pmin(pmax(ceiling(rate * sizes), 8), 2^18)
}

# What the core needs of some records, which stand for these `rows` of the population and know these `values` of each
# step. They have the codes of their `class`, and the `classes` draw their completions from the `seed`. `factors` has
# their own factors of the summed values, as `record_factors()` gives them.
new_counted_records <- function(rows, values, class, classes, categories, domains, seed) {
  list(
    rows = rows, class = class[c("codes", "levels")], classes = classes, seed = seed,
    categories = Map(select_codes, categories, values),
    domains = core_margins(list(variables = lapply(domains$variables, \(x) select_codes(as_codes(x), rows)), subsets = domains$subsets))
  )
}

# Each summed value's own factor in some `rows` that know these `values`, or NULL where it is one. That is the value
# itself if it is fully known, or if it comes from a donor and the record has it.
record_factors <- function(drawn, rows, values) {
  of_value <- function(index) {
    step <- Position(\(part) !is.null(part$amounts[[index]]), drawn$parts)
    if (is.na(step)) {
      return(if (is.null(rows)) drawn$known[[index]] else drawn$known[[index]][rows])
    }
    amounts <- drawn$parts[[step]]$amounts[[index]][values[[step]]]
    replace(amounts, is.na(amounts), 1)
  }
  lapply(seq_along(drawn$known), of_value)
}

# The population, where the records that have the same class and lie in the same cells are merged. Each has its number
# of `units`, the `sums` of their factors, and the sums of the `products` of those.
population_records <- function(fit, drawn, categories, domains, effort) {
  class <- fit$chain$class
  known <- lapply(fit$steps, \(step) step$records$known$codes)
  is_finer <- vapply(categories, `[[`, integer(1), "levels") > 1L & !vapply(fit$steps, has_own_kinds, logical(1))
  finer <- Map(\(category, values) category$codes[values], categories[is_finer], known[is_finer])
  is_merged <- class$levels < nrow(fit$data) / 2
  record <- if (is_merged) code_patterns(c(list(class$codes), domains$variables, finer))
  rows <- record$first %||% seq_len(nrow(fit$data))
  total <- function(...) {
    factors <- Filter(Negate(is.null), list(...))
    x <- if (length(factors) > 0L) Reduce(`*`, factors)
    if (is_merged) sum_by(record, x, fit$count) else if (is.null(fit$count)) x else fit$count * (x %||% 1)
  }
  units <- total()
  factors <- record_factors(drawn, NULL, known)
  sums <- lapply(factors, \(x) if (is.null(x)) units else total(x))
  product <- function(v, w) {
    if (is.null(factors[[v]])) sums[[w]] else if (is.null(factors[[w]])) sums[[v]] else total(factors[[v]], factors[[w]])
  }
  classes <- new_classes(fit$steps, class$first)
  own <- select_codes(class, rows)
  classes$draws <- completion_draws(classes, sum_by(own, units), effort, 2^21, 1 / 4)
  seed <- fit$steps[[1]]$stream$seed
  c(new_counted_records(rows, lapply(known, `[`, rows), own, classes, categories, domains, seed), list(
    units = units, sums = core_amounts(sums),
    products = core_amounts(if (length(sums) == 1L) list(product(1, 1)) else Map(product, c(1, 1, 2), c(1, 2, 2)))
  ))
}

# The sample, with a record for each unit and each number of its first answers that the formulas above need.
#
# - `unit` is the record's unit in the design, and `factors` are its own factors of the summed values.
# - It counts `own` times in the error of the file, and `bias` times in the bias.
# - The steps have some distinct weights `represented`. The record counts `weighted` times through each of them.
# - `is_unanswered` flags the records that show no answer of a unit which represents others.
# - `surveyed` says, for each step, which of the fit's sampled units answered it.
sample_records <- function(fit, drawn, categories, domains, effort) {
  sampled <- fit$chain$sampled
  count <- length(sampled$row)
  surveyed <- lapply(fit$steps, is_surveyed, sampled$row)
  answers <- Reduce(`+`, surveyed, integer(count), accumulate = TRUE)
  # A place is a unit together with a number of answers.
  moved <- function(x, to, from, sums = numeric(count * length(answers))) {
    up <- seq_len(count) + to * count
    sums[up] <- sums[up] + x
    down <- seq_len(count) + from * count
    replace(sums, down, sums[down] - x)
  }
  own <- moved(1, answers[[length(answers)]], 0L)
  represented <- fit$chain$represented[!is_repeated(fit$chain$represented)]
  weighted <- lapply(represented, function(weights) {
    steps <- which(vapply(fit$chain$represented, identical, logical(1), weights))
    Reduce(\(sums, step) moved(weights, answers[[step + 1L]], answers[[step]], sums), steps, 0 * own)
  })
  kept <- which(Reduce(`|`, lapply(weighted, `!=`, 0), own != 0))
  unit <- (kept - 1L) %% count + 1L
  shown <- (kept - 1L) %/% count
  rows <- sampled$row[unit]
  of_step <- \(step, own, answers) replace(known_values(step, rows), own[unit] & answers[unit] > shown, NA)
  values <- Map(of_step, fit$steps, surveyed, answers[-1])
  classes <- new_classes(fit$steps, rows, values)
  class <- distinct_classes(classes)
  classes <- select_classes(classes, class$first)
  classes$draws <- completion_draws(classes, sum_by(class), effort, 2^20, 1)
  weighted <- lapply(weighted, `[`, kept)
  c(new_counted_records(rows, values, class, classes, categories, domains, fit$steps[[1]]$stream$seed + 2^48), list(
    unit = sampled$unit[unit], factors = record_factors(drawn, rows, values), own = own[kept],
    bias = own[kept] - Reduce(`+`, weighted), represented = lapply(represented, \(x) list(unit = sampled$unit, weight = x)),
    weighted = weighted, is_unanswered = shown == 0L & Reduce(`|`, lapply(weighted, `!=`, 0)), surveyed = surveyed
  ))
}

# The records of the `sample` for the core, where each counts with one of some `weights`.
weighted_sample <- function(sample, weights) {
  sums <- lapply(sample$factors, \(x) weights * (x %||% 1))
  c(sample, list(units = as.double(sample$is_unanswered), sums = core_amounts(sums), products = list()))
}

# For each table, the sums over the completions of some `records`.
#
# - `totals` are the expected ones, and `covariance` is that of independent draws, as sparse rows, if it is wanted.
# - For each total, `imputed` has the expected units that lack a step of the table, and `informed` those of them on which
#   there is evidence. For each step, `thin` and `unsupported` have those that it imputes with that doubt.
expected_sums <- function(units, records, with_covariance) {
  steps <- seq_along(units$steps)
  values <- length(records$sums)
  blocks <- vapply(units$tables, \(table) as.double(values * table$category$levels), numeric(1))
  squares <- with_covariance * blocks^2 * vapply(units$tables, `[[`, numeric(1), "domains")
  check_size(max(squares), "cells times categories", "A table", "Split it into smaller tables.")
  of_table <- function(found, block) {
    counts <- matrix(found$units, 2L + 2L * length(steps))
    categories <- block / values
    by_total <- c(matrix(seq_len(ncol(counts)), categories)[, rep(seq_len(ncol(counts) / categories), each = values)])
    column <- \(index) if (any(counts[index, ] != 0)) counts[index, by_total]
    list(
      totals = found$totals, imputed = counts[1L, by_total], informed = column(2L),
      thin = lapply(2L * steps + 1L, column), unsupported = lapply(2L * steps + 2L, column),
      covariance = if (with_covariance) block_rows(found$covariances, block)
    )
  }
  of_batch <- function(batch) {
    records$domains$subsets <- records$domains$subsets[batch]
    found <- call_core(
      "steps_sums", steps = units$steps, values = units$values, tables = units$tables[batch], population = records,
      with_covariances = with_covariance
    )
    Map(of_table, found, blocks[batch])
  }
  unlist(lapply(unname(split(seq_along(blocks), cumsum(squares) %/% 3e7)), of_batch), recursive = FALSE)
}

# A block-diagonal matrix as sparse rows, from the `entries` of its blocks of some `size`, row after row.
block_rows <- function(entries, size) {
  kept <- which(entries != 0) - 1L
  row <- kept %/% size
  count <- length(entries) / size
  list(
    starts = c(0L, cumsum(tabulate(row + 1L, count))), columns = as.integer(row %/% size * size + kept %% size + 1L),
    values = entries[kept + 1L], width = count
  )
}
