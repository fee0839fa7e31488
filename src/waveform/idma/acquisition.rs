//! Acquisition: who is in the frame, around what offset and delay, in how much noise.
//!
//! The whole range of offsets is searched only until one user shows. The others mostly lie near
//! it; they are found strongest first and subtracted, so that weak ones come out in turn. Whoever
//! is missing then may have a crystal of its own, and is looked for everywhere.

use super::format::Format;
use super::preamble_search::{Search, Sighting};
use super::sage::Sage;
use super::settings::{Design, DetectorKind, EstimatorKind, Settings};
use super::values::{Acquired, Belief, Burst, Estimate, MIN_NOISE_POWER};
use crate::dsp::Complex32;
use crate::pool::Pool;
use crate::waveform::stage::Work;
use crate::waveform::{Frame, Hints, Knowledge, Samples, Stage, UserFrame};
use std::sync::Arc;

/// The score at which a user counts as present; chance gives it about once in a million looks.
const PRESENCE_SCORE: f32 = 24.0;
/// The same for a search of all offsets, which has more places to err in.
const ANCHOR_SCORE: f32 = 28.0;
/// Users that score less than this share of the best wait for its removal.
const TRUSTED_SHARE: f32 = 0.25;
/// A search of all offsets is repeated only once subtraction has left this share of the power.
const CLEANER_SHARE: f32 = 0.5;
/// How far a user is looked for from the common offset, or from the first user found.
const REACH_SUBCARRIERS: f64 = 1.5;

/// The stage `acquisition`: finds the users by their preambles, and places the windows.
pub struct Acquisition {
    format: Arc<Format>,
    bursts: Pool<Burst>,
    settings: Settings,
    search: Search,
    sage: Sage,
    windows: Vec<Complex32>,
    sightings: Vec<Sighting>,
    /// The users that may be in the frame, and have not been found.
    missing: Vec<usize>,
    /// Those that were looked for everywhere in vain, and the power of the windows then.
    searched: Vec<usize>,
    searched_power: f32,
}

const ANYWHERE: Belief = Belief { centre: 0.0, variance: f64::INFINITY };

/// What is believed of a user's offset before its preamble is seen.
pub fn prior(format: &Format, settings: &Settings, common_subcarriers: f64) -> Belief {
    // A common offset that was measured is only as good as the users that it was measured on.
    let doubt = if format.link.max_offset_hz > 0.0 { 1.0 } else { 0.0 };
    Belief { centre: common_subcarriers, variance: settings.offset_variance + doubt }
}

