# The population and the sample of a fit with steps, as the core counts them for the tables of one call.
#
# Let e(k) be a unit's expected totals given its registers and its answers to the first k steps, and e(all) the same
# given all its answers. A unit that was not sampled has e(0) throughout. With W(k) the units that it represents in step
# k:
#
# - The file's expected totals are the sum of e(all) over the population. A sampled unit adds e(all) - e(0) to their
#   error.
# - The corrected totals are the sum of e(0), plus that of W(k) (e(k) - e(k - 1)) over the sampled units and the steps.
# - The bias is the first less the second.
#
# So the sample is counted as records that each show a unit with only its first answers.

# - `steps`, `values` and `tables` describe the model and the tables to the core.
# - `population` and `sample` come from `population_records()` and `sample_records()`.
# - `replicates` is the number that the linearised errors get.
# - `households` come from `household_records()`, if the table's errors need them.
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
  counting <- new_counting(fit, tables, categories, options)
  population <- population_records(fit, counting)
  sample <- sample_records(fit, counting)
  units <- list(
    steps = lapply(fit$steps, counted_step, fit), values = Map(of_step, categories, drawn[[1]]$parts),
    tables = lapply(tables, of_table), population = population, sample = sample,
    replicates = replicates_for(fit, population, sample)
  )
  merged <- which(!vapply(fit$steps, \(step) is.null(step$donors$matching$merged), logical(1)))
  if (length(merged) > 0L) {
    units <- with_mean_rows(units, fit, merged, counting$effort)
  }
  units$households <- if (uses_replicates(options)) household_records(fit, units$population, counting)
  units
}

# In a table of households, their steps are shared by nobody.
counted_step <- function(step, fit) {
  core <- replace(core_step(step), "is_shared", is_shared_step(step) && !is.null(fit$households))
  if (takes_donors(step) && !is.null(fit$clusters) && inherits(fit$sample$design, "survey.design2")) {
    core$donors$leverage <- pool_leverages(step, first_random_stage(design_stages(fit$sample$design)))
  }
  core
}

# What the tables of a call need to know of a record.
#
# - `categories` has, for each step, the codes of its values that no table tells apart.
# - `variables` are the distinct fully known ones of all tables, and `subsets` has the numbers of those of each.
# - `known` has the fully known summed values, and `donated` has for each step those that its donors give.
# - A corrected table is computed from the completions themselves, so it has a higher `effort` and draws more of them.
new_counting <- function(fit, tables, categories, options) {
  own <- lapply(tables, \(table) unname(table$factors[domain_names(table$request, step_names(fit$steps))]))
  all <- unlist(own, recursive = FALSE)
  variables <- all[!is_repeated(all)]
  number <- \(x) Position(\(other) identical(other, x), variables)
  list(
    categories = categories, variables = variables,
    subsets = lapply(own, \(factors) vapply(factors, number, integer(1))),
    known = tables[[1]]$drawn$known, donated = lapply(tables[[1]]$drawn$parts, `[[`, "amounts"),
    effort = if (options$correct_bias) 4 else 1
  )
}

# The number of completions that each of some `profiles` draws if it cannot list them all. The profiles have these
# `sizes` in units. A unit gets 32 draws, or fewer if all profiles together would exceed the `budget`. That rate is
# multiplied by the `effort`, and never falls below `least`. Every profile gets at least eight draws.
completion_draws <- function(profiles, sizes, effort, budget, least) {
  rate <- max(effort * min(32, budget / sum(sizes[lacks_any(profiles)])), least)
  pmin(pmax(ceiling(rate * sizes), 8 * effort), 2^20)
}

# What the core needs of some records, which stand for these `rows` of the population and know these `values` of each
# step. They have the codes of their `profile`, and the `profiles` draw their completions from the `seed`.
new_counted_records <- function(rows, values, profile, profiles, counting, seed) {
  variables <- lapply(counting$variables, \(x) select_codes(as_codes(x), rows))
  list(
    rows = rows, profile = profile[c("codes", "levels")], profiles = profiles, seed = seed,
    categories = Map(select_codes, counting$categories, values),
    domains = core_margins(list(variables = variables, subsets = counting$subsets))
  )
}

