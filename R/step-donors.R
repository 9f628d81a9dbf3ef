# Steps that take their values from donors. Each donor class has a pool, from which a donor is drawn in proportion
# to its weight. Matching splits the donor classes into bins with a pool each. In a hot deck each is a single bin.

# - `donor_class` has a code for each pattern, and `pool` one for each bin.
# - `members` pairs each `pool`, in ascending order, with each of its donors and the `share` that is its chance to be
#   drawn. A `donor` is the number of a respondent, and `bin` has each respondent's own bin.
# - `rules` has the codes of each pattern's `rule_group`, and a matrix of the kinds that each group has
#   `allowed`. It is NULL without rules.
# - `matching` comes from `new_matching()`, and is NULL in a hot deck.
new_donors <- function(donor_class, pool, members, bin, rules, matching) {
  list(donor_class = donor_class, pool = pool, members = members, bin = bin, rules = rules, matching = matching)
}

# Returns the step's `donors`, the `pattern` of each row of the `covariates`, their `sources`, the `groupings` of its
# declared tables, its `balancing` and the `influence` on any coefficients. `unsampled()` flags no pattern.
fit_donors <- function(step, covariates, plan, index) {
  sources <- covariates$sources
  data <- sources$data
  source <- source_of(sources, "population")
  restrictions <- if (has_rules(step, plan)) {
    later <- lapply(plan$steps[seq_along(plan$steps) >= index], kind_values)
    kinds <- rlang::rep_named(step$names, list(seq_len(step$values$kind$levels)))
    allowed_options(bind_targets(plan$edits, later, data, source, strict = FALSE), kinds, nrow(data))
  }
  fixed <- c(restriction_factor(restrictions), lapply(covariates$groups, category_variable, data, source))
  declared <- with_groupings(covariates$declared, plan$hierarchies)
  balanced <- if (plan$balance) declared$factors
  value <- covariates$known$codes[sources$sampled$row]
  weight <- sources$sample$weights[sources$sampled$unit]
  find_donor_classes <- if (step$family == "matching") match_predictions else hot_deck_donor_classes
  found <- find_donor_classes(step, covariates, fixed, balanced)

  pattern <- found$pattern
  bin <- found$bin$codes[pattern$codes[sources$sampled$row]]
  rules <- if (!is.null(restrictions)) {
    list(rule_group = as.integer(found$keys[[1]]), allowed = restrictions$allowed)
  }
  pools <- donor_pools(found$keys, bin, found$bin$levels)
  pools <- without_forbidden_donors(pools, rules, kinds_of(step, value))
  recipients <- sum_by(found$bin, sum_by(pattern, as.double(is.na(covariates$known$codes))))
  note_coarser_pools(step, pools, found$keys, recipients > 0, !is.null(rules))
  members <- pools$members
  members$share <- weight[members$donor]
  members$share <- members$share / sum_by(as_codes(members$pool, pools$count), members$share)[members$pool]
  pool <- as_codes(pools$pool, pools$count)
  matching <- if (!is.null(found$regression)) {
    new_matching(found$regression, found$bins, pool, members, bin, found$merged)
  }
  if (!is.null(rules)) {
    rules$rule_group <- as_codes(rules$rule_group[found$bin$codes], ncol(rules$allowed))
  }
  declared$factors <- found$balanced
  list(
    donors = new_donors(found$donor_class, pool, members, bin, rules, matching), pattern = pattern, sources = sources,
    groupings = declared$groupings, influence = found$regression$influence, unsampled = \() list(),
    balancing = if (plan$balance && step$values$kind$levels > 1L) donor_balance(declared, found$keys)
  )
}

# Sorts the rows of the `covariates` into the donor classes of a hot deck, within those that the `fixed` factors make.
#
# - `pattern` has each row's code. Each pattern has a `donor_class`, a `bin` and a level of the `balanced` factors.
# - `keys` is a data frame that describes the bins.
hot_deck_donor_classes <- function(step, covariates, fixed, balanced) {
  sources <- covariates$sources
  source <- source_of(sources, "population")
  units <- sum(sources$count %||% nrow(sources$data))
  own <- lapply(covariates$terms$variables, function(variable) {
    discrete_variable(variable, sources$data, source, units, "The donor classes have", "use `model = \"matching\"`")
  })
  pattern <- code_patterns(c(fixed, own, balanced), nrow(sources$data))
  keys <- take_rows(c(fixed, own), pattern$first)
  donor_class <- code_patterns(keys, pattern$levels)
  list(
    pattern = pattern, donor_class = donor_class[c("codes", "levels")], bin = donor_class,
    keys = take_rows(keys, donor_class$first), balanced = as.list(take_rows(balanced, pattern$first))
  )
}

# Gives each of so many rows the `pool` of the donors that agree with it in all the `keys`. Where there are none, the
# keys are dropped from the right. `donor_rows` has each donor's own row, and `depth` says how many keys a pool
# uses.
donor_pools <- function(keys, donor_rows, rows) {
  pool <- rep(NA_integer_, rows)
  members <- list(pool = integer(), donor = integer())
  depths <- integer()
  for (depth in rev(seq(0L, length(keys)))) {
    if (anyNA(pool)) {
      donor_class <- code_patterns(keys[seq_len(depth)], rows)$codes
      used <- sort(intersect(donor_class[is.na(pool)], donor_class[donor_rows]))
      own <- match(donor_class, used) + length(depths)
      pool[is.na(pool)] <- own[is.na(pool)]
      donor <- order(own[donor_rows], na.last = NA)
      members <- list(pool = c(members$pool, own[donor_rows[donor]]), donor = c(members$donor, donor))
      depths <- c(depths, rep(depth, length(used)))
    }
  }
  list(pool = pool, count = length(depths), members = members, depth = depths)
}

