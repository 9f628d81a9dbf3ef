# Tables of a calibrated imputation, and the bootstrap of the paper's section 6.

calibrated_tables <- function(x, requests, options) {
  data <- with_imputations(x$data, x$targets)
  tables <- lapply(requests, tabulate_completed, x, data)
  uncertainties <- if (options$variance == "none") {
    rep(list(no_uncertainty()), length(tables))
  } else {
    bootstrap_calibrated(x, tables, options$plan)
  }
  finish <- function(table, uncertainty) {
    table$flags$model_bias <- options$variance != "none" & has_excess_holes(table)
    note("excess_holes", table$layout$name[any(table$flags$model_bias)], "{counted(sum(table$flags$model_bias), 'cell')}
         had far more missing values than the rest, so the bootstrap's standard errors are too small there.")
    new_table(table$layout, table$estimate, uncertainty, table$n_sample, "calibrated imputation", options, table$flags)
  }
  Map(finish, tables, uncertainties)
}

# The data as a plain data frame, with the targets at their `codes`.
with_imputations <- function(data, targets) {
  values <- \(target) take_values(typed_levels(target$categories, target$template, target$levels), target$codes)
  new_frame(replace(as.list(data), names(targets), lapply(targets, values)), nrow(data))
}

tabulate_completed <- function(request, fit, data) {
  factors <- lapply(request$variables, category_variable, data, "data")
  values <- lapply(request$values, \(value) if (!is.null(value)) numeric_variable(value, data, "data"))
  layout <- table_layout(request, lapply(factors, levels))
  imputed <- \(variables) intersect(unlist(lapply(variables, all.vars)), names(fit$targets))
  fixed <- vapply(request$variables, \(variable) length(imputed(list(variable))) == 0L, logical(1))
  table <- list(
    request = request, layout = layout, factors = factors, amounts = values, statistics = layout_statistics(layout),
    cell = grid_cells(factors, nrow(data)), targets = imputed(c(request$variables, request$values))
  )
  table$values <- record_statistics(table, table$cell, values)
  table$estimate <- drop(cell_values(layout, table$values))
  table$n_sample <- tabulate(table$cell$codes[observed_rows(fit$data, table$targets)], layout$cells)
  table$flags <- list(structural_zero = in_empty_domain(layout, factors[fixed]) | forbidden_cells(table, fit))
  table
}

observed_rows <- function(data, columns) {
  which(Reduce(`&`, lapply(unclass(data)[columns], is_known), rep(TRUE, nrow(data))))
}

record_statistics <- function(table, cell, values) {
  multiply_rows(table$statistics, unlist(lapply(values, \(value) sum_by(cell, value))))
}

forbidden_cells <- function(table, fit) {
  grid <- level_grid(table$layout$levels)
  code <- function(name) {
    if (name %in% names(fit$targets)) {
      return(match(levels(grid[[name]]), fit$targets[[name]]$categories)[grid[[name]]])
    }
    fit$rules$columns[[name]]$codes[match(as.integer(grid[[name]]), as.integer(table$factors[[name]]))]
  }
  names <- as.character(intersect(names(grid), names(fit$rules$levels)))
  !is_completable(fit$rules, lapply(rlang::set_names(names), code), nrow(grid))
}

bootstrap_calibrated <- function(fit, tables, plan) {
  kept <- unique(unlist(lapply(tables, `[[`, "targets")))
  complete <- observed_rows(fit$data, kept)
  if (length(kept) > 0L) {
    check_complete_records(fit, complete)
  }
  for (table in tables) {
    check_replicate_size(table$layout, replicate_count(plan))
    note_cells_without_donors(table, complete)
  }
  found <- if (length(kept) > 0L) replicate_statistics(fit, tables, kept, plan)
  found <- found %||% rep(list(lapply(tables, `[[`, "values")), replicate_count(plan))
  population <- surviving_populations(lengths(found) > 0L, plan, "Their totals were not met.")
  lapply(seq_along(tables), function(index) {
    statistics <- do.call(cbind, lapply(Filter(length, found), `[[`, index))
    imputation_replicates(tables[[index]], statistics, population, max(length(complete) - 1, 1))
  })
}

# For each replicate a list with every table's statistics, or NULL where it failed.
replicate_statistics <- function(fit, tables, kept, plan) {
  index <- seq_len(replicate_count(plan))
  population <- (index - 1L) %/% plan$replicates
  size <- max(thread_count(), 2e7 %/% (nrow(fit$data) * length(kept)))
  batches <- split(index, population + (index - 1L) %/% size)
  filled <- lapply(unname(fit$targets), \(target) as_codes(target$codes[fit$order], length(target$categories)))
  completed <- list(columns = replace(fit$core$columns, seq_along(filled), filled), rows = fit$core$rows)
  run <- function(batch) {
    found <- call_core(
      "calibrated_bootstrap", !!!fit$core, completed = completed,
      wanted = batch, population = population[batch[1]], kept = match(kept, names(fit$targets)), seed = plan$seed
    )
    rows <- fit$order[found$donors]
    donors <- take_rows(fit$data, rows)
    lapply(found$replicates, function(codes) {
      if (!is.null(codes)) {
        targets <- Map(\(target, codes) replace(target, "codes", list(codes)), fit$targets[kept], codes)
        lapply(tables, pseudo_statistics, with_imputations(donors, targets), rows)
      }
    })
  }
  unlist(lapply(cli::cli_progress_along(batches, "Replicates"), \(i) run(batches[[i]])), recursive = FALSE)
}

# What does not depend on a target is taken from the donors, so that `cut()` keeps its breaks.
pseudo_statistics <- function(table, data, rows) {
  is_drawn <- \(variable) any(all.vars(variable) %in% table$targets)
  category <- function(variable, real) {
    if (is_drawn(variable)) with_levels(category_variable(variable, data, "data"), levels(real)) else real[rows]
  }
  amount <- \(value, real) if (is_drawn(value)) numeric_variable(value, data, "data") else real[rows]
  cell <- grid_cells(Map(category, table$request$variables, table$factors), length(rows))
  record_statistics(table, cell, Map(amount, table$request$values, table$amounts))
}

check_complete_records <- function(fit, complete) {
  if (length(complete) < 2L) {
    fail("sample", c(
      "The bootstrap copies the records whose table variables were all observed, and there
       {cli::qty(length(complete))}{?is/are} {length(complete)}.",
      i = "Use {.code variance = \"none\"}."
    ))
  }
  if (length(complete) < min(0.2 * nrow(fit$data), 1000)) {
    note("few_complete_records", "bootstrap", "It rests on the {counted(length(complete), 'record')} whose table
         variables were all observed, so standard errors may be too small.")
  }
  is_complete <- fit$order %in% complete
  columns <- Filter(\(column) column$levels <= size_limits[["categories"]], fit$core$columns)
  if (any(vapply(columns, independence_p_value, numeric(1), is_complete) < 0.001 / length(columns))) {
    note("not_mcar", "bootstrap", "Records with holes in the table variables differ from the others, so values
         are not missing completely at random. The standard errors assume that they are.")
  }
}

# Pearson's test of a coded column against a flag, on the levels with 20 or more records.
independence_p_value <- function(column, flag) {
  counts <- cbind(sum_by(column, as.double(flag)), sum_by(column, as.double(!flag)))
  counts <- counts[rowSums(counts) >= 20, , drop = FALSE]
  if (nrow(counts) < 2L || any(colSums(counts) < 20)) {
    return(1)
  }
  suppressWarnings(stats::chisq.test(counts)$p.value)
}

# The bootstrap gives every cell the file's share of holes. A cell's variance grows with its odds of a hole,
# so at 1.5 times the file's odds its standard error should be a fifth larger.
has_excess_holes <- function(table, limit = 1.5) {
  sizes <- sum_by(table$cell)
  holes <- sizes - table$n_sample
  share <- sum(holes) / sum(sizes)
  p_values <- stats::p.adjust(replace(stats::pbinom(holes - 1, sizes, share, FALSE), sizes == 0, NA), "holm")
  sizes > 0 & p_values < 0.05 & holes * (1 - share) > limit * share * table$n_sample
}

note_cells_without_donors <- function(table, complete) {
  absent <- tabulate(table$cell$codes[complete], table$layout$cells) == 0L & sum_by(table$cell) > 0
  if (any(absent) && length(table$targets) > 0L) {
    note("no_pseudo_population", table$layout$name, "The bootstrap has no observed record to copy in
         {counted(sum(absent), 'cell')} with units, whose standard errors are therefore too small.")
  }
}
