# Which units a table counts: persons or households, and only those to which its targets apply.

# The tables of some `requests`, each made from the fit of its own units. `hierarchies` and `protect` are those of
# `census_table()`.
tables_by_units <- function(fit, requests, hierarchies, options, protect = NULL) {
  is_shared <- vapply(requests, \(request) isTRUE(request$per_household), logical(1))
  tables <- vector("list", length(requests))
  if (any(is_shared) && is.null(fit[["households"]])) {
    fail_no_households()
  }
  keys <- if (!is.null(protect)) record_keys(fit, protect$column)
  parts <- list(
    if (!all(is_shared)) list(fit = among_persons(fit), requests = requests[!is_shared], places = which(!is_shared)),
    if (any(is_shared)) c(among_households(fit, requests[is_shared]), list(places = which(is_shared)))
  )
  for (part in Filter(length, parts)) {
    own <- with_hierarchies(part$requests, hierarchies, part$fit, names(fit$data))
    own <- lapply(own, \(request) with_gap_doubts(among_applicable(request, part$fit), part$fit, options))
    tables[part$places] <- if (is.null(protect)) {
      make_tables(part$fit, own, options)
    } else {
      own_keys <- if (is_shared[part$places[1]]) household_keys(keys, fit, part$fit) else keys
      with_notes_withheld(make_tables(part$fit, own, options, protect, own_keys))
    }
  }
  tables
}

# Restricts a request to the units that have a value in each target that it uses. Where the table also has the targets
# that decide this, their impossible combinations are cut out as well, so that those cells are structural zeros.
among_applicable <- function(request, fit) {
  steps <- unlist(lapply(chain_of(fit), `[[`, "steps"), recursive = FALSE)
  used <- request_columns(request)
  for (step in Filter(\(step) !is.null(step$applies), steps[steps_using(steps, used)])) {
    note_absent_units(request, step$names)
    has_value <- rlang::new_quosure(call("!", call("is.na", as.name(intersect(step$names, used)[1]))), baseenv())
    is_shown <- function(part) {
      columns <- intersect(all.vars(part), c(names(fit$data), step_names(steps)))
      length(columns) > 0L && all(columns %in% intersect(step_names(steps), names(request$variables)))
    }
    request$subset <- c(request$subset, has_value, Filter(is_shown, required_parts(step$applies$condition)))
  }
  request
}

# A table that asks where one of these `targets` is missing is probably meant to show the units that it leaves out.
note_absent_units <- function(request, targets) {
  asks <- function(x) {
    is_test <- rlang::is_call(x, c("is.na", "addNA", "coalesce", "replace_na")) && any(all.vars(x) %in% targets)
    is_denied <- rlang::is_call(x, "!") && rlang::is_call(x[[2]], "is.na")
    is_test || !is_denied && is.call(x) && any(vapply(Filter(is.call, as.list(x)), asks, logical(1)))
  }
  parts <- Filter(length, c(request$variables, request$values, request$subset))
  is_asked <- any(vapply(parts, \(part) asks(rlang::quo_get_expr(part)), logical(1)))
  note("left_out", request$name[is_asked], "The units to which {.var {targets}} does not apply are in no cell, even
       where the table asks for missing values. Count them by the condition in `applies`.")
}

# For each cell, whether all the units in its domain are exempt from a step that the table uses.
exempt_cells <- function(fit, table) {
  steps <- Filter(\(step) !is.null(step$applies), fit$steps[steps_using(fit$steps, request_columns(table$request))])
  if (length(steps) == 0L) {
    return(FALSE)
  }
  is_exempt <- Reduce(`|`, lapply(steps, \(step) step$records$known$codes %in% absent_value(step)))
  sum_by_cell(table, sum_by(table$coded$domain, as.double(!is_exempt), fit$count)[table$map$domain]) == 0
}

# Gives a request the `doubts` about the cells that hold units from a gap of some step that it rests on.
with_gap_doubts <- function(request, fit, options) {
  steps <- fit[["steps"]]
  used <- steps_using(steps, request_columns(request))
  for (index in rev(seq_along(steps))) {
    used <- union(used, if (index %in% used) steps[[index]]$parents)
  }
  gaps <- Filter(length, lapply(steps[used], `[[`, "gaps"))
  if (length(gaps) == 0L) {
    return(request)
  }
  inside <- rlang::new_quosure(Reduce(\(a, b) call("|", a, b), lapply(gaps, rlang::quo_get_expr)), baseenv())
  counting <- replace(request, c("values", "within", "subset"), list(list(NULL), NULL, c(request$subset, inside)))
  counting$quantile <- NULL
  options[c("variance", "correct_bias")] <- list("none", FALSE)
  counts <- without_notes(make_tables(fit, list(counting), options))
  request$doubts$never_observed <- table_parts(counts[[1]])$cells$estimate > 0
  request
}
