# Tables of quantiles, with the standard errors of Woodruff (1952).
#
# 1. `with_bins()` finds each cell's quantile in the records, and cuts the number into bins that end at those quantiles.
# 2. The bins are a hidden variable, so the share of a cell up to its quantile is a ratio of totals. The estimator gives
#    the error of that share, as of any other.
# 3. `as_quantiles()` reads off how far the quantile moves within the share's 95% interval.

bin_name <- "(bin)"

# A drawn number has the same bins in all domains, and the work grows with their square.
most_drawn_bins <- 32L

# Shares that differ by less than this are taken to be equal.
share_tolerance <- 1e-9

# `has_probs` says whether the user gave `probs`.
check_quantile <- function(fit, quantile, probs, has_probs, options) {
  if (is.null(quantile)) {
    if (has_probs) {
      fail("argument", c("{.arg probs} needs a number.", i = "Name it as in {.code quantile = ~income}."))
    }
    return(invisible())
  }
  if (!inherits(fit, c("vcensus_mass_imputation", "vcensus_reweighting"))) {
    fail("argument", c(
      "{.arg quantile} applies only to {.fn mass_impute} and {.fn calibrated_weight}.",
      i = "For this estimator, group the number with {.fn cut} and take shares with {.arg within}."
    ))
  }
  is_numbers <- is.numeric(probs) && !is.object(probs) && length(probs) > 0L
  if (!is_numbers || !isTRUE(all(probs > 0 & probs < 1)) || anyDuplicated(as.character(probs))) {
    fail("argument", "{.arg probs} must be distinct numbers above 0 and below 1.")
  }
  if (options$correct_bias) {
    fail("argument", c(
      "{.arg correct_bias} corrects sums, and a quantile is none.",
      i = "Put the table's variables in the model, or use {.fn calibrated_weight}."
    ))
  }
  if (options$variance == "double_sum") {
    fail("argument", c("A quantile has no double sum.", i = "Use {.val linearization} or {.val bootstrap}."))
  }
}

# The `table` of a request's records, with each one's `weight` and the codes of its `category`. Both are NULL where they
# are one.
weighted_records <- function(fit, request) {
  UseMethod("weighted_records")
}

# Turns a request for quantiles into one for shares. It gets the hidden variable of bins, and these fields in `bins`:
#
# - `distribution` comes from `number_distribution()`.
# - `estimate`, `limit` and `share` are matrices of cells by `probs`. They have each quantile, the number up to which
#   its share is taken, and the share that this is meant to give.
# - `ends` has the upper end of each bin: for a drawn number one each, and else a matrix of domains by bins.
#
# The bins of a number that is not drawn differ by domain, so no expression gives them. They are in `given` instead.
with_bins <- function(request, fit) {
  if (is.null(request$quantile)) {
    return(request)
  }
  records <- weighted_records(fit, replace(request, "values", list(list(request$quantile))))
  table <- records$table
  total <- (as.integer(table$coded$domain$codes) - 1L) * table$coded$categories + (records$category$codes %||% 1L)
  number <- (table$coded$values[[1]] %||% 1) * table$map$weight[total]
  cell <- table$map$cell[total]
  bins <- list(distribution = number_distribution(number, replace(cell, !table$inside[cell], NA), records$weight))
  bins <- c(bins, cell_quantiles(table, bins$distribution, request$probs))
  expression <- rlang::quo_get_expr(request$quantile)
  if (any(all.vars(expression) %in% names(table_records(fit)$drawn))) {
    bins[c("limit", "ends")] <- common_bins(bins$limit)
    expression <- rlang::expr(factor(.bincode(as.double(!!expression), !!c(-Inf, bins$ends)), !!seq_along(bins$ends)))
  } else {
    own <- bins_by_domain(table, number, bins$limit)
    bins$ends <- own$ends
    request$given <- rlang::set_names(list(own$bin), bin_name)
    expression <- call("I", expression)
  }
  request$variables[[bin_name]] <- rlang::quo_set_expr(request$quantile, expression)
  request$hidden <- c(request$hidden, bin_name)
  replace(request, c("values", "bins"), list(list(NULL, NULL), bins))
}

