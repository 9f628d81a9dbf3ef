# Respondents whose covariates an earlier fit has imputed. Those values were drawn without regard to the later target,
# so a model that used them would find too weak a relation.

# The columns that an earlier fit has imputed, among those that a step's model uses.
imputed_covariates <- function(step, input, settings) {
  used <- lapply(c(step$terms$variables, step$tables, settings$by, step$applies$condition), all.vars)
  intersect(unlist(used), chain_columns(input))
}

# Takes those respondents out of a planned step's model. They keep their values, as units of the register do, and count
# as nonrespondents in the weights. The step gets their rows as `set_aside`. If too few would remain, all stay, and it
# gets the names of the covariates as `weakened` instead.
without_uncertain_respondents <- function(step, linked, settings) {
  columns <- if (!is.null(settings$input)) imputed_covariates(step, settings$input, settings)
  if (length(columns) == 0L) {
    return(step)
  }
  sources <- step$sources
  is_doubtful <- is_uncertain(settings$input, columns)
  if (!is.null(settings$members)) {
    is_doubtful <- sum_by(settings$members, as.double(is_doubtful)) > 0
  }
  is_aside <- is_doubtful[sources$sampled$row]
  if (mean(is_aside) > 0.75) {
    note("imputed_covariate", step_label(step), "Most respondents have an imputed or uncertain value of
         {.var {columns}}, so the model finds too weak a relation with it. Tables that cross them are flagged.")
    return(replace(step, "weakened", list(columns)))
  }
  if (!any(is_aside)) {
    return(step)
  }
  note("set_aside", step_label(step), "{counted(sum(is_aside), 'respondent')} with an imputed or uncertain value of
       {.var {columns}} would weaken the model, and were left out of it. They keep their answers.")
  aside <- lapply(sources$sampled, `[`, is_aside)
  sources$sample$part[aside$unit] <- sample_parts[["other"]]
  sources$nonrespondents <- Map(c, aside, sources$nonrespondents %||% list(NULL))
  sources$sampled <- lapply(sources$sampled, `[`, !is_aside)
  step$values$answered[linked$sampled$row %in% aside$row] <- FALSE
  replace(step, c("sources", "set_aside"), list(sources, aside$row))
}
