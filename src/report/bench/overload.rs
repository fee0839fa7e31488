//! `tutti bench --overload`: what a receiver delivers of a radio that is too fast for it, when it
//! gives up retries and iterations first, and when it only drops samples.

use super::{Setup, from_memory};
use crate::air::Replay;
use crate::flowgraph::{Next, Pipeline, Source};
use crate::report::Table;
use crate::stream::{Backlog, Chunk, Gap, SampleSource};
use crate::waveform::Knowledge;
use crate::{Error, Result};
use serde_json::{Value, json};
use std::fmt;
use std::time::{Duration, Instant};

/// Short beside a run, so that what it still holds at the end hardly counts.
const QUEUE_SECONDS: f64 = 0.1;
const RUN_SECONDS: f64 = 4.0;

/// Samples that come at a steady rate into a queue. A full queue loses half of itself in one piece,
/// which breaks the fewest frames.
struct HastyRadio {
    replay: Replay,
    samples_per_second: f64,
    started: Option<Instant>,
    /// Delivered or dropped.
    taken_samples: u64,
    /// None where the receiver is not told that it is behind.
    backlog: Option<Backlog>,
}

impl HastyRadio {
    fn queued_seconds(&mut self) -> f64 {
        let elapsed = self.started.get_or_insert_with(Instant::now).elapsed();
        elapsed.as_secs_f64() - self.taken_samples as f64 / self.samples_per_second
    }

    fn take(&mut self, chunk: &mut Chunk) -> Result<bool> {
        let has_more = self.replay.read(chunk)?;
        self.taken_samples += chunk.samples.len() as u64;
        Ok(has_more)
    }
}

impl SampleSource for HastyRadio {
    fn sample_rate(&self) -> f64 {
        self.replay.sample_rate()
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        let before = self.taken_samples;
        if self.queued_seconds() > QUEUE_SECONDS {
            while self.queued_seconds() > QUEUE_SECONDS / 2.0 && self.take(chunk)? {}
        }
        let lost_samples = self.taken_samples - before;
        let has_more = self.take(chunk)?;
        let queued_seconds = self.queued_seconds();
        std::thread::sleep(Duration::from_secs_f64((-queued_seconds).max(0.0)));
        chunk.gap = (lost_samples > 0).then_some(Gap { lost_samples: Some(lost_samples) });
        chunk.is_late =
            self.backlog.as_mut().is_some_and(|backlog| backlog.is_high(queued_seconds / QUEUE_SECONDS));
        Ok(has_more)
    }
}

/// As shares of what was sent.
struct Delivery {
    policy: &'static str,
    packets: f64,
    hurried_samples: f64,
    lost_samples: f64,
}

pub struct Overload {
    flowgraph: String,
    factor: f64,
    held_rate: f64,
    deliveries: [Delivery; 3],
}

pub fn overloaded(setup: &Setup, factor: f64) -> Result<Overload> {
    if setup.design.known != Knowledge::Nothing {
        return Err(Error::setting("--overload", "needs a receiver that is told nothing, as a radio's is"));
    }
    let measurement = from_memory(setup, false)?;
    let unhurried = measurement.report();
    let held_rate = unhurried.meters.samples() as f64 / unhurried.seconds;
    let intact: u64 = unhurried.tally.users.iter().map(|user| user.frames_ok).sum();
    let packets = intact as f64 / unhurried.packets_sent as f64;
    let deliveries = [
        Delivery { policy: "from a file", packets, hurried_samples: 0.0, lost_samples: 0.0 },
        deliver(setup, "dropping only", factor * held_rate, None)?,
        deliver(setup, "less effort first", factor * held_rate, Some(Backlog::default()))?,
    ];
    Ok(Overload { flowgraph: setup.flowgraph.name.clone(), factor, held_rate, deliveries })
}

fn deliver(
    setup: &Setup,
    policy: &'static str,
    samples_per_second: f64,
    backlog: Option<Backlog>,
) -> Result<Delivery> {
    let (replay, _) =
        setup.replay.play(RUN_SECONDS * samples_per_second / setup.flowgraph.sample_rate(), false);
    let packets_sent = replay.packets();
    let radio = HastyRadio { replay, samples_per_second, started: None, taken_samples: 0, backlog };
    let mut pipeline =
        Pipeline::start(setup.flowgraph, setup.design, Source::centred(Box::new(radio)), setup.workers)?;
    let mut intact = 0;
    loop {
        if (setup.stop_requested)() {
            pipeline.stop();
        }
        match pipeline.next() {
            Next::Frame(frame) => intact += frame.users.iter().filter(|user| user.packet.is_intact()).count(),
            Next::Idle => {}
            Next::End => break,
        }
    }
    pipeline.finish()?;
    let meters = pipeline.meters();
    let samples_sent = (meters.samples() + meters.lost_samples()).max(1) as f64;
    Ok(Delivery {
        policy,
        packets: intact as f64 / packets_sent as f64,
        hurried_samples: meters.hurried_samples() as f64 / samples_sent,
        lost_samples: meters.lost_samples() as f64 / samples_sent,
    })
}

impl Overload {
    pub fn to_json(&self) -> Value {
        let run = |delivery: &Delivery| {
            json!({
                "policy": delivery.policy,
                "delivered_share": delivery.packets,
                "hurried_share": delivery.hurried_samples,
                "lost_share": delivery.lost_samples,
            })
        };
        json!({
            "type": "overload",
            "flowgraph": self.flowgraph,
            "factor": self.factor,
            "held_samples_per_second": self.held_rate,
            "runs": self.deliveries.iter().map(run).collect::<Value>(),
        })
    }
}

impl fmt::Display for Overload {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new(&["", "packets %", "hurried %", "dropped %"], &[0]);
        for &Delivery { policy, packets, hurried_samples, lost_samples } in &self.deliveries {
            let shares =
                [packets, hurried_samples, lost_samples].map(|share| format!("{:.1}", 100.0 * share));
            table.row([policy.to_owned()].into_iter().chain(shares));
        }
        let Self { flowgraph, factor, held_rate, .. } = self;
        write!(
            formatter,
            "{flowgraph} holds {:.1} MS/s, and gets {factor} times that\n{table}",
            held_rate / 1e6
        )
    }
}