# The distinct pairs of a `number` and an inner `cell` among the records that have a cell, with their summed `weight`.
number_distribution <- function(number, cell, weight) {
  kept <- if (is.null(weight)) which(!is.na(cell)) else which(!is.na(cell) & weight != 0)
  if (length(kept) == 0L) {
    fail("empty", c("No unit lies in the table, so it has no quantile.", i = "Check {.arg subset}."))
  }
  pairs <- code_patterns(list(cell[kept], number[kept]))
  list(cell = cell[kept[pairs$first]], number = number[kept[pairs$first]], weight = sum_by(pairs, weight[kept]))
}

# The distribution function in each cell of a tier. Its steps have a `cell`, a `number` and the `share` up to there.
# `position()` gets a probability for each cell, and gives the first step from which the share stays that high, or NA.
tier_distribution <- function(distribution, tier) {
  cell <- tier$cell$codes[distribution$cell]
  steps <- code_patterns(list(cell, distribution$number))
  cell <- cell[steps$first]
  weight <- sum_by(steps, distribution$weight)
  sizes <- sum_by(as_codes(cell, tier$cell$levels), weight)
  share <- divide_or_zero(cumsum(weight) - (cumsum(sizes) - sizes)[cell], sizes[cell])
  # One rising sequence holds all cells. Negative weights can make a share fall, which the running minimum undoes.
  keys <- rev(cummin(rev(2 * cell + pmin(pmax(share, 0), 1))))
  position <- function(p) {
    found <- findInterval(2 * seq_along(sizes) + p - share_tolerance, keys) + 1L
    replace(found, which(sizes <= 0 | p < 0 | p > 1), NA)
  }
  list(cell = cell, number = distribution$number[steps$first], share = share, position = position)
}

# The `estimate`, `limit` and `share` of `with_bins()`. Where many units have the quantile itself, the share up to the
# number before it may be nearer to the probability. A share of one has no error, so it is the last resort.
cell_quantiles <- function(table, distribution, probs) {
  estimate <- limit <- share <- matrix(NA_real_, table$layout$cells, length(probs))
  for (tier in table$tiers) {
    steps <- tier_distribution(distribution, tier)
    for (index in seq_along(probs)) {
      p <- probs[index]
      at <- steps$position(p)
      before <- pmax(at - 1L, 1L)
      is_nearer <- steps$share[at] > 1 - share_tolerance | p - steps$share[before] < steps$share[at] - p
      end <- ifelse(steps$cell[before] == steps$cell[at] & is_nearer, before, at)
      estimate[tier$position, index] <- steps$number[at]
      limit[tier$position, index] <- steps$number[as.integer(end)]
      share[tier$position, index] <- steps$share[as.integer(end)]
    }
  }
  list(estimate = estimate, limit = limit, share = share)
}

# The `ends` of bins that serve all cells, and each cell's `limit` moved to the nearest of them.
common_bins <- function(limit) {
  wanted <- sort(unique(c(limit)))
  kept <- round(seq(1, length(wanted), length.out = min(length(wanted), most_drawn_bins - 1L)))
  nearest <- findInterval(match(limit, wanted), (kept[-1] + head(kept, -1L)) / 2) + 1L
  limit[] <- wanted[kept[nearest]]
  list(limit = limit, ends = c(wanted[kept], .Machine$double.xmax))
}

# Each record's `bin`, where the bins of a domain have their `ends` at the limits of all cells to which it contributes.
bins_by_domain <- function(table, number, limit) {
  wanted <- sort(unique(c(limit)))
  domains <- table$coded$domain$levels
  # A key orders pairs by their domain, and then by the number of limits below their number.
  key <- \(domain, x) (domain - 1) * (length(wanted) + 1) + findInterval(x, wanted, left.open = TRUE)
  of_tier <- \(tier) unique(key(table$map$domain, limit[tier$position[tier$cell$codes[table$map$cell]], ]))
  keys <- sort(unique(unlist(lapply(table$tiers, of_tier))))
  owner <- keys %/% (length(wanted) + 1) + 1
  sizes <- tabulate(owner, domains)
  check_table_size(table$layout, 2 * nrow(table$map) * (max(sizes) + 1), "domains times categories")
  ends <- matrix(Inf, domains, max(sizes) + 1L)
  ends[cbind(owner, sequence(sizes))] <- wanted[keys %% (length(wanted) + 1) + 1]
  domain <- as.integer(table$coded$domain$codes)
  bin <- findInterval(key(domain, number), keys, left.open = TRUE) - (cumsum(sizes) - sizes)[domain] + 1L
  list(bin = code_factor(as_codes(bin, ncol(ends))), ends = ends)
}

