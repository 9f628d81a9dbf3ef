# What the columns of a hierarchy's table hold: codes and their parents, levels, names or remarks.

# Patterns for the headers of each kind of column, as `plain_headers()` writes them.
header_patterns <- c(
  code = "^(code|id|child|childcode|childid|codeid|key|notation|kode|codigo)$",
  parent = "^(code|id|has|skos)?(parent|broader)(code|cd|id|key|item|node|name|label|category|group)?$",
  name = "^(name|label|title|descr?(iption)?|naam|navn|nom(bre)?|libelle|bezeichnung)|(name|nm|label|title|desc).{0,2}$",
  remark = paste0(
    "^((foot)?note|remark|comment|annotation|opmerking(en)?|(be|an)merkung(en)?|remarque|merknad|valid(from|to))s?",
    "[0-9]*$"
  )
)

plain_headers <- function(headers) {
  gsub("[^\\p{L}\\p{N}]", "", tolower(as_utf8(headers)), perl = TRUE)
}

is_header <- function(headers, kind) {
  grepl(header_patterns[[kind]], plain_headers(headers))
}

count_codes <- function(x) {
  length(setdiff(x, NA))
}

# The `code` and `parent` of each row, or NULL if the `columns` are no such list. Under other headers than those two, a
# list is known by its parents, which stand among the codes and form no cycle.
codes_and_parents <- function(columns, subject) {
  headers <- plain_headers(names(columns))
  is_parent <- is_header(names(columns), "parent")
  is_name <- is_header(names(columns), "name")
  code <- match("code", headers)
  is_plain <- !is.na(code) && "parent" %in% headers
  parents <- if (is_plain) match("parent", headers) else order(!is_parent, is_name)
  for (parent in parents) {
    for (key in setdiff(order(headers != "code", is_name), parent)) {
      is_named <- is_parent[parent] && (key %in% code || is.na(code) && !is_name[key])
      if (refers_to(columns[[parent]], columns[[key]], is_named, is_header(names(columns)[key], "code"))) {
        note("hierarchy_layout", subject[!is_parent[parent]], "{.var {names(columns)[parent]}} repeats codes of
             {.var {names(columns)[key]}}, so it is read as their parent. Call the columns `code` and `parent`.")
        # The parents may be given by an id or a name, while the data has the codes.
        codes <- columns[[if (is.na(code) || code == parent) key else code]]
        row <- match(columns[[parent]], columns[[key]], incomparables = NA)
        return(list(code = codes, parent = ifelse(is.na(row), columns[[parent]], codes[row])))
      }
    }
  }
  if (is_plain && !"grandparent" %in% headers) list(code = columns[[code]], parent = columns[[parents]])
}

# Whether the column `parent` refers to other rows of the column `key`. Levels that are each numbered from one share
# codes too, but they form a cycle or leave some groups unlisted. So less is asked where the header `is_named` as that
# of a parent, and a cycle is left to be reported if the other header also says that it `is_code`.
refers_to <- function(parent, key, is_named, is_code) {
  listed <- intersect(setdiff(parent, NA), key)
  unlisted <- setdiff(parent, c(key, NA))
  if (length(listed) == 0L) {
    return(FALSE)
  }
  if (length(cyclic_codes(key, parent)) > 0L) {
    return(is_named && is_code && length(unlisted) == 0L)
  }
  is_root <- length(unlisted) == 1L &&
    (tolower(unlisted) %in% c("0", "-1", "total", "_t") || length(listed) > 1L && !all(grepl("^[0-9]+$", listed)))
  is_named || (length(unlisted) == 0L || is_root) && determines(key, parent)
}

# Whether all rows that have the same code in `x` agree in `y`, where a blank is a value like any other.
determines <- function(x, y) {
  identical(y[!is.na(x)], y[match(x, x)][!is.na(x)])
}

# Those of the `columns` that are levels, from fine to coarse. The hierarchy belongs to the `variable`, if it is known.
level_columns <- function(columns, subject, variable) {
  is_remark <- is_header(names(columns), "remark") & !names(columns) %in% variable
  is_empty <- vapply(columns, \(x) all(is.na(x)), logical(1))
  note("hierarchy_layout", subject[any(is_remark & !is_empty)], "{.var {names(columns)[is_remark & !is_empty]}} {?is/are}
       left out, as remarks. Rename a column that is a level.")
  columns <- without_names(with_merged_cells(columns[!is_remark & !is_empty], subject), subject, variable)
  if (sum(!is_empty) > length(columns) && length(columns) < 2L || all(is_empty)) {
    fail("hierarchy", c("{subject} has no column of groups.", i = "Add a column with the group of each code."))
  }
  columns <- fine_to_coarse(columns)
  for (index in seq_along(columns)[-1]) {
    note_doubtful_level(columns[[index]], names(columns)[index], columns[[index - 1L]], subject)
    note_similar_groups(columns[[index]], subject)
  }
  columns
}

# A spreadsheet saves a merged cell as its value in the first row, and blanks below. A ragged hierarchy has blanks too,
# so they are filled only if no group is written twice in such a column, several are followed by blanks, and no coarser
# column is written out in every row.
with_merged_cells <- function(columns, subject) {
  is_full <- !vapply(columns, anyNA, logical(1))
  is_merged <- !is_full & vapply(columns, \(x) !is.na(x[1]) && !anyDuplicated(x, incomparables = NA), logical(1))
  runs <- vapply(columns, \(x) sum(!is.na(head(x, -1L)) & is.na(x[-1])), integer(1))
  sizes <- vapply(columns, count_codes, integer(1))
  if (!any(is_full) || !any(runs[is_merged] > 1L) || any(is_full & sizes > 1L & sizes <= max(sizes[is_merged]))) {
    return(columns)
  }
  filled <- replace(columns, is_merged, lapply(columns[is_merged], \(x) x[!is.na(x)][cumsum(!is.na(x))]))
  if (!is_nested(fine_to_coarse(filled[is_full | is_merged]))) {
    return(columns)
  }
  note("hierarchy_layout", subject, "Each group of {.var {names(columns)[is_merged]}} stands in one row only, as in merged
       cells, so it is taken to hold the blank rows below it too. Write the group in every row, or use the columns
       `code` and `parent`.")
  filled
}

# Leaves out each column that only names the codes of another. Of two such columns, that of the `variable` is kept.
without_names <- function(columns, subject, variable) {
  is_kept <- rep(TRUE, length(columns))
  for (name in rev(seq_along(columns))) {
    for (code in setdiff(which(is_kept), name)) {
      evidence <- if (is_kept[name]) naming_evidence(columns[c(code, name)], sum(is_kept) > 2L)
      if (!is.null(evidence)) {
        pair <- if (names(columns)[name] %in% variable) c(name, code) else c(code, name)
        is_kept[pair[2]] <- FALSE
        note("hierarchy_layout", subject[evidence == "likely"], "{.var {names(columns)[pair[2]]}} seems to be another
             name for {.var {names(columns)[pair[1]]}}, so it is left out. If it is a level, use the columns `code` and
             `parent`.")
      }
    }
  }
  columns[is_kept]
}

# Whether the second of a `pair` of columns names the codes of the first: "sure", "likely" or NULL. Without any `others`
# beside them, the second is a level unless it surely is none.
naming_evidence <- function(pair, others) {
  is_name <- is_header(names(pair), "name")
  stems <- sub("^(code|name|label)|(code|cd|id|nr|no|(name|nm|label|title|desc(ription)?).{0,2})$", "",
               plain_headers(names(pair)))
  is_akin <- is_name[2] && !is_name[1] && (stems[1] == stems[2] || !nzchar(stems[2]))
  named <- !is.na(pair[[2]])
  code <- pair[[1]][named]
  name <- pair[[2]][named]
  if (is_name[1] || anyNA(code) || !determines(code, name)) {
    return(NULL)
  }
  is_one_to_one <- determines(name, code) && (all(named | is.na(pair[[1]])) || is_name[2] && count_codes(name) > 1L)
  if (is_akin && is_one_to_one) {
    return("sure")
  }
  # Two places may have the same name, and codes have digits where names have few.
  has_namesakes <- is_akin && count_codes(name) > count_codes(code) / 2
  looks_so <- count_codes(code) > 1L && all(grepl("^\\S*[0-9]\\S*$", code)) && mean(grepl("[0-9]", name)) < 0.5
  if (others && (has_namesakes || is_one_to_one && (is_name[2] && count_codes(code) > 1L || looks_so))) "likely"
}

is_nested <- function(columns) {
  all(vapply(seq_along(columns), \(i) all(vapply(columns[-seq_len(i)], determines, logical(1), x = columns[[i]])), NA))
}

# The `columns` in an order in which each lies within the later ones. If there is none, the order is the likeliest, and
# the code that has two parents is reported later.
fine_to_coarse <- function(columns) {
  for (ordered in list(columns, rev(columns))) {
    if (is_nested(ordered)) {
      return(ordered)
    }
  }
  coarser <- vapply(columns, \(x) sum(vapply(columns, determines, logical(1), x = x)), integer(1))
  columns[order(-coarser, -vapply(columns, count_codes, integer(1)))]
}

# Notes a column `x` with this `header` that is read as the level above the column `finer`, but may be something else.
note_doubtful_level <- function(x, header, finer, subject) {
  groups <- setdiff(x, NA)
  is_single <- !x %in% c(x[duplicated(x)], NA)
  is_sparse <- anyNA(x) && sum(is_single) == length(groups) && (!is.na(x[1]) || length(groups) > 1L || grepl(" ", groups))
  doubt <- if (is_sparse || sum(is_single & c(is.na(x[-1]), FALSE)) > max(1, length(groups) / 2)) {
    "has groups of one member among blanks. If it has merged cells, write the group in every row"
  } else if (length(groups) > 1L && determines(x, finer) && identical(is.na(x), is.na(finer))) {
    "has only groups of one member"
  } else if (any(grepl("^[\\p{P}\\s]+$", groups, perl = TRUE))) {
    "has a group whose code is only punctuation. If that stands for no group, leave it blank"
  } else if (plain_headers(header) %in% c("level", "depth") && all(grepl("^[0-9]$", groups)) && is.unsorted(x, TRUE)) {
    "may give the depth of each code. If so, give its `parent` instead"
  }
  note("hierarchy_layout", subject[!is.null(doubt)], "{.var {header}} is read as a level, but {doubt}. If it holds names
       or remarks, leave it out.")
}
