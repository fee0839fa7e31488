//! The live receiver: the one wiring behind `loopback`, `rx` and `bench`.
//!
//! ```text
//!                                     ┌─ stage ─ stage ─ … ─┐
//! source + front end ─ frame sync ────┤  one row a worker   ├── the caller, in order
//!                          ▲          └─ stage ─ stage ─ … ─┘        │
//!                          └─────────────── spent frames ────────────┘
//! ```
//!
//! Where decoded frames are subtracted from the stream, the rows lead back to frame sync, and the
//! caller gets the frames from there.

use super::{Flowgraph, ReceiverDesign};
use crate::blocks::{CancellationBlock, Meters, SourceBlock, StageBlock, SyncBlock, Tap, Waker, runtime};
use crate::stream::SampleSource;
use crate::waveform::stage::{AnyStage, AnyValue, Value};
use crate::waveform::sync::cancellation::Cancellation;
use crate::waveform::{Frame, Input, Truths};
use crate::{Error, Result};
use crossbeam_channel::RecvTimeoutError;
use futuresdr::runtime::scheduler::SmolScheduler;
use futuresdr::runtime::{BlockRef, Flowgraph as Graph, RunningFlowgraph, Runtime};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// How long [`Pipeline::next`] waits for a frame.
const PATIENCE: Duration = Duration::from_millis(50);
const FRAMES_PER_WORKER: usize = 6;
/// Long frames get fewer buffers, so that all of them together hold about this many samples.
const MAX_SAMPLES_IN_FLIGHT: usize = 1 << 21;

/// What a pipeline reads.
pub struct Source {
    pub samples: Box<dyn SampleSource>,
    /// Where the signal's centre lies in the source's band.
    pub offset_hz: f64,
    /// I and Q are swapped.
    pub swapped: bool,
    /// From a simulation only.
    pub truths: Option<Truths>,
}

impl Source {
    pub fn centred(samples: Box<dyn SampleSource>) -> Self {
        Self { samples, offset_hz: 0.0, swapped: false, truths: None }
    }
}

pub enum Next<'a> {
    Frame(&'a Frame),
    /// Nothing for a moment.
    Idle,
    End,
}

pub struct Pipeline {
    workers: Vec<Tap<AnyValue>>,
    next_worker: usize,
    current: Option<AnyValue>,
    /// Frame sync may be waiting for a frame buffer.
    sync: Waker,
    stop: Arc<AtomicBool>,
    source_outcome: crossbeam_channel::Receiver<Result<()>>,
    meters: Meters,
    running: Option<RunningFlowgraph>,
    _runtime: Runtime<SmolScheduler>,
}

impl Pipeline {
    /// Starts `receiver` on `source`, with `workers` copies of its stages.
    pub fn start(
        flowgraph: &Flowgraph,
        receiver: &ReceiverDesign,
        source: Source,
        workers: usize,
    ) -> Result<Self> {
        let Source { samples, offset_hz, swapped, truths } = source;
        let front_end = flowgraph.front_end_told(
            Input { sample_rate: samples.sample_rate(), offset_hz, swapped },
            receiver.known,
        )?;
        let sync = flowgraph.frame_sync(receiver, truths)?;

        let runtime = runtime::start(workers);
        let mut graph = Graph::new();
        let mut meters = Meters::default();
        let (stop, (outcome, source_outcome)) =
            (Arc::new(AtomicBool::new(false)), crossbeam_channel::bounded(1));
        let source = SourceBlock::supervised(samples, front_end, stop.clone(), outcome, &mut meters);
        let frames =
            (MAX_SAMPLES_IN_FLIGHT / flowgraph.layout().frame_samples).clamp(2, FRAMES_PER_WORKER * workers);
        let source = graph.add(source);
        let load = meters.load("frame sync");
        let cancellation = receiver.cancellation(&flowgraph.waveform);
        let mut row = || {
            let mut stages = receiver.stages()?;
            stages.extend(cancellation.as_ref().map(Cancellation::last_stage));
            add_row(&mut graph, stages, &mut meters)
        };
        let rows = (0..workers).map(|_| row()).collect::<Result<Vec<_>>>()?;
        let (taps, sync) = match cancellation {
            Some(cancellation) => {
                let block = CancellationBlock::new(sync, cancellation, workers, frames, load);
                wire_in_a_loop(&mut graph, &source, block, &rows)
            }
            None => wire_straight(&mut graph, &source, SyncBlock::new(sync, workers, frames, load), &rows),
        }
        .map_err(runtime_error)?;

        let running = Some(runtime.start(graph).map_err(runtime_error)?);
        Ok(Self {
            workers: taps,
            next_worker: 0,
            current: None,
            sync,
            stop,
            source_outcome,
            meters,
            running,
            _runtime: runtime,
        })
    }

