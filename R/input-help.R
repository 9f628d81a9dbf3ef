#' The data that vcensus accepts
#'
#' All estimators read their input in the same way, and none changes it.
#'
#' @section Data frames:
#' A data frame, tibble or data.table, in any row order. A data.table is copied, because it could
#' be changed in place after the fit.
#'
#' @section Categories:
#' Factors, text, logicals, integer codes and labelled columns from SPSS or Stata. Sources are
#' matched by label, in any encoding; labels that differ only in case or spaces are an error.
#' Declared missing values are missing, but an empty string is a category. The order of the categories is
#' that of the population's factor, or else the sample's.
#'
#' In a model, numbers stay numbers: write `factor(region)` for integer codes. A labelled number is
#' a category if all its values have labels. Factors, ordered or not, get treatment contrasts.
#'
#' Inside an expression a labelled column is what it is in haven: `sex == 1` compares the code, and `factor(sex)` has
#' the codes as levels. Unlike in haven, declared missing values are `NA`, and `sex == "female"` compares the label.
#' Codes that share a label are one category. Observed values keep their codes, and imputed ones get the first.
#'
#' A fit keeps the constants and the local functions that its formulas use, and nothing else of the caller's variables.
#' A summary such as `mean(x)` in a term is fixed at the fit. `predict()` refuses any other term that depends on other
#' rows, such as `rank(x)`.
#'
#' @section Ids:
#' Numbers, text, factors or `integer64`, in one column or several, matched by value. `1e5` equals
#' `"100000"`, but `"007"` is not `7`. Doubles from 2^53 on are refused, since they may have lost
#' digits.
#'
#' @section Designs:
#' Designs from [survey::svydesign()], also after [survey::calibrate()], [survey::postStratify()],
#' [survey::rake()] or [subset()]. The analytical variances also take PPS, two-phase and replicate
#' designs, through the slower [survey::svytotal()]. Give the finite population correction where
#' you have it: without one they treat the sample as drawn with replacement. Units with weight zero
#' count as not sampled. Strata with one sampling unit follow `options(survey.lonely.psu)` as it
#' stands at the time of the fit. With `pps = "brewer"`, give certainty units a stratum of their own: survey
#' centres them with the others, which makes the linearised variance too large.
#'
#' @section Nonresponse:
#' For [mass_impute()] and [calibrated_weight()], either adjust the design's weights for nonresponse, or keep the
#' nonrespondents in the design with a missing target. In the second case the chance of response is estimated from the
#' model's terms and the strata, so put what else explains response in the model. The standard errors allow for the
#' nonresponse: see `vignette("methods")`.
#'
#' [calibrated_weight()] makes up for nonresponse through its model alone: if that lacks strata which differ in
#' response, its tables get the status `model_bias`. So they do if it has several targets, and answering one depends on
#' the answer to another.
#'
#' After [mass_impute()], the weights are compared with the known size of each *domain*, which is a combination of a
#' table's fully known variables. Where they are off by a fifth, and well beyond chance, the domain's bootstrapped or
#' bias-corrected cells get the status `model_bias`.
#'
#' @section Frequency tables:
#' With `count = ~n`, each row of the population stands for `n` units, the sampled ones included.
#' There is no `id`. The design must then have the population's other columns, or with `keep` only
#' those of the model, of `keep` and of `register`. [mass_impute()], [calibrated_weight()], [latent_class()] and
#' [milc()] take counts, and [completed()] then returns a frequency table.
#'
#' An expression that depends on other units, such as `x > median(x)`, is refused here and with a database:
#' write the number instead. That also holds for any table's expression in a target of [mass_impute()],
#' [calibrated_weight()] or [milc()].
#'
#' @section Databases:
#' The population of [mass_impute()] and [calibrated_weight()] may be a table or query from [dplyr::tbl()]. The
#' database counts the combinations of the model's variables and those in `keep`, and finds the sampled
#' rows. Only these come back, so a continuous covariate brings back the whole population: round it in
#' the query. Fitting needs no right to write, and the fit works without the connection. [completed()] returns a
#' frequency table, with the counts in `n`. [write_completed()] has the database give each person their values.
#'
#' Ids must be text, UUIDs or whole numbers, signed or not. They are compared as they are stored, so an index on them is
#' used. The blanks that pad a `CHAR(n)` column and the case of a UUID do not matter. Otherwise ids and categories that
#' differ in R stay apart, also where the column's collation takes `"ab"` and `"AB"` for equal. On Oracle, Spark and
#' engines not named here, the collation decides. Categories that are stored as text take their order from a factor of
#' the same name in the design, and are else sorted.
#'
#' SQLite, PostgreSQL, MariaDB, DuckDB and Spark are tested. The SQL for SQL Server and Oracle is checked against their
#' documented limits only. The sample's ids are sent in batches that suit the engine. If yours refuses so long a query,
#' set `options(vcensus.ids_per_query = )` to a smaller number.
#'
#' @section Size limits:
#' `r paste0("- ", big(size_limits), " ", names(size_limits), collapse = "\n")`
#'
#' A data frame has at most 2^31 - 1 rows. Counts add up to at most 2^53. The largest value of a
#' numeric variable lies between 1e-30 and 1e30.
#'
#' @name vcensus-input
NULL
