# The errors that the earlier steps of a chain leave in the tables of its last.
#
# A table has *carried* variables, which are in the input of a fit, and *own* ones, which that fit estimates. The earlier
# fit gives replicates of its table by the carried variables, and by some *further* ones that the own ones depend on. An
# error of d units in one of those cells changes each combination of the own variables by d times its share there. If the
# earlier fit has an input too, the same is done for it first.

# Further variables are added while the earlier table has at most this many cells, and five units for each.
most_carried_cells <- 2e5

# These reasons to doubt a cell concern one table of a fit, and the others the whole fit.
reasons_of_one_table <- c("failed_fit", "significant_bias", "excess_holes")

# A job asks for the errors of the sums of some value by some `variables`, for the table with this `name`. The user sees
# those that are `shown`, with these `margins` and `hierarchies`. A variable that no expression gives is in `given`.
new_job <- function(name, variables, shown, margins, hierarchies, given = NULL) {
  list(name = name, variables = variables, shown = shown, margins = margins, hierarchies = hierarchies, given = given)
}

# What one step leaves in the cells of a job.
#
# - `title` names the step, and the rows of the matrix `root` are the cells. Its product with itself is their covariance.
# - `doubted` has two columns, with the amounts that come from cells that the step doubts in this table alone, and in all.
# - `shown` has the `levels` and the `reasons` of the step's own table of the shown variables.
new_step_error <- function(title, root, doubted, shown) {
  list(title = title, root = root, doubted = doubted, shown = shown)
}

# For each of the `jobs`, the `levels` of its variables and the `errors` of all the steps before `fit`. It is NULL for a
# job that they do not bear on. `value` is the quosure that is summed, or NULL for counts.
earlier_errors <- function(fit, jobs, value, options) {
  own <- estimated_columns(fit)
  is_own_value <- any(all.vars(value) %in% own)
  plans <- Map(plan_job, jobs, seq_along(jobs), list(fit), list(value))
  needed <- which(lengths(plans) > 0L)
  if (length(needed) == 0L) {
    return(plans)
  }
  plans <- plans[needed]
  summed <- if (!is.null(value) && !is_own_value) carried_variable(value, "(value)", fit, read = read_amounts)
  columns <- c(unlist(lapply(plans, `[[`, "columns"), recursive = FALSE), summed$columns)
  input <- with_input_columns(fit$input, columns[!duplicated(names(columns))])
  found <- step_and_earlier_errors(input, lapply(plans, `[[`, "job"), summed$variable, options)
  totals <- own_totals(fit, plans, if (is_own_value) wrapped(value, read_amounts))
  replace(vector("list", length(jobs)), needed, Map(spread_errors, found, plans, totals))
}

