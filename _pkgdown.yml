destination: dist/site

template:
  bootstrap: 5
  math-rendering: mathjax

reference:
  - title: Estimators
    contents: [mass_impute, calibrated_weight, reweight, dual_system, adjust_coverage, calibrated_impute, milc, per_household, vcensus-arguments, vcensus-input, vcensus-chains]
  - title: Tables
    contents: [census_table, vcensus_table, vcensus_tables, vcensus-status, confint.vcensus_table, plot.vcensus_table, cell_levels, cell_key, read_hierarchy, write_sdmx]
  - title: What a fit holds
    contents:
      - completed
      - write_completed
      - diagnostics
      - vcensus_fit
      - predict.vcensus_mass_imputation
      - plot.vcensus_mass_imputation
      - plot.vcensus_calibrated_imputation
      - misclassification
      - as_svrepdesign
  - title: Edit rules
    contents: [edit_rules, violations]
  - title: Parts that are useful alone
    contents: [pseudo_bootstrap, latent_class, adjust_probabilities, round_controlled, simulate_accuracy]
  - title: Synthetic data
    contents: [synthetic_town, synthetic_census]

articles:
  - title: Using vcensus
    navbar: ~
    contents: [vcensus, census, cookbook]
  - title: The papers
    navbar: The papers
    contents: [mass-imputation, weighting, coverage, calibrated-imputation, milc, methods, departures]
