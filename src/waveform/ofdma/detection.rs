//! Detection with offset tracking, symbol by symbol: the receiver's feedback loop.
//!
//! ```text
//!              ┌──────────────── trackers ◀────────────────┐
//!              ▼                                           │
//! window ─ prediction ─ grid start ─ filter, FFT, detector ┴─ demapper ─ soft bits
//!                                        ▲            │
//!                                        └─ H∞ filter ┘
//! ```
//!
//! The inner loop is the paper's figure 1. The trackers need a preamble, and the grid start its lack.

use super::care::Care;
use super::combs::Combs;
use super::demapper::Demapper;
use super::fit::Fit;
use super::format::Format;
use super::grid_start::GridStart;
use super::hits::{self, HitWeights};
use super::offset_filter::OffsetFilter;
use super::scrubber::{self, Scrubber};
use super::settings::{Design, DetectorKind, Settings, Start};
use super::soft_detector::{SoftDetector, estimate_from_priors};
use super::successive::SuccessiveDetector;
use super::tracker::Tracker;
use super::values::{Burst, Windows};
use crate::dsp::simd::LANES;
use crate::dsp::{Complex32, DelaySmoother, Tone, to_db, vector};
use crate::waveform::common::erasure::Erasure;
use crate::waveform::{Frame, Hints, Knowledge, SoftBits, Stage, UserFrame};
use std::sync::Arc;

/// The share of the signal's power taken as noise while offsets are rough, and its fall with each
/// iteration. An offset that is 0.08 subcarrier off leaks the first.
const ROUGH_OFFSET_ERROR: f32 = 0.02;
const ERROR_DECAY: f32 = 0.3;
/// The share of the signal's power always taken as noise: for what tracking leaves, or else for
/// rounding.
const TRACKING_ERROR: f32 = 1e-4;
const ROUNDING_ERROR: f32 = 1e-6;
/// Scrubbing is taken to leave at least this share of the preamble's noise.
const LEAST_SCRUBBED: f32 = 0.2;

/// What is kept of one present user while a frame is detected.
struct Slot {
    tracker: Tracker,
    /// What turned the tracker's channel into this symbol's gains, and the `θ` that it assumed.
    rotation: Tone,
    predicted_theta: f64,
    /// Sums over the frame's symbols.
    offset_subcarriers: f64,
    power: f32,
    disturbance: f32,
    /// Per subcarrier, the squared errors of the decisions.
    misfits: Vec<f32>,
}

/// The feedback loop of offset filter, FFT and detector: the stage `h-infinity+fft+soft-detection`
/// and its siblings, as the design chooses.
pub struct Detection {
    format: Arc<Format>,
    settings: Settings,
    care: Care,
    combs: Combs,
    scrubber: Scrubber,
    /// The scrubbed window.
    clean: Vec<Complex32>,
    grid: GridStart,
    soft: SoftDetector,
    successive: SuccessiveDetector,
    filter: OffsetFilter,
    /// None unless the channel is tracked.
    smoother: Option<DelaySmoother>,
    hit_weights: HitWeights,
    demapper: Demapper,
    erasure: Erasure,
    slots: Vec<Slot>,
}

