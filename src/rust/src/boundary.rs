//! Where R and the core meet: threads, interrupts, panics and errors.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use extendr_api::{Operators, Robj, pairlist};
use vcensus_core::Monitor;

use crate::failure::{Failure, Result};
use crate::record::Record;
use crate::value::{Value, fields};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Returns `list(value =)` or `list(cause =, message =, remedy =)`. No error or panic may reach extendr, which
/// would use its text as a C format string.
pub fn guard(routine: impl FnOnce() -> Result<Value>) -> Robj {
    let outcome = catch_unwind(AssertUnwindSafe(|| Ok(fields! { value: routine()? }.into_r())));
    let failure = match outcome {
        Ok(Ok(value)) => return value,
        Ok(Err(failure)) => failure,
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            Failure::Internal(
                text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("panic").into(),
            )
        }
    };
    let (cause, remedy) = (failure.cause().to_string(), failure.remedy().to_string());
    fields! { cause: cause, message: failure.to_string(), remedy: remedy }.into_r()
}

pub struct Session {
    threads: usize,
    /// This R function takes the progress so far, and returns `TRUE` if the work may go on.
    poll: Robj,
}

impl Session {
    pub fn new(record: &Record) -> Result<Self> {
        Ok(Self { threads: record.size("threads")?, poll: record.get("poll")? })
    }

    /// Runs `work` on a pool of its own, while this thread alone talks to R. A pool that outlived
    /// the call would hang in a forked process.
    pub fn run<T: Send>(
        &self,
        work: impl FnOnce(&Monitor) -> vcensus_core::Result<T> + Send,
    ) -> Result<T> {
        let monitor = &Monitor::default();
        let builder = rayon::ThreadPoolBuilder::new().num_threads(self.threads);
        builder.build_scoped(rayon::ThreadBuilder::run, |pool| {
            let (sender, receiver) = channel();
            pool.in_place_scope(|scope| {
                scope.spawn(move |_| {
                    drop(sender.send(catch_unwind(AssertUnwindSafe(|| work(monitor)))))
                });
                loop {
                    match receiver.recv_timeout(POLL_INTERVAL) {
                        Ok(Ok(outcome)) => return Ok(monitor.check().and(outcome)?),
                        Ok(Err(panic)) => resume_unwind(panic),
                        Err(RecvTimeoutError::Timeout) => self.poll(monitor),
                        Err(lost) => return Err(Failure::Internal(lost.to_string())),
                    }
                }
            })
        })?
    }

    fn poll(&self, monitor: &Monitor) {
        let answer = self.poll.call(pairlist!(monitor.progress()));
        if answer.ok().and_then(|answer| answer.as_bool()) != Some(true) {
            monitor.cancel();
        }
    }
}