    pub fn meters(&self) -> &Meters {
        &self.meters
    }

    /// Ends the reading. What was read is still delivered by [`Self::next`].
    pub fn stop(&self) {
        self.stop.store(true, Ordering::Relaxed);
    }

    /// The next frame in the order of the stream.
    pub fn next(&mut self) -> Next<'_> {
        if let Some(spent) = self.current.take() {
            drop(spent);
            self.sync.wake();
        }
        match self.workers[self.next_worker].receive(PATIENCE) {
            Ok(frame) => {
                self.next_worker = (self.next_worker + 1) % self.workers.len();
                Next::Frame(self.current.insert(frame).frame())
            }
            Err(RecvTimeoutError::Timeout) => Next::Idle,
            Err(RecvTimeoutError::Disconnected) => Next::End,
        }
    }

    /// Stops, waits for every block, and tells whether the source failed.
    pub fn finish(&mut self) -> Result<()> {
        self.stop();
        while !matches!(self.next(), Next::End) {}
        self.running.take().map(RunningFlowgraph::wait).transpose().map_err(runtime_error)?;
        self.source_outcome.try_recv().unwrap_or(Ok(()))
    }
}

impl Drop for Pipeline {
    /// Even an abandoned run closes its source, so that radios stop and files are whole.
    fn drop(&mut self) {
        if let Err(cause) = self.finish() {
            tracing::debug!("while abandoning the run: {cause}");
        }
    }
}

/// One worker's stages, joined in order.
type Row = Vec<BlockRef<StageBlock<AnyStage>>>;
/// Where frames come out in turn, and whom to wake when one is dropped.
type Outlets = std::result::Result<(Vec<Tap<AnyValue>>, Waker), futuresdr::runtime::Error>;

fn add_row(graph: &mut Graph, stages: Vec<AnyStage>, meters: &mut Meters) -> Result<Row> {
    let add = |stage: AnyStage| {
        let load = meters.load(stage.name());
        graph.add(StageBlock::metered(stage, load))
    };
    let row: Row = stages.into_iter().map(add).collect();
    for pair in row.windows(2) {
        graph
            .stream(&pair[0], |block| block.output(), &pair[1], |block| block.input())
            .map_err(runtime_error)?;
    }
    Ok(row)
}

fn wire_straight(
    graph: &mut Graph,
    source: &BlockRef<SourceBlock>,
    sync: SyncBlock<AnyValue>,
    rows: &[Row],
) -> Outlets {
    let sync = graph.add(sync);
    graph.stream(source, |block| block.output(), &sync, |block| block.input())?;
    let mut taps = Vec::new();
    for (worker, row) in rows.iter().enumerate() {
        graph.stream(&sync, |block| block.worker_output(worker), &row[0], |block| block.input())?;
        taps.push(row[row.len() - 1].with_mut(graph, |block| block.output().tap())?);
    }
    Ok((taps, sync.with_mut(graph, |block| block.output().waker())?))
}

fn wire_in_a_loop(
    graph: &mut Graph,
    source: &BlockRef<SourceBlock>,
    sync: CancellationBlock,
    rows: &[Row],
) -> Outlets {
    let sync = graph.add(sync);
    graph.stream(source, |block| block.output(), &sync, |block| block.input())?;
    for (worker, row) in rows.iter().enumerate() {
        graph.stream(&sync, |block| block.worker_output(worker), &row[0], |block| block.input())?;
        graph.stream(
            &row[row.len() - 1],
            |block| block.output(),
            &sync,
            |block| block.worker_input(worker),
        )?;
    }
    sync.with_mut(graph, |block| (vec![block.output().tap()], block.output().waker()))
}

fn runtime_error(cause: futuresdr::runtime::Error) -> Error {
    Error::Run(format!("the flowgraph runtime failed: {cause}"))
}