# How a job is passed on to the input of `fit`, or NULL if no earlier step bears on it.
#
# - `job` is the input's, and `columns` are those that it needs beyond its data.
# - `own` has the job's own variables, and `carried` the names of its others.
# - `factors` has the variables of the input's job in the fit's data, and `cell` the codes of their combinations there.
plan_job <- function(job, index, fit, value) {
  own <- using_targets(job$variables, estimated_columns(fit))
  used <- unlist(lapply(c(own, value), all.vars))
  variables <- job$variables[setdiff(names(job$variables), names(own))]
  further <- further_columns(fit, used, names(variables))
  touched <- c(unlist(lapply(c(variables, value), all.vars)), further)
  if (!any(touched %in% chain_columns(fit$input)) && !is_adjusted(fit$input)) {
    return(NULL)
  }
  carry <- function(variable, name) {
    given <- job$given[[name]]
    carried_variable(variable, if (is.null(given)) name else paste(name, index), fit, given = given)
  }
  carried <- Map(carry, variables, names(variables))
  budget <- min(most_carried_cells, nrow(fit$data) / 5) / prod(vapply(carried, \(x) nlevels(x$values), numeric(1)))
  left_out <- character()
  for (column in further) {
    name <- if (column %in% estimated_columns(fit)) paste(column, "(given)") else column
    more <- carried_variable(grouped_column(column, fit$data), name, fit)
    if (nlevels(more$values) <= budget || column == further[1]) {
      carried[[name]] <- more
      budget <- budget / nlevels(more$values)
    } else {
      left_out <- c(left_out, intersect(column, chain_columns(fit$input)))
    }
  }
  note("chain_too_fine", job$name[length(left_out) > 0L], "The table is too fine to carry the errors of {.var {left_out}}
       through the later models, so its standard errors are a little too small.")
  factors <- lapply(carried, `[[`, "values")
  shown <- intersect(job$shown, names(variables))
  list(
    job = new_job(job$name, lapply(carried, `[[`, "variable"), shown, job$margins, job$hierarchies[shown]),
    columns = unlist(unname(lapply(carried, `[[`, "columns")), recursive = FALSE), own = own, carried = names(variables),
    factors = factors, cell = code_patterns(factors, nrow(fit$data))
  )
}

# The columns of a fit's input on which the `used` ones depend, apart from those that are `present`. First come the values
# that the input already has of the fit's targets, then what earlier steps imputed, and then what they adjusted by.
further_columns <- function(fit, used, present) {
  targets <- intersect(used, estimated_columns(fit))
  if (length(targets) == 0L && !adjusts_coverage(fit)) {
    return(character())
  }
  given <- if (inherits(fit, "vcensus_milc")) indicator_names(fit$model$variables[targets]) else targets
  given <- Filter(\(name) any(is_known(fit$data[[name]])), intersect(given, names(fit$data)))
  adjusted <- unlist(lapply(Filter(adjusts_coverage, chain_of(fit$input)), coverage_columns))
  earlier <- intersect(c(used, model_columns(fit)), chain_columns(fit$input))
  setdiff(c(given, earlier, intersect(adjusted, model_columns(fit))), setdiff(present, targets))
}

# The columns that a fit's models may use.
model_columns <- function(fit) {
  if (adjusts_coverage(fit)) {
    return(coverage_columns(fit))
  }
  of_step <- \(step) lapply(c(step$model$by, step$applies$condition, step$model$edits), all.vars)
  formulas <- c(as_listed(fit[["formula"]]), as_listed(fit[["tables"]]))
  named <- unlist(c(lapply(formulas, all.vars), lapply(fit[["steps"]], of_step)))
  if (is.null(fit[["formula"]]) || "." %in% named) names(fit$data) else unique(named)
}

# A column as a variable, where a number with many values is cut into deciles.
grouped_column <- function(name, data) {
  x <- expression_codes(data[[name]], name)
  variable <- rlang::new_quosure(as.name(name), baseenv())
  if (!is.numeric(x) || is.object(x) || code_patterns(list(x))$levels <= 25L) {
    return(variable)
  }
  breaks <- unique(stats::quantile(x, 1:9 / 10, type = 1L, names = FALSE, na.rm = TRUE))
  rlang::quo_set_expr(variable, bquote(factor(findInterval(as.double(.(as.name(name))), .(breaks)), .(0:length(breaks)))))
}

# A variable with this `name`, as the input of `fit` must take it. The result has that `variable`, its `values` in the
# fit's data, and any `columns` that the input then needs. What no earlier step has imputed becomes such a column, unless
# it is a plain one already.
carried_variable <- function(variable, name, fit, read = with_missing_level, given = NULL) {
  x <- given %||% evaluate_variable(variable, fit$data, "population")
  values <- read(x)
  is_bare <- rlang::quo_is_symbol(variable) && all(is_known(x)) && is.null(given)
  if (is.null(given) && any(all.vars(variable) %in% chain_columns(fit$input))) {
    return(list(variable = if (is_bare) variable else wrapped(variable, read), values = values))
  }
  if (is_bare && variable_name(variable) %in% names(fit$input$data)) {
    return(list(variable = variable, values = values))
  }
  column <- paste(name, "(carried)")
  list(variable = rlang::new_quosure(as.name(column), baseenv()), values = values, columns = rlang::set_names(list(values), column))
}

wrapped <- function(variable, f) {
  rlang::new_quosure(call(".read", rlang::quo_get_expr(variable)), rlang::env(rlang::quo_get_env(variable), .read = f))
}

# A table may lack values outside its subset. Here they are a level of their own, or zero.
with_missing_level <- function(x) {
  x <- as_category(x, "A variable")
  if (anyNA(unclass(x))) relabel(addNA(x), c(levels(x), NA)) else x
}

read_amounts <- function(x) {
  x <- as.double(expression_codes(x, "A value"))
  replace(x, !is.finite(x), 0)
}

# A working copy of a fit whose data also has some `columns` of its completed file.
with_input_columns <- function(fit, columns) {
  if (adjusts_coverage(fit)) {
    columns <- lapply(take_rows(columns, match(seq_len(nrow(fit$data)), fit$rows)), filled)
  }
  with_columns(fit, columns)
}

with_columns <- function(fit, columns) {
  kept <- unclass(fit$data)[setdiff(names(fit$data), names(columns))]
  replace(fit, "data", list(new_frame(c(kept, columns), nrow(fit$data))))
}

# As `earlier_errors()`, but with the errors of `fit` itself last.
step_and_earlier_errors <- function(fit, jobs, value, options) {
  variance <- if ("bootstrap" %in% variance_methods(fit)) "bootstrap" else "between"
  own <- replace(options, c("variance", "correct_bias"), list(variance, FALSE))
  own$plan$seed <- replicates_seed(fit) %||% options$plan$seed
  whole <- lapply(jobs, \(job) plain_request(job$name, job$variables, value))
  is_apart <- vapply(jobs, \(job) job$margins || any(lengths(job$hierarchies) > 0L) || !setequal(job$shown, names(job$variables)), NA)
  shown <- lapply(jobs[is_apart], function(job) {
    request <- plain_request(job$name, job$variables[job$shown], value)
    replace(request, c("margins", "hierarchies"), list(job$margins, Filter(length, job$hierarchies)))
  })
  tables <- about_earlier_step(fit, lapply(make_tables(alone(fit), c(whole, shown), own), table_parts))
  shown <- replace(tables[seq_along(jobs)], is_apart, tables[-seq_along(jobs)])
  before <- if (!is.null(fit[["input"]])) earlier_errors(fit, jobs, value, options)
  of_job <- function(index) {
    table <- tables[[index]]
    amounts <- abs(table$cells$estimate) * (table$cells$status == "model_bias")
    is_local <- table$cells$reason %in% reasons_of_one_table
    reasons <- replace(shown[[index]]$cells$reason, shown[[index]]$cells$status != "model_bias", NA)
    last <- new_step_error(
      step_title(fit), error_root(table, fit), cbind(amounts * is_local, amounts * !is_local),
      list(levels = shown[[index]]$layout$levels, reasons = reasons)
    )
    levels <- table$layout$levels
    list(levels = levels, errors = c(errors_at(before[[index]], levels), list(last)))
  }
  lapply(seq_along(jobs), of_job)
}

# A request for the sums of a `value` by some `variables`.
plain_request <- function(name, variables, value) {
  request <- table_request(~1)
  measure <- if (is.null(value)) "count" else "total"
  replace(request, c("name", "variables", "values", "measure"), list(name, as.list(variables), list(value), measure))
}

# A fit without its earlier steps.
alone <- function(fit) {
  fit[c("input", "persons")] <- NULL
  among_persons(fit)
}

# Marks the notes of some `code` with the step that `fit` is. Its advice on its own tables is not about the user's.
about_earlier_step <- function(fit, code) {
  withCallingHandlers(code, vcensus_note = function(event) {
    if (!event$rows$kind[1] %in% c("model_bias", "excess_holes", "left_out")) {
      event$rows$step <- step_title(fit)
      rlang::cnd_signal(event)
    }
    invokeRestart("vcensus_noted")
  })
}

# A root of the covariance of the errors in a fit's completed file, from the replicates of its `table`. A variance that
# those lack is added as independent noise.
error_root <- function(table, fit) {
  replicates <- table$uncertainty$replicates
  count <- nrow(replicates)
  root <- filled((t(replicates) - colMeans(replicates, na.rm = TRUE)) / sqrt(count - 1))
  variances <- filled(table$cells$se^2)
  found <- rowSums(root^2)
  root <- root * sqrt(pmin(divide_or_zero(variances, found), 1))
  lacking <- which(variances > found * (1 + 1e-6) & table$variance != "between")
  noise <- matrix(sign(standard_normals(length(lacking), count, 1)), ncol = count) * sqrt((variances - found)[lacking] / count)
  root[lacking, ] <- root[lacking, , drop = FALSE] + noise
  # One imputation is as far from the mean of them all as the truth is.
  if (table$variance == "between") root * sqrt(2) else root
}

# The position of each cell of the grid `to` in the grid `from`, by their labels. `from` has some of the same variables.
grid_matches <- function(to, from) {
  strides <- rlang::set_names(cumprod(c(1, lengths(from)))[seq_along(from)], names(from))
  offsets <- function(labels, name) {
    own <- from[[name]]
    if (is.null(own)) 0 * seq_along(labels) else match(labels, if ("NA" %in% own) own else sub("^<NA>$", "NA", own)) - 1
  }
  exact <- \(labels, name) ifelse(labels %in% from[[name]], match(labels, from[[name]]) - 1, offsets(labels, name))
  1L + grid_sums(Map(exact, to, names(to)), filled(strides[names(to)]))
}

# The `errors` of some job that were `found`, for the cells of a grid with these `levels`.
errors_at <- function(found, levels) {
  rows <- if (!is.null(found)) grid_matches(levels, found$levels)
  select <- \(x) filled(x[rows, , drop = FALSE])
  lapply(found$errors, \(error) replace(error, c("root", "doubted"), lapply(error[c("root", "doubted")], select)))
}

# For each of the `plans`, the `levels` of its own variables, and the fit's `totals` of a `value` in an array of those by
# the plan's cells by whether the unit `is_aside` from the models. `units` has the input's count in the last two.
own_totals <- function(fit, plans, value) {
  is_aside <- seq_len(nrow(fit$data)) %in% unlist(lapply(fit[["steps"]], `[[`, "set_aside"))
  names <- sprintf("(cell %d)", seq_along(plans))
  cells <- lapply(plans, \(plan) as_codes(plan$cell$codes + plan$cell$levels * is_aside, 2L * plan$cell$levels))
  request <- function(plan, name) {
    own <- lapply(plan$own, \(variable) if (rlang::quo_is_symbol(variable)) variable else wrapped(variable, with_missing_level))
    plain_request(plan$job$name, c(own, rlang::set_names(list(rlang::new_quosure(as.name(name), baseenv())), name)), value)
  }
  fit <- with_columns(alone(fit), rlang::set_names(lapply(cells, code_factor), names))
  options <- list(variance = "none", correct_bias = FALSE, max_cv = Inf, min_sample = 0, plan = resampling_plan(2, 1, 0))
  tables <- lapply(without_notes(make_tables(fit, Map(request, plans, names), options)), table_parts)
  of_plan <- function(table, cell) {
    shape <- c(table$layout$cells / cell$levels, cell$levels / 2L, 2L)
    list(levels = head(table$layout$levels, -1L), totals = array(table$cells$estimate, shape), units = matrix(sum_by(cell), ncol = 2L))
  }
  Map(of_plan, tables, cells)
}

# Takes the errors that were `found` in the input to the cells of a `plan`'s job. `own` comes from `own_totals()`.
spread_errors <- function(found, plan, own) {
  size <- dim(own$totals)[1]
  slice <- \(side) matrix(own$totals[, , side], size)
  per_unit <- \(totals, units) t(divide_or_zero(t(totals), rep(units, size)))
  totals <- slice(1L) + slice(2L)
  cells <- prod(lengths(found$levels))
  codes <- Map(\(x, levels) as.integer(with_levels(x[plan$cell$first], levels)), plan$factors, found$levels)
  place <- Reduce(`+`, Map(\(x, stride) (x - 1L) * stride, codes, cumprod(c(1, lengths(found$levels)))[seq_along(codes)]), 1)
  if (anyNA(place)) {
    fail("formula", c(
      "The categories of the table {plan$job$name} differ between the steps of the chain.",
      i = "Give {.fn cut} its breaks as numbers."
    ))
  }
  # A cell without units in the file gets the overall shares.
  shares <- matrix(rowSums(totals) / sum(own$units), size, cells)
  shares[, place] <- per_unit(totals, rowSums(own$units))
  carried <- prod(lengths(found$levels[plan$carried]))
  row_of <- \(cells) rep((cells - 1L) %% carried + 1L, each = size) + carried * (seq_len(size) - 1L)
  kept <- which(shares != 0)
  spread <- sparse_rows(row_of(seq_len(cells))[kept], (kept - 1L) %/% size + 1L, shares[kept], carried * size, cells)
  errors <- lapply(found$errors, function(error) {
    replace(error, c("root", "doubted"), list(multiply_rows(spread, error$root), multiply_rows(abs_rows(spread), error$doubted)))
  })

  # Respondents who were set aside have answers that are unrelated to their imputed values. That bias is what they have
  # beyond the shares of the others in their cells.
  if (any(own$units[, 2] > 0)) {
    bias <- t(t(slice(2L)) * (own$units[, 1] > 0) - t(per_unit(slice(1L), own$units[, 1])) * own$units[, 2])
    last <- which.max(vapply(errors, \(error) sum(error$root^2), numeric(1)))
    errors[[last]]$root <- cbind(errors[[last]]$root, sum_by(as_codes(as.integer(row_of(place)), carried * size), c(bias)))
  }
  list(levels = c(found$levels[plan$carried], own$levels), errors = errors)
}
