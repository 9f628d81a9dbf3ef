//! These routines multiply, select and join sparse rows.

use vcensus_core::sparse::BorrowedRows;

use crate::boundary::Session;
use crate::failure::Result;
use crate::record::Record;
use crate::value::Value;

pub fn multiply(arguments: &Record, session: &Session) -> Result<Value> {
    let (rows, dense) = (arguments.borrowed_rows("rows")?, arguments.reals("dense")?);
    let columns = arguments.size("columns")?;
    session.run(|_| Ok(rows.times_dense(dense, columns).into()))
}

pub fn select(arguments: &Record, _: &Session) -> Result<Value> {
    Ok(arguments.borrowed_rows("rows")?.select(arguments.codes("selected")?).into())
}

pub fn join(arguments: &Record, _: &Session) -> Result<Value> {
    let matrices = arguments.each("matrices", |matrix| matrix.borrowed_rows("rows"))?;
    Ok(BorrowedRows::join(&matrices, arguments.flag("diagonal")?).into())
}
