# What a user can get from a saved object, as plain values.
saved_values <- function(x) {
  if (inherits(x, "vcensus_edits")) {
    return(violations(x, synthetic_town))
  }
  if (inherits(x, "vcensus_table")) {
    return(list(as.data.frame(x), vcov(x), confint(x), diagnostics(x)))
  }
  imputes <- inherits(x, c("vcensus_mass_imputation", "vcensus_calibrated_imputation", "vcensus_milc"))
  is_model <- inherits(x, c("vcensus_mass_imputation", "vcensus_latent_class"))
  table <- function(variance) {
    as.data.frame(suppressWarnings(census_table(x, ~ sex + education, variance = variance, replicates = 5, seed = 1)))
  }
  variances <- if (inherits(x, "vcensus_fit")) vcensus:::estimator_of(x)$variances
  list(
    tables = lapply(stats::setNames(nm = variances), table), completed = if (imputes) completed(x),
    predicted = if (is_model) head(predict(x)), diagnostics = diagnostics(x)
  )
}
