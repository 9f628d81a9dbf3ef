#' What a latent class model says
#'
#' These work on a model from [latent_class()] and on a fit from [milc()], where they describe the
#' model fitted to all its cases.
#'
#' - `misclassification()` gives for each indicator the probability of every reported category
#'   (columns) given the true class (rows). With `errors` there is a matrix for each group, named as in
#'   `register (age = young)`. `plot()` draws the first twelve.
#' - `entropy_r2()` gives for each latent variable one minus the mean entropy of its posterior over
#'   the entropy of its class shares. At 1 the indicators leave no doubt about anybody's class.
#' - `predict()` gives posterior probabilities of the joint classes, or of one variable's classes.
#' - `logLik()` leaves out the prior, so [AIC()] and [BIC()] work.
#' - `coef()` gives the covariates' effects on the log odds of each class against a reference class, which is
#'   the one that it does not list. With `association`, these are the effects among units whose other latent variables
#'   are in their reference classes.
#'
#' @param x,object A model from [latent_class()] or a fit from [milc()].
#' @param newdata A data frame with the indicators and covariates. By default the data of the fit;
#'   [milc()] leaves out its rows with a count of zero.
#' @param type `"probabilities"` gives a matrix with a column per class, and `"class"` the most
#'   probable class.
#' @param variable The name of a latent variable. By default all of them, jointly.
#' @param ... For `plot()`, graphical parameters. Else it must be empty.
#' @return `misclassification()` gives a named list of matrices, and `entropy_r2()` a named vector.
#' @inherit latent_class references
#' @examples
#' set.seed(1)
#' truth <- synthetic_town$education
#' report <- function(rate) replace(truth, runif(3725) < rate, "medium")
#' sources <- data.frame(school = report(0.05), tax = report(0.2), survey = report(0.1))
#'
#' model <- latent_class(education ~ school + tax + survey, sources, seed = 1)
#' summary(model)
#' plot(model)
#' BIC(model)
#' table(predict(model, type = "class"), truth)
#' @export
misclassification <- function(x) {
  x <- check_latent(x)
  error_tables(x$model, x$parameters)
}

#' @rdname misclassification
#' @export
entropy_r2 <- function(x) {
  check_latent(x)$entropy
}

check_latent <- function(x) {
  if (!inherits(x, "vcensus_latent_class")) {
    fail("argument", "{.arg x} must come from {.fn latent_class} or {.fn milc}, not be {.obj_type_friendly {x}}.")
  }
  upgraded(x)
}

#' @rdname misclassification
#' @export
predict.vcensus_latent_class <- function(object, newdata = NULL, type = c("probabilities", "class"),
                                         variable = NULL, ...) {
  check_dots(...)
  type <- choose_option(type, "type", c("probabilities", "class"))
  object <- upgraded(object)
  variables <- object$model$variables
  wanted <- if (is.null(variable)) names(variables) else choose_option(variable, "variable", names(variables))
  check_data(newdata %||% object$data, "newdata")
  covariates <- do.call(c, lapply(unname(variables), \(variable) variable$terms$variables))
  check_transferable(c(covariates, object$model$groups$variables), object$data, newdata %||% object$data)
  coded <- recode_latent(object$model, newdata %||% object$data, if (is.null(newdata)) "data" else "newdata")
  joint <- call_core(
    "latent_posteriors", specification = core_latent_model(coded$responses), parameters = object$parameters
  )

  labels <- lapply(variables[wanted], \(variable) intersect(variable$levels, variable$categories))
  class <- grid_cells(Map(with_levels, joint_classes(variables)[wanted], labels))
  probabilities <- t(rowsum(matrix(joint, length(class$codes)), as.integer(class$codes)))
  dimnames(probabilities) <- list(NULL, cross_labels(labels))
  probabilities[is.nan(probabilities)] <- NA
  rows <- replace(coded$pattern$codes, coded$unknown, NA)
  if (type == "class") {
    return(new_factor(max.col(probabilities, "first")[rows], colnames(probabilities)))
  }
  probabilities[rows, , drop = FALSE]
}

#' @rdname misclassification
#' @importFrom stats logLik
#' @export
logLik.vcensus_latent_class <- function(object, ...) { # nolint: object_name_linter.
  object <- upgraded(object)
  structure(object$log_likelihood, df = sum(object$free), nobs = object$units, class = "logLik")
}

