//! `tutti bench --radio`: a long run at a radio's pace, and then an overload on purpose.

use super::Setup;
use super::arrivals::{Arrivals, Timed, lock};
use crate::air::SentCounts;
use crate::flowgraph::{Next, Pipeline, Source};
use crate::radio::{Broadcast, Duplex, Losses};
use crate::report::radio_benchmark::{RadioBenchmark, Recovery, Steady};
use crate::report::{Latencies, peak_memory_mb};
use crate::waveform::Frame;
use crate::{Flowgraph, Result};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// Longer than the longest queue that a profile can ask for, and the time to empty it.
const OVERLOAD_LIMIT: Duration = Duration::from_secs(180);
const MEMORY_READINGS: usize = 10;
/// 128 MB, or eight hours of `ofdma`; later frames are not timed.
const MAX_LATENCIES: usize = 1 << 24;
/// How much signal must follow the overload.
const AFTERMATH_SECONDS: f64 = 0.5;
const POLL: Duration = Duration::from_millis(50);

/// Sends the setup's signal through `duplex`, and receives it.
pub fn through_radio(setup: &Setup, duplex: Duplex) -> Result<RadioBenchmark> {
    let mut run = Run::start(setup, duplex)?;
    let steady = run.hold();
    let recovery = if run.ended { None } else { run.overload() };
    run.pipeline.finish()?;
    let flowgraph = setup.flowgraph;
    Ok(RadioBenchmark {
        flowgraph: flowgraph.name.clone(),
        sample_rate: flowgraph.sample_rate(),
        steady,
        recovery,
    })
}

struct Run<'a> {
    flowgraph: &'a Flowgraph,
    stop_requested: &'a dyn Fn() -> bool,
    pipeline: Pipeline,
    arrivals: Arc<Mutex<Arrivals>>,
    losses: Losses,
    seconds: f64,
    /// In seconds; NaN where no frame has been timed yet.
    latencies: Vec<f64>,
    frame_seconds: f64,
    ended: bool,
}

impl<'a> Run<'a> {
    fn start(setup: &Setup<'a>, duplex: Duplex) -> Result<Self> {
        let &Setup { flowgraph, design, workers, seconds, stop_requested, .. } = setup;
        let frame_samples = flowgraph.layout().frame_samples;
        // A benchmark that ends sooner stops the transmitter.
        let (signal, frames) = setup.replay.play(seconds + OVERLOAD_LIMIT.as_secs_f64(), false);
        let broadcast = Broadcast::prepare(Box::new(signal), frames, SentCounts::default(), frame_samples)?;
        let losses = duplex.losses();
        let offset_hz = duplex.offset_hz();
        let arrivals = Arc::new(Mutex::new(Arrivals::starting_now()));
        let timed = Timed(duplex.listen_to(broadcast), arrivals.clone());
        let source = Source { offset_hz, ..Source::centred(Box::new(timed)) };

        let frame_seconds = frame_samples as f64 / flowgraph.sample_rate();
        // Filled before the start, so that the measurement shows neither as growth nor as delay.
        let latencies = vec![f64::NAN; ((seconds / frame_seconds) as usize).min(MAX_LATENCIES)];
        let pipeline = Pipeline::start(flowgraph, design, source, workers)?;
        Ok(Self {
            flowgraph,
            stop_requested,
            pipeline,
            arrivals,
            losses,
            seconds,
            latencies,
            frame_seconds,
            ended: false,
        })
    }

    /// Gives `take` each frame's place and intact packets, for as long as `go_on` says.
    fn follow(
        &mut self,
        mut go_on: impl FnMut(&Arrivals) -> bool,
        mut take: impl FnMut(f64, usize, &Arrivals),
    ) {
        let intact = |frame: &Frame| {
            frame.users.iter().filter(|user| user.present && user.packet.contents().is_some()).count()
        };
        while !self.ended && !(self.stop_requested)() && go_on(&lock(&self.arrivals)) {
            match self.pipeline.next() {
                Next::Frame(frame) => {
                    take(
                        frame.start_sample as f64 / self.flowgraph.sample_rate(),
                        intact(frame),
                        &lock(&self.arrivals),
                    );
                }
                Next::Idle => {}
                Next::End => self.ended = true,
            }
        }
    }

    fn hold(&mut self) -> Steady {
        let Self { frame_seconds, seconds, .. } = *self;
        let users = self.flowgraph.users() as u64;
        let mut latencies = std::mem::take(&mut self.latencies);
        let mut unused = latencies.iter_mut();
        let mut steady = Steady::default();
        let mut memory = Vec::new();
        let mut previous_start = None;
        self.follow(
            |arrivals| {
                if arrivals.delivered >= seconds * (memory.len() + 1) as f64 / MEMORY_READINGS as f64 {
                    memory.push(peak_memory_mb());
                }
                memory.len() < MEMORY_READINGS
            },
            |start, intact, arrivals| {
                // The spacing tells of frames that were not even detected.
                let frames =
                    previous_start.replace(start).map_or(1.0, |previous| (start - previous) / frame_seconds);
                steady.packets_sent += users * frames.round() as u64;
                steady.packets_ok += intact as u64;
                if let Some((age, slot)) =
                    arrivals.age(start + frame_seconds, arrivals.now()).zip(unused.next())
                {
                    *slot = age;
                }
            },
        );
        latencies.retain(|age| !age.is_nan());
        Steady {
            seconds: lock(&self.arrivals).delivered,
            gaps: self.pipeline.meters().gaps(),
            lost_samples: self.losses.rx.total_lost_samples(),
            underflows: self.losses.tx.known_underflows(),
            latencies: Latencies::of(latencies),
            peak_memory_mb: memory.into_iter().flatten().collect(),
            ..steady
        }
    }

    /// Takes no frames until the radio's queue has overflowed, and then watches what follows.
    fn overload(&mut self) -> Option<Recovery> {
        let rx = self.losses.rx.clone();
        let began = Instant::now();
        let drops = rx.drops.load(Relaxed);
        let lost_before = rx.lost_samples.load(Relaxed);
        let stretches = lock(&self.arrivals).stretches.len();
        while rx.drops.load(Relaxed) == drops {
            if (self.stop_requested)() || began.elapsed() > OVERLOAD_LIMIT {
                return None;
            }
            std::thread::sleep(POLL);
        }
        std::thread::sleep(POLL);

        let users = self.flowgraph.users();
        let mut whole_frames = Vec::new();
        let gap_end =
            |arrivals: &Arrivals| arrivals.stretches[stretches..].last().map(|stretch| stretch.start);
        self.follow(
            |arrivals| {
                began.elapsed() < OVERLOAD_LIMIT
                    && gap_end(arrivals).is_none_or(|end| arrivals.delivered < end + AFTERMATH_SECONDS)
            },
            |start, intact, _| whole_frames.extend((intact == users).then_some(start)),
        );
        let end = gap_end(&lock(&self.arrivals))?;
        let mut waits = whole_frames.iter().map(|start| (start - end) / self.frame_seconds);
        let wait_frames = waits.find(|&frames| frames > -0.5).map(|frames| frames.max(0.0));
        Some(Recovery { lost_samples: rx.lost_samples.load(Relaxed) - lost_before, wait_frames })
    }
}
