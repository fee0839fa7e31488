//! `tutti bench`: as fast as the receiver can go, and then at a radio's pace for the latency.

use super::Setup;
use crate::Result;
use crate::blocks::Meters;
use crate::flowgraph::{Next, Pipeline, Source};
use crate::report::{Benchmark, Latencies, Tally};
use cpu_time::ProcessTime;
use std::time::Instant;

/// The paced run is left out unless the machine holds the rate with this much to spare.
const PACING_HEADROOM: f64 = 1.1;
const PACED_SECONDS: f64 = 2.0;

struct Pass {
    tally: Tally,
    meters: Meters,
    packets_sent: u64,
    seconds: f64,
    cpu_seconds: f64,
    latencies_seconds: Vec<f64>,
}

/// What [`from_memory`] found.
pub struct Measurement<'a> {
    setup: &'a Setup<'a>,
    fastest: Pass,
    latencies: Option<Latencies>,
}

impl Measurement<'_> {
    pub fn report(&self) -> Benchmark<'_> {
        let Self { setup, fastest, latencies } = self;
        Benchmark {
            flowgraph: &setup.flowgraph.name,
            receiver: setup.design,
            workers: setup.workers,
            sample_rate: setup.flowgraph.sample_rate(),
            meters: &fastest.meters,
            tally: &fastest.tally,
            packets_sent: fastest.packets_sent,
            seconds: fastest.seconds,
            cpu_seconds: fastest.cpu_seconds,
            latencies: *latencies,
        }
    }
}

pub fn from_memory<'a>(setup: &'a Setup<'a>, wants_latency: bool) -> Result<Measurement<'a>> {
    let fastest = pass(setup, setup.seconds, false)?;
    let held_rate = fastest.meters.samples() as f64 / fastest.seconds;
    let keeps_pace = held_rate > PACING_HEADROOM * setup.flowgraph.sample_rate();
    let paced = (wants_latency && keeps_pace && !(setup.stop_requested)())
        .then(|| pass(setup, PACED_SECONDS.min(setup.seconds), true))
        .transpose()?;
    let latencies = paced.and_then(|paced| Latencies::of(paced.latencies_seconds));
    Ok(Measurement { setup, fastest, latencies })
}

fn pass(setup: &Setup, signal_seconds: f64, paced: bool) -> Result<Pass> {
    let flowgraph = setup.flowgraph;
    let layout = flowgraph.layout();
    let rate = flowgraph.sample_rate();
    let mut tally = Tally::new(flowgraph.users(), layout.codec.payload_bytes(), rate, true);
    let (stream, truths) = setup.replay.play(signal_seconds, paced);
    let packets_sent = stream.packets();
    let epoch = stream.epoch();
    let source = Source { truths: Some(truths), ..Source::centred(Box::new(stream)) };
    let mut pipeline = Pipeline::start(flowgraph, setup.design, source, setup.workers)?;
    let started = Instant::now();
    let cpu_started = ProcessTime::now();
    let mut latencies_seconds = Vec::new();
    loop {
        if (setup.stop_requested)() {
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
    let seconds = started.elapsed().as_secs_f64();
    let cpu_seconds = cpu_started.elapsed().as_secs_f64();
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
