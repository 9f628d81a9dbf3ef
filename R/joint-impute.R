# Fitting a joint imputation, and what the fit holds.

# The arguments are those of `mass_impute()`, with its `steps` planned and its tables as a list of `formulas`.
impute_jointly <- function(steps, linked, id, by, edits, formulas, hierarchies, balance, seed) {
  work <- start_joint(steps, with_sorted_sample(linked), id, by, edits, formulas, hierarchies, balance, seed)
  for (index in seq_along(steps)) {
    work <- with_fitted_step(work, index)
  }
  sources <- complete_respondents(work)
  sample <- without_data(sources$sample)
  respondents <- imputation_respondents(sources)
  basis <- joint_basis(work$steps, sample, respondents)
  work$steps <- with_step_replicates(work$steps, sample, basis)
  drawn <- draw_steps(work, seed)
  new_joint_imputation(drawn, work, sample, respondents, basis)
}

# The work in progress has the `linked` sources and the `sources` of each step, the `steps`, the `columns` of the
# population that are no targets, the `groups` of `by`, the `edits` with their bound `rules`, the `declared` tables, the
# `hierarchies` and whether to `balance`. As steps are fitted it gets what `refined_classes()` gives.
start_joint <- function(steps, linked, id, by, edits, formulas, hierarchies, balance, seed) {
  targets <- step_names(steps)
  source <- source_of(linked, "population")
  is_shared <- length(steps) > 1L && length(unique(lapply(steps, `[[`, "register"))) == 1L
  sources <- rlang::set_names(lapply(steps, step_sources, linked, is_shared), vapply(steps, step_label, ""))
  read <- function(step, sources, index) {
    step$earlier <- as.character(step_names(steps[seq_len(index - 1L)]))
    step$columns <- union(names(linked$data), targets)
    step$stream <- new_stream(seed, index)
    read_step(step, sources, edits, step$stream)
  }
  steps <- Map(read, steps, sources, seq_along(steps))
  steps <- with_dependencies(steps, linked$data, c(all.vars(id), all.vars(by)), formulas, edits)
  steps <- with_kinds(steps, formulas, edits, linked)
  most <- max(vapply(steps, \(step) step$kind$levels, numeric(1)))
  declared <- read_declared(formulas, targets, most, linked$data, source, linked$count)
  known <- c(targets, names(linked$data), names(declared$factors), linked$frequencies$dropped)
  list(
    linked = linked, sources = sources, steps = steps, columns = setdiff(names(linked$data), targets),
    groups = if (!is.null(by)) lapply(formula_variables(by, "by"), fix_constants, names(linked$data)), edits = edits,
    rules = check_known_targets(edits, steps, linked), declared = declared,
    hierarchies = as_hierarchies(hierarchies, known), balance = balance
  )
}

with_fitted_step <- function(work, index) {
  step <- work$steps[[index]]
  contexts <- step_contexts(step, work)
  specify <- if (takes_donors(step)) specify_donors else specify_regression
  specified <- about_step(step, work, specify(step, contexts, work))
  row <- specified$row
  step[setdiff(names(specified), "row")] <- specified[setdiff(names(specified), "row")]
  step$fitted <- list(
    unit = contexts$sources$sampled$unit, row = row[contexts$sources$sampled$row],
    atom = contexts$known$codes[contexts$sources$sampled$row]
  )
  if (length(step$parents) > 0L) {
    step[c("keys", "rows")] <- list(contexts$keys, row[seq_along(contexts$keys)])
  }
  work[c("class", "registered", "classes")] <- contexts$refined %||% refined_classes(work, step, row)
  work$steps[[index]] <- step
  work
}

# With several steps, the notes on a model say which one they are about.
about_step <- function(step, work, code) {
  withCallingHandlers(code, vcensus_note = function(event) {
    if (length(work$steps) > 1L && !all(event$rows$where == step_label(step))) {
      event$rows$where <- paste0(step_label(step), ": ", event$rows$where)
      rlang::cnd_signal(event)
    }
  })
}

