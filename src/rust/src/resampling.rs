use rayon::prelude::*;
use vcensus_core::resampling::{Frame, Plan, PseudoPopulation, Resample};

use crate::boundary::{Result, Session};
use crate::design::adjustments;
use crate::record::Record;
use crate::value::{Value, fields};

pub fn frame<'r>(arguments: &Record<'r>) -> Result<Frame<'r>> {
    let record = arguments.record("frame")?;
    Ok(Frame {
        psu: record.codes("psu")?,
        stratum: record.codes("stratum")?,
        copies: record.reals("copies")?,
        part: record.codes("part")?,
        adjustments: adjustments(&record.record("adjustments")?)?,
    })
}

pub fn plan(arguments: &Record) -> Result<Plan> {
    let record = arguments.record("plan")?;
    Ok(Plan {
        populations: record.size("populations")?,
        replicates: record.size("replicates")?,
        seed: record.seed()?,
    })
}

/// The weights' multipliers in one pseudo-population and in some of its resamples.
pub fn multipliers(arguments: &Record, session: &Session) -> Result<Value> {
    let (frame, seed) = (frame(arguments)?, arguments.seed()?);
    let (index, replicates) = (arguments.size("population")? - 1, arguments.indices("replicates")?);
    session.run(|monitor| {
        let population = PseudoPopulation::new(&frame, seed, index);
        let draw = |&replicate: &usize| {
            let mut resample = Resample::default();
            monitor.check().map(|()| population.draw(replicate, &mut resample).then_some(resample.multipliers))
        };
        let resamples: Vec<_> = replicates.par_iter().map(draw).collect::<vcensus_core::Result<_>>()?;
        let mut whole = population.multipliers();
        Ok(fields! { population: frame.recalibrate(&mut whole).then_some(whole), resamples: Value::list(resamples) })
    })
}
