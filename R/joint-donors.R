# Steps that take their values from donors. Each row of such a step has a pool, from which a donor is drawn in
# proportion to its weight.

# Returns the step's `pools`, the `row` of each of the `contexts`, what the rules have `allowed` and the `balancing`.
specify_donors <- function(step, contexts, work) {
  sources <- contexts$sources
  data <- sources$data
  source <- source_of(sources, "population")
  restrictions <- donor_restrictions(step, work, data, source)
  fixed <- c(restriction_factor(restrictions), lapply(contexts$groups, category_variable, data, source))
  declared <- with_groupings(contexts$declared, work$hierarchies)
  donors <- list(
    unit = sources$sampled$unit, atom = contexts$known$codes[sources$sampled$row],
    weight = sources$sample$weights[sources$sampled$unit]
  )
  is_imputed <- is.na(contexts$known$codes)
  matched <- if (step$family == "matching") match_predictions(step, contexts, fixed, donors, is_imputed)
  own <- matched$bin %||% lapply(contexts$terms$variables, donor_class, data, source, sources$count)
  balanced <- if (work$balance) declared$factors
  row <- code_patterns(c(fixed, own, balanced), nrow(data))
  classes <- take_rows(c(fixed, own), row$first)
  donors$row <- row$codes[sources$sampled$row]
  allowed <- if (!is.null(restrictions)) list(kinds = restrictions$allowed, class = as.integer(classes[[1]]))
  pools <- donor_pools(classes, donors$row, row$levels)
  pools <- without_forbidden_donors(pools, allowed, step$kind$codes[donors$atom])
  recipients <- sum_by(row, as.double(is_imputed), sources$count)
  note_coarser_pools(step, pools, classes, recipients > 0, !is.null(allowed))
  pools <- new_donor_pools(pools$pool, pools$count, pools$members, donors)
  list(
    pools = pools, row = row$codes, allowed = allowed, groupings = declared$groupings,
    matching = if (!is.null(matched)) matching_slopes(matched, pools, classes),
    balancing = if (work$balance && step$kind$levels > 1L) donor_balance(declared, classes, row$first)
  )
}

# Each row has its `pool`, of which there are so many in all. `members` pairs each pool, in ascending order, with its
# `donor`s. Those have their `unit` in the design, their `atom`, `weight` and own `row`. A member's `share` is its
# chance to be drawn from the pool.
new_donor_pools <- function(pool, count, members, donors) {
  weight <- donors$weight[members$donor]
  members$share <- weight / sum_by(as_codes(members$pool, count), weight)[members$pool]
  list(pool = pool, count = count, members = members, donors = donors)
}

donor_class <- function(variable, data, source, count) {
  units <- sum(count %||% nrow(data))
  discrete_variable(variable, data, source, units, "The donor classes have", "use `model = \"matching\"`")
}

# Each row's `class` under the rules, and the kinds that are `allowed` in each class.
donor_restrictions <- function(step, work, data, source) {
  if (has_rules(step, work)) {
    later <- work$steps[!vapply(work$steps, \(other) any(other$names %in% step$earlier), logical(1))]
    rules <- bind_targets(work$edits, lapply(later, kind_atoms), data, source, strict = FALSE)
    allowed_options(rules, rlang::rep_named(step$names, list(seq_len(step$kind$levels))), nrow(data))
  }
}

# Gives each of so many rows the `pool` of the donors that agree with it in all the `classes`. Where there are none, the
# classes are dropped from the right. `donor_rows` has each donor's own row, and `depth` says how many classes a pool
# uses.
donor_pools <- function(classes, donor_rows, rows) {
  pool <- rep(NA_integer_, rows)
  members <- list(pool = integer(), donor = integer())
  depths <- integer()
  for (depth in rev(seq(0L, length(classes)))) {
    if (anyNA(pool)) {
      class <- code_patterns(classes[seq_len(depth)], rows)$codes
      used <- sort(intersect(class[is.na(pool)], class[donor_rows]))
      own <- match(class, used) + length(depths)
      pool[is.na(pool)] <- own[is.na(pool)]
      donor <- order(own[donor_rows], na.last = NA)
      members <- list(pool = c(members$pool, own[donor_rows[donor]]), donor = c(members$donor, donor))
      depths <- c(depths, rep(depth, length(used)))
    }
  }
  list(pool = pool, count = length(depths), members = members, depth = depths)
}

