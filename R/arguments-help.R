#' Which arguments work with which estimator
#'
#' Each cell lists the kinds of population with which that estimator takes the argument. With any other kind, and in an
#' empty cell, the call is refused with the reason.
#'
#' - **U** is a data frame with a row for each unit.
#' - **F** is a frequency table, given with `count`. The `totals` of [dual_system()] are always one.
#' - **D** is a table in a database.
#' - **C** is an earlier fit, which makes a [chain][vcensus-chains].
#'
#' | |[mass_impute()]|[calibrated_weight()]|[dual_system()]|[adjust_coverage()]|[calibrated_impute()]|[milc()]|
#' |---|---|---|---|---|---|---|
#' | The population alone | UFDC | UFDC | F | UC | UC | UFC |
#' | **The estimator's arguments** | | | | | | |
#' | `tables` | UFDC | | F | UC | UC | UFC |
#' | `hierarchies` | UFDC | | | | | |
#' | `edits` | UFDC | | | | UC | UFC |
#' | `register` | UFDC | UFDC | | | | |
#' | `by` | UFDC | | F | | | |
#' | `balance` | UFDC | | | | | |
#' | `household` | UDC | | | UC | | |
#' | `applies` | UFDC | | | | | |
#' | `unmatched` | UDC | | | | | |
#' | `previous` | UC | | | | | |
#' | `errors` | | | | | | UFC |
#' | **The arguments of [census_table()]** | | | | | | |
#' | `margins` | UFDC | UFDC | F | UC | UC | UFC |
#' | `total` | UFDC | UFDC | F | UC | UC | UFC |
#' | `denominator` | UFDC | UFDC | F | UC | UC | UFC |
#' | `within` | UFDC | UFDC | F | UC | UC | UFC |
#' | `subset` | UFDC | UFDC | F | UC | UC | UFC |
#' | `quantile` | UFDC | UFDC | | | | |
#' | `correct_bias` | UFDC | | | | | |
#' | `protect` | UC | | | UC | UC | |
#' | `per_household()` | UDC | | | UC | | |
#' | **Files** | | | | | | |
#' | `completed()` | UFDC | | | UC | UC | UFC |
#' | `write_completed()` | D | | | | | |
#'
#' `hierarchies` in [census_table()] works wherever `margins` does. A table in [per_household()] needs `household` in
#' the fit. From a frequency table or a database, [completed()] gives a frequency table, and the fit needs every table
#' variable in its model, in `tables` or in `keep`.
#'
#' @name vcensus-arguments
NULL
