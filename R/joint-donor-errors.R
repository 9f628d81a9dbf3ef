# The errors that donors pass on to a table.
#
# A pool's chance of an option is a ratio of two weighted sums over its donors, and so is its mean value in an option.
# The parameters of a step are, in this order: the logarithm of the numerator of each chance, that of each pool's
# denominator, and the mean in each option of every value that the step gives.

# A matrix of the parameters by so many sampled `units`, with each donor's influence. A donor's distance from the mean
# of its own pool is too small by a known factor, which is put back.
pool_influence <- function(step, law, part, units) {
  pools <- step$pools
  members <- pools$members
  atom <- pools$donors$atom[members$donor]
  place <- (members$pool - 1L) * length(law$kind) + law$option$codes[atom]
  concentration <- sum_by(as_codes(members$pool, pools$count), members$share^2)[members$pool]
  share <- members$share / sqrt(pmax(1 - concentration, 0.5))
  of_option <- share / law$chances[place]
  block <- \(place, influence, height) sparse_matrix(place, pools$donors$unit[members$donor], influence, height, units)
  of_mean <- function(value) {
    block(place, of_option * (part$values[[value]][atom] - law$moment(value)[place]), length(law$chances))
  }
  stack_matrices(c(
    list(block(place, of_option, length(law$chances)), block(members$pool, share, pools$count)),
    lapply(own_values(part), of_mean)
  ))
}

# The numbers of the summed values that a step's `part` in a table gives.
own_values <- function(part) {
  which(!vapply(part$values, is.null, logical(1)))
}

# The derivatives of the totals by the same parameters.
pool_gradient <- function(expansion, table, index, sensitivity) {
  chances <- expansion$laws[[index]]$chances
  count <- length(expansion$total)
  own <- chance_branches(expansion, index)
  logs <- rbind(
    sparse_matrix(own$place, own$branch, 1, length(chances), count),
    sparse_matrix((own$place - 1L) %/% nrow(chances) + 1L, own$branch, -1, ncol(chances), count)
  )
  imputing <- imputing_branches(expansion, index)
  means <- sparse_matrix(law_places(expansion, index, imputing), imputing, 1, length(chances), count)
  stack_matrices(c(
    list(sensitivity$of_logs(logs)),
    lapply(own_values(table$parts[[index]]), \(value) sensitivity$of_means(means, value))
  ))
}

# The derivatives of the totals by the coefficients of a matching step: see `matching_slopes()`.
matching_gradient <- function(expansion, matching, table, index, sensitivity) {
  law <- expansion$laws[[index]]
  branch <- imputing_branches(expansion, index)
  place <- law_places(expansion, index, branch)
  chance <- pmax(law$chances[place], least_chance)
  slope_of <- \(pooled) as.matrix(pooled %*% matching$slopes)[place]
  slope <- slope_of(law$chances)
  rows <- expansion$matched[[index]]
  both <- cbind(rows$matrix, -matching$mean_rows)
  places <- c(rows$number, ncol(rows$matrix) + law$column[expansion$branches$row[[index]][branch]])
  moved <- \(x) sparse_matrix(places, c(branch, branch), c(x, x) / chance, ncol(both), length(expansion$total))
  of_mean <- function(value) {
    means <- law$moment(value)
    sensitivity$of_means(moved(slope_of(means * law$chances) - means[place] * slope), value)
  }
  both %*% Reduce(`+`, lapply(own_values(table$parts[[index]]), of_mean), sensitivity$of_logs(moved(slope)))
}

# Rows of a matching step's model matrix as the columns of a `matrix`, and the `number` of the one for each imputing
# branch. Without parents that is the mean row of the branch's class, and else the row of its context.
matched_rows <- function(index, expansion, fit) {
  branch <- imputing_branches(expansion, index)
  step <- fit$steps[[index]]
  terms <- core_terms(step$matching$terms)
  pattern <- step$matching$pattern
  class <- expansion$branches$class[branch]
  if (length(step$parents) == 0L) {
    # A class that only sampled units have, as their registers know them, gets their mean.
    added <- which(expansion$units[expansion$registered] == 0)
    pattern$codes <- c(pattern$codes, pattern$codes[fit$sampled$row[added]])
    group <- as_codes(c(expansion$class$codes, expansion$registered[added]), expansion$count)
    means <- call_core("model_means", terms = terms, pattern = pattern, group = group)
    return(list(matrix = as_columns(means), number = class))
  }
  kinds <- lapply(expansion$branches$kind[step$parents], `[`, branch)
  context <- match(context_keys(expansion$classes$pattern[[index]][class], kinds, fit$steps[step$parents]), step$keys)
  rows <- call_core("model_rows", terms = terms, patterns = pattern$codes[seq_along(step$keys)])
  list(matrix = as_columns(rows), number = context)
}