impl Acquisition {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let Design { format, settings } = design.clone();
        Self {
            bursts: Pool::default(),
            search: Search::new(format.clone()),
            sage: Sage::new(format.clone()),
            windows: Vec::new(),
            sightings: Vec::new(),
            missing: Vec::new(),
            searched: Vec::new(),
            searched_power: 0.0,
            format,
            settings,
        }
    }

    /// Whether the estimator can start from what the receiver is told.
    fn is_needless(&self) -> bool {
        let Settings { known, estimator, .. } = self.settings;
        known == Knowledge::Everything
            || (estimator != EstimatorKind::Sage
                && self.format.taps.is_some()
                && self.format.link.max_offset_hz == 0.0)
    }

    /// The advance that puts the paths in the middle of the prefix, as far as the chirp can tell.
    /// Told timing is that of a user with no delay, and needs none.
    fn advance_samples(&self, offset_subcarriers: f64) -> f64 {
        let format = &self.format;
        format.chirp.filter(|_| self.settings.known == Knowledge::Nothing).map_or(0.0, |chirp| {
            let bias = chirp.bias_samples(format.link.users / 2, offset_subcarriers / format.fft_size as f64);
            format.prefix_samples as f64 / 2.0 + bias
        })
    }

    /// Cuts the preamble for a common offset, and returns the advance.
    fn cut(&mut self, samples: &[Complex32], offset_subcarriers: f64) -> isize {
        let advance = self.advance_samples(offset_subcarriers).round() as isize;
        self.format.cut(samples, self.format.preamble_symbols, advance, &mut self.windows);
        advance
    }

    /// How far from zero any user's offset may lie.
    fn widest_subcarriers(&self) -> f64 {
        self.format.link.max_offset_cycles() * self.format.fft_size as f64 + 1.0
    }

    /// Whether the stages that follow can take users with any offsets in one frame. The paper's
    /// filter and detector work around one common offset.
    fn takes_any_offsets(&self) -> bool {
        let Settings { known, estimator, detector, .. } = self.settings;
        known == Knowledge::Nothing
            && estimator == EstimatorKind::Sage
            && detector == DetectorKind::Resynthesis
            && self.format.link.max_offset_hz > 0.0
    }

    /// The offset of any one user, to stand for the common one.
    fn find_anchor(&mut self, samples: &[Complex32], hints: Option<&Hints>) -> Option<f64> {
        if self.format.link.max_offset_hz == 0.0 {
            return Some(0.0);
        }
        self.cut(samples, 0.0);
        self.search.load(&self.windows);
        let reach = self.widest_subcarriers();
        let samples_per_subcarrier = self.advance_samples(0.0) - self.advance_samples(1.0);
        for &user in &self.missing {
            let sighting = self.search.look_for(user, ANYWHERE, reach, samples_per_subcarrier);
            if sighting.score > ANCHOR_SCORE {
                return Some(sighting.offset_subcarriers);
            }
            self.searched.push(user);
        }
        hints.map(|_| 0.0)
    }

    /// Lists the users that the residual shows clearly, strongest first. Those that the receiver
    /// `is_told` of are listed whatever they score.
    fn survey(&mut self, prior: Belief, is_told: bool) {
        self.sightings.clear();
        if self.missing.is_empty() {
            return;
        }
        self.search.load(self.sage.residual());
        self.look(&[], prior, REACH_SUBCARRIERS, if is_told { f32::NEG_INFINITY } else { PRESENCE_SCORE });
        if self.sightings.is_empty() && self.takes_any_offsets() {
            if self.sage.noise_power() < CLEANER_SHARE * self.searched_power {
                self.searched.clear();
            }
            let searched = std::mem::take(&mut self.searched);
            self.look(&searched, ANYWHERE, self.widest_subcarriers(), ANCHOR_SCORE);
            self.searched = searched;
        }
        self.sightings.sort_unstable_by(|a, b| b.score.total_cmp(&a.score));
        let best = self.sightings.first().map_or(0.0, |first| first.score);
        self.sightings.retain(|sighting| sighting.score >= best.min(TRUSTED_SHARE * best));
    }

    fn look(&mut self, except: &[usize], prior: Belief, reach_subcarriers: f64, least_score: f32) {
        let users = self.missing.iter().copied().filter(|user| !except.contains(user));
        let sightings = self.search.look_for_all(users, prior, reach_subcarriers, 0.0);
        self.sightings.extend(sightings.iter().filter(|sighting| sighting.score > least_score));
        for Sighting { user, offset_subcarriers, score } in sightings {
            tracing::trace!(user, offset_subcarriers, score, least_score, "looked for a preamble");
        }
    }

    fn refine(&mut self, user: usize, prior: Belief, estimate: &mut Estimate) {
        self.sage.refine(user, prior.for_user_at(estimate.offset_subcarriers), estimate);
    }

    fn acquire(&mut self, frame: &mut Frame, burst: &mut Burst) {
        let hints = frame.hints.as_ref();
        let Some(anchor) = self.find_anchor(&frame.samples, hints) else {
            return tracing::trace!("no preamble at any offset");
        };
        let prior = prior(&self.format, &self.settings, anchor);
        burst.advance_samples = self.cut(&frame.samples, anchor);
        self.sage.load(&self.windows);
        self.searched_power = self.sage.noise_power();
        self.survey(prior, hints.is_some());
        while !self.sightings.is_empty() {
            for index in 0..self.sightings.len() {
                let Sighting { user, offset_subcarriers, .. } = self.sightings[index];
                burst.estimates[user].offset_subcarriers = offset_subcarriers;
                self.refine(user, prior, &mut burst.estimates[user]);
                burst.active.push(user);
                self.missing.retain(|&other| other != user);
            }
            if burst.active.len() == self.format.link.users && self.settings.estimator == EstimatorKind::Sage
            {
                // Nobody is left to uncover, and the next stage does the refining.
                break;
            }
            burst.active.iter().for_each(|&user| self.refine(user, prior, &mut burst.estimates[user]));
            self.survey(prior, hints.is_some());
        }
        burst.noise_power = self.sage.noise_power();
        burst.centre_offsets(&self.format);
        for &user in &burst.active {
            note_arrival(&self.format, &burst.estimates[user], burst.advance_samples, &mut frame.users[user]);
        }
        if self.format.taps.is_none() && !burst.active.is_empty() {
            centre_paths(&self.format, burst);
        }
    }

    fn find_users(&mut self, frame: &mut Frame, burst: &mut Burst) {
        let users = self.format.link.users;
        let hints = frame.hints.as_ref();
        let may_be_there =
            |user: &usize| !frame.users[*user].ruled_out && hints.is_none_or(|hints| hints.is_active(*user));
        self.searched.clear();
        self.missing.clear();
        self.missing.extend((0..users).filter(may_be_there));
        burst.active.clear();
        burst.estimates.resize_with(users, Estimate::default);
        match hints.filter(|_| self.is_needless()) {
            Some(_) => {
                burst.active.extend(&self.missing);
                // Paths between samples, and a slow clock, reach a little ahead of the true timing.
                let genie = self.settings.known == Knowledge::Everything;
                burst.advance_samples = if genie { self.format.prefix_samples as isize / 8 } else { 0 };
                burst.common_subcarriers = 0.0;
            }
            None => self.acquire(frame, burst),
        }
        if let Some(hints) = &frame.hints {
            burst.noise_power = hints.noise_power().max(MIN_NOISE_POWER);
        }
        burst.active.iter().for_each(|&user| frame.users[user].present = true);
        tracing::trace!(users = ?burst.active, burst.common_subcarriers, burst.advance_samples, "acquired");
    }
}

