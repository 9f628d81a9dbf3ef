use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::{Error, Result};

/// A monitor links the workers to whoever watches them: progress goes out, and a request to stop
/// comes in.
#[derive(Debug, Default)]
pub struct Monitor {
    cancelled: AtomicBool,
    done: AtomicUsize,
    total: AtomicUsize,
}

impl Monitor {
    /// Announces `steps` more steps of work.
    pub fn expect(&self, steps: usize) {
        self.total.fetch_add(steps, Relaxed);
    }

    /// Counts one step as done, and fails if the work should stop.
    pub fn step(&self) -> Result<()> {
        self.done.fetch_add(1, Relaxed);
        self.check()
    }

    /// Does the same for the step with this `number` among very many, of which only some are reported.
    #[inline]
    pub fn step_every(&self, number: usize) -> Result<()> {
        if number % 64 == 63 {
            self.done.fetch_add(64, Relaxed);
        }
        self.check()
    }

    /// Fails if the work should stop.
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) {
            return Err(Error::Cancelled);
        }
        Ok(())
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// Returns the share of the announced work that is done.
    pub fn progress(&self) -> f64 {
        (self.done.load(Relaxed) as f64 / self.total.load(Relaxed).max(1) as f64).min(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn progress_counts_the_steps_of_all_threads_and_stops_at_one() {
        let monitor = Monitor::default();
        assert_eq!(monitor.progress(), 0.0);
        monitor.expect(1000);
        monitor.expect(3000);
        let work = || (0..1000).for_each(|_| monitor.step().unwrap());
        std::thread::scope(|scope| (0..3).for_each(|_| _ = scope.spawn(work)));
        assert_eq!(monitor.progress(), 0.75);
        (0..2).for_each(|_| work());
        assert_eq!(monitor.progress(), 1.0);
    }

    #[test]
    fn checks_and_steps_fail_once_cancelled() {
        let monitor = Monitor::default();
        assert_eq!(monitor.check(), Ok(()));
        monitor.cancel();
        assert_eq!(
            (monitor.check(), monitor.step()),
            (Err(Error::Cancelled), Err(Error::Cancelled))
        );
    }
}