# Each summed value's own factor in some `rows` that know these `values`, or NULL where it is one. That is the value
# itself if it is fully known, or if it comes from a donor and the record has it. Without `rows` all records count.
record_factors <- function(counting, rows, values) {
  of_value <- function(known, index) {
    step <- Position(\(amounts) !is.null(amounts[[index]]), counting$donated)
    if (is.na(step)) {
      return(if (is.null(rows)) known else known[rows])
    }
    given <- which(!is.na(values[[step]]))
    replace(rep(1, length(values[[step]])), given, counting$donated[[step]][[index]][values[[step]][given]])
  }
  Map(of_value, counting$known, seq_along(counting$known))
}

# The population, where the records that have the same profile and lie in the same cells are merged.
#
# - Each has its number of `units`, the `sums` of their factors, and the sums of the `products` of those.
# - `record` has the codes of the original records, or is NULL if they are too distinct to merge.
# - A rare cell needs two completions for each unit to show its scatter. `fewer` has smaller numbers of draws, which
#   suffice for the errors of the models.
population_records <- function(fit, counting) {
  all <- answered_profiles(fit$steps, fit$common$sampled$row, fit$common$registered)
  known <- lapply(fit$steps, \(step) step$records$known$codes)
  is_tabulated <- vapply(counting$categories, `[[`, integer(1), "levels") > 1L
  is_finer <- is_tabulated & !vapply(fit$steps, has_own_kinds, logical(1))
  finer <- Map(\(category, values) category$codes[values], counting$categories[is_finer], known[is_finer])
  is_merged <- all$profile$levels < nrow(fit$data) / 2
  record <- if (is_merged) code_patterns(c(all$profile["codes"], counting$variables, finer))
  rows <- record$first %||% seq_len(nrow(fit$data))
  total <- function(x) {
    if (!is.null(record)) sum_by(record, x, fit$count) else if (is.null(fit$count)) x else fit$count * (x %||% 1)
  }
  units <- total(NULL)
  factors <- record_factors(counting, NULL, known)
  sums <- lapply(factors, \(x) if (is.null(x)) units else total(x))
  product <- function(v, w) {
    own <- Filter(\(index) !is.null(factors[[index]]), c(v, w))
    if (length(own) == 2L) total(factors[[v]] * factors[[w]]) else sums[[c(own, v)[1]]]
  }
  profile <- select_codes(all$profile, rows)
  sizes <- sum_by(profile, units)
  profiles <- c(all$profiles, list(draws = completion_draws(all$profiles, sizes, counting$effort, 2^21, 2)))
  c(new_counted_records(rows, lapply(known, `[`, rows), profile, profiles, counting, fit$steps[[1]]$stream$seed), list(
    units = units, sums = core_amounts(sums), record = record, fewer = completion_draws(profiles, sizes, 1, 2^19, 0),
    products = core_amounts(if (length(sums) == 1L) list(product(1, 1)) else Map(product, c(1, 1, 2), c(1, 2, 2)))
  ))
}

