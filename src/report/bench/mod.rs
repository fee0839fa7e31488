//! The benchmarks: the whole receiver on back-to-back frames, from memory or through a radio.

mod arrivals;
mod memory;
mod overload;
mod radio;
pub mod steering;

pub use memory::from_memory;
pub use overload::overloaded;
pub use radio::through_radio;

use crate::air::{Feed, Replay};
use crate::flowgraph::ReceiverDesign;
use crate::waveform::Knowledge;
use crate::{Flowgraph, Result};

/// How much air is simulated and then looped: too much for a processor's caches.
const LOOP_SAMPLES: usize = 1 << 22;
const DEFAULT_SAMPLES: f64 = 4e7;

/// `flowgraph` with every user in every frame, and no pause between frames.
pub fn at_full_load(flowgraph: &Flowgraph) -> Result<Flowgraph> {
    flowgraph.with(&["channel.gap_min_samples=0", "channel.gap_max_samples=0", "channel.activity=1"])
}

/// What to measure.
pub struct Plan<'a> {
    pub receiver: &'a str,
    pub workers: usize,
    /// The least signal to decode; `seconds` wins over `frames`.
    pub seconds: Option<f64>,
    pub frames: Option<u64>,
    /// Every user is silent.
    pub noise: bool,
    pub seed: u64,
}

/// A receiver, and the signal that it is to be timed on.
pub struct Setup<'a> {
    flowgraph: &'a Flowgraph,
    design: &'a ReceiverDesign,
    workers: usize,
    seconds: f64,
    replay: Replay,
    stop_requested: &'a dyn Fn() -> bool,
}

impl<'a> Setup<'a> {
    /// Simulates the signal. A benchmark ends early once `stop_requested` says so.
    pub fn new(flowgraph: &'a Flowgraph, plan: &Plan, stop_requested: &'a dyn Fn() -> bool) -> Result<Self> {
        let design = flowgraph.design(plan.receiver)?;
        let rate = flowgraph.sample_rate();
        let frame_samples = flowgraph.layout().frame_samples as f64;
        let seconds_of_frames = plan.frames.map(|frames| frames as f64 * frame_samples / rate);
        let seconds = plan.seconds.or(seconds_of_frames).unwrap_or(DEFAULT_SAMPLES / rate);
        let loop_frames = ((seconds * rate).min(LOOP_SAMPLES as f64) / frame_samples).round().max(1.0);
        let feeds =
            (0..flowgraph.users()).map(|_| if plan.noise { Feed::Silent } else { Feed::Pattern }).collect();
        let air = flowgraph.air(feeds, Some(loop_frames as u64), plan.seed);
        let replay = Replay::record(air, design.known >= Knowledge::Channel)?;
        Ok(Self { flowgraph, design, workers: plan.workers, seconds, replay, stop_requested })
    }
}