# A tabulation with bins, where every tier stands once for each probability and has the `limit` of each of its cells.
# Each total gets the `end` of its bin.
with_probabilities <- function(table) {
  bins <- table$request$bins
  probs <- table$request$probs
  layout <- table$layout
  copy <- function(index, tier) {
    tier$limit <- bins$limit[tier$position, index]
    replace(tier, "position", list(tier$position + (index - 1L) * layout$cells))
  }
  table$tiers <- unlist(lapply(table$tiers, \(tier) lapply(seq_along(probs), copy, tier)), recursive = FALSE)
  # The bins are the last variable, so they change slowest among the domains and among the inner cells.
  drawn_bins <- \() ceiling(table$map$cell / (table$inner$cells / length(bins$ends)))
  table$map$end <- bins$ends[if (is.matrix(bins$ends)) table$map$domain else drawn_bins()]
  if (length(probs) > 1L) {
    ranks <- if (!is.null(layout$ranks)) c(layout$ranks, list(prob = rep("finest", length(probs))))
    table$layout <- table_layout(table$request, c(layout$levels, list(prob = as.character(probs))), ranks)
  }
  table
}

# The `table` of quantiles and its `description`, from those of the shares. The standard error is the width of
# Woodruff's interval over that of a normal one, and is NA where the share's interval passes zero or one.
as_quantiles <- function(table, description) {
  bins <- table$request$bins
  probs <- table$request$probs
  # A limit that was moved gives another share than was meant, and so another binomial variance.
  spread <- \(share) sqrt(pmax(share * (1 - share), 0))
  is_moved <- abs(table$estimate - c(bins$share)) > share_tolerance
  scale <- ifelse(is_moved, spread(c(bins$share)) / spread(table$estimate), 1)
  reach <- stats::qnorm(0.975) * scale * table$se
  width <- rep(NA_real_, table$layout$cells)
  for (copies in split(table$tiers, (seq_along(table$tiers) - 1L) %/% length(probs))) {
    steps <- tier_distribution(bins$distribution, copies[[1]])
    for (index in seq_along(probs)) {
      at <- copies[[index]]$position
      end <- \(sign) steps$number[steps$position(probs[index] + sign * reach[at])]
      width[at] <- end(1) - end(-1)
    }
  }
  shares_se <- table$se
  table$estimate <- c(bins$estimate)
  table$se <- width / (2 * stats::qnorm(0.975))
  slopes <- divide_or_zero(table$se, filled(shares_se))
  slopes[is.na(table$se)] <- NA
  if (has_covariances(table$uncertainty)) {
    table$uncertainty <- quantile_uncertainty(table$uncertainty, slopes)
  }
  if (!is.null(description$columns$bias)) {
    # Too large a share below a number makes the quantile too small.
    description$columns$bias <- -slopes * description$columns$bias
    description$columns$bias_se <- slopes * description$columns$bias_se
  }
  list(table = table, description = description)
}

# The errors of quantiles are those of their `shares` times the `slopes`.
quantile_uncertainty <- function(shares, slopes) {
  refused <- without_bootstrap("A quantile has no replicates: its error follows from that of the share below it.")
  new_uncertainty("quantile", list(
    shares = shares, slopes = slopes, count = shares[["count"]] %||% nrow(shares[["replicates"]]),
    intervals = interval_rules(shares$intervals$degrees, refused = refused)
  ))
}

check_no_quantiles <- function(table) {
  if (inherits(table$uncertainty, "vcensus_uncertainty_quantile")) {
    fail("argument", "A quantile has no replicates: its error follows from that of the share below it.")
  }
}

# nolint start: object_name_linter.
#' @export
cell_covariance.vcensus_uncertainty_quantile <- function(uncertainty, layout) {
  cell_covariance(uncertainty$shares, layout) * tcrossprod(uncertainty$slopes)
}

#' @export
monte_carlo_errors.vcensus_uncertainty_quantile <- function(uncertainty) {
  monte_carlo_errors(uncertainty$shares) * uncertainty$slopes
}
# nolint end