impl Detection {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let Design { format, settings } = design.clone();
        let Format { combs, period, .. } = *format;
        let users = format.link.users;
        let tracks_channel = settings.track_channel && format.link.known < Knowledge::Channel;
        let slot = |_| Slot {
            tracker: Tracker::default(),
            rotation: Tone::new(0.0, 0.0),
            predicted_theta: 0.0,
            offset_subcarriers: 0.0,
            power: 0.0,
            disturbance: 0.0,
            misfits: vec![0.0; format.padded_carriers()],
        };
        Self {
            settings,
            care: Care::first_attempt(&format, &settings),
            combs: Combs::new(&format),
            scrubber: Scrubber::new(format.fft_size, period),
            clean: Vec::new(),
            grid: GridStart::new(settings, combs, period),
            soft: SoftDetector::default(),
            successive: SuccessiveDetector::new(users, combs, period, settings.cg_steps),
            filter: OffsetFilter::new(settings, users, combs, period),
            smoother: tracks_channel.then(|| DelaySmoother::new(format.carriers)),
            hit_weights: HitWeights::default(),
            demapper: Demapper::new(&format),
            erasure: Erasure::default(),
            slots: (0..users).map(slot).collect(),
            format,
        }
    }

    /// With no early stop and more channel updates, for a second attempt.
    pub(super) fn thorough(design: &Design) -> Self {
        Self { care: Care::retry(&design.settings), ..Self::new(design) }
    }

    /// Detects the whole frame. `priors` is empty, or holds by user what is known of each bit.
    pub(super) fn run(&mut self, frame: &mut Frame, burst: &mut Burst, priors: &[Vec<f32>]) {
        let Some(&first_user) = burst.active.first() else { return };
        let care = self.care.at(frame.effort);
        let told = frame.hints.as_ref().filter(|hints| hints.knows_channel());
        let is_blind = told.is_some_and(|hints| hints.cfo_cycles(first_user).is_none());
        let model_error = if told.is_some() { ROUNDING_ERROR } else { TRACKING_ERROR };
        self.begin(&mut frame.users, burst, told.is_none());

        let scrubs = !priors.is_empty() && scrubber::is_due(&frame.users);
        let mut clean = std::mem::take(&mut self.clean);
        let mut scrubbed_power = 0.0;
        let mut passes = 0;
        for (symbol, mut window) in burst.symbols.chunks_exact(self.format.fft_size).enumerate() {
            match told {
                Some(hints) => self.take_told(burst, hints, symbol),
                None => self.predict(burst, symbol),
            }
            self.take_priors(burst, priors, symbol);
            let mut noise_power = burst.noise_power;
            if scrubs {
                scrubbed_power += self.scrub(window, &burst.active, &frame.users, &mut clean);
                window = &clean;
                noise_power =
                    (noise_power - scrubbed_power / (symbol + 1) as f32).max(LEAST_SCRUBBED * noise_power);
            }
            let span = self.format.window_span(self.format.data_body(symbol), burst.advance_samples);
            noise_power +=
                hits::scattered_power(&self.format, &self.combs, frame.hits.blanked_share(span.clone()));
            noise_power += model_error * self.combs.signal_power();

            self.combs.load(window);
            if is_blind && self.settings.start == Start::Grid {
                self.grid.search(&mut self.combs, window, noise_power);
            }
            passes += self.iterate(window, noise_power, care, &burst.active, &mut frame.users);
            if !frame.hits.is_empty() {
                self.hit_weights.apply(&self.format, &frame.hits, span, &mut self.combs);
            }
            let lessons = self.learn(told.is_none());
            self.deliver(&lessons, symbol, &burst.active, &mut frame.users);
            if told.is_none() && symbol + 1 < self.format.symbols {
                self.track_channels(&lessons, care);
            }
        }
        self.clean = clean;
        tracing::trace!(passes_per_symbol = passes as f32 / self.format.symbols as f32, scrubs, "detected");
        self.report(&mut frame.users, burst, told.is_none());
    }

    fn begin(&mut self, users: &mut [UserFrame], burst: &Burst, is_tracked: bool) {
        for (slot, &index) in self.slots.iter_mut().zip(&burst.active) {
            if is_tracked {
                slot.tracker.start(&self.format, &self.settings, burst, index);
            }
            slot.offset_subcarriers = 0.0;
            slot.power = 0.0;
            slot.disturbance = 0.0;
            slot.misfits.fill(0.0);
            let user = &mut users[index];
            user.llrs.resize(self.format.layout.codec.coded_bits(), 0.0);
            user.constellation.clear();
            user.forget_symbols();
            *user.iterations.get_or_insert(0) += 1;
        }
    }

    /// Sets the model for `symbol` from the trackers.
    fn predict(&mut self, burst: &Burst, symbol: usize) {
        let Self { format, combs, slots, .. } = self;
        let opens_at = format.data_body(symbol) as f64 - burst.advance_samples as f64;
        let mut thetas = [0.0; LANES];
        for (index, (slot, &user)) in slots.iter_mut().zip(&burst.active).enumerate() {
            thetas[index] = format.first_subcarrier(user) + slot.tracker.predict(format, opens_at);
            combs.powers[index] = slot.tracker.channel.energy() / format.period as f32;
        }
        match &thetas[..burst.active.len()] {
            thetas if symbol == 0 || self.settings.iterations > 0 => combs.tune(thetas),
            thetas => combs.retune(thetas, burst.noise_power),
        }
        for (index, (slot, &user)) in slots.iter_mut().zip(&burst.active).enumerate() {
            slot.predicted_theta = combs.thetas()[index];
            let offset_subcarriers = slot.predicted_theta - format.first_subcarrier(user);
            slot.rotation = slot.tracker.rotation(format, offset_subcarriers, burst.advance_samples);
            let gains = &mut combs.gains[index][..combs.padded_carriers];
            slot.rotation.rotate_from(gains, slot.tracker.channel.gains());
        }
    }

    /// Sets the model for `symbol` from what the receiver is told.
    fn take_told(&mut self, burst: &Burst, hints: &Hints, symbol: usize) {
        let Self { format, combs, .. } = self;
        let mut thetas = [0.0; LANES];
        for (index, &user) in burst.active.iter().enumerate() {
            let (first_cycles, step_cycles) = format.frequencies(user);
            let gains = &mut combs.gains[index][..format.carriers];
            hints.response(user, format.data_body(symbol) as f64, first_cycles, step_cycles, gains);
            combs.powers[index] = vector::energy(gains) / format.period as f32;
            let offset_subcarriers = hints.cfo_cycles(user).unwrap_or(0.0) * format.fft_size as f64;
            thetas[index] = format.first_subcarrier(user) + offset_subcarriers;
        }
        combs.tune(&thetas[..burst.active.len()]);
    }

    fn take_priors(&mut self, burst: &Burst, priors: &[Vec<f32>], symbol: usize) {
        let combs = &mut self.combs;
        let bits = self.format.carriers * combs.modulation.bits_per_symbol();
        combs.has_priors = !priors.is_empty();
        for (slot, priors) in burst.active.iter().filter_map(|&user| priors.get(user)).enumerate() {
            let priors = &priors[symbol * bits..][..bits];
            combs.modulation.sort_priors(
                priors,
                [
                    &mut combs.sign_priors[slot],
                    &mut combs.magnitude_priors[slot],
                    &mut combs.fine_priors[slot],
                ],
            );
        }
    }

    /// Writes to `clean` the window without what its intact users have smeared, and returns that power.
    fn scrub(
        &mut self,
        window: &[Complex32],
        active: &[usize],
        users: &[UserFrame],
        clean: &mut Vec<Complex32>,
    ) -> f32 {
        let known = self.combs.slots().filter(|&slot| users[active[slot]].packet.is_intact());
        known.clone().for_each(|slot| estimate_from_priors(&mut self.combs, slot));
        self.scrubber.scrub(&self.combs, known, window, clean)
    }

    /// The inner loop: alternates detection and offset filtering on the loaded symbol, and ends on a
    /// detection. Returns the detector's passes.
    fn iterate(
        &mut self,
        window: &[Complex32],
        noise_power: f32,
        care: Care,
        active: &[usize],
        users: &mut [UserFrame],
    ) -> usize {
        self.soft.restart();
        self.filter.restart();
        let mut offset_error = ROUGH_OFFSET_ERROR * self.combs.signal_power();
        for _ in 0..care.iterations {
            self.detect(window, noise_power, offset_error, Care { passes: 1, ..care });
            let mut watch = |thetas: &[f64]| {
                for (theta, &user) in thetas.iter().zip(active) {
                    let offset_subcarriers = theta - self.format.first_subcarrier(user);
                    users[user].note_trajectory("filter_offset_subcarriers", [offset_subcarriers]);
                }
            };
            self.filter.refine(&mut self.combs, window, noise_power, &mut watch);
            offset_error *= ERROR_DECAY;
        }
        care.iterations + self.detect(window, noise_power, 0.0, care)
    }

    fn detect(&mut self, window: &[Complex32], noise_power: f32, offset_error: f32, care: Care) -> usize {
        match self.settings.detector {
            DetectorKind::Soft => {
                self.soft.detect(&mut self.combs, noise_power + offset_error, care.passes, care.enough_sinr)
            }
            DetectorKind::Successive => {
                self.successive.detect(&mut self.combs, window, noise_power);
                1
            }
        }
    }

    /// Measures how the decisions fit, and updates each user's phase and slip.
    fn learn(&mut self, is_tracked: bool) -> [Lesson; LANES] {
        let Self { format, combs, slots, .. } = self;
        let mut fits = [Fit::default(); LANES];
        for (index, slot) in combs.slots().zip(slots.iter_mut()) {
            let pivot = slot.tracker.carrier.band().pivot as f32;
            fits[index] = Fit::of(combs, index, format.carriers, pivot, &mut slot.misfits);
        }
        let mut lessons = [Lesson { lacking: Tone::new(0.0, 0.0), disturbance: 0.0 }; LANES];
        for (index, slot) in combs.slots().zip(slots) {
            let lesson = &mut lessons[index];
            lesson.disturbance = combs.disturbances[index].max(fits[index].misfit);
            if is_tracked {
                let moved = combs.thetas()[index] - slot.predicted_theta;
                lesson.lacking =
                    slot.tracker.update(fits[index], moved, lesson.disturbance, self.settings.gamma());
            }
        }
        lessons
    }

    fn deliver(&mut self, lessons: &[Lesson], symbol: usize, active: &[usize], users: &mut [UserFrame]) {
        for (index, (slot, &user)) in self.slots.iter_mut().zip(active).enumerate() {
            let Lesson { lacking, disturbance } = lessons[index];
            self.demapper.equalise(&self.combs, index, lacking, disturbance);
            self.demapper.deliver(&self.combs, symbol, &mut users[user]);
            let offset_subcarriers = self.combs.thetas()[index] - self.format.first_subcarrier(user);
            users[user].note_trajectory("offset_subcarriers", [offset_subcarriers]);
            slot.offset_subcarriers += offset_subcarriers;
            slot.power += self.combs.powers[index];
            slot.disturbance += disturbance;
        }
    }

    fn track_channels(&mut self, lessons: &[Lesson], care: Care) {
        let Some(smoother) = &mut self.smoother else { return };
        for (index, slot) in self.combs.slots().zip(&mut self.slots) {
            let Lesson { lacking, disturbance } = lessons[index];
            slot.tracker.channel.learn(&self.combs, index, slot.rotation, lacking, disturbance);
            slot.tracker.channel.refresh(smoother, care.longest_refresh);
        }
    }

    fn report(&mut self, users: &mut [UserFrame], burst: &mut Burst, is_tracked: bool) {
        let Format { symbols, carriers, period, fft_size, .. } = *self.format;
        for (slot, &index) in self.slots.iter().zip(&burst.active) {
            let user = &mut users[index];
            self.erasure.apply(&slot.misfits[..carriers], symbols, &mut user.llrs);
            let power = slot.power * period as f32 / (carriers * symbols) as f32;
            user.snr_db = Some(to_db((power / burst.noise_power).into()) as f32).filter(|db| db.is_finite());
            if is_tracked {
                user.cfo_cycles = Some(slot.tracker.carrier.mean_cfo_cycles());
                slot.tracker.report(carriers, &mut user.response);
            } else {
                user.cfo_cycles = Some(slot.offset_subcarriers / (symbols * fft_size) as f64);
            }
            let noise_rise = slot.disturbance / (symbols as f32 * burst.noise_power);
            burst.estimates[index].noise_rise = noise_rise;
            let is_moving = is_tracked && slot.tracker.channel.is_moving();
            burst.estimates[index].is_moving = is_moving;
            tracing::trace!(user = index, user.snr_db, user.cfo_cycles, noise_rise, is_moving, "tracked");
        }
    }
}

/// What one symbol has shown of one user.
#[derive(Clone, Copy)]
struct Lesson {
    /// The rotation that its gains lacked.
    lacking: Tone,
    /// The model's, or more if the decisions fit worse: an impulse makes its symbol count for less.
    disturbance: f32,
}

impl Stage for Detection {
    type Input = Windows;
    type Output = SoftBits<Windows>;

    fn process(&mut self, Windows(mut work): Windows) -> SoftBits<Windows> {
        self.run(&mut work.frame, &mut work.state, &[]);
        SoftBits(Windows(work))
    }
}
