//! `tutti bench`.

use super::args::{self, Overrides, ReceiverArgs, Seed};
use super::broadcast::Broadcast;
use super::console::Console;
use super::duplex::DuplexArgs;
use super::radio_args::without_receiver_faults;
use super::radio_bench::{OVERLOAD_LIMIT, RadioBench};
use crate::air::{Feed, Replay, SentCounts};
use crate::blocks::Meters;
use crate::flowgraph::{Next, Pipeline, Source};
use crate::report::{Benchmark, Latencies, Tally};
use crate::waveform::Knowledge;
use crate::{Flowgraph, Result};
use clap::Args;
use cpu_time::ProcessTime;
use std::time::Instant;

/// How much air is simulated and then looped: too much for a processor's caches.
const LOOP_SAMPLES: usize = 1 << 22;
const DEFAULT_SAMPLES: f64 = 4e7;
/// The paced run is left out unless the machine holds the rate with this much to spare.
const PACING_HEADROOM: f64 = 1.1;
const PACED_SECONDS: f64 = 2.0;

/// Measure the whole receiver's speed on back-to-back impaired frames
#[derive(Args)]
#[command(after_help = "\
Examples:
  tutti bench ofdma
  tutti bench ofdma --noise
  tutti bench ofdma --set users=8 --receiver paper --json
  tutti bench ofdma --radio usrp --freq 2.45G --tx-gain 20 --seconds 600")]
pub struct Bench {
    /// A preset's name or a flowgraph file
    #[arg(default_value = "ofdma")]
    flowgraph: String,
    /// At least how much signal to decode [default: 40 million samples]
    #[arg(long, value_name = "S", value_parser = args::positive)]
    seconds: Option<f64>,
    /// The same, in frames
    #[arg(long, value_name = "N", value_parser = args::count, conflicts_with = "seconds")]
    frames: Option<u64>,
    /// Let every user be silent, to measure the idle receiver
    #[arg(long, conflicts_with = "radio")]
    noise: bool,
    /// Leave out the second run, at the pace of a radio, which measures latency
    #[arg(long, conflicts_with = "radio")]
    no_latency: bool,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    receiver: ReceiverArgs,
    #[command(flatten)]
    seed: Seed,
    #[command(flatten)]
    radios: DuplexArgs,
}

struct Pass {
    tally: Tally,
    meters: Meters,
    packets_sent: u64,
    seconds: f64,
    cpu_seconds: f64,
    latencies_seconds: Vec<f64>,
}

impl Bench {
    pub fn run(self, console: &Console) -> Result<()> {
        let full_load = ["channel.gap_min_samples=0", "channel.gap_max_samples=0", "channel.activity=1"];
        let flowgraph = self.overrides.load(&self.flowgraph)?.with(&full_load)?;
        let flowgraph =
            if self.radios.wants_radio() { without_receiver_faults(flowgraph) } else { flowgraph };
        let design = flowgraph.design(&self.receiver.name)?;
        let (rate, frame_samples) = (flowgraph.sample_rate(), flowgraph.layout().frame_samples);
        let frame_seconds = self.frames.map(|frames| frames as f64 * frame_samples as f64 / rate);
        let signal_seconds = self.seconds.or(frame_seconds).unwrap_or(DEFAULT_SAMPLES / rate);
        let loop_frames =
            ((signal_seconds * rate).min(LOOP_SAMPLES as f64) / frame_samples as f64).round().max(1.0);
        let feeds =
            (0..flowgraph.users()).map(|_| if self.noise { Feed::Silent } else { Feed::Pattern }).collect();
        let air = flowgraph.air(feeds, Some(loop_frames as u64), self.seed.value);
        let replay = Replay::record(air, design.known >= Knowledge::Channel)?;

        if let Some(duplex) = self.radios.open(&flowgraph, &self.receiver, console)? {
            // A benchmark that ends sooner stops the transmitter.
            let (signal, frames) = replay.play(signal_seconds + OVERLOAD_LIMIT.as_secs_f64(), false);
            let losses = duplex.losses();
            let broadcast = Broadcast::prepare(Box::new(signal), frames, SentCounts::default(), &flowgraph)?;
            let source = duplex.into_source(broadcast);
            let receiver = (design, self.receiver.workers());
            return RadioBench::start(&flowgraph, receiver, source, signal_seconds, losses, console)?.run();
        }

        let pass = self.pass(&flowgraph, &replay, signal_seconds, false, console)?;
        let keeps_pace = pass.meters.samples() as f64 / pass.seconds > PACING_HEADROOM * rate;
        let paced = (keeps_pace && !self.no_latency && !self.noise && !console.stop_requested())
            .then(|| self.pass(&flowgraph, &replay, PACED_SECONDS.min(signal_seconds), true, console))
            .transpose()?;
        let result = Benchmark {
            flowgraph: &flowgraph.name,
            receiver: design,
            workers: self.receiver.workers(),
            sample_rate: rate,
            meters: &pass.meters,
            tally: &pass.tally,
            packets_sent: pass.packets_sent,
            seconds: pass.seconds,
            cpu_seconds: pass.cpu_seconds,
            latencies: paced.and_then(|paced| Latencies::of(paced.latencies_seconds)),
        };
        console.report(&result, || result.to_json())
    }

    fn pass(
        &self,
        flowgraph: &Flowgraph,
        replay: &Replay,
        signal_seconds: f64,
        paced: bool,
        console: &Console,
    ) -> Result<Pass> {
        let (layout, rate) = (flowgraph.layout(), flowgraph.sample_rate());
        let mut tally = Tally::new(flowgraph.users(), layout.codec.payload_bytes(), rate, true);
        let (stream, truths) = replay.play(signal_seconds, paced);
        let (packets_sent, epoch) = (stream.packets(), stream.epoch());
        let source = Source { truths: Some(truths), ..Source::centred(Box::new(stream)) };
        let mut pipeline = Pipeline::start(
            flowgraph,
            flowgraph.design(&self.receiver.name)?,
            source,
            self.receiver.workers(),
        )?;
        let (started, cpu_started) = (Instant::now(), ProcessTime::now());
        let mut latencies_seconds = Vec::new();
        loop {
            if console.stop_requested() {
                console.mark_cut_short();
                pipeline.stop();
            }
            match pipeline.next() {
                Next::Frame(frame) => {
                    tally.add(frame);
                    let last_sample = frame.start_sample + layout.frame_samples as i64;
                    latencies_seconds.extend(
                        epoch.get().map(|epoch| epoch.elapsed().as_secs_f64() - last_sample as f64 / rate),
                    );
                }
                Next::Idle => {}
                Next::End => break,
            }
        }
        let (seconds, cpu_seconds) = (started.elapsed().as_secs_f64(), cpu_started.elapsed().as_secs_f64());
        pipeline.finish()?;
        Ok(Pass {
            tally,
            meters: pipeline.meters().clone(),
            packets_sent,
            seconds,
            cpu_seconds,
            latencies_seconds,
        })
    }
}
