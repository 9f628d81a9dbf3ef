# What the columns of a hierarchy's table hold: codes and their parents, levels, names or remarks.

# Patterns for the headers of each kind of column, as `plain_headers()` writes them.
header_patterns <- c(
  code = "^(code|id|child|childcode|childid|codeid|key|notation|kode|codigo)$",
  parent = "^(code|id|has|skos)?(parent|broader)(code|cd|id|key|item|node|name|label|category|group)?$",
  name = paste0(
    "^(name|label|title|desc|naam|navn|nom|libelle|bezeichnung)|",
    "(name|nm|label|title|desc).{0,2}$"
  ),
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
  is_code <- is_header(names(columns), "code")
  is_key <- if (is.na(code)) !is_name else is_code
  is_plain <- !is.na(code) && "parent" %in% headers
  parents <- if (is_plain) match("parent", headers) else order(!is_parent, is_name)
  for (parent in parents) {
    for (key in setdiff(order(headers != "code", is_name), parent)) {
      is_named <- is_parent[parent] && is_key[key]
      if (refers_to(columns[[parent]], columns[[key]], is_named, is_code[key])) {
        note("hierarchy_layout", subject[!is_parent[parent]], "{.var {names(columns)[parent]}} repeats codes of
             {.var {names(columns)[key]}}, so it is read as their parent. Call the columns `code` and `parent`.")
        # The parents may be given by an id or a name, while the data has the codes.
        codes <- columns[[setdiff(c(code, key), c(parent, NA))[1]]]
        row <- match(columns[[parent]], columns[[key]], incomparables = NA)
        return(list(code = codes, parent = ifelse(is.na(row), columns[[parent]], codes[row])))
      }
    }
  }
  if (is_plain && !"grandparent" %in% headers) list(code = columns[[code]], parent = columns[[parents]])
}

# Whether the column `parent` refers to other rows of the column `key`. Levels that are each numbered from one share
# codes too. So numbers must start with those of their parents, unless the header `is_named` as that of a parent. A
# cycle is left to be reported if the other header also says that it `is_code`.
refers_to <- function(parent, key, is_named, is_code) {
  listed <- intersect(setdiff(parent, NA), key)
  unlisted <- setdiff(parent, c(key, NA))
  if (length(listed) == 0L) {
    return(FALSE)
  }
  if (length(cyclic_codes(key, parent)) > 0L) {
    return(all(is_named, is_code, length(unlisted) == 0L))
  }
  is_numbered <- all(grepl("^[0-9]+$", listed)) && !all(startsWith(key, parent)[parent %in% listed], na.rm = TRUE)
  # Only the root may be unlisted.
  is_complete <- length(unlisted) == 0L || length(unlisted) == 1L && length(listed) > 1L
  is_named || all(is_complete, !is_numbered, determines(key, parent), !anyNA(key[!is.na(parent)]))
}

# Whether all rows that have the same code in `x` agree in `y`, where a blank is a value like any other.
determines <- function(x, y) {
  identical(y[!is.na(x)], y[match(x, x)][!is.na(x)])
}

# Those of the `columns` that are levels, from fine to coarse. The hierarchy belongs to the `variable`, if it is known.
level_columns <- function(columns, subject, variable) {
  is_depth <- plain_headers(names(columns)) %in% c("level", "depth") & any(is_header(names(columns), "parent"))
  is_remark <- (is_header(names(columns), "remark") | is_depth) & !names(columns) %in% variable
  is_empty <- vapply(columns, \(x) all(is.na(x)), logical(1))
  remarks <- names(columns)[is_remark & !is_empty]
  note("hierarchy_layout", subject[length(remarks) > 0L], "{.var {remarks}} {?is/are} left out, as remarks. Rename a
       column that is a level.")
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

# A spreadsheet saves a merged cell as its value in the first row, and blanks below. A ragged hierarchy has blanks too.
# So they are filled only if no group is written twice in such a column, and either the levels do not nest as they
# stand, or several groups are followed by blanks and no coarser column is written out in every row.
with_merged_cells <- function(columns, subject) {
  is_full <- !vapply(columns, anyNA, logical(1))
  is_merged <- !is_full & vapply(columns, \(x) !is.na(x[1]) && !anyDuplicated(x, incomparables = NA), logical(1))
  if (!any(is_full) || !any(is_merged)) {
    return(columns)
  }
  runs <- vapply(columns, \(x) sum(!is.na(head(x, -1L)) & is.na(x[-1])), integer(1))
  sizes <- vapply(columns, count_codes, integer(1))
  may_be_ragged <- !any(runs[is_merged] > 1L) || any(is_full & sizes > 1L & sizes <= max(sizes[is_merged]))
  if (may_be_ragged && (is_nested(columns) || is_nested(rev(columns)))) {
    return(columns)
  }
  filled <- replace(columns, is_merged, lapply(columns[is_merged], \(x) x[!is.na(x)][cumsum(!is.na(x))]))
  if (!is_nested(fine_to_coarse(filled[is_full | is_merged]))) {
    return(columns)
  }
  note("hierarchy_layout", subject, "Each group of {.var {names(columns)[is_merged]}} stands in one row only, as in
       merged cells, so it is taken to hold the blank rows below it too. Write the group in every row, or use the
       columns `code` and `parent`.")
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
  named <- !is.na(pair[[2]])
  code <- pair[[1]][named]
  name <- pair[[2]][named]
  if (is_name[1] || anyNA(code) || !determines(code, name)) {
    return(NULL)
  }
  affixes <- "^(code|name|label)|(code|cd|id|nr|no|(name|nm|label|title|desc(ription)?).{0,2})$"
  stems <- sub(affixes, "", plain_headers(names(pair)))
  has_affix <- stems != plain_headers(names(pair))
  is_akin <- is_name[2] & stems[2] %in% c(stems[1], "")
  is_several <- count_codes(name) > 1L
  is_one_to_one <- determines(name, code) & (all(named | is.na(pair[[1]])) | is_name[2] & is_several)
  # Two places may have the same name, and codes have digits where names have few.
  has_namesakes <- is_akin & count_codes(name) > count_codes(code) / 2
  # Plain numbers may be sizes, unless their header calls them codes.
  is_coded <- all(grepl("^\\S*[0-9]\\S*$", code)) & (any(grepl("^0|\\p{L}", code, perl = TRUE)) | has_affix[1])
  looks_so <- is_name[2] | is_coded & mean(grepl("[0-9]", name)) < 0.5
  if (is_akin && is_one_to_one) {
    "sure"
  } else if (others && (has_namesakes || all(is_one_to_one, is_several, looks_so))) {
    "likely"
  }
}

is_nested <- function(columns) {
  all(vapply(seq_along(columns), \(i) all(vapply(columns[-seq_len(i)], determines, logical(1), x = columns[[i]])), NA))
}

# The `columns` in an order in which each lies within the later ones. If there is none, the order is the likeliest, and
# the code that has two parents is reported later.
fine_to_coarse <- function(columns) {
  sizes <- vapply(columns, count_codes, integer(1))
  for (order in list(seq_along(columns), rev(seq_along(columns)))) {
    # Groups of one member nest either way, but a column with a new code in every row is finer than one with blanks.
    is_reversed <- sizes[order[length(order)]] == length(columns[[1]]) && anyNA(columns[[order[1]]])
    if (!is_reversed && is_nested(columns[order])) {
      return(columns[order])
    }
  }
  coarser <- vapply(columns, \(x) sum(vapply(columns, determines, logical(1), x = x)), integer(1))
  columns[order(-coarser, -sizes)]
}

# Notes a column `x` with this `header` that is read as the level above the column `finer`, but may be something else.
note_doubtful_level <- function(x, header, finer, subject) {
  groups <- setdiff(x, NA)
  is_single <- !x %in% c(x[duplicated(x)], NA)
  # One word above one of the last codes, as "retired" above "old", is an ordinary ragged hierarchy.
  is_lone_top <- all(is.na(x[1]), length(groups) == 1L, !grepl(" ", groups), !anyDuplicated(finer))
  is_sparse <- all(anyNA(x), sum(is_single) == length(groups), !is_lone_top)
  is_depth <- all(plain_headers(header) %in% c("level", "depth"), grepl("^[0-9]$", groups), is.unsorted(x, TRUE))
  doubt <- if (is_sparse || sum(is_single & c(is.na(x[-1]), FALSE)) > max(1, length(groups) / 2)) {
    "has groups of one member among blanks. If it has merged cells, write the group in every row"
  } else if (length(groups) > 1L && determines(x, finer) && identical(is.na(x), is.na(finer))) {
    "has only groups of one member"
  } else if (any(grepl("^[\\p{P}\\s]+$", groups, perl = TRUE))) {
    "has a group whose code is only punctuation. If that stands for no group, leave it blank"
  } else if (is_depth) {
    "may give the depth of each code. If so, give its `parent` instead"
  }
  note("hierarchy_layout", subject[!is.null(doubt)], "{.var {header}} is read as a level, but {doubt}. If it holds names
       or remarks, leave it out.")
}
