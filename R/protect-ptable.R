# Perturbation tables. Each row has a count `i`, a noise `v`, its probability `p`, and `p_int_ub`, the sum of the
# probabilities of that count so far.

entropy_ptable <- function(max_noise, variance, threshold) {
  check_whole_number(max_noise, "max_noise", max = 30)
  check_number(variance, "variance", above = 0.01, below = 1000)
  check_whole_number(threshold, "threshold", min = 0, max = max_noise)
  # Noise of mean zero that skips the counts between 0 and t + 1 has at least the variance i (t + 1 - i).
  least <- floor((threshold + 1)^2 / 4)
  if (variance < least) {
    fail("argument", "With a {.arg threshold} of {threshold}, {.arg variance} must be at least {least}.")
  }
  rows_of <- function(i) {
    v <- setdiff(max(i - max_noise, 0):(i + max_noise), seq_len(threshold)) - i
    p <- entropy_probabilities(v, variance)
    if (is.null(p)) {
      fail("argument", c(
        "No noise for a count of {i} has mean zero and meets {.arg max_noise}, {.arg variance} and {.arg threshold}.",
        i = "Raise {.arg variance} or {.arg max_noise}, or give your own {.arg ptable}."
      ))
    }
    data.frame(i = i, v = v, p_int_ub = round(cumsum(p), 8L))
  }
  largest <- max_noise + if (threshold > 0) threshold + 1 else 0
  checked_ptable(do.call(rbind, lapply(seq_len(largest), rows_of)))
}

# The probabilities of the noises `v` with the largest entropy, or NULL if none meet the constraints. Those are the
# columns of A: A'p is zero for the mean, and at most zero for the variance and for each step up to a noise of zero.
# Then p is proportional to exp(-A m), where the multipliers m minimise log(sum(exp(-A m))), and those of the
# inequalities are not negative.
entropy_probabilities <- function(v, variance) {
  steps <- if (0 %in% v) which(v < 0) else integer()
  unit <- diag(length(v))
  constraints <- cbind(v / sqrt(variance), v^2 / variance - 1, unit[, steps] - unit[, steps + 1L])
  exponents <- \(multipliers) -drop(constraints %*% multipliers)
  objective <- function(multipliers) {
    x <- exponents(multipliers)
    max(x) + log(sum(exp(x - max(x))))
  }
  probabilities <- \(multipliers) exp(exponents(multipliers) - objective(multipliers))
  excess <- \(multipliers) drop(probabilities(multipliers) %*% constraints)
  hessian <- \(m) crossprod(constraints, probabilities(m) * constraints) - tcrossprod(excess(m))
  found <- stats::nlminb(
    numeric(ncol(constraints)), objective, \(multipliers) -excess(multipliers), hessian,
    lower = c(-Inf, numeric(ncol(constraints) - 1L)), control = list(rel.tol = 1e-15, sing.tol = 1e-20)
  )$par
  if (isTRUE(max(excess(found), -excess(found)[1]) < 1e-6)) probabilities(found)
}

ptable_columns <- c("i", "j", "v", "p", "p_int_lb", "p_int_ub")

# The user's `ptable`, which is a data frame or a path.
read_ptable <- function(ptable) {
  if (rlang::is_string(ptable)) {
    ptable <- read_ptable_file(ptable)
  }
  if (!is.data.frame(ptable)) {
    fail("argument", "{.arg ptable} must be a data frame or the path of a file, not {.obj_type_friendly {ptable}}.")
  }
  columns <- rlang::set_names(as.list(ptable), tolower(trimws(names(ptable))))
  columns <- columns[names(columns) %in% ptable_columns]
  has <- \(...) any(c(...) %in% names(columns))
  if (!(has("i") && has("v", "j") && has("p", "p_int_ub")) || anyDuplicated(names(columns)) || nrow(ptable) == 0L) {
    fail_ptable("It needs some rows, and one column each for `i`, for `v` or `j`, and for `p` or `p_int_ub`.")
  }
  checked_ptable(new_frame(Map(ptable_numbers, columns, names(columns)), nrow(ptable)))
}

