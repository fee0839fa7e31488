//! What `loopback` and `rx` share: running a pipeline to its end and reporting on it.

use super::console::Console;
use super::live_table;
use crate::air::SentCounts;
use crate::diagnosis::{Examiner, Reading};
use crate::flowgraph::{Next, Pipeline, Source};
use crate::report::{Summary, Tally, json};
use crate::waveform::{Frame, Input};
use crate::{Reception, Result};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Something that follows a run, such as the users' files or the live page.
pub trait Observer {
    fn frame(&mut self, frame: &Frame) -> Result<()>;

    /// Called about ten times a second, and once more with the run's own summary.
    fn progress(&mut self, _summary: &Summary, _ended: bool) {}

    /// Called once after the last frame, even if the run failed.
    fn close(&mut self) -> Result<()> {
        Ok(())
    }
}

pub struct Run<'a> {
    /// Also holds the flowgraph and names the receiver.
    pub examiner: Examiner,
    pub workers: usize,
    pub source: Source,
    /// The source has no end of its own, so Ctrl-C is not an interruption.
    pub endless: bool,
    /// Where we are the transmitter too, sending the test pattern.
    pub sent: Option<SentCounts>,
    pub observers: Vec<Box<dyn Observer + 'a>>,
}

/// How a run that did not fail came to its end.
#[derive(PartialEq)]
pub enum Ending {
    Reported,
    /// Another run is to take its place, so nothing was printed.
    Superseded,
}

impl Run<'_> {
    /// Prints the summary of what was received even if the source then failed.
    pub fn until_end(self, console: &Console) -> Result<()> {
        self.until(&|| false, console).map(drop)
    }

    pub fn until(self, is_superseded: &dyn Fn() -> bool, console: &Console) -> Result<Ending> {
        let Self { mut examiner, workers, source, endless, sent, mut observers } = self;
        let (Reading { flowgraph, receiver, input, .. }, watch) =
            (examiner.reading().clone(), examiner.watch().clone());
        let (design, payload_bytes) =
            (flowgraph.design(&receiver)?, flowgraph.layout().codec.payload_bytes());
        let mut tally = Tally::new(flowgraph.users(), payload_bytes, flowgraph.sample_rate(), sent.is_some());
        let is_simulated = source.truths.is_some();
        let source = Source { samples: watch.over(source.samples), ..source };
        let mut pipeline = Pipeline::start(&flowgraph, design, source, workers)?;
        let (meters, started) = (pipeline.meters().clone(), Instant::now());
        let input_now = || Input { swapped: input.swapped != watch.is_swapping(), ..input };
        let in_place = !console.json && live_table::is_possible();

        let (mut outcome, mut progress_due, mut superseded) = (Ok(()), started + PROGRESS_INTERVAL, false);
        while outcome.is_ok() && !superseded {
            if console.stop_requested() {
                pipeline.stop();
            }
            match pipeline.next() {
                Next::Frame(frame) => {
                    tally.add(frame);
                    outcome = print_frame(frame, flowgraph.sample_rate(), input.sample_rate, console)
                        .and_then(|()| observers.iter_mut().try_for_each(|observer| observer.frame(frame)));
                }
                Next::Idle => {}
                Next::End => break,
            }
            if Instant::now() >= progress_due {
                let summary = Summary {
                    flowgraph: &flowgraph.name,
                    receiver: design,
                    tally: &tally,
                    meters: &meters,
                    input: input_now(),
                    seconds: started.elapsed().as_secs_f64(),
                    diagnosis: examiner.follow(tally.counts(&meters)),
                };
                observers.iter_mut().for_each(|observer| observer.progress(&summary, false));
                if in_place {
                    live_table::show(&summary.to_string());
                }
                (progress_due, superseded) =
                    (Instant::now() + PROGRESS_INTERVAL, is_superseded() && !console.stop_requested());
            }
        }
        if console.stop_requested() && !endless {
            console.mark_cut_short();
        }
        outcome = outcome.and(pipeline.finish());
        let seconds = started.elapsed().as_secs_f64();
        for observer in &mut observers {
            outcome = outcome.and(observer.close());
        }
        live_table::wipe();
        if superseded || (outcome.is_err() && meters.samples() == 0) {
            return outcome.map(|()| Ending::Superseded);
        }

        // A radio that is stopped never sends the frames in its queue, so they are not lost.
        let sent = sent.filter(|_| is_simulated || !console.stop_requested());
        for (user, count) in tally.users.iter_mut().zip(sent.iter().flat_map(|counts| counts.iter())) {
            user.frames_sent = Some(count.load(Ordering::Relaxed));
        }
        // A run that failed has its cause in the error.
        let diagnosis = outcome.is_ok().then(|| examiner.conclude(tally.counts(&meters))).flatten();
        let summary = Summary {
            flowgraph: &flowgraph.name,
            receiver: design,
            tally: &tally,
            meters: &meters,
            input: input_now(),
            seconds,
            diagnosis: diagnosis.as_ref(),
        };
        observers.iter_mut().for_each(|observer| observer.progress(&summary, true));
        outcome.and(console.report(&summary, || summary.to_json())).map(|()| Ending::Reported)
    }
}

fn print_frame(frame: &Frame, sample_rate: f64, source_rate: f64, console: &Console) -> Result<()> {
    if !console.json {
        return Ok(());
    }
    Reception::all_in(frame, sample_rate, source_rate)
        .try_for_each(|reception| console.print(json::frame(&reception).to_string()))
}
