//! Monte-Carlo runs: error rates and estimation errors, point by point.
//!
//! A trial is one frame with its own channel, drawn from the seed and the frame's index and heard
//! by every receiver. Trials are summed, and stopping is decided, in the order of their indices,
//! so neither threads, ranks nor an interruption can change a count.

#[cfg(feature = "mpi")]
mod cluster;
mod counts;
mod results;
mod theory;
mod trial;
mod workers;

pub use counts::Interval;
pub use results::{Point, Results, Stop};
pub use workers::Workers;

use crate::{Flowgraph, Result};
use std::time::{Duration, Instant};

/// Batches grow until they take this long: short enough for Ctrl-C, long enough to share out.
const BATCH_TIME: Duration = Duration::from_millis(200);
const MAX_BATCH_FRAMES: u64 = 1 << 14;

/// What is to be measured.
pub struct Plan {
    pub flowgraph: Flowgraph,
    pub receivers: Vec<String>,
    pub seed: u64,
    /// The key that varies besides Eb/N0, if any.
    pub key: Option<String>,
    pub places: Vec<Place>,
    pub rule: StopRule,
}

/// One point's coordinates.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    pub ebn0_db: f64,
    pub value: Option<f64>,
}

#[derive(Clone, Copy)]
pub struct StopRule {
    pub max_frames: u64,
    /// Ends a point early once every receiver has this many frames with errors...
    pub frame_errors: Option<u64>,
    /// ...but not before this many frames, lest a few draws stand for the whole channel.
    pub min_frames: u64,
}

impl StopRule {
    fn verdict(self, points: &[Point]) -> Stop {
        let frames = points[0].counts.frames;
        let enough = |wanted| {
            frames >= self.min_frames && points.iter().all(|point| point.counts.frame_errors >= wanted)
        };
        if frames >= self.max_frames {
            Stop::Frames
        } else if self.frame_errors.is_some_and(enough) {
            Stop::Errors
        } else {
            Stop::Interrupted
        }
    }
}

impl Plan {
    /// The flowgraph at `place`.
    pub fn flowgraph_at(&self, place: Place) -> Result<Flowgraph> {
        let varied = self.key.iter().zip(place.value).map(|(key, value)| format!("{key}={value}"));
        let flowgraph = self.flowgraph.with(&varied.collect::<Vec<_>>())?;
        let snr_db = place.ebn0_db + flowgraph.layout().snr_over_ebn0_db();
        let mut flowgraph = flowgraph.with(&[format!("channel.snr_db={snr_db}")])?;
        // Longer silence before a frame would only cost time.
        let longest_gap = flowgraph.layout().frame_samples;
        flowgraph.channel.traffic.shorten_gaps(longest_gap);
        Ok(flowgraph)
    }

    /// Refuses now what would otherwise be refused hours into the run.
    pub fn check(&self) -> Result<()> {
        self.receivers.iter().try_for_each(|name| self.flowgraph.design(name).map(drop))?;
        self.places.iter().try_for_each(|&place| self.flowgraph_at(place).map(drop))
    }

    /// Measures the place numbered `index`, going on from what `results` holds of it, and returns
    /// its points. `progress` sees the results after every batch, and ends the run with false.
    pub fn measure<'a>(
        &self,
        index: usize,
        workers: &mut Workers,
        results: &'a mut Results,
        progress: &mut dyn FnMut(&Results, u64) -> Result<bool>,
    ) -> Result<&'a [Point]> {
        let place = self.places[index];
        let span = results.points_at(self, place)?;
        let mut batch_frames = workers.count() as u64;
        let mut stop = self.rule.verdict(&results.points[span.clone()]);
        while stop == Stop::Interrupted {
            let (points, started) = (&mut results.points[span.clone()], Instant::now());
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