# Returns what `specify_donors()` does, with the fitted `target` and its `scores` in place of pools. Its `unknown` rows
# have a level that no respondent has.
specify_regression <- function(step, contexts, work) {
  later <- work$steps[!vapply(work$steps, \(other) any(other$names %in% c(step$earlier, step$names)), logical(1))]
  variable <- c(step$variables[[1]], list(known = contexts$known))
  variable$open <- open_values(work$edits, lapply(later, kind_atoms))
  edits <- if (has_rules(step, work)) work$edits else as_edit_rules(list())
  specified <- specify_imputation(
    contexts$terms, contexts$groups, step$family, contexts$sources, variable, edits, contexts$declared,
    work$hierarchies, work$balance
  )
  target <- specified$target
  fitted <- fit_imputation(target, contexts$sources$count, contexts$sources$sample, step$stream)
  target$estimates <- fitted$estimates
  model <- target$model
  model$terms$variables <- with_original_variables(model$terms$variables, contexts$originals)
  model["by"] <- list(with_original_variables(model$by, contexts$originals))
  model$effects$variables <- with_original_variables(model$effects$variables, contexts$originals)
  rules <- target$patterns$restrictions
  list(
    target = replace(among_respondents(target), "model", list(model)), row = target$records$pattern$codes,
    allowed = if (!is.null(rules)) list(kinds = rules$categories, class = as.integer(rules$class$codes)),
    groupings = model$groupings, balancing = specified$balancing, unknown = specified$unsampled(),
    scores = fitted$scores, inverse = fitted$inverse_information
  )
}

# The sources in which a unit is in the register if it is in all of them, and responds if all its targets are known. The
# chance of that is modelled by main effects.
complete_respondents <- function(work) {
  sources <- work$linked
  sources$in_register <- Reduce(`&`, lapply(work$sources, `[[`, "in_register"))
  sources$sampled <- lapply(sources$sampled, `[`, !sources$in_register[sources$sampled$row])
  targets <- step_names(work$steps)
  sources <- with_sample_parts(sources, targets)
  sampled <- sources$sampled
  is_complete <- Reduce(`&`, lapply(work$steps, \(step) !is.na(step$known$codes[sampled$row])))
  if (!any(is_complete)) {
    fail("sample", "No sampled unit has all of {.var {targets}}, so the bias of their tables cannot be checked.")
  }
  if (all(is_complete)) {
    return(sources)
  }
  sources$sample$part[sampled$unit[!is_complete]] <- sample_parts[["other"]]
  values <- response_covariates(work, sampled$row)
  pattern <- code_patterns(unlist(lapply(values, matrix_columns), recursive = FALSE), length(is_complete))
  terms <- coded_terms(main_effects(values), lapply(values, take_values, pattern$first))
  own <- \(kept) list(unit = sampled$unit[kept], row = which(kept))
  units <- list(sample = sources$sample, sampled = own(is_complete), nonrespondents = own(!is_complete))
  sources$sample <- model_response(units, terms, pattern)$sample
  replace(sources, "sampled", list(lapply(sampled, `[`, is_complete)))
}

# The fully known variables of all steps in some `rows`, and which of the registers have those.
response_covariates <- function(work, rows) {
  variables <- c(unlist(lapply(work$steps, \(step) step$terms$variables)), work$groups)
  variables <- without_targets(variables[!duplicated(names(variables))], step_names(work$steps))
  columns <- intersect(unlist(lapply(variables, all.vars)), work$columns)
  data <- take_rows(unclass(work$linked$data)[columns], rows)
  registers <- code_patterns(lapply(work$sources, \(sources) as.integer(sources$in_register[rows])))
  c(lapply(variables, unchecked_value, data), list(`(registers)` = code_factor(registers)))
}

# The scores of all steps without random effects, side by side, and last the units that each complete respondent
# represents. They are prepared for the design's variances.
joint_basis <- function(steps, sample, respondents) {
  units <- length(sample$weights)
  represented <- spread_to_sample(represented_units(respondents), respondents$unit)
  parts <- Filter(Negate(is.null), lapply(steps, shared_part, sample))
  parts <- c(parts, list(list(rows = sparse_matrix(1L, 1L, 1, 1L, 1L), class = rep(1L, units), scale = represented)))
  relative <- lapply(parts, \(part) divide_or_zero(part$scale, sample$weights))
  class <- code_patterns(c(lapply(parts, `[[`, "class"), lapply(relative, signif, 12L)))
  own <- \(part, scale) scale_columns(part$rows[, part$class[class$first], drop = FALSE], scale[class$first])
  shared <- unit_rows(as_sparse_rows(stack_matrices(Map(own, parts, relative))), class$codes, sample$weights)
  transform <- Reduce(diagonal_rows, lapply(head(parts, -1L), `[[`, "inverse"), empty_rows(0L, 0L))
  transform$width <- transform$width + 1L
  with_transform(linearization_basis(sample, shared), transform)
}