# The rule group is the first of the keys, and its own donors pass the rules. Rows that had to drop it get
# a pool of all the donors whose `kind` it allows.
without_forbidden_donors <- function(pools, rules, kind) {
  if (is.null(rules) || !0L %in% pools$depth) {
    return(pools)
  }
  rows <- which(pools$pool == pools$count)
  rule_groups <- sort(unique(rules$rule_group[rows]))
  donors <- lapply(rule_groups, \(rule_group) which(rules$allowed[kind, rule_group]))
  kept <- pools$members$pool < pools$count
  added <- pools$count - 1L + seq_along(rule_groups)
  list(
    pool = replace(pools$pool, rows, added[match(rules$rule_group[rows], rule_groups)]), count = max(added),
    members = list(
      pool = c(pools$members$pool[kept], rep(added, lengths(donors))),
      donor = c(pools$members$donor[kept], unlist(donors))
    ),
    depth = c(head(pools$depth, -1L), integer(length(rule_groups)))
  )
}

# `is_needed` flags the rows with units to impute. The rule group, if it is among the `keys`, has no name.
note_coarser_pools <- function(step, pools, keys, is_needed, has_rule_group) {
  if (any(is_needed & !pools$pool %in% pools$members$pool)) {
    fail("edits", c(
      "The rules leave some units only values of {.var {step$names}} that no donor has.",
      i = "Fill those values in, so that they count as part of the register."
    ))
  }
  depth <- pools$depth[pools$pool]
  names(keys)[seq_len(has_rule_group)] <- rule_group_name
  for (kept in setdiff(depth[is_needed], length(keys))) {
    rows <- which(is_needed & depth == kept)
    shown <- unique(describe_row(keys[seq_along(keys) > has_rule_group], rows))
    note("coarser_donors", step_label(step), "{counted(length(shown), 'donor class', 'donor classes')} had no donor,
         and took them without regard to {.var {names(keys)[seq_along(keys) > kept]}}: {few(shown, 3L)}.")
  }
}

# The draws are balanced on the declared tables, or else on the bins, which have these `keys`.
donor_balance <- function(declared, keys) {
  by_bin <- length(declared$sets) == 0L
  if (by_bin) {
    declared <- list(factors = keys[nzchar(names(keys))])
    declared$sets <- list(names(declared$factors))
  }
  c(specify_balance(declared, is_declared = !by_bin), list(by_bin = by_bin))
}

# The part of the variance of each pool's mean that its residuals hide, in a design with this first `stage`. If the n
# clusters of a stratum have the shares s of the pool, they add n / (n - 1) (sum of s^2 - (sum of s)^2 / n). A pool
# whose donors all lie in one cluster gets one, since its residuals add up to zero there.
pool_leverages <- function(step, stage) {
  members <- step$donors$members
  unit <- step$respondents$unit$codes[members$donor]
  pool <- as_codes(members$pool, step$donors$pool$levels)
  sampled <- stage$sampled[unit]
  share_of <- function(group) {
    pairs <- code_patterns(list(pool$codes, group$codes[unit]))
    sum_by(pairs, members$share)[pairs$codes]
  }
  spread <- (sampled * share_of(stage$psu) - share_of(stage$stratum)) / (sampled - 1)
  sum_by(pool, members$share, ifelse(sampled > 1, spread, share_of(stage$psu)))
}

# The code of the value that each member of a pool gives.
donated_values <- function(step) {
  known_values(step, step$respondents$row$codes)[step$donors$members$donor]
}

# Each record's `known` code, or else the code of a donor from its `group`. The `donors` have their `group`, `weight`
# and `code`.
draw_donors <- function(group, known, donors, rank, seed) {
  sorted <- order(donors$group)
  call_core(
    "imputation_draw_donors", starts = c(0L, cumsum(tabulate(donors$group, group$levels))),
    weights = donors$weight[sorted], codes = donors$code[sorted], group = group, known = known, rank = rank, seed = seed
  )
}

# A donor is heavily used if it can expect ten units or more, and five times as many as the average donor. `recipients`
# has the number of units that each pool serves.
note_heavy_donors <- function(step, recipients) {
  members <- step$donors$members
  units <- step$respondents$unit$codes
  uses <- sum_by(as_codes(members$donor, length(units)), members$share, recipients[members$pool])
  heavy <- which(uses >= max(10, 5 * mean(uses)))
  note("donor_reuse", step_label(step)[length(heavy) > 0L], "{counted(length(heavy), 'donor')} can expect up to
       {big(round(max(uses)))} units each, against {signif(mean(uses), 2L)} on average: see
       {name_rows(units[heavy[order(-uses[heavy])]])} of `design`. Coarser donor classes would spread the use.")
}

# The donors that a step's units draw from: each has a `group`, which is its pool and its kind, a `weight` and the
# `code` of its value.
donors_by_group <- function(step) {
  members <- step$donors$members
  value <- donated_values(step)
  group <- (members$pool - 1L) * step$values$kind$levels + kinds_of(step, value)
  list(group = group, weight = members$share, code = value)
}

# Each record's group among those, if it has the `chances` of a step in its `group` and draws this `kind`.
donor_groups <- function(step, chances, group, kind) {
  ((step$donors$pool$codes[chances$bin] - 1L) * step$values$kind$levels)[group] + kind
}
