//! The block that reads a recording, a radio or a simulation, on a thread of its own.

use super::meters::{Intake, Load};
use super::{Meters, Output, SampleBuffer};
use crate::pool::Pool;
use crate::recording::{ReadOptions, Reader};
use crate::stream::{Chunk, InMemory, SampleSource};
use crate::waveform::FrontEnd;
use futuresdr::runtime::dev::prelude::*;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Reads samples until their source ends or fails. A failure ends the flowgraph with its error.
#[derive(Block)]
#[blocking]
pub struct SourceBlock {
    #[output]
    output: Output<SampleBuffer>,
    source: Box<dyn SampleSource>,
    pool: Pool<Chunk>,
    supervision: Option<Supervision>,
    intake: Arc<Intake>,
    load: Load,
    is_closed: bool,
}

/// What the program's own receiver adds to its source.
struct Supervision {
    /// Run here, while the samples are in this core's cache. A block of its own for that slows the
    /// idle receiver by up to a fifth.
    front_end: FrontEnd,
    front_end_load: Load,
    stop: Arc<AtomicBool>,
    outcome: crossbeam_channel::Sender<crate::Result<()>>,
}

impl SourceBlock {
    /// Opens any recording that `tutti rx` can read. `fallback_sample_rate` is for one that does
    /// not state its own.
    pub fn recording(path: impl AsRef<Path>, fallback_sample_rate: f64) -> crate::Result<Self> {
        let options = ReadOptions { fallback_sample_rate, ..ReadOptions::default() };
        Ok(Self::new(Box::new(Reader::open(path.as_ref(), &options)?)))
    }

    /// Plays `samples` once.
    pub fn samples(samples: Vec<Complex32>, sample_rate: f64) -> Self {
        Self::new(Box::new(InMemory::new(samples, sample_rate)))
    }

    /// Samples per second.
    pub fn sample_rate(&self) -> f64 {
        self.source.sample_rate()
    }

    pub(crate) fn new(source: Box<dyn SampleSource>) -> Self {
        Self {
            output: Output::default(),
            source,
            pool: Pool::default(),
            supervision: None,
            intake: Arc::default(),
            load: Load::default(),
            is_closed: false,
        }
    }

    /// With the front end inside. It ends the stream on `stop` or a failure, so that what was read
    /// is still decoded, and sends how the reading ended to `outcome`.
    pub(crate) fn supervised(
        source: Box<dyn SampleSource>,
        front_end: FrontEnd,
        stop: Arc<AtomicBool>,
        outcome: crossbeam_channel::Sender<crate::Result<()>>,
        meters: &mut Meters,
    ) -> Self {
        let load = meters.load("source");
        let supervision = Supervision { front_end, front_end_load: meters.load("front end"), stop, outcome };
        Self { supervision: Some(supervision), intake: meters.intake.clone(), load, ..Self::new(source) }
    }

    /// Reads one chunk, for which there must be room; false once the stream is over.
    fn pump(&mut self) -> crate::Result<bool> {
        let mut chunk = self.pool.take();
        chunk.is_late = false;
        if self.supervision.as_ref().is_some_and(|supervision| supervision.stop.load(Ordering::Relaxed))
            || !self.load.measure(|| self.source.read(&mut chunk))?
        {
            return Ok(false);
        }
        let first_sample = self.intake.count(&chunk);
        let mut buffer =
            SampleBuffer { gap_sample: chunk.gap.map(|_| first_sample as i64), chunk, hits: Vec::new() };
        if let Some(Supervision { front_end, front_end_load, .. }) = &mut self.supervision {
            front_end_load.measure(|| buffer.pass_through(front_end));
            self.intake.note(front_end.findings());
        }
        self.output.send(buffer);
        Ok(true)
    }

    fn close(&mut self) -> crate::Result<()> {
        if std::mem::replace(&mut self.is_closed, true) { Ok(()) } else { self.source.close() }
    }
}

#[doc(hidden)]
impl Kernel for SourceBlock {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        if !self.output.has_room() {
            return Ok(());
        }
        let pumped = self.pump();
        if matches!(pumped, Ok(true)) {
            io.call_again = self.output.has_room();
            return Ok(());
        }
        io.finished = true;
        if let Some(supervision) = &mut self.supervision {
            self.output.send(SampleBuffer::remainder_of(&mut supervision.front_end));
            self.intake.note(supervision.front_end.findings());
        }
        let closed = self.close();
        let outcome = pumped.and(closed);
        match &self.supervision {
            // Nobody listens once the run has been abandoned.
            Some(supervision) => drop(supervision.outcome.try_send(outcome)),
            None => outcome?,
        }
        Ok(())
    }

    async fn deinit(&mut self, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        Ok(self.close()?)
    }
}