# The class under the rules is the first of the classes, and its own donors pass the rules. Rows that had to drop it get
# a pool of all the donors whose `kind` it allows.
without_forbidden_donors <- function(pools, allowed, kind) {
  if (is.null(allowed) || !0L %in% pools$depth) {
    return(pools)
  }
  rows <- which(pools$pool == pools$count)
  classes <- sort(unique(allowed$class[rows]))
  donors <- lapply(classes, \(class) which(allowed$kinds[kind, class]))
  kept <- pools$members$pool < pools$count
  added <- pools$count - 1L + seq_along(classes)
  list(
    pool = replace(pools$pool, rows, added[match(allowed$class[rows], classes)]), count = max(added),
    members = list(
      pool = c(pools$members$pool[kept], rep(added, lengths(donors))),
      donor = c(pools$members$donor[kept], unlist(donors))
    ),
    depth = c(head(pools$depth, -1L), integer(length(classes)))
  )
}

# `is_needed` flags the rows with units to impute. The class under the rules, if it is among the `classes`, has no name.
note_coarser_pools <- function(step, pools, classes, is_needed, has_rule_class) {
  if (any(is_needed & !pools$pool %in% pools$members$pool)) {
    fail("edits", c(
      "The rules leave some units only values of {.var {step$names}} that no donor has.",
      i = "Fill those values in, so that they count as part of the register."
    ))
  }
  depth <- pools$depth[pools$pool]
  names(classes)[seq_len(has_rule_class)] <- rule_class_name
  for (kept in setdiff(depth[is_needed], length(classes))) {
    rows <- which(is_needed & depth == kept)
    shown <- unique(describe_row(classes[seq_along(classes) > has_rule_class], rows))
    note("coarser_donors", step_label(step), "{counted(length(shown), 'class', 'classes')} had no donor, and took them
         without regard to {.var {names(classes)[seq_along(classes) > kept]}}: {few(shown, 3L)}.")
  }
}

# The draws are balanced on the declared tables, or else on the classes. `first` has a context of each row.
donor_balance <- function(declared, classes, first) {
  declared$factors <- take_rows(declared$factors, first)
  if (length(declared$sets) == 0L) {
    declared <- list(factors = classes[nzchar(names(classes))])
    declared$sets <- list(names(declared$factors))
  }
  specify_balance(declared)
}

donor_chances <- function(pools, option) {
  list(chances = pool_sums(pools, option), column = pools$pool)
}

# A matrix of options by pools, with the sum of the members' shares times a `value` of their atoms.
pool_sums <- function(pools, option, value = NULL) {
  check_size(as.double(option$levels) * pools$count, "cells times categories", "The donor pools", "Use fewer classes.")
  atom <- pools$donors$atom[pools$members$donor]
  place <- as_codes((pools$members$pool - 1L) * option$levels + option$codes[atom], option$levels * pools$count)
  matrix(sum_by(place, pools$members$share, value[atom]), option$levels)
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
  pools <- step$pools
  donor <- as_codes(pools$members$donor, length(pools$donors$unit))
  uses <- sum_by(donor, pools$members$share, recipients[pools$members$pool])
  heavy <- which(uses >= max(10, 5 * mean(uses)))
  note("donor_reuse", step_label(step)[length(heavy) > 0L], "{counted(length(heavy), 'donor')} can expect up to
       {big(round(max(uses)))} units each, against {signif(mean(uses), 2L)} on average: see
       {name_rows(pools$donors$unit[heavy[order(-uses[heavy])]])} of `design`. Coarser classes would spread the use.")
}
