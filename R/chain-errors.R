# The errors that the earlier steps of a chain leave in the tables of its last.
#
# A table has *carried* variables, which are in the input of a fit, and *own* ones, which that fit estimates. The
# earlier fit gives replicates of its table by the carried variables, and by some *further* ones that the own ones
# depend on. An error of d units in one of those cells changes each combination of the own variables by d times its
# share there. If the earlier fit has an input too, the same is done for it first.

# These reasons to doubt a cell concern one table of a fit, and the others the whole fit.
reasons_of_one_table <- c("failed_fit", "significant_bias", "excess_holes")

# What one step leaves in the cells of a job.
#
# - `title` names the step, and the rows of the matrix `root` are the cells. Its product with itself is their
#   covariance.
# - `doubted` has two columns, with the amounts that come from cells that the step doubts in this table alone, and in
#   all.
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
  totals <- own_totals(fit, plans, if (is_own_value) wrapped(value, read_amounts), options)
  replace(vector("list", length(jobs)), needed, Map(spread_errors, found, plans, totals))
}

# As `earlier_errors()`, but with the errors of `fit` itself last.
step_and_earlier_errors <- function(fit, jobs, value, options) {
  variance <- if ("bootstrap" %in% variance_methods(fit)) "bootstrap" else "between"
  own <- replace(options, c("variance", "correct_bias"), list(variance, FALSE))
  own$plan$seed <- replicates_seed(fit) %||% options$plan$seed
  whole <- lapply(jobs, \(job) plain_request(job$name, job$variables, value))
  # Each margin that the user sees is judged by itself, so that table is made too where it is another.
  differs <- \(job) job$margins || any(lengths(job$hierarchies) > 0L) || !setequal(job$shown, names(job$variables))
  is_apart <- vapply(jobs, differs, logical(1))
  shown <- lapply(jobs[is_apart], function(job) {
    request <- plain_request(job$name, job$variables[job$shown], value)
    request$subset <- unname(job$variables[names(job$variables) == "(first)"])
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

# Marks the notes of some `code` with the step that `fit` is. It drops that step's advice on its own tables, and notes
# on the helper column `(first)`, since the user sees neither.
about_earlier_step <- function(fit, code) {
  withCallingHandlers(code, vcensus_note = function(event) {
    is_advice <- event$rows$kind[1] %in% c("model_bias", "excess_holes", "left_out")
    if (!is_advice && !grepl("(first)", event$rows$message[1], fixed = TRUE)) {
      event$rows$step <- step_title(fit)
      event$rows$message <- gsub(given_suffix, "", event$rows$message, fixed = TRUE)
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
  signs <- matrix(sign(standard_normals(length(lacking), count, 1)), ncol = count)
  root[lacking, ] <- root[lacking, , drop = FALSE] + signs * sqrt((variances - found)[lacking] / count)
  # One imputation is as far from the mean of them all as the truth is.
  if (table$variance == "between") root * sqrt(2) else root
}

# The position of each cell of the grid `to` in the grid `from`, by their labels. `from` has some of the same variables.
grid_matches <- function(to, from) {
  strides <- rlang::set_names(cumprod(c(1, lengths(from)))[seq_along(from)], names(from))
  offsets <- function(labels, name) {
    own <- from[[name]]
    # A condition that is undecided has the level "NA" in a table, and "<NA>" in a job.
    labels[labels == "NA" & !"NA" %in% own] <- "<NA>"
    if (is.null(own)) numeric(length(labels)) else match(labels, own) - 1
  }
  1L + grid_sums(Map(offsets, to, names(to)), filled(strides[names(to)]))
}

# The `errors` of some job that were `found`, for the cells of a grid with these `levels`.
errors_at <- function(found, levels) {
  rows <- if (!is.null(found)) grid_matches(levels, found$levels)
  select <- \(x) filled(x[rows, , drop = FALSE])
  lapply(found$errors, \(error) replace(error, c("root", "doubted"), lapply(error[c("root", "doubted")], select)))
}

# For each of the `plans`, the `levels` of its own variables, and the fit's `totals` of a `value` in an array of those
# by the plan's cells by whether the unit `is_aside` from the models. `units` has the input's count in the last two.
own_totals <- function(fit, plans, value, options) {
  is_aside <- seq_len(nrow(fit$data)) %in% unlist(lapply(fit[["steps"]], `[[`, "set_aside"))
  names <- sprintf("(cell %d)", seq_along(plans))
  cells <- lapply(plans, \(plan) as_codes(plan$cell$codes + plan$cell$levels * is_aside, 2L * plan$cell$levels))
  request <- function(plan, name) {
    own <- lapply(plan$own, \(x) if (rlang::quo_is_symbol(x)) x else wrapped(x, with_missing_level))
    request <- plain_request(plan$job$name, c(own, rlang::set_names(list(column_variable(name)), name)), value)
    replace(request, "given", list(plan$given))
  }
  fit <- with_columns(alone(fit), rlang::set_names(lapply(cells, code_factor), names))
  options[c("variance", "correct_bias")] <- list("none", FALSE)
  tables <- lapply(without_notes(make_tables(fit, Map(request, plans, names), options)), table_parts)
  of_plan <- function(table, cell) {
    shape <- c(table$layout$cells / cell$levels, cell$levels / 2L, 2L)
    list(
      levels = head(table$layout$levels, -1L), totals = array(table$cells$estimate, shape),
      units = matrix(sum_by(cell), ncol = 2L)
    )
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
  factors <- Map(\(x, levels) with_levels(x[plan$cell$first], levels), plan$factors, found$levels)
  if (any(vapply(factors, anyNA, logical(1)))) {
    fail("formula", c(
      "The categories of the table {plan$job$name} differ between the steps of the chain.",
      i = "Give {.fn cut} its breaks as numbers."
    ))
  }
  place <- as.integer(grid_cells(factors, plan$cell$levels)$codes)
  # A cell without units in the file gets the overall shares.
  shares <- matrix(rowSums(totals) / sum(own$units), size, cells)
  shares[, place] <- per_unit(totals, rowSums(own$units))
  carried <- prod(lengths(found$levels[plan$carried]))
  row_of <- \(cells) rep((cells - 1L) %% carried + 1L, each = size) + carried * (seq_len(size) - 1L)
  kept <- which(shares != 0)
  spread <- sparse_rows(row_of(seq_len(cells))[kept], (kept - 1L) %/% size + 1L, shares[kept], carried * size, cells)
  errors <- lapply(found$errors, function(error) {
    doubted <- multiply_rows(abs_rows(spread), error$doubted)
    new_step_error(error$title, multiply_rows(spread, error$root), doubted, error$shown)
  })

  # Respondents who were set aside have answers that are unrelated to their imputed values. That bias is what they have
  # beyond the shares of the others in their cells.
  if (any(own$units[, 2] > 0)) {
    bias <- t(t(slice(2L)) * (own$units[, 1] > 0) - t(per_unit(slice(1L), own$units[, 1])) * own$units[, 2])
    last <- which.max(vapply(errors, \(error) sum(error$root^2), numeric(1)))
    bias <- sum_by(as_codes(as.integer(row_of(place)), carried * size), c(bias))
    errors[[last]]$root <- cbind(errors[[last]]$root, bias)
  }
  list(levels = c(found$levels[plan$carried], own$levels), errors = errors)
}
