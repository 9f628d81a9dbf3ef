# What a later estimator needs from a `milc()` fit whose first completed file it uses.

# The fit with `m` imputations, and with the doubts and diagnostics that `milc()` gives for that number. It does not
# warn. A fit that has so many already, or that is of an older format and lacks what a refit needs, is unchanged.
with_more_imputations <- function(fit, m) {
  if (is.null(fit[["resampling"]]) || m <= length(fit$imputations)) {
    return(fit)
  }
  earlier <- fit$diagnostics[fit$diagnostics$kind != "weakly_identified", ]
  fit <- suppressWarnings(classes = "vcensus_warning", with_diagnostics({
    refits <- refit_resamples(fit, fit$responses, fit$survey, fit$resampling, m)
    fit$imputations <- c(fit$imputations, refits[-seq_along(fit$imputations)])
    fit$doubts <- resampled_doubts(fit, lapply(fit$imputations, `[[`, "parameters"))
    fit
  }))
  attach_diagnostics(fit, unique(rbind(earlier, fit$diagnostics, make.row.names = FALSE)))
}

# For each row of unit data, the posterior probability of the class of the latent variable `name` that imputation `i`
# gave it. The probabilities are those from which that imputation was drawn, so none is zero.
class_certainty <- function(fit, name, i = 1) {
  fit <- upgraded(fit)
  stopifnot(is.null(fit$frequencies), name %in% names(fit$model$variables))
  class <- as.integer(joint_classes(fit$model$variables)[[name]])
  joint <- call_core(
    "latent_posteriors", specification = core_latent_model(fit$responses), parameters = fit$imputations[[i]]$parameters
  )
  posteriors <- rowsum(matrix(joint, length(class)), class)
  drawn <- call_core("latent_draw", !!!core_milc(fit, i))[[1]]
  certainty <- numeric(nrow(fit$data))
  certainty[fit$order[drawn$row]] <- posteriors[cbind(class[drawn$class], fit$pattern$codes[drawn$row])]
  certainty
}
