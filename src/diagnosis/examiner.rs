//! Decides when a run is examined: at its end, and on a thread of its own while it goes badly.

use super::course::Stretch;
use super::findings::Case;
use super::watch::Snippet;
use super::{BadStretch, Cause, Counts, Diagnosis, Reading, Supply, Watch};
use crate::waveform::Knowledge;
use std::ops::Range;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// The wait doubles after each examination, so that a receiver which hears nothing stays idle.
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// While a run goes on, so many of the samples that were read may not have been decoded yet.
const UNDER_WAY_SAMPLES: f64 = (1 << 22) as f64;
/// Fewer intact packets than this do not show that a link has worked.
const MIN_WORKING_PACKETS: u64 = 4;
/// An outage in a run that is healthy as a whole is reported from this length or this share of it on.
const NOTABLE_SECONDS: f64 = 1.0;
const NOTABLE_SHARE: f64 = 0.1;

pub struct Examiner {
    given: Reading,
    supply: Supply,
    /// Whether a stream that proves to be mirrored is turned round while it runs.
    may_swap: bool,
    /// Of a simulation that can be run again.
    seed: Option<u64>,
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
        Self {
            given,
            supply,
            may_swap,
            seed: None,
            watch,
            wait: FIRST_WAIT,
            due,
            running: None,
            latest: None,
        }
    }

    /// For the flowgraph's own simulation of the test pattern, under `seed`.
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed: Some(seed), ..self }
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

    /// The source's samples for each of the link's.
    fn rate_ratio(&self) -> f64 {
        self.given.input.sample_rate / self.given.flowgraph.sample_rate()
    }

    /// The stretch that stands out from a link that works otherwise, with its own counts. One that is
    /// over matters only once the run `has_ended`.
    fn bad_stretch(&self, counts: Counts, has_ended: bool) -> Option<(BadStretch, Counts)> {
        let Counts { course, users, .. } = counts;
        let link_rate = self.given.flowgraph.sample_rate();
        let under_way = if has_ended { 0.0 } else { UNDER_WAY_SAMPLES };
        let end_sample = (counts.samples as f64 / self.rate_ratio() - under_way) as u64;
        let end = course.totals_at(end_sample, counts.unfinished_share);
        let is_notable = |outage: &Stretch| {
            let samples = outage.to.without(&outage.from).samples as f64;
            !counts.is_healthy()
                || samples >= (NOTABLE_SECONDS * link_rate).min(NOTABLE_SHARE * end.samples as f64)
        };
        let ongoing = course.ongoing(end, users);
        let Stretch { from, to } =
            ongoing.or(course.worst(users).filter(|it| has_ended && is_notable(it)))?;
        let within = to.without(&from);
        let stretch = BadStretch {
            from_seconds: from.samples as f64 / link_rate,
            until_seconds: ongoing.is_none().then_some(to.samples as f64 / link_rate),
            rest: end.without(&within),
        };
        let worked =
            stretch.rest.intact >= MIN_WORKING_PACKETS && stretch.rest.intact > 2 * stretch.rest.missing;
        worked.then(|| (stretch, counts.with(&within)))
    }

    /// Samples from within `stretch`: the file's, or else the watch's.
    fn snippets_in(&self, stretch: &BadStretch) -> Vec<Arc<Snippet>> {
        let place = |seconds: f64| (seconds * self.given.input.sample_rate) as u64;
        let samples = place(stretch.from_seconds)..stretch.until_seconds.map_or(u64::MAX, place);
        self.reread(samples.clone())
            .map(Arc::new)
            .or_else(|| self.watch.latest_in(samples))
            .into_iter()
            .collect()
    }

    fn reread(&self, samples: Range<u64>) -> Option<Snippet> {
        let (file, format) = self.given.raw_bytes.as_ref().zip(self.given.format)?;
        // The frame in which the trouble began is good in part.
        let start_sample = samples.start + self.given.frame_source_samples() as u64;
        let count = samples.end.checked_sub(start_sample)?.min(self.watch.snippet_samples() as u64);
        let sample_bytes = format.sample_bytes() as u64;
        let mut decoded = Vec::new();
        format.decode(&file.read(start_sample * sample_bytes, count * sample_bytes)?, &mut decoded);
        (!decoded.is_empty()).then(|| Snippet::of(start_sample, decoded))
    }

    /// None if all is well. Experiments that are told the truth are meant to lose packets.
    fn case(&self, whole: Counts, has_ended: bool) -> Option<Case> {
        let Self { given, supply, seed, .. } = self;
        let is_link =
            given.flowgraph.design(&given.receiver).is_ok_and(|design| design.known == Knowledge::Nothing);
        let stretch = self.bad_stretch(whole, has_ended);
        let has_recovered = !has_ended && whole.course.works_now(whole.users);
        let is_bad = stretch.is_some() || !(whole.is_healthy() || has_recovered);
        (is_link && whole.samples > 0 && is_bad).then(|| Case {
            given: given.clone(),
            supply: *supply,
            seed: *seed,
            whole,
            counts: stretch.map_or(whole, |(_, counts)| counts),
            stretch: stretch.map(|(stretch, _)| stretch),
            snippets: stretch
                .map_or_else(|| self.watch.snippets(), |(stretch, _)| self.snippets_in(&stretch)),
        })
    }

    /// The verdict on a run that has ended; None if it went well.
    pub fn conclude(&self, counts: Counts) -> Option<Diagnosis> {
        self.case(counts, true).map(|case| case.diagnose())
    }

    /// The latest verdict on a run that goes on. It never waits.
    pub fn follow(&mut self, counts: Counts) -> Option<&Diagnosis> {
        if self.supply == Supply::File {
            return None;
        }
        let finished =
            self.running.take_if(|thread| thread.is_finished()).and_then(|thread| thread.join().ok());
        let Some(case) = self.case(counts, false) else {
            self.latest = None;
            self.wait = FIRST_WAIT;
            self.due = self.due.min(Instant::now() + FIRST_WAIT);
            return None;
        };
        if let Some(diagnosis) = finished {
            self.act_on(diagnosis);
            self.wait = (2 * self.wait).min(LONGEST_WAIT);
            self.due = Instant::now() + self.wait;
        } else if case.snippets.is_empty() {
            self.watch.ask_for_snippet();
        } else if self.running.is_none() && Instant::now() >= self.due {
            self.running = std::thread::Builder::new().spawn(move || case.diagnose()).ok();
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
            if let Some(stretch) = diagnosis.stretch {
                tracing::warn!(
                    "the link worked until {:.3} s, and has lost most packets since",
                    stretch.from_seconds
                );
            }
            diagnosis
                .findings
                .iter()
                .for_each(|finding| tracing::warn!("so far, {}: {}", finding.evidence, finding.advice));
        }
        self.latest = Some(diagnosis);
    }
}