with_step_replicates <- function(steps, sample, basis) {
  for (index in mixed_steps(steps)) {
    steps[[index]]$target <- with_replicates(steps[[index]]$target, sample, basis)
  }
  steps
}

# A step's scores as the columns of `rows`, each unit's `class` and `scale`, and the `inverse` information.
shared_part <- function(step, sample) {
  if (!is.null(step$matching)) {
    unit <- as_codes(step$fitted$unit, length(sample$weights))
    list(
      rows = step$matching$scores, class = spread_to_sample(seq_along(unit$codes), unit, 1L),
      scale = spread_to_sample(step$pools$donors$weight, unit), inverse = dense_to_rows(step$matching$inverse)
    )
  } else if (!takes_donors(step) && !has_effects(step$target)) {
    count <- rows_height(step$inverse)
    list(
      rows = as_columns(step$scores$rows)[seq_len(count), , drop = FALSE], class = step$scores$class,
      scale = step$scores$scale, inverse = replace(step$inverse, "width", count)
    )
  }
}

# The numbers of the steps with random effects.
mixed_steps <- function(steps) {
  which(vapply(steps, \(step) !takes_donors(step) && has_effects(step$target), logical(1)))
}

# - `data`, `count`, `frequencies`, `sample`, `degrees`, `tables`, `formula` and `hierarchies` are as in
#   `new_mass_imputation()`. The caller adds the formulas.
# - `steps` come from `new_joint_step()`.
# - `sampled` has the `unit` in the design and the record's `row` of every sampled unit.
# - `class`, `registered` and `classes` come from `refined_classes()`.
# - `represented` has the number of units that each unit of the design stands for, which is zero unless all its targets
#   are known.
# - `basis` comes from `joint_basis()`.
# - `rules` are the edit rules on the kinds of all steps, or NULL.
# - `declared` names the fully known variables of the declared tables.
new_joint_imputation <- function(drawn, work, sample, respondents, basis) {
  new_result(list(
    data = drawn$data, count = drawn$count, frequencies = drawn$frequencies, sample = sample,
    degrees = design_degrees(sample), steps = lapply(drawn$steps, new_joint_step), sampled = drawn$sampled,
    class = drawn$class, registered = work$registered, classes = work$classes,
    represented = spread_to_sample(represented_units(respondents), respondents$unit),
    basis = basis, rules = drawn$rules,
    declared = names(work$declared$factors), hierarchies = if (length(work$hierarchies) > 0L) work$hierarchies
  ), c("vcensus_joint_imputation", "vcensus_mass_imputation", "vcensus_fit"))
}

# - `names`, `family`, `variables`, `codes`, `atoms`, `known`, `surveyed` and `filled` are as in `read_step()`, and
#   `kind` and `parents` as in `joint-kinds.R`.
# - `draws` has the code of every record's atom, observed or imputed.
# - A row of a step is a pattern of its regression, or a class of its donors. Without parents, a class of records has
#   that row as its pattern. With parents, `rows` has the row of the context with each of the `keys`.
# - `fitted` has the `unit`, `row` and `atom` of the respondents on whom the model rests.
# - `allowed` has each row's `class` under the rules and a matrix of the `kinds` that each class allows, or is NULL.
# - A regression has its `target`, whose records are its respondents, and the flags of its `unknown` rows.
# - Donors have their `pools`, and for matching what `matching_slopes()` gives.
# - `balance` and `groupings` are as in `new_imputation_target()` and `new_imputation_model()`.
new_joint_step <- function(step) {
  step$balance <- step$balancing$balance
  step$matching$scores <- NULL
  fields <- c(
    "names", "family", "variables", "codes", "atoms", "known", "surveyed", "filled", "kind", "parents", "draws", "keys",
    "rows", "fitted", "allowed", "target", "unknown", "pools", "matching", "balance", "groupings"
  )
  lapply(rlang::set_names(fields), \(field) step[[field]])
}
