# The stratified jackknife of a resampling frame.

# The replicate in which each PSU is `deleted`, and for each replicate its `stratum`, the `size` of
# that stratum, its sampling `fraction` and its `scale` in the variance. With more than `most` PSUs
# they go in groups that cut across the strata, which is good for the acceleration only.
jackknife_plan <- function(frame, most = Inf, groups = 100L) {
  stratum <- frame$stratum
  uncertain <- !is_certain(frame$fraction)
  size <- sum_by(stratum, as.double(uncertain))[stratum$codes]
  grouped <- sum(uncertain) > most
  keeps_lonely <- lonely_psu_option() == "adjust" && stratum$levels > 1L && !grouped
  used <- which(uncertain & (size > 1 | keeps_lonely))
  count <- if (grouped) min(groups, length(used)) else length(used)
  deleted <- as_codes(replace(rep(NA_integer_, length(size)), used, rep_len(seq_len(count), length(used))), count)
  if (grouped) {
    return(list(deleted = deleted, stratum = rep(1L, count), size = count, fraction = mean(frame$fraction[used])))
  }
  size <- ifelse(size == 1, stratum$levels, size)[used]
  averaging <- if (lonely_psu_option() == "average") sum(uncertain) / length(used) else 1
  list(
    deleted = deleted, stratum = stratum$codes[used], size = size, fraction = frame$fraction[used],
    scale = averaging * (1 - frame$fraction[used]) * (size - 1) / size
  )
}

# BCa's acceleration for each column of the jackknife's `replicates`, whose failed rows are NA.
accelerations <- function(replicates, plan) {
  stratum <- match(plan$stratum, unique(plan$stratum))
  means <- group_means(replicates, stratum)[stratum, , drop = FALSE]
  influence <- (plan$size - 1) / plan$size * (means - replicates)
  variances <- colSums((1 - plan$fraction) * influence^2, na.rm = TRUE)
  skews <- colSums((1 - plan$fraction) * (1 - 2 * plan$fraction) * influence^3, na.rm = TRUE)
  unname(divide_or_zero(skews, 6 * variances^1.5))
}
