//! What `loopback` and `rx` share: running a pipeline to its end and reporting on it.

use super::args::ReceiverArgs;
use super::console::Console;
use crate::air::SentCounts;
use crate::flowgraph::{Next, Pipeline, Source};
use crate::report::{Summary, Tally, json};
use crate::waveform::Frame;
use crate::{Flowgraph, Reception, Result};
use std::sync::atomic::Ordering;
use std::time::Instant;

/// Something that wants to see each frame, such as the users' files.
pub trait Observer {
    fn frame(&mut self, frame: &Frame) -> Result<()>;

    /// Called once after the last frame, even if the run failed.
    fn close(&mut self) -> Result<()>;
}

pub struct Run<'a> {
    pub flowgraph: &'a Flowgraph,
    pub receiver: &'a ReceiverArgs,
    pub source: Source,
    /// The source has no end of its own, so Ctrl-C is not an interruption.
    pub endless: bool,
    /// Where we are the transmitter too, sending the test pattern.
    pub sent: Option<SentCounts>,
    pub observers: Vec<Box<dyn Observer + 'a>>,
}

impl Run<'_> {
    /// Prints the summary of what was received even if the source then failed.
    pub fn until_end(self, console: &Console) -> Result<()> {
        let Self { flowgraph, receiver, source, endless, sent, mut observers } = self;
        let (design, source_rate) = (flowgraph.design(&receiver.name)?, source.samples.sample_rate());
        let payload_bytes = flowgraph.layout().codec.payload_bytes();
        let mut tally = Tally::new(flowgraph.users(), payload_bytes, flowgraph.sample_rate(), sent.is_some());
        let mut pipeline = Pipeline::start(flowgraph, design, source, receiver.workers())?;
        let started = Instant::now();

        let mut take = |frame: &Frame| {
            tally.add(frame);
            if console.json {
                let mut receptions = Reception::all_in(frame, flowgraph.sample_rate(), source_rate);
                receptions.try_for_each(|reception| console.print(json::frame(&reception).to_string()))?;
            }
            observers.iter_mut().try_for_each(|observer| observer.frame(frame))
        };
        let mut outcome = Ok(());
        while outcome.is_ok() {
            if console.stop_requested() {
                pipeline.stop();
            }
            match pipeline.next() {
                Next::Frame(frame) => outcome = take(frame),
                Next::Idle => {}
                Next::End => break,
            }
        }
        if console.stop_requested() && !endless {
            console.mark_cut_short();
        }
        outcome = outcome.and(pipeline.finish());
        for observer in &mut observers {
            outcome = outcome.and(observer.close());
        }

        for (user, count) in tally.users.iter_mut().zip(sent.iter().flat_map(|counts| counts.iter())) {
            user.frames_sent = Some(count.load(Ordering::Relaxed));
        }
        let (meters, seconds) = (pipeline.meters(), started.elapsed().as_secs_f64());
        if outcome.is_ok() || meters.samples() > 0 {
            let summary = Summary {
                flowgraph: &flowgraph.name,
                receiver: design,
                tally: &tally,
                meters,
                source_rate,
                seconds,
            };
            outcome = outcome.and(console.report(&summary, || summary.to_json()));
        }
        outcome
    }
}
