# The printed form of a table with margins, whose last variable runs across the page.

status_marks <- c(structural_zero = ".", no_sample = "?", model_bias = "!", imprecise = "*", ok = " ")

# The `lines` of the cross-table and the number of `cells` in them. It is NULL for a table without margins, with a
# single variable, or so wide that it would need over four blocks of columns.
crossed_view <- function(table, digits, most_rows = 18L) {
  levels <- table$layout$levels
  if (is.null(table$layout$ranks) || length(levels) < 2L || length(levels[[length(levels)]]) > 30L) {
    return(NULL)
  }
  view <- crossed_rows(table, digits, most_rows)
  if (view$blocks > 1L && view$cells < table$layout$cells) {
    view <- crossed_rows(table, digits, most_rows %/% min(view$blocks, 4L) - 1L)
  }
  if (view$blocks <= 4L) view
}

crossed_rows <- function(table, digits, count) {
  layout <- table$layout
  last <- length(layout$levels)
  across <- layout$levels[[last]]
  height <- layout$cells %/% length(across)
  rows <- coarsest_rows(layout$ranks[-last], height, count)
  stub <- take_rows(level_grid(layout$levels[-last]), rows)
  sorted <- do.call(order, unname(stub))
  cells <- take_rows(table$cells, c(outer(rows[sorted], (seq_along(across) - 1L) * height, `+`)))
  has_errors <- has_covariances(table$uncertainty)
  body <- rbind(paste0(encodeString(across), " "), matrix(cell_texts(cells, digits, has_errors), length(rows)))
  columns <- lapply(seq_along(across), \(index) format(body[, index], justify = "right"))
  left <- stub_lines(take_rows(stub, sorted))
  indent <- nchar(left[1], "width")
  block <- packed(vapply(columns, \(x) nchar(x[1], "width") + 1L, integer(1)), getOption("width") - indent)
  lines <- lapply(split(columns, block), \(own) do.call(paste, c(list(left), own)))
  lines <- c(paste(strrep(" ", indent), names(layout$levels)[last]), trimws(unlist(lines), "right"))
  list(lines = c(lines, crossed_key(cells$status, has_errors)), cells = nrow(cells), blocks = max(block))
}

cell_texts <- function(cells, digits, has_errors) {
  shown <- format_cells(cells, digits)
  errors <- if (has_errors) paste0(" (", trimws(shown$se), ")")
  paste0(trimws(shown$estimate), errors, status_marks[as.character(cells$status)])
}

# A label is left out where it and all before it repeat the row above.
stub_lines <- function(stub) {
  label <- \(index) ifelse(duplicated(stub[seq_len(index)]), "", encodeString(as.character(stub[[index]])))
  do.call(paste, lapply(seq_along(stub), \(index) format(c(names(stub)[index], label(index)))))
}

# The block of each column, where a block takes columns as long as their `widths` fit in its `room`.
packed <- function(widths, room) {
  used <- Reduce(\(used, width) if (used + width > room) width else used + width, widths, accumulate = TRUE)
  cumsum(used == widths)
}

crossed_key <- function(status, has_errors) {
  flagged <- setdiff(used_levels(status), "ok")
  marks <- paste(status_marks[flagged], flagged, collapse = ", ")
  key <- c(if (has_errors) "Standard errors are in brackets.", if (nzchar(marks)) paste0("Marks: ", marks, "."))
  if (length(key) > 0L) strwrap(paste(key, collapse = " "), getOption("width"))
}
