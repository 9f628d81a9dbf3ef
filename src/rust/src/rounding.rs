//! These routines adjust probabilities to known totals, and round them so that the totals are kept.

use vcensus_core::random::Purpose;
use vcensus_core::rounding::{self, Adjustment};

use crate::boundary::Session;
use crate::failure::Result;
use crate::record::Record;
use crate::value::{Value, fields};

pub fn adjustment(arguments: &Record) -> Result<Adjustment> {
    let options = [
        ("ipf", Adjustment::Ipf),
        ("poisson", Adjustment::Poisson),
        ("binomial", Adjustment::Binomial),
    ];
    arguments.choice("adjustment", &options)
}

pub fn adjust(arguments: &Record, session: &Session) -> Result<Value> {
    let (mut p, totals) = (arguments.reals("p")?.to_vec(), arguments.reals("totals")?);
    let method = adjustment(arguments)?;
    let refusal = session.run(|monitor| rounding::adjust(&mut p, totals, method, monitor))?;
    Ok(fields! { p: p, crowded: refusal.map(|refusal| refusal.0) })
}

pub fn round(arguments: &Record, session: &Session) -> Result<Value> {
    let (mut x, columns) = (arguments.reals("x")?.to_vec(), arguments.size("columns")?);
    let mut stream = arguments.seed()?.stream(Purpose::Imputation, 0);
    session.run(|monitor| rounding::round_controlled(&mut x, columns, &mut stream, monitor))?;
    Ok(x.into())
}
