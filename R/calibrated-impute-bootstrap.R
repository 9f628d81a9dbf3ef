# The bootstrap of a calibrated imputation, after section 6 of de Waal and Daalmans (2023).

bootstrap_calibrated <- function(fit, tables, plan) {
  kept <- unique(unlist(lapply(tables, \(table) table$details$targets)))
  complete <- observed_rows(fit$data, kept)
  if (length(kept) > 0L) {
    check_complete_records(fit, complete)
  }
  check_replicate_sizes(tables, replicate_count(plan))
  lapply(tables, note_cells_without_donors, complete)
  replicates <- if (length(kept) > 0L) {
    replicate_totals(fit, tables, kept, plan)
  } else {
    rep(list(lapply(tables, `[[`, "totals")), replicate_count(plan))
  }
  population <- surviving_populations(lengths(replicates) > 0L, plan, "Their totals were not met.")
  lapply(seq_along(tables), function(index) {
    totals <- do.call(cbind, lapply(Filter(length, replicates), `[[`, index))
    imputation_errors(totals, population, max(length(complete) - 1, 1), tables[[index]]$statistics)
  })
}

# For each replicate a list with every table's totals, or NULL where it failed. The core hands back the `kept` targets
# of whole files, so it is asked for a few replicates at a time.
replicate_totals <- function(fit, tables, kept, plan) {
  problem <- fit$problem
  index <- seq_len(replicate_count(plan))
  population <- (index - 1L) %/% plan$replicates
  size <- max(thread_count(), 2e7 %/% (nrow(fit$data) * length(kept)))
  batches <- split(index, population + (index - 1L) %/% size)
  errors <- draw_total_errors(fit$targets, plan)
  # The models start from the coefficients of the fit. Format 1 has none, so its models start from zero.
  starts <- Filter(length, lapply(unname(fit$targets), `[[`, "coefficients"))
  run <- function(batch) {
    files <- call_core(
      "calibrated_bootstrap", !!!core_completed(fit), response_group = select_codes(fit$response_group, problem$order),
      errors = lapply(errors, \(draws) list(draws = if (!is.null(draws)) draws[, batch])),
      starts = lapply(starts, \(x) list(coefficients = x)),
      wanted = batch, population = population[batch[1]], kept = match(kept, names(fit$targets)), seed = plan$seed
    )
    rows <- problem$order[files$donors]
    donors <- take_rows(fit$data, rows)
    lapply(files$replicates, function(codes) {
      if (!is.null(codes)) {
        targets <- Map(\(target, codes) replace(target, "codes", list(codes)), fit$targets[kept], codes)
        lapply(tables, pseudo_file_totals, with_imputations(donors, targets), rows)
      }
    })
  }
  unlist(lapply(cli::cli_progress_along(batches, "Replicates"), \(i) run(batches[[i]])), recursive = FALSE)
}

# A table's totals in `data`, whose records are copies of the real `rows`. Variables that do not depend on a target
# are copied too instead of computed again, so that `cut()` keeps its breaks.
pseudo_file_totals <- function(table, data, rows) {
  details <- table$details
  is_drawn <- \(variable) any(all.vars(variable) %in% details$targets)
  category <- function(variable, name, real) {
    if (!is_drawn(variable)) {
      return(real[rows])
    }
    x <- rlang::set_names(list(table_factor(variable, data, "data")), name)
    with_levels(filled(with_undecided(x, table$request)[[1]]), levels(real))
  }
  amount <- \(value, real) if (is_drawn(value)) filled(table_number(value, data, "data")) else real[rows]
  record_totals(list(
    domain = grid_cells(Map(category, table$request$variables, names(details$factors), details$factors), length(rows)),
    values = Map(amount, table$request$values, details$coded$values)
  ))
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
}

note_cells_without_donors <- function(table, complete) {
  cell <- table$details$coded$domain
  absent <- tabulate(cell$codes[complete], table$inner$cells) == 0L & sum_by(cell) > 0 & table$inside
  if (any(absent) && length(table$details$targets) > 0L) {
    note("no_pseudo_population", table$layout$name, "The bootstrap has no observed record to copy in
         {counted(sum(absent), 'cell')} with units, whose standard errors are therefore too small.")
  }
}
