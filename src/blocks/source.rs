//! The block that reads a recording, a radio or a simulation, on a thread of its own.
//!
//! It also runs the front end, while the samples are in its core's cache. A block of its own for
//! that slows the idle receiver by up to a fifth.

use super::Meters;
use super::meters::{Intake, Load};
use super::queue::{Output, Pool};
use crate::stream::{Chunk, SampleSource};
use crate::waveform::FrontEnd;
use futuresdr::runtime::dev::prelude::*;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// The source's own buffer, now with samples at the waveform's rate.
pub struct Clean {
    pub chunk: Chunk,
    /// The place of a break in the stream, at or after the first of these samples.
    pub gap_sample: Option<i64>,
}

/// Ends the stream when the source ends or fails, or on request; what was read is still decoded.
#[derive(Block)]
#[blocking]
pub struct SourceBlock {
    #[output]
    output: Output<Clean>,
    source: Box<dyn SampleSource>,
    front_end: FrontEnd,
    pub(super) pool: Pool<Chunk>,
    stop: Arc<AtomicBool>,
    outcome: crossbeam_channel::Sender<crate::Result<()>>,
    intake: Arc<Intake>,
    source_load: Load,
    front_end_load: Load,
}

impl SourceBlock {
    /// How the reading ended is sent to `outcome`.
    pub fn new(
        source: Box<dyn SampleSource>,
        front_end: FrontEnd,
        stop: Arc<AtomicBool>,
        outcome: crossbeam_channel::Sender<crate::Result<()>>,
        meters: &mut Meters,
    ) -> Self {
        Self {
            output: Output::default(),
            source,
            front_end,
            pool: Pool::new(),
            stop,
            outcome,
            intake: meters.intake.clone(),
            source_load: meters.load("source"),
            front_end_load: meters.load("front end"),
        }
    }

    /// Reads while there is room; false once the stream is over. Unless true, there is room left.
    fn pump(&mut self) -> crate::Result<bool> {
        while self.output.has_room() {
            let mut chunk = self.pool.take();
            if self.stop.load(Ordering::Relaxed)
                || !self.source_load.measure(|| self.source.read(&mut chunk))?
            {
                return Ok(false);
            }
            let first_sample = self.intake.count(&chunk);
            let gap_sample = chunk.gap.map(|_| (first_sample as f64 * self.front_end.rate_ratio()) as i64);
            self.front_end_load.measure(|| self.front_end.process(&mut chunk.samples));
            self.output.send(Clean { chunk, gap_sample });
        }
        Ok(true)
    }
}

impl Kernel for SourceBlock {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        let pumped = self.pump();
        if !matches!(pumped, Ok(true)) {
            let mut chunk = Chunk::default();
            self.front_end.finish(&mut chunk.samples);
            self.output.send(Clean { chunk, gap_sample: None });
            io.finished = true;
            let closed = self.source.close();
            // Nobody listens once the run has been abandoned.
            let _ = self.outcome.try_send(pumped.and(closed));
        }
        Ok(())
    }
}
