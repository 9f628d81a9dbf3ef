//! The R bindings: borrow R's vectors, call the core, and hand back values or errors.
//!
//! Every routine takes a named list of arguments and the session; see `R/core.R`.

#[cfg(target_os = "linux")]
mod allocator;
mod boundary;
mod calibrated_imputation;
mod coverage_adjustment;
mod design;
mod dual_system;
mod edits;
mod effects;
mod failure;
mod lack_of_fit;
mod latent_class;
mod mass_imputation;
mod patterns;
mod record;
mod regression;
mod resampling;
mod rounding;
mod sparse;
mod step_tables;
mod steps;
mod value;
mod weighting;

use extendr_api::prelude::*;

use boundary::Session;
use failure::Failure;
use record::Record;
use value::Value;

type Routine = fn(&Record, &Session) -> failure::Result<Value>;

fn routine(name: &str) -> Option<Routine> {
    Some(match name {
        "code_patterns" => patterns::code_patterns,
        "code_compositions" => patterns::compositions,
        "grid_cells" => patterns::grid_cells,
        "link_ids" => patterns::link_ids,
        "take_codes" => patterns::take_codes,
        "sum_by" => patterns::sum_by,
        "multiply_rows" => sparse::multiply,
        "select_rows" => sparse::select,
        "join_rows" => sparse::join,
        "model_rows" => regression::model_rows,
        "model_totals" => regression::model_totals,
        "model_predictors" => regression::model_predictors,
        "model_means" => regression::model_means,
        "logit_probabilities" => regression::logit_probabilities,
        "design_moments" => design::moments,
        "design_transform" => design::transform,
        "design_covariances" => design::covariances,
        "design_contributions" => design::contributions,
        "lack_of_fit" => lack_of_fit::test,
        "resample_multipliers" => resampling::multipliers,
        "resample_linearized" => resampling::linearized,
        "resample_normals" => resampling::normals,
        "edits_completable" => edits::completable,
        "edits_implied" => edits::implied,
        "adjust_probabilities" => rounding::adjust,
        "round_controlled" => rounding::round,
        "calibrated_impute" => calibrated_imputation::impute,
        "calibrated_fitted" => calibrated_imputation::fitted,
        "calibrated_bootstrap" => calibrated_imputation::bootstrap,
        "imputation_fit" => mass_imputation::fit,
        "imputation_predict" => mass_imputation::predict,
        "imputation_draw_units" => mass_imputation::draw_units,
        "imputation_draw_counts" => mass_imputation::draw_counts,
        "imputation_draw_donors" => mass_imputation::draw_donors,
        "imputation_tally" => mass_imputation::tally,
        "imputation_linearize" => mass_imputation::linearize,
        "imputation_scatter" => mass_imputation::scatter,
        "imputation_bootstrap" => mass_imputation::bootstrap,
        "effects_dependence" => effects::dependence,
        "effects_replicates" => effects::replicates,
        "effects_moments" => effects::moments,
        "effects_propagate" => effects::propagate,
        "steps_chances" => steps::chances,
        "steps_reachable" => steps::reachable,
        "steps_sums" => step_tables::sums,
        "steps_errors" => step_tables::errors,
        "weighting_calibrate" => weighting::calibrate,
        "weighting_replicate_weights" => weighting::replicate_weights,
        "weighting_replicate_totals" => weighting::replicate_totals,
        "coverage_ratios" => dual_system::ratios,
        "coverage_replicate_ratios" => dual_system::replicate_ratios,
        "adjustment_rake" => coverage_adjustment::rake,
        "adjustment_round" => coverage_adjustment::round,
        "adjustment_keep" => coverage_adjustment::keep,
        "adjustment_errors" => coverage_adjustment::errors,
        "latent_fit" => latent_class::fit,
        "latent_resample" => latent_class::resample,
        "latent_posteriors" => latent_class::posteriors,
        "latent_draw" => latent_class::draw,
        "latent_tally" => latent_class::tally,
        _ => return None,
    })
}

/// R calls every routine through this function, which never raises an R error itself; see
/// [`boundary::guard`].
#[extendr]
fn call_routine(name: Robj, arguments: Robj, session: Robj) -> Robj {
    boundary::guard(|| {
        let name = name.as_str().unwrap_or_default();
        let routine =
            routine(name).ok_or_else(|| Failure::Internal(format!("no routine `{name}`")))?;
        routine(&Record::new(arguments), &Session::new(&Record::new(session))?)
    })
}

extendr_module! {
    mod vcensus;
    fn call_routine;
}
