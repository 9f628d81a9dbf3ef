# A population in a database. The database counts the patterns and finds the sampled rows, and from
# there on it is a frequency table. No query writes.

is_database <- function(x) {
  inherits(x, "tbl_lazy")
}

# A data frame without rows that has the columns of a data frame or of a database table.
column_template <- function(data, name) {
  if (!is_database(data)) {
    check_data(data, name)
    return(data[0, , drop = FALSE])
  }
  need_package("dbplyr", "to read a database")
  new_frame(rlang::rep_named(colnames(data), list(logical())), 0L)
}

link_database <- function(targets, population, sample, id, register, count, wanted, household, unmatched) {
  population <- unsorted(population)
  if ("." %in% wanted) {
    wanted <- setdiff(colnames(population), c(all.vars(id), all.vars(count), setdiff(household, wanted)))
  }
  columns <- intersect(colnames(population), c(wanted, targets, all.vars(register)))
  if (!is.null(household)) {
    return(link_database_households(targets, population, sample, id, register, columns, household, unmatched))
  }
  count_name <- if (is.null(count)) fresh_name("n", columns) else all.vars(count)
  table <- count_patterns(population, columns, count, count_name)
  table[columns] <- Map(typed_like, table[columns], unclass(sample$data)[columns])

  found <- if (is.null(count)) fetch_sampled(population, sample, id, columns, unmatched = unmatched)
  sources <- if (is.null(found)) {
    link_counts(targets, table, sample, register, count, wanted = NULL, origin = NULL)
  } else {
    found$rows[] <- Map(read_like, found$rows, table[columns])
    outside <- which(!register_rows(targets, found$rows, register, counted_source("population", NULL)))
    count <- rlang::new_formula(NULL, as.name(count_name))
    listed <- read_frequencies(targets, table, register, count, wanted = NULL, origin = NULL)
    listed$frequencies$link <- list(ids = take_rows(found$ids, outside), is_text = found$is_text)
    split_off_sampled(listed, take_rows(found$rows, outside), found$units[outside], found$order)
  }
  sources$frequencies$origin <- NULL
  sources$unmatched <- found$unmatched
  sources
}

fresh_name <- function(name, taken) {
  make.unique(c(tolower(taken), name), sep = "_")[length(taken) + 1L]
}

count_patterns <- function(population, columns, count, count_name) {
  dialect <- sql_dialect(dbplyr::remote_con(population))
  size <- call("n")
  if (!is.null(count)) {
    counts <- as.name(count_column(count, column_template(population), "population"))
    is_invalid <- rlang::expr(ifelse(is.na(!!counts) | !!counts < 0, 1L, 0L))
    if (any(fetch(dplyr::summarise(population, invalid = max(!!is_invalid, na.rm = TRUE)))$invalid %in% 1L)) {
      fail("count", "{.var {count_name}} is missing or negative in some rows of {.arg population}.")
    }
    # A sum of integers could overflow. In MySQL it cannot, and there dbplyr casts to a type that does not exist.
    size <- call("sum", if (dialect$engine == "mysql") counts else call("as.numeric", counts), na.rm = TRUE)
  }
  keys <- exact_keys(population, columns, count_name, dialect)
  grouped <- dplyr::group_by(dplyr::mutate(population, !!!keys), !!!rlang::syms(union(columns, names(keys))))
  counted <- dplyr::summarise(grouped, !!!rlang::set_names(list(size), count_name), .groups = "drop")
  table <- fetch(dplyr::select(counted, !!!rlang::syms(c(columns, count_name))))
  if (nrow(table) == 0L) {
    fail("empty", "{.arg population} has no rows.")
  }
  take_rows(table, record_order(list(), table))
}

# The SQL of columns to group by, so that no collation merges categories.
exact_keys <- function(population, columns, count_name, dialect) {
  if (length(columns) == 0L || !may_merge_texts(dialect)) {
    return(list())
  }
  texts <- text_columns(population, columns, dialect)
  keys <- lapply(sql_exact(sql_names(texts, dialect), dialect), dbplyr::sql)
  names <- vapply(sprintf("key%d", seq_along(keys)), fresh_name, "", c(colnames(population), count_name))
  # In DuckDB a key is the text itself, so it takes the place of its column.
  rlang::set_names(keys, if (dialect$engine == "duckdb") texts else names)
}

# Those of the `columns` that may hold text. A missing value in SQLite may have no type.
text_columns <- function(population, columns, dialect) {
  may_be_text <- \(x) is.character(x) || (dialect$engine == "sqlite" && anyNA(x))
  if (length(columns) > 0L) names(Filter(may_be_text, fetch_preview(population, columns, 1L)))
}

# A column from a later query in the type of the `first`. A column of numbers in SQLite may hold texts too. RSQLite goes
# by the first row, and after a number it reads a text as the number that it starts with, or else as 0.
read_like <- function(x, first) {
  if (!is.character(x) || !is.numeric(first) || is.object(first)) {
    return(typed_like(x, first))
  }
  start <- sub("(?s)^\\s*([-+]?([0-9]+\\.?[0-9]*|\\.[0-9]+)([eE][-+]?[0-9]+)?)?.*", "\\1", x, perl = TRUE)
  as.double(replace(start, start %in% "", "0"))
}

# Databases have no factors, and some have no logicals. A column gets that type from its `model`.
typed_like <- function(x, model) {
  if (is.logical(model) && !all(is.na(model)) && is.numeric(x) && all(x %in% c(0, 1, NA))) {
    return(as.logical(x))
  }
  if (!is.factor(model) || !is.character(x)) {
    return(x)
  }
  x <- as_category(x, "")
  x <- with_levels(x, union(intersect(as_utf8(levels(model)), levels(x)), levels(x)))
  if (is.ordered(model)) as.ordered(x) else x
}