#' @rdname misclassification
#' @export
coef.vcensus_latent_class <- function(object, ...) {
  object <- upgraded(object)
  label <- \(variable) cross_labels(list(variable$name, variable$categories[-1], variable$columns))
  names <- unlist(lapply(object$model$variables, label), use.names = FALSE)
  rlang::set_names(replace(object$parameters, !object$free, NA)[seq_along(names)], names)
}

#' @export
vcov.vcensus_latent_class <- function(object, ...) {
  fail("argument", c(
    "The coefficients of a latent class model have no standard errors.",
    i = "Tables have them: use {.fn census_table} on a fit from {.fn milc}."
  ))
}

#' @rdname misclassification
#' @export
print.vcensus_latent_class <- function(x, ...) {
  print_fit(x, latent_heading(upgraded(x)))
}

latent_heading <- function(fit) {
  variables <- fit$model$variables
  classes <- class_numbers(variables)
  c(
    paste0(
      if (is.null(fit$imputations)) "<vcensus latent class model> " else "<vcensus MILC> ",
      paste0(names(variables), " (", vapply(classes, counted, "", "class", "classes"), ")", collapse = ", ")
    ),
    sprintf("Model: %s, log-likelihood %.2f.", counted(sum(fit$free), "parameter"), fit$log_likelihood),
    paste0("Entropy R-squared: ", paste(sprintf("%.3f", fit$entropy), collapse = ", "), "."),
    paste0("Units: ", big(fit$units), " fitted", if (!is.null(fit$imputations)) {
      paste0(", ", big(fit$size), " imputed ", length(fit$imputations), " times")
    }, ".")
  )
}

#' @rdname misclassification
#' @export
summary.vcensus_latent_class <- function(object, ...) {
  object <- upgraded(object)
  shares <- function(variable) {
    found <- data.frame(variable = variable$name, class = variable$categories, share = variable$shares)
    found[order(match(variable$categories, variable$levels)), ]
  }
  errors <- function(p, indicator) {
    cells <- as.data.frame(as.table(t(unname(p))))
    columns <- list(
      indicator = indicator$name, class = rownames(p)[cells$Var2], reported = colnames(p)[cells$Var1],
      probability = cells$Freq
    )
    columns$group <- object$model$groups$labels[indicator$group %||% NA_integer_]
    as.data.frame(columns)
  }
  stack <- \(parts) do.call(rbind, c(unname(parts), make.row.names = FALSE))
  tables <- list(
    classes = stack(lapply(object$model$variables, shares)),
    misclassification = stack(Map(errors, misclassification(object), split_indicators(object$model)))
  )
  tables$effects <- random_terms_summary(object)
  tables$fit <- object$tests
  new_fit_summary(latent_heading(object), tables, object)
}

#' @rdname misclassification
#' @export
plot.vcensus_latent_class <- function(x, ...) {
  tables <- head(misclassification(x), 12L)
  old <- panel_grid(length(tables), c(5, 6, 2, 0.5))
  on.exit(graphics::par(old))
  for (name in names(tables)) {
    p <- tables[[name]]
    plot_frame(
      list(...), x = c(0.5, ncol(p) + 0.5), y = c(0.5, nrow(p) + 0.5), ylim = c(nrow(p) + 0.5, 0.5), axes = FALSE,
      xlab = "", ylab = "", main = name, xaxs = "i", yaxs = "i"
    )
    shade <- grDevices::hcl.colors(101L, "Blues", rev = TRUE)[1 + round(100 * sqrt(p))]
    graphics::rect(col(p) - 0.5, row(p) - 0.5, col(p) + 0.5, row(p) + 0.5, col = shade, border = "white")
    if (ncol(p) <= 8L) {
      graphics::text(c(col(p)), c(row(p)), sprintf("%.3f", p), col = ifelse(p > 0.3, "white", "black"), cex = 0.8)
    }
    graphics::axis(1L, seq_len(ncol(p)), strtrim(colnames(p), 12L), tick = FALSE, line = -0.4, las = 2, cex.axis = 0.8)
    graphics::axis(2L, seq_len(nrow(p)), strtrim(rownames(p), 12L), tick = FALSE, line = -0.4, las = 1, cex.axis = 0.8)
    graphics::mtext("true class", 2L, line = 5, cex = 0.8 * graphics::par("cex"))
  }
  invisible(x)
}
