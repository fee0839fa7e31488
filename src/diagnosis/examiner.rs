//! Decides when a run is examined: at its end, and on a thread of its own while it goes badly.

use super::findings::Case;
use super::{Cause, Counts, Diagnosis, Reading, Supply, Watch};
use crate::waveform::Knowledge;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// The wait doubles after each examination, so that a receiver which hears nothing stays idle.
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(60);

pub struct Examiner {
    given: Reading,
    supply: Supply,
    /// Whether a stream that proves to be mirrored is turned round while it runs.
    may_swap: bool,
    watch: Watch,
    wait: Duration,
    due: Instant,
    running: Option<JoinHandle<Diagnosis>>,
    latest: Option<Diagnosis>,
}

impl Examiner {
    pub fn new(given: Reading, supply: Supply, may_swap: bool) -> Self {
        let watch = Watch::new(std::slice::from_ref(&given));
        let due = Instant::now() + FIRST_WAIT;
        Self { given, supply, may_swap, watch, wait: FIRST_WAIT, due, running: None, latest: None }
    }

    pub fn reading(&self) -> &Reading {
        &self.given
    }

    pub fn supply(&self) -> Supply {
        self.supply
    }

    pub fn watch(&self) -> &Watch {
        &self.watch
    }

    /// Experiments that are told the truth are meant to lose packets, and are not examined.
    fn case(&self, counts: Counts) -> Option<Case> {
        let Self { given, supply, watch, .. } = self;
        let is_link =
            given.flowgraph.design(&given.receiver).is_ok_and(|design| design.known == Knowledge::Nothing);
        (is_link && counts.samples > 0 && !counts.is_healthy()).then(|| Case {
            given: given.clone(),
            supply: *supply,
            counts,
            snippets: watch.snippets(),
        })
    }

    /// The verdict on a run that has ended; None if it went well.
    pub fn conclude(&self, counts: Counts) -> Option<Diagnosis> {
        self.case(counts).map(|case| case.diagnose())
    }

    /// The latest verdict on a run that goes on. It never waits.
    pub fn follow(&mut self, counts: Counts) -> Option<&Diagnosis> {
        let finished =
            self.running.take_if(|thread| thread.is_finished()).and_then(|thread| thread.join().ok());
        if counts.is_healthy() {
            self.latest = None;
        } else if let Some(diagnosis) = finished {
            self.act_on(diagnosis);
            self.wait = (2 * self.wait).min(LONGEST_WAIT);
            self.due = Instant::now() + self.wait;
        } else if self.running.is_none() && Instant::now() >= self.due && self.supply != Supply::File {
            let case = self.case(counts).filter(|case| !case.snippets.is_empty());
            self.running =
                case.and_then(|case| std::thread::Builder::new().spawn(move || case.diagnose()).ok());
        }
        self.latest.as_ref()
    }

    fn act_on(&mut self, diagnosis: Diagnosis) {
        let causes = |diagnosis: &Diagnosis| {
            diagnosis.findings.iter().map(|finding| finding.cause).collect::<Vec<_>>()
        };
        if self.may_swap && causes(&diagnosis) == [Cause::Mirrored] {
            tracing::warn!(
                "I and Q are swapped; turning them round from here on. --swap-iq does so from the start"
            );
            self.watch.start_swapping();
            (self.may_swap, self.latest) = (false, None);
            return;
        }
        if self.supply != Supply::Simulation && self.latest.as_ref().map(causes) != Some(causes(&diagnosis)) {
            diagnosis
                .findings
                .iter()
                .for_each(|finding| tracing::warn!("so far, {}: {}", finding.evidence, finding.advice));
        }
        self.latest = Some(diagnosis);
    }
}
