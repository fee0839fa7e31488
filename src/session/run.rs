//! What `loopback` and `rx` share: running a pipeline to its end and reporting on it.

use super::Operator;
use super::preview::Preview;
use crate::air::SentCounts;
use crate::control::TerminalState;
use crate::diagnosis::{Examiner, Reading, Supply};
use crate::flowgraph::{Next, Pipeline, Source};
use crate::link::Header;
use crate::report::{Summary, Tally};
use crate::waveform::{Frame, Input};
use crate::{Reception, Result};
use cpu_time::ProcessTime;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// A live stream that has given no frame for this long has paused.
const PAUSE: Duration = Duration::from_secs(1);

/// Something that follows a run, such as the users' files or the live page.
pub trait Observer {
    /// Called once for each intact packet: before [`Self::frame`], and on a quiet pipe long before.
    fn packet(&mut self, _user: usize, _header: Header, _payload: &[u8]) -> Result<()> {
        Ok(())
    }

    fn frame(&mut self, frame: &Frame) -> Result<()>;

    /// Called about ten times a second, and once more with the run's own summary.
    fn progress(&mut self, _summary: &Summary, _ended: bool) {}

    /// Called when frames have stopped coming from a pipe or a radio, which may yet go on.
    fn pause(&mut self) -> Result<()> {
        Ok(())
    }

    /// Of the one observer, if any, that knows the terminals of a base station.
    fn terminals(&self) -> Option<Vec<TerminalState>> {
        None
    }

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
    /// Reports the summary of what was received even if the source then failed.
    pub fn until_end(self, operator: &dyn Operator) -> Result<()> {
        self.until(&|| false, operator).map(drop)
    }

    pub fn until(self, is_superseded: &dyn Fn() -> bool, operator: &dyn Operator) -> Result<Ending> {
        let Self { mut examiner, workers, source, endless, sent, mut observers } = self;
        let (Reading { flowgraph, receiver, input, .. }, watch) =
            (examiner.reading().clone(), examiner.watch().clone());
        let design = flowgraph.design(&receiver)?;
        let payload_bytes = flowgraph.layout().codec.payload_bytes();
        let mut tally = Tally::new(flowgraph.users(), payload_bytes, flowgraph.sample_rate(), sent.is_some());
        let is_simulated = source.truths.is_some();
        let (mut preview, samples) =
            Preview::over(watch.over(source.samples), examiner.reading(), examiner.supply());
        let source = Source { samples, ..source };
        let cpu_started = ProcessTime::now();
        let mut pipeline = Pipeline::start(&flowgraph, design, source, workers)?;
        let meters = pipeline.meters().clone();
        let started = Instant::now();
        let cpu_seconds_now = || {
            let simulator_seconds = if is_simulated { meters.source_cpu_seconds() } else { 0.0 };
            cpu_started.elapsed().as_secs_f64() - simulator_seconds
        };
        let input_now = || Input { swapped: input.swapped != watch.is_swapping(), ..input };

        let mut outcome = Ok(());
        let mut progress_due = started + PROGRESS_INTERVAL;
        let mut superseded = false;
        let is_live = examiner.supply() != Supply::File;
        let mut latest_frame = None;
        // `news` picks the users, and the frame's place counts from the source's sample `origin`.
        let hand_on =
            |frame: &Frame, origin: u64, news: Option<&[bool]>, observers: &mut [Box<dyn Observer + '_>]| {
                let is_news = |user: usize| news.is_none_or(|news| news[user]);
                let receptions = Reception::all_in(frame, flowgraph.sample_rate(), input.sample_rate);
                let placed =
                    receptions.map(|reception| Reception { sample: origin + reception.sample, ..reception });
                operator.receptions(&mut placed.filter(|reception| is_news(reception.user)))?;
                hand_on_packets(frame, &is_news, observers)
            };
        while outcome.is_ok() && !superseded {
            if operator.stop_requested() {
                pipeline.stop();
            }
            match pipeline.next() {
                Next::Frame(frame) => {
                    tally.add(frame);
                    latest_frame = Some(Instant::now());
                    let news = preview.as_mut().map(|preview| preview.news_in(frame));
                    outcome = hand_on(frame, 0, news.as_deref(), &mut observers)
                        .and_then(|()| observers.iter_mut().try_for_each(|observer| observer.frame(frame)));
                }
                Next::Idle => {
                    let mut early = |frame: &Frame, origin, news: &[bool]| {
                        hand_on(frame, origin, Some(news), &mut observers)
                    };
                    let went_quiet = preview.as_mut().map_or(Ok(false), |preview| preview.look(&mut early));
                    let has_paused =
                        latest_frame.take_if(|time| is_live && time.elapsed() >= PAUSE).is_some();
                    outcome = went_quiet.and_then(|went_quiet| {
                        observers
                            .iter_mut()
                            .filter(|_| went_quiet || has_paused)
                            .try_for_each(|observer| observer.pause())
                    });
                }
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
                    cpu_seconds: cpu_seconds_now(),
                    terminals: observers.iter().find_map(|observer| observer.terminals()),
                    diagnosis: examiner.follow(tally.counts(&meters)),
                };
                observers.iter_mut().for_each(|observer| observer.progress(&summary, false));
                operator.progress(Some(&summary));
                (progress_due, superseded) =
                    (Instant::now() + PROGRESS_INTERVAL, is_superseded() && !operator.stop_requested());
            }
        }
        if operator.stop_requested() && !endless {
            operator.mark_cut_short();
        }
        outcome = outcome.and(pipeline.finish());
        let seconds = started.elapsed().as_secs_f64();
        let cpu_seconds = cpu_seconds_now();
        for observer in &mut observers {
            outcome = outcome.and(observer.close());
        }
        operator.progress(None);
        if superseded || (outcome.is_err() && meters.samples() == 0) {
            return outcome.map(|()| Ending::Superseded);
        }

        // A radio that is stopped never sends the frames in its queue, so they are not lost.
        let sent = sent.filter(|_| is_simulated || !operator.stop_requested());
        for (user, count) in tally.users.iter_mut().zip(sent.iter().flat_map(|counts| counts.iter())) {
            user.frames_sent = Some(count.load(Ordering::Relaxed));
        }
        if sent.is_none() {
            tally
                .note_silent_ends(
                    meters.samples() as f64 / input.sample_rate,
                    flowgraph.layout().frame_samples,
                )
                .iter()
                .for_each(|end| tracing::warn!("{end}"));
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
            cpu_seconds,
            terminals: observers.iter().find_map(|it| it.terminals()),
            diagnosis: diagnosis.as_ref(),
        };
        observers.iter_mut().for_each(|observer| observer.progress(&summary, true));
        outcome.and(operator.summary(&summary)).map(|()| Ending::Reported)
    }
}

fn hand_on_packets(
    frame: &Frame,
    is_news: &dyn Fn(usize) -> bool,
    observers: &mut [Box<dyn Observer + '_>],
) -> Result<()> {
    for (user, received) in frame.users.iter().enumerate().filter(|&(user, _)| is_news(user)) {
        if let Some((header, payload)) = received.packet.contents().filter(|_| !received.packet.is_filler()) {
            observers.iter_mut().try_for_each(|observer| observer.packet(user, header, payload))?;
        }
    }
    Ok(())
}
