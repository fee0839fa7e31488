//! `tutti bench --radio`: a long run at a radio's pace, and then an overload on purpose.

use super::console::Console;
use super::duplex::Losses;
use crate::flowgraph::{Next, Pipeline, ReceiverDesign, Source};
use crate::report::json::rounded;
use crate::report::{Latencies, peak_memory_mb};
use crate::settings::{counted, with_si_prefix};
use crate::stream::{Chunk, SampleSource};
use crate::waveform::Frame;
use crate::{Flowgraph, Result};
use serde_json::{Value, json};
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// Longer than the longest queue that a profile can ask for, and the time to empty it.
pub const OVERLOAD_LIMIT: Duration = Duration::from_secs(180);
const MEMORY_READINGS: usize = 10;
/// 128 MB, or eight hours of `ofdma`; later frames are not timed.
const MAX_LATENCIES: usize = 1 << 24;
/// The radio's clock may be this much slower than the computer's.
const CLOCK_SLACK: f64 = 1e-4;
/// How much signal must follow the overload.
const AFTERMATH_SECONDS: f64 = 0.5;
const POLL: Duration = Duration::from_millis(50);

/// A run of samples without a gap. Places in the stream are in seconds of delivered signal.
#[derive(Clone, Copy)]
struct Stretch {
    start: f64,
    /// A place plus this is the moment at which it was received.
    delay: f64,
}

/// When samples were received. The promptest recent chunk fixes that for all of its stretch, so
/// time that samples spend in any queue counts as latency.
struct Arrivals {
    epoch: Instant,
    stretches: Vec<Stretch>,
    delivered: f64,
}

impl Arrivals {
    fn note(&mut self, chunk: &Chunk, sample_rate: f64, now: f64) {
        if chunk.gap.is_some() || self.stretches.is_empty() {
            let lost = chunk.gap.and_then(|gap| gap.lost_samples).map(|lost| lost as f64 / sample_rate);
            let delay =
                self.stretches.last().zip(lost).map_or(f64::INFINITY, |(last, lost)| last.delay + lost);
            self.stretches.push(Stretch { start: self.delivered, delay });
        }
        let seconds = chunk.samples.len() as f64 / sample_rate;
        self.delivered += seconds;
        if let Some(stretch) = self.stretches.last_mut() {
            stretch.delay = (stretch.delay + CLOCK_SLACK * seconds).min(now - self.delivered);
        }
    }

    fn age(&self, place: f64, now: f64) -> Option<f64> {
        self.stretches
            .iter()
            .rfind(|stretch| stretch.start < place)
            .map(|stretch| now - place - stretch.delay)
    }

    fn now(&self) -> f64 {
        self.epoch.elapsed().as_secs_f64()
    }
}

fn lock(arrivals: &Mutex<Arrivals>) -> MutexGuard<'_, Arrivals> {
    arrivals.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Timed(Box<dyn SampleSource>, Arc<Mutex<Arrivals>>);

impl SampleSource for Timed {
    fn sample_rate(&self) -> f64 {
        self.0.sample_rate()
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        let more = self.0.read(chunk)?;
        if !chunk.samples.is_empty() {
            let mut arrivals = lock(&self.1);
            let now = arrivals.now();
            arrivals.note(chunk, self.sample_rate(), now);
        }
        Ok(more)
    }

    fn close(&mut self) -> Result<()> {
        self.0.close()
    }
}

/// The part of the run in which nothing should be lost.
#[derive(Default)]
struct Steady {
    seconds: f64,
    gaps: u64,
    lost_samples: u64,
    underflows: u64,
    packets_sent: u64,
    packets_ok: u64,
    latencies: Option<Latencies>,
    /// At the end of each tenth of the run.
    peak_memory_mb: Vec<f64>,
}

struct Recovery {
    lost_samples: u64,
    /// From the end of the gap to the first frame with every packet intact, in frames.
    wait_frames: Option<f64>,
}

impl Recovery {
    /// Frames follow each other without pause, so the first whole one starts within a frame.
    fn next_frame_decoded(&self) -> bool {
        self.wait_frames.is_some_and(|frames| frames <= 1.0)
    }
}

pub struct RadioBench<'a> {
    flowgraph: &'a Flowgraph,
    console: &'a Console,
    pipeline: Pipeline,
    arrivals: Arc<Mutex<Arrivals>>,
    losses: Losses,
    seconds: f64,
    /// In seconds; NaN where no frame has been timed yet.
    latencies: Vec<f64>,
    frame_seconds: f64,
    ended: bool,
}

impl<'a> RadioBench<'a> {
    /// `source` must carry back-to-back frames of all users.
    pub fn start(
        flowgraph: &'a Flowgraph,
        (design, workers): (&ReceiverDesign, usize),
        source: Source,
        seconds: f64,
        losses: Losses,
        console: &'a Console,
    ) -> Result<Self> {
        let arrivals =
            Arc::new(Mutex::new(Arrivals { epoch: Instant::now(), stretches: Vec::new(), delivered: 0.0 }));
        let source = Source { samples: Box::new(Timed(source.samples, arrivals.clone())), ..source };
        let frame_seconds = flowgraph.layout().frame_samples as f64 / flowgraph.sample_rate();
        // Filled before the start, so that the measurement shows neither as growth nor as delay.
        let latencies = vec![f64::NAN; ((seconds / frame_seconds) as usize).min(MAX_LATENCIES)];
        let pipeline = Pipeline::start(flowgraph, design, source, workers)?;
        Ok(Self {
            flowgraph,
            console,
            pipeline,
            arrivals,
            losses,
            seconds,
            latencies,
            frame_seconds,
            ended: false,
        })
    }