# The sample, with an entry for each unit and each number of its first answers that the formulas above need. Entries
# that have the same profile and lie in the same cells are merged into a record.
#
# - An entry has its `record`, its `unit` in the design, its `row` in the population and its own `factors` of the
#   values.
# - It counts `own` times in the error of the file, and `bias` times in the bias.
# - The steps have some distinct weights `represented`. The entry counts `weighted` times through each of them.
# - A record's `units` count its respondents as they were before any answer. They give the expected sample in each cell.
sample_records <- function(fit, counting) {
  sampled <- fit$common$sampled
  count <- length(sampled$row)
  answers <- Reduce(`+`, lapply(fit$steps, \(step) step$values$answered), integer(count), accumulate = TRUE)
  # Weights are kept by unit and number of answers. This moves a weight `x` of each unit `from` one number `to` another.
  moved <- function(sums, x, from, to) {
    entries <- c(seq_len(count) + to * count, seq_len(count) + from * count)
    replace(sums, entries, sums[entries] + c(x, -x) * (from != to))
  }
  none <- numeric(count * length(answers))
  own <- moved(none, rep(1, count), 0L, answers[[length(answers)]])
  # Successive steps with the same weights move them once, from before the first of them to after the last.
  weights <- fit$common$represented
  is_like_next <- c(as.logical(Map(identical, head(weights, -1L), weights[-1])), FALSE)
  ends <- which(!is_like_next)
  starts <- c(1L, head(ends, -1L) + 1L)
  weighted <- Map(\(x, from, to) moved(none, x, from, to), weights[ends], answers[starts], answers[ends + 1L])
  is_weighted <- Reduce(`|`, lapply(weighted, `!=`, 0))
  kept <- which(is_weighted | own != 0)
  # In the order of the design, the core reads the changes in the weights quickest.
  kept <- kept[order(rep_len(sampled$unit, length(own))[kept], method = "radix")]
  unit <- (kept - 1L) %% count + 1L
  shown <- (kept - 1L) %/% count
  rows <- sampled$row[unit]
  of_step <- \(step, answers) replace(step$values$sampled[unit], step$values$answered[unit] & answers[unit] > shown, NA)
  values <- Map(of_step, fit$steps, answers[-1])

  # Entries that lack nothing need no model, so they all get the profile of the first.
  is_open <- Reduce(`|`, lapply(values, is.na))
  listed <- c(which(is_open), head(which(!is_open), 1L))
  profiles <- new_profiles(fit$steps, rows[listed], lapply(values, `[`, listed))
  distinct <- distinct_profiles(profiles)
  profile <- replace(rep(distinct$codes[length(listed)], length(rows)), listed, distinct$codes)
  profiles <- select_profiles(profiles, distinct$first)
  profiles$draws <- completion_draws(profiles, sum_by(distinct), counting$effort, 2^19, 1)
  categories <- Map(\(category, own) if (category$levels > 1L) category$codes[own], counting$categories, values)
  variables <- lapply(counting$variables, \(x) unclass(x)[rows])
  record <- code_patterns(c(list(profile), variables, Filter(length, categories)))
  first <- record$first
  weighted <- lapply(weighted, `[`, kept)
  seed <- fit$steps[[1]]$stream$seed + 2^48
  profile <- as_codes(profile[first], distinct$levels)
  c(new_counted_records(rows[first], lapply(values, `[`, first), profile, profiles, counting, seed), list(
    record = record, unit = sampled$unit[unit], row = rows, factors = record_factors(counting, rows, values),
    own = own[kept], bias = own[kept] - Reduce(`+`, weighted), represented = weights[ends], weighted = weighted,
    units = sum_by(record, as.double(shown == 0L & is_weighted[kept]))
  ))
}

# The records of the `sample` for the core, where its entries count with some `weights`. Without those, the records have
# no sums.
weighted_sample <- function(sample, weights = NULL) {
  sums <- if (!is.null(weights)) lapply(sample$factors, \(x) sum_by(sample$record, weights, x))
  c(sample, list(sums = core_amounts(sums), products = list()))
}

# The `units` of a fit whose matching steps with these `numbers` have merged patterns. An error in the coefficients
# moves each unit by its own covariates. So every record becomes a profile, with the mean row of its units as its
# pattern.
with_mean_rows <- function(units, fit, numbers, effort) {
  parts <- units[c("population", "sample")]
  for (name in names(parts)) {
    own <- parts[[name]]
    count <- length(own$rows)
    share <- divide_or_zero(own$units %||% rep(1, count), sum_by(own$profile, own$units)[own$profile$codes])
    part_of <- \(draws) pmax(ceiling(share * draws[own$profile$codes]), 8 * effort)
    own$profiles <- c(select_profiles(own$profiles, own$profile$codes), list(draws = part_of(own$profiles$draws)))
    own$fewer <- if (!is.null(own$fewer)) part_of(own$fewer)
    parts[[name]] <- replace(own, "profile", list(as_codes(seq_len(count), count)))
  }
  sizes <- vapply(parts, \(own) length(own$rows), integer(1))
  for (index in numbers) {
    step <- fit$steps[[index]]
    matching <- step$donors$matching
    means <- function(pattern, group, weight) {
      as_columns(
        call_core("model_means", terms = core_terms(matching$terms), pattern = pattern, group = group, weight = weight)
      )
    }
    rows <- cbind(
      means(matching$merged$pattern, parts$population$record %||% parts$population$profile, fit$count),
      means(select_codes(matching$merged$pattern, parts$sample$row), parts$sample$record, NULL)
    )
    patterns <- unlist(lapply(parts, \(own) own$profiles$patterns[[index]]$codes), use.names = FALSE)
    step$donors$matching$merged$rows <- as_sparse_rows(rows)
    step$donors$donor_class <- select_codes(step$donors$donor_class, patterns)
    step$donors$rules$rule_group <- if (!is.null(step$donors$rules)) {
      select_codes(step$donors$rules$rule_group, patterns)
    }
    units$steps[[index]] <- counted_step(step, fit)
    parts$population$profiles$patterns[[index]] <- as_codes(seq_len(sizes[1]), sum(sizes))
    parts$sample$profiles$patterns[[index]] <- as_codes(sizes[1] + seq_len(sizes[2]), sum(sizes))
  }
  replace(units, names(parts), parts)
}
