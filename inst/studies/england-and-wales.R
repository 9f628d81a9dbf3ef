# Twelve variables of the 2011 England and Wales census teaching file (Office for National Statistics,
# Open Government Licence v1.0), with their structural rules. The code -9 means "no code required".

england_and_wales_setting <- function(census) {
  truth <- census[c(
    "region", "sex", "age", "marital_status", "student", "health", "ethnic_group", "economic_activity", "occupation",
    "industry", "hours_worked_per_week", "approximated_social_grade"
  )]
  rules <- vcensus::edit_rules(
    if (age == 1) marital_status == 1,
    if (age == 1) economic_activity == -9,
    if (economic_activity == -9) age == 1 | health == -9,
    if (economic_activity == -9) occupation == -9 & approximated_social_grade == -9,
    (occupation == -9) == (industry == -9),
    (health == -9) == (ethnic_group == -9),
    if (health == -9) student == 1 & economic_activity == -9,
    if (hours_worked_per_week != -9) economic_activity %in% c(1, 2, 4) & occupation != -9,
    if (economic_activity %in% 1:2) hours_worked_per_week != -9
  )
  # Two children in the file are coded as married.
  truth <- truth[!(truth$age == 1 & truth$marital_status != 1), ]
  list(truth = truth, rules = rules, totals = list(table(truth["economic_activity"]), table(truth["occupation"])))
}