/// Roughly where the user is, which is enough to subtract it if no later stage measures that.
fn note_arrival(format: &Format, estimate: &Estimate, advance_samples: isize, output: &mut UserFrame) {
    let (earliest, latest) = estimate.paths_samples;
    output.delay_samples = (earliest + latest) / 2.0 - advance_samples as f64;
    output.cfo_cycles = Some(estimate.offset_subcarriers / format.fft_size as f64);
}

/// Moves the windows so that the span of all users' paths is in the middle of the prefix.
fn centre_paths(format: &Format, burst: &mut Burst) {
    let spans = burst.active.iter().map(|&user| burst.estimates[user].paths_samples);
    let (earliest, latest) =
        spans.fold((f64::MAX, f64::MIN), |all, own| (all.0.min(own.0), all.1.max(own.1)));
    let prefix = format.prefix_samples as f64;
    let later_samples = ((prefix - earliest - latest) / 2.0).clamp(-prefix, prefix).round();
    burst.advance_samples += later_samples as isize;
    for &user in &burst.active {
        // Windows that open earlier see the paths later, and the carrier before it has turned so far.
        let estimate = &mut burst.estimates[user];
        let mut shift = format.delay(later_samples);
        shift.start_turns -= estimate.offset_subcarriers * later_samples / format.fft_size as f64;
        shift.rotate(&mut estimate.gains);
    }
}

impl Stage for Acquisition {
    type Input = Samples;
    type Output = Acquired;

    fn process(&mut self, samples: Samples) -> Acquired {
        let mut work = Work::begin(samples, &self.format, &mut self.bursts);
        self.find_users(&mut work.frame, &mut work.state);
        Acquired(work)
    }
}
