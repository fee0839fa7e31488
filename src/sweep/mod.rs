//! Monte-Carlo runs: error rates and estimation errors, point by point.
//!
//! A trial is one frame with its own channel, drawn from the seed and the frame's index and heard
//! by every receiver. Trials are summed, and stopping is decided, in the order of their indices,
//! so neither threads, ranks nor an interruption can change a count.

#[cfg(feature = "mpi")]
mod cluster;
mod counts;
mod plan;
mod results;
mod theory;
mod trial;
mod workers;

pub use counts::Interval;
pub use plan::{MAX_PLACES, Place, Plan, StopRule, Varied};
pub use results::{Point, Results, Stop};
pub use workers::Workers;

use crate::Result;
use std::time::{Duration, Instant};

/// Batches grow until they take this long: short enough for Ctrl-C, long enough to share out.
const BATCH_TIME: Duration = Duration::from_millis(200);
const MAX_BATCH_FRAMES: u64 = 1 << 14;

impl Plan {
    /// Measures the place numbered `index`, going on from what `results` holds of it, and returns
    /// its points. `progress` sees the results after every batch, and ends the run with false.
    pub fn measure<'a>(
        &self,
        index: usize,
        workers: &mut Workers,
        results: &'a mut Results,
        progress: &mut dyn FnMut(&Results, u64) -> Result<bool>,
    ) -> Result<&'a [Point]> {
        let place = &self.places[index];
        let span = results.points_at(self, place)?;
        let mut batch_frames = workers.count() as u64;
        let mut stop = self.rule.verdict(&results.points[span.clone()]);
        while stop == Stop::Interrupted {
            let points = &mut results.points[span.clone()];
            let started = Instant::now();
            let first = points[0].counts.frames;
            for outcomes in
                workers.run(self, index, first..(first + batch_frames).min(self.rule.max_frames))?
            {
                points.iter_mut().zip(&outcomes).for_each(|(point, outcome)| point.counts.add(outcome));
                stop = self.rule.verdict(points);
                if stop != Stop::Interrupted {
                    break;
                }
            }
            points.iter_mut().for_each(|point| point.stop = stop);
            let frames = points[0].counts.frames;
            if !progress(results, frames)? {
                break;
            }
            if started.elapsed() < BATCH_TIME / 2 {
                batch_frames = (2 * batch_frames).min(MAX_BATCH_FRAMES);
            }
        }
        results.points[span.clone()].iter_mut().for_each(|point| point.stop = stop);
        Ok(&results.points[span])
    }
}
