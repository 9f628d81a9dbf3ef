# A population in a database. The database counts the patterns and finds the sampled rows, and from
# there on it is a frequency table. Every query is made of dplyr verbs, and none writes.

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

link_database <- function(targets, population, sample, id, register, count, wanted) {
  population <- dplyr::ungroup(population)
  wanted <- if ("." %in% wanted) setdiff(colnames(population), c(all.vars(id), all.vars(count))) else wanted
  columns <- intersect(colnames(population), c(wanted, targets, all.vars(register)))
  count_name <- if (is.null(count)) fresh_name("n", columns) else all.vars(count)
  table <- count_patterns(population, columns, count, count_name)
  table[columns] <- Map(typed_like, table[columns], unclass(sample$data)[columns])

  found <- if (is.null(count)) fetch_sampled(population, sample, id, columns)
  sources <- if (is.null(found)) {
    link_counts(targets, table, sample, register, count, wanted = NULL, origin = NULL)
  } else {
    found$rows[] <- Map(typed_like, found$rows, table[columns])
    outside <- which(!register_rows(targets, found$rows, register, counted_source("population", NULL)))
    count <- rlang::new_formula(NULL, as.name(count_name))
    listed <- read_frequencies(targets, table, register, count, wanted = NULL, origin = NULL)
    split_off_sampled(listed, take_rows(found$rows, outside), found$units[outside], found$order)
  }
  sources$frequencies$origin <- NULL
  sources
}

fresh_name <- function(name, taken) {
  make.unique(c(tolower(taken), name), sep = "_")[length(taken) + 1L]
}

fetch <- function(query) {
  found <- tryCatch(
    dplyr::collect(query),
    error = \(error) fail("database", "The database could not answer a query on {.arg population}.", error)
  )
  new_frame(as.list(found), nrow(found))
}

count_patterns <- function(population, columns, count, count_name) {
  size <- call("n")
  if (!is.null(count)) {
    counts <- as.name(count_column(count, column_template(population), "population"))
    is_invalid <- rlang::expr(ifelse(is.na(!!counts) | !!counts < 0, 1L, 0L))
    if (any(fetch(dplyr::summarise(population, invalid = max(!!is_invalid, na.rm = TRUE)))$invalid %in% 1L)) {
      fail("count", "{.var {count_name}} is missing or negative in some rows of {.arg population}.")
    }
    size <- call("sum", call("as.numeric", counts), na.rm = TRUE)
  }
  grouped <- dplyr::group_by(population, !!!rlang::syms(columns))
  table <- fetch(dplyr::summarise(grouped, !!!rlang::set_names(list(size), count_name), .groups = "drop"))
  if (nrow(table) == 0L) {
    fail("empty", "{.arg population} has no rows.")
  }
  take_rows(table, record_order(list(), table))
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

# The sampled `units`, the population's `rows` for them, and an `order` of the design by its ids.
fetch_sampled <- function(population, sample, id, columns) {
  batch <- getOption("vcensus.ids_per_query") %||% 1e5
  check_whole_number(batch, "options(vcensus.ids_per_query)")
  ids <- id_columns(id, column_template(population), sample$data)
  preview <- fetch(head(dplyr::select(population, !!!rlang::syms(ids)), 100L))
  is_text <- vapply(preview, \(x) is.character(x) || is.factor(x), logical(1))
  check_database_ids(population, ids, is_text)

  # Ids travel as text, because some drivers would round long numbers.
  keys <- vapply(paste0("key", seq_along(ids)), fresh_name, character(1), columns, USE.NAMES = FALSE)
  as_text <- \(name, is_text) call("as.character", if (is_text) as.name(name) else call("as.integer64", as.name(name)))
  keyed <- dplyr::transmute(population, !!!rlang::syms(columns), !!!rlang::set_names(Map(as_text, ids, is_text), keys))
  units <- which(sample$weights > 0)
  spellings <- id_spellings(rlang::set_names(take_rows(unclass(sample$data)[ids], units), keys), is_text)
  batches <- split(spellings, (seq_len(nrow(spellings)) - 1L) %/% batch)
  found <- lapply(cli::cli_progress_along(batches, "Finding the sample"), \(i) fetch(with_keys(keyed, batches[[i]])))
  found <- do.call(rbind, c(unname(found), make.row.names = FALSE))

  listed <- rlang::set_names(lapply(keys, \(key) as.character(found[[key]])), ids)
  link <- link_ids(id, new_frame(listed), sample$data, units, examples = preview)
  list(
    units = units, rows = take_rows(unclass(found)[columns], link$rows),
    order = replace(-seq_along(sample$weights), units, link$rank[link$rows])
  )
}

# The rows of a query that have one of the `keys`. A list works everywhere, whereas a join with inline
# values is refused by some backends and takes quadratic time in SQLite.
with_keys <- function(query, keys) {
  dplyr::filter(query, !!rlang::call2("paste", !!!rlang::syms(names(keys)), sep = "/") %in% !!id_labels(keys))
}

# The texts that may stand for the sample's ids in the database, as "100000" and "1e+05" do for 1e5.
id_spellings <- function(ids, is_text) {
  labels <- Map(\(x, name) as_utf8(as_label(as_id(x, name))), ids, names(ids))
  spell <- function(label, pattern, print) {
    found <- grepl(pattern, label)
    replace(label, found, print(as.double(label[found])))
  }
  digits <- lapply(labels, spell, "^-?[1-9](\\.[0-9]+)?e\\+[0-9]+$", as_label)
  powers <- lapply(digits, spell, "^-?[1-9][0-9]{0,10}0000$", as.character)
  powers[!is_text] <- digits[!is_text]
  spellings <- new_frame(Map(c, labels, digits, powers))
  take_rows(spellings, code_patterns(Map(as_category, spellings, names(ids)))$first)
}

check_database_ids <- function(population, ids, is_text) {
  name <- paste(ids, collapse = " + ")
  symbols <- rlang::syms(ids)
  total <- \(query) as.double(fetch(dplyr::summarise(dplyr::ungroup(query), n = !!call("n")))$n)
  is_invalid <- function(id, is_text) {
    rlang::expr(is.na(!!id) | !!call(if (is_text) "==" else "!=", id, if (is_text) "" else call("as.integer64", id)))
  }
  invalid <- total(dplyr::filter(population, !!Reduce(\(a, b) call("|", a, b), Map(is_invalid, symbols, is_text))))
  if (invalid > 0) {
    fail("id", "The id {.var {name}} is missing or a fraction in {counted(invalid, 'row')} of {.arg population}.")
  }
  size <- fresh_name("n", ids)
  sizes <- dplyr::count(population, !!!symbols, name = size)
  repeated <- fetch(head(dplyr::filter(sizes, !!as.name(size) > 1L), 5L))
  if (nrow(repeated) > 0L) {
    fail_repeated_ids(name, "some rows", "population", id_labels(repeated[ids]))
  }
}
