//! The block that reads a recording, a radio or a simulation, on a thread of its own.

use super::Meters;
use super::meters::{Intake, Load};
use super::queue::{Output, Pool};
use crate::stream::{Chunk, SampleSource};
use futuresdr::runtime::dev::prelude::*;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Ends the stream when the source ends or fails, or on request; what was read is still decoded.
#[derive(Block)]
#[blocking]
pub struct SourceBlock {
    #[output]
    output: Output<Chunk>,
    source: Box<dyn SampleSource>,
    pub(super) pool: Pool<Chunk>,
    stop: Arc<AtomicBool>,
    outcome: crossbeam_channel::Sender<crate::Result<()>>,
    intake: Arc<Intake>,
    load: Load,
}

impl SourceBlock {
    /// How the reading ended is sent to `outcome`.
    pub fn new(
        source: Box<dyn SampleSource>,
        stop: Arc<AtomicBool>,
        outcome: crossbeam_channel::Sender<crate::Result<()>>,
        meters: &mut Meters,
    ) -> Self {
        let (intake, load) = (meters.intake.clone(), meters.load("source"));
        Self { output: Output::default(), source, pool: Pool::new(), stop, outcome, intake, load }
    }

    /// Reads while there is room; false once the stream is over.
    fn pump(&mut self) -> crate::Result<bool> {
        while self.output.has_room() {
            let mut chunk = self.pool.take();
            if self.stop.load(Ordering::Relaxed) || !self.load.measure(|| self.source.read(&mut chunk))? {
                return Ok(false);
            }
            self.intake.count(&chunk);
            self.output.send(chunk);
        }
        Ok(true)
    }
}

impl Kernel for SourceBlock {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        let pumped = self.pump();
        if !matches!(pumped, Ok(true)) {
            io.finished = true;
            let closed = self.source.close();
            // Nobody listens once the run has been abandoned.
            let _ = self.outcome.try_send(pumped.and(closed));
        }
        Ok(())
    }
}
