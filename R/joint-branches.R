# The probabilities of everything that can be imputed in a joint imputation.
#
# A class holds the records that have the same `pattern` in every step, and the same known `kind`, which is NA where the
# step must be imputed. A branch is one way to complete a class. The probability of a branch is the product of the
# steps' chances, given all that the class knows. So a later target that is known counts as evidence on its parents.

# Sorts the records further, by their `pattern` in one more step. Returns each record's `class`, the `classes`, and the
# class that each sampled unit has with only what is `registered` of it.
refined_classes <- function(work, step, pattern) {
  kind <- known_kinds(step)
  sampled <- work$linked$sampled$row
  found <- joint_patterns(
    c(work$class["codes"], list(pattern, kind)),
    c(if (!is.null(work$class)) list(work$registered), list(pattern[sampled], as_registered(kind, step, sampled)))
  )
  earlier <- select_classes(work$classes, found$values[[1]])
  own <- tail(found$values, 2L)
  classes <- list(pattern = c(earlier$pattern, own[1]), kind = c(earlier$kind, own[2]))
  list(class = found$records, registered = found$others, classes = classes)
}

known_kinds <- function(step) {
  if (has_own_kinds(step)) step$known$codes else step$kind$codes[step$known$codes]
}

# Whether each atom is a kind of its own, with the same code.
has_own_kinds <- function(step) {
  identical(step$kind$codes, seq_len(step$known$levels))
}

# A step's `known` codes of the `sampled` records, without those that come from the survey.
as_registered <- function(known, step, sampled) {
  replace(known[sampled], sampled %in% step$surveyed, NA)
}

# Common codes for the distinct rows of the `records` and of a few `others`, with the `values` of each code. The long
# columns are not copied.
joint_patterns <- function(records, others) {
  own <- code_patterns(records)
  stacked <- Map(\(x, more) c(unclass(x[own$first]), unclass(more)), unname(records), others)
  all <- code_patterns(stacked)
  kept <- c(seq_len(own$levels), all$first[all$first > own$levels])
  list(
    records = as_codes(own$codes, length(kept)), values = lapply(stacked, `[`, kept),
    others = match(all$codes[-seq_len(own$levels)], all$codes[kept])
  )
}

select_classes <- function(classes, kept) {
  lapply(classes, \(by_step) lapply(by_step, `[`, kept))
}

# A step's chances. An option is a kind of atom within one `category` of a table.
#
# - `kind` and `category` describe each option, and `option` has the option of each atom.
# - `chances` has a row for each option. Each row of the step has its `column` there.
step_law <- function(step, category = rep(1L, step$known$levels)) {
  option <- code_patterns(list(step$kind$codes, category))
  law <- list(kind = step$kind$codes[option$first], category = category[option$first], option = option)
  c(law, if (takes_donors(step)) donor_chances(step$pools, option) else regression_chances(step))
}

regression_chances <- function(step) {
  target <- step$target
  chances <- matrix(0, step$kind$levels, target$patterns$count)
  chances[seq_len(target$variable$modelled), ] <- call_core(
    "imputation_predict", specification = core_imputation_model(target), coefficients = target$estimates$coefficients
  )
  chances[, step$unknown] <- 0
  if (!is.null(step$allowed)) {
    chances <- chances * step$allowed$kinds[, step$allowed$class]
  }
  list(chances = chances, column = seq_len(ncol(chances)))
}

# What the rules allow has at least this chance as evidence, so that a value which no respondent has rules nothing out.
least_chance <- 1e-9

# The branches of some `classes`, as far as the `wanted` steps need them. Each has its `class`, its probability `p`, and
# whether the class `has_evidence`. By step it has its `kind`, and its `row` and `option` where the step's chances
# count. In the steps that are `padded`, every allowed option has a branch.
joint_branches <- function(steps, laws, classes, wanted, padded = integer()) {
  active <- active_steps(steps, classes, wanted)
  count <- length(classes$kind[[1]])
  branches <- list(class = seq_len(count), p = rep(1, count), kind = list(), row = list(), option = list())
  for (index in seq_along(steps)) {
    branches <- grown_branches(branches, steps, laws[[index]], classes, active[[index]], index %in% padded)
  }
  sums <- sum_by(as_codes(branches$class, count), branches$p)
  if (any(sums == 0)) {
    fail("edits", c(
      "The rules leave some units only combinations of {.var {step_names(steps)}} that no respondent has.",
      i = "Fill those values in, so that they count as part of the register."
    ))
  }
  branches$p <- branches$p / sums[branches$class]
  is_evidence <- Map(\(active, kind) active & !is.na(kind), active, classes$kind[seq_along(steps)])
  c(branches, list(has_evidence = Reduce(`|`, is_evidence)))
}

# For each step, the classes in which its chances count: where it is imputed and wanted, where it is evidence, and where
# it is an imputed parent of such a step.
active_steps <- function(steps, classes, wanted) {
  is_missing <- lapply(classes$kind[seq_along(steps)], is.na)
  is_needed <- Reduce(`|`, is_missing[wanted], logical(length(is_missing[[1]])))
  active <- Map(\(missing, index) missing & index %in% wanted, is_missing, seq_along(steps))
  for (index in rev(seq_along(steps))) {
    parents <- steps[[index]]$parents
    active[[index]] <- active[[index]] | is_needed & !is_missing[[index]] & Reduce(`|`, is_missing[parents], FALSE)
    active[parents] <- Map(\(own, missing) own | missing & active[[index]], active[parents], is_missing[parents])
  }
  active
}

# Splits each branch by the options of the next step.
grown_branches <- function(branches, steps, law, classes, active, is_padded) {
  index <- length(branches$kind) + 1L
  step <- steps[[index]]
  known <- classes$kind[[index]][branches$class]
  is_active <- active[branches$class]
  row <- replace(classes$pattern[[index]][branches$class], !is_active, NA)
  if (length(step$parents) > 0L) {
    row <- step$rows[match(context_keys(row, branches$kind[step$parents], steps[step$parents]), step$keys)]
  }
  per_kind <- tabulate(law$kind, step$kind$levels)
  sizes <- ifelse(is_active, ifelse(is.na(known), length(law$kind), per_kind[known]) * !is.na(row), 1L)
  check_size(
    sum(as.double(sizes)), "patterns times combinations of targets", "The imputation",
    "Group continuous covariates with `cut()`, or use fewer variables."
  )
  from <- rep(seq_along(sizes), sizes)
  option <- sequence(sizes, ifelse(is.na(known), 1L, (cumsum(per_kind) - per_kind + 1L)[known]))
  row <- row[from]
  option[is.na(row)] <- NA
  chance <- law$chances[cbind(option, law$column[row])]
  raised <- which(!is.na(row) & chance < least_chance & (is_padded | !is.na(known[from])))
  chance[raised] <- least_chance * is_allowed(step, law$kind[option[raised]], row[raised])
  kept <- which(is.na(row) | chance > 0)
  from <- from[kept]
  grown <- \(by_step, own) c(lapply(by_step, `[`, from), list(own))
  list(
    class = branches$class[from], p = branches$p[from] * replace(chance, is.na(row), 1)[kept],
    kind = grown(branches$kind, ifelse(is.na(known[from]), law$kind[option[kept]], known[from])),
    row = grown(branches$row, row[kept]), option = grown(branches$option, option[kept])
  )
}

is_allowed <- function(step, kind, row) {
  if (is.null(step$allowed)) TRUE else step$allowed$kinds[cbind(kind, step$allowed$class[row])]
}