read_ptable_file <- function(path) {
  if (!is_regular_file(path)) {
    fail("file", "{.arg ptable} names no file: {.file {path}}.")
  }
  lines <- gsub("\u00a0", " ", read_text_lines(path, "argument"))
  header <- grep("(^|[;,\\s])\"?i\"?\\s*($|[;,\\s])", lines, ignore.case = TRUE, perl = TRUE)
  header <- intersect(header, grep("\\b(p|p_int_ub)\\b", lines, ignore.case = TRUE))[1]
  if (is.na(header)) {
    fail_ptable("Its file has no header with the columns `i` and `p` or `p_int_ub`.")
  }
  lines[seq_len(header - 1L)] <- ""
  separator <- guess_separator(lines[header])
  if (separator == "\n") {
    lines <- gsub(" +", "\t", trimws(lines))
    separator <- "\t"
  }
  table_of_fields(split_fields(lines, separator), path, "argument")
}

# A column as numbers. No value reaches a thousand with decimals, so a comma in text is a decimal mark.
ptable_numbers <- function(x, name) {
  if (!is.atomic(x) || !is.null(dim(x))) {
    fail_ptable("`{name}` must hold numbers.")
  }
  numbers <- if (is.numeric(x)) as.double(x) else suppressWarnings(as.double(chartr(",\u2212", ".-", as.character(x))))
  is_whole <- name %in% c("i", "j", "v")
  wrong <- which(!is.finite(numbers) | is_whole & numbers != round(numbers))
  if (length(wrong) > 0L) {
    fail_ptable("`{name}` must hold {if (is_whole) 'whole '}numbers, but row {wrong[1]} has {few(x[wrong[1]])}.")
  }
  numbers
}

# Completes and sorts the numeric columns of a perturbation table, and checks that they agree with each other.
checked_ptable <- function(x) {
  tolerance <- 1e-4
  refuse <- function(is_wrong, problem) {
    if (any(is_wrong)) fail_ptable("For `i` = {few(unique(x$i[is_wrong]))}, {problem}.")
  }
  x$v <- x[["v"]] %||% (x$j - x$i)
  x$p_int_ub <- x[["p_int_ub"]] %||% stats::ave(x$p, x$i, FUN = cumsum)
  x <- x[order(x$i, x$p_int_ub, -(x[["p"]] %||% x$i)), ]
  is_last <- !duplicated(x$i, fromLast = TRUE)
  lower <- replace(c(0, head(x$p_int_ub, -1L)), !duplicated(x$i), 0)
  p <- x$p_int_ub - lower

  refuse(x$i < 0 | x$i + x$v < 0, "a count is negative")
  refuse(x[["j"]] != x$i + x$v, "`j` is not `i + v`")
  refuse(x$i == 0 & x$v != 0 & p > 0, "there is noise, but an empty cell has no key")
  refuse(p < 0 | is_last & abs(x$p_int_ub - 1) > tolerance, "the probabilities are negative or do not add up to one")
  refuse(abs(x[["p"]] - p) > tolerance, "`p_int_ub` is not the cumulated `p`")
  refuse(abs(x[["p_int_lb"]] - lower) > tolerance, "`p_int_lb` is not the `p_int_ub` of the row before")
  refuse(abs(stats::ave(p * x$v, x$i, FUN = sum)) > 0.01, "the noise does not have mean zero")
  refuse(diff(c(0, x$i)) > 1, "the count before it has no rows")
  is_fixed <- stats::ave(p * x$v^2, x$i, FUN = sum) == 0
  refuse(is_fixed & x$i == max(x$i), "which serves all larger counts, there is no noise")

  upper <- replace(pmin(x$p_int_ub, 1), is_last, 1)
  take_rows(new_frame(list(i = as.double(x$i), v = as.double(x$v), p = p, p_int_ub = upper)), which(x$i > 0))
}

fail_ptable <- function(problem, env = parent.frame()) {
  fail("argument", c("{.arg ptable} is no perturbation table for counts.", x = problem), env = env)
}

# The published values of some `counts` with these `keys`, which are whole numbers below `key_modulus`. The rows of all
# counts are laid end to end, so that one search finds each cell's.
perturbed_counts <- function(counts, keys, ptable) {
  ends <- ptable$i * key_modulus + ceiling(ptable$p_int_ub * key_modulus)
  row <- findInterval(pmin(counts, max(ptable$i)) * key_modulus + keys, ends) + 1L
  counts + (counts > 0) * ptable$v[row]
}