    pub fn run(mut self) -> Result<()> {
        let steady = self.hold();
        let recovery = if self.ended { None } else { self.overload() };
        self.pipeline.finish()?;
        if self.console.stop_requested() {
            self.console.mark_cut_short();
        }
        let result = Outcome { flowgraph: self.flowgraph, steady, recovery };
        self.console.report(&result, || result.to_json())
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
        while !self.ended && !self.console.stop_requested() && go_on(&lock(&self.arrivals)) {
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
        let (frame_seconds, users) = (self.frame_seconds, self.flowgraph.users() as u64);
        let (seconds, mut latencies) = (self.seconds, std::mem::take(&mut self.latencies));
        let (mut steady, mut memory, mut unused) = (Steady::default(), Vec::new(), latencies.iter_mut());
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
            lost_samples: self.losses.rx.lost_samples.load(Relaxed),
            underflows: self.losses.tx.underflows.load(Relaxed),
            latencies: Latencies::of(latencies),
            peak_memory_mb: memory.into_iter().flatten().collect(),
            ..steady
        }
    }

    /// Takes no frames until the radio's queue has overflowed, and then watches what follows.
    fn overload(&mut self) -> Option<Recovery> {
        let (rx, began) = (self.losses.rx.clone(), Instant::now());
        let (drops, lost_before) = (rx.drops.load(Relaxed), rx.lost_samples.load(Relaxed));
        let stretches = lock(&self.arrivals).stretches.len();
        while rx.drops.load(Relaxed) == drops {
            if self.console.stop_requested() || began.elapsed() > OVERLOAD_LIMIT {
                return None;
            }
            std::thread::sleep(POLL);
        }
        std::thread::sleep(POLL);

        let (users, mut whole_frames) = (self.flowgraph.users(), Vec::new());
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

struct Outcome<'a> {
    flowgraph: &'a Flowgraph,
    steady: Steady,
    recovery: Option<Recovery>,
}

impl Outcome<'_> {
    fn to_json(&self) -> Value {
        let steady = &self.steady;
        json!({
            "type": "radio_bench",
            "flowgraph": self.flowgraph.name,
            "sample_rate": self.flowgraph.sample_rate(),
            "seconds": rounded(steady.seconds),
            "gaps": steady.gaps,
            "lost_samples": steady.lost_samples,
            "underflows": steady.underflows,
            "packets_sent": steady.packets_sent,
            "packets_ok": steady.packets_ok,
            "latency_ms": steady.latencies.map(Latencies::to_json),
            "peak_memory_mb": steady.peak_memory_mb.iter().copied().map(rounded).collect::<Vec<_>>(),
            "overload": self.recovery.as_ref().map(|recovery| json!({
                "lost_samples": recovery.lost_samples,
                "wait_frames": recovery.wait_frames.map(rounded),
                "next_frame_decoded": recovery.next_frame_decoded(),
            })),
        })
    }
}

impl fmt::Display for Outcome<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Steady { seconds, gaps, lost_samples, underflows, packets_sent, packets_ok, .. } = &self.steady;
        let rate = with_si_prefix(self.flowgraph.sample_rate(), "S/s");
        writeln!(formatter, "{} at {rate} for {seconds:.1} s", self.flowgraph.name)?;
        writeln!(formatter, "{packets_ok} of {packets_sent} packets intact")?;
        let (gaps, underflows) = (counted(gaps, "gap"), counted(underflows, "transmit underflow"));
        writeln!(formatter, "{gaps} ({lost_samples} samples), {underflows}")?;
        if let Some(latencies) = self.steady.latencies {
            writeln!(formatter, "from a frame's last sample to its packets: {latencies}")?;
        }
        let memory: Vec<_> =
            self.steady.peak_memory_mb.iter().map(|megabytes| format!("{megabytes:.1}")).collect();
        if !memory.is_empty() {
            writeln!(formatter, "peak memory after each tenth, MB: {}", memory.join(" "))?;
        }
        let Some(recovery) = &self.recovery else { return write!(formatter, "no overload was tried") };
        write!(formatter, "after an overload that cost {} samples, ", recovery.lost_samples)?;
        match recovery.wait_frames {
            Some(_) if recovery.next_frame_decoded() => write!(formatter, "the next whole frame decoded"),
            Some(frames) => write!(formatter, "{} whole frames were lost", frames.floor()),
            None => write!(formatter, "no frame decoded"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::ZERO;
    use crate::stream::Gap;

    #[test]
    fn time_in_a_queue_counts_as_latency_and_lost_samples_do_not() {
        let mut arrivals = Arrivals { epoch: Instant::now(), stretches: Vec::new(), delivered: 0.0 };
        let second = |gap| Chunk { gap, samples: vec![ZERO; 100] };
        arrivals.note(&second(None), 100.0, 11.0);
        // Three seconds late.
        arrivals.note(&second(None), 100.0, 15.0);
        arrivals.note(&second(Some(Gap { lost_samples: Some(500) })), 100.0, 20.0);
        assert!((arrivals.age(2.0, 15.0).unwrap() - 3.0).abs() < 1e-3);
        assert!((arrivals.age(3.0, 20.0).unwrap() - 2.0).abs() < 1e-3);
    }
}
