//! Detection with offset tracking, symbol by symbol: the receiver's feedback loop.

use super::combs::{Combs, Rows};
use super::format::Format;
use super::grid_start::GridStart;
use super::offset_filter::OffsetFilter;
use super::settings::{Design, DetectorKind, Settings, Start};
use super::soft_detector::SoftDetector;
use super::successive::SuccessiveDetector;
use super::tracker::{SHORTEST_REFRESH, Tracker};
use super::values::{Burst, Windows};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, DelaySmoother, Tone, ZERO, to_db};
use crate::link::Code;
use crate::waveform::common::erasure::Erasure;
use crate::waveform::{Frame, Hints, Knowledge, SoftBits, Stage, UserFrame};
use std::sync::Arc;

/// The share of the signal's power taken as noise while offsets are rough, and its fall per round.
const ROUGH_OFFSET_ERROR: f32 = 0.02;
const ERROR_DECAY: f32 = 0.3;
/// The share of the signal's power always taken as noise: for what tracking leaves, or else for
/// rounding.
const TRACKING_ERROR: f32 = 1e-3;
const ROUNDING_ERROR: f32 = 1e-6;
/// Symbols between updates of a still channel, on the first attempt.
const LONGEST_REFRESH: usize = 16;
/// Passes that the soft detector adds on a retry.
const RETRY_PASSES: usize = 1;
const CONSTELLATION_POINTS: usize = 200;

/// What a retry adds to an attempt.
#[derive(Clone, Copy)]
struct Effort {
    passes: usize,
    enough_sinr: f32,
    longest_refresh: usize,
}

/// The SINR beyond which a first attempt needs no further pass: well above what the code needs,
/// where a retry stands behind it for the exceptions.
fn enough_sinr(format: &Format, settings: &Settings) -> f32 {
    /// Over the SINR at which a channel has just the link's capacity: 8 dB.
    const MARGIN: f64 = 6.3;
    let bits_per_cell = format.layout.coded_bits_per_cell * format.link.code.rate();
    if format.link.code == Code::None || settings.retries == 0 {
        return f32::INFINITY;
    }
    (MARGIN * (bits_per_cell.exp2() - 1.0)) as f32
}

/// The feedback loop of offset filter, FFT and detector: the stage `h-infinity+fft+soft-detection`
/// and its siblings, as the design chooses.
pub struct Detection {
    format: Arc<Format>,
    settings: Settings,
    effort: Effort,
    combs: Combs,
    soft: SoftDetector,
    successive: SuccessiveDetector,
    filter: OffsetFilter,
    grid: GridStart,
    trackers: Vec<Tracker>,
    smoother: Option<DelaySmoother>,
    /// Per slot: `thetas` as predicted, and sums over the frame of offset and of power.
    predicted: Vec<f64>,
    offset_sums: Vec<f64>,
    power_sums: Vec<f32>,
    /// Per slot and subcarrier, the squared errors of the frame's decisions.
    misfits: Rows<f32>,
    erasure: Erasure,
    matched: Vec<Complex32>,
    snrs: Vec<f32>,
}

impl Detection {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let Design { format, settings } = design.clone();
        let (users, combs, period) = (format.link.users, format.combs, format.period);
        let tracks_channel = settings.track_channel && format.link.known < Knowledge::Channel;
        Self {
            settings,
            effort: Effort {
                passes: settings.passes,
                enough_sinr: enough_sinr(&format, &settings),
                longest_refresh: LONGEST_REFRESH,
            },
            combs: Combs::new(&format),
            soft: SoftDetector::new(users, period),
            successive: SuccessiveDetector::new(users, combs, period, settings.cg_steps),
            filter: OffsetFilter::new(settings, users, combs, period),
            grid: GridStart::new(settings, combs, period),
            trackers: (0..users).map(|_| Tracker::default()).collect(),
            smoother: tracks_channel.then(|| DelaySmoother::new(format.carriers)),
            predicted: vec![0.0; users],
            offset_sums: vec![0.0; users],
            power_sums: vec![0.0; users],
            misfits: Rows::new(users, format.carriers),
            erasure: Erasure::default(),
            matched: vec![ZERO; format.carriers],
            snrs: vec![0.0; format.carriers],
            format,
        }
    }

    /// With more passes and more channel updates, for a second attempt.
    pub(super) fn thorough(design: &Design) -> Self {
        let effort = Effort {
            passes: design.settings.passes + RETRY_PASSES,
            enough_sinr: f32::INFINITY,
            longest_refresh: SHORTEST_REFRESH,
        };
        Self { effort, ..Self::new(design) }
    }

    /// Sets the model for `symbol`, from the trackers or from what is `told`.
    fn predict(&mut self, burst: &Burst, told: Option<&Hints>, priors: &[Vec<f32>], symbol: usize) {
        let (format, combs) = (&*self.format, &mut self.combs);
        let body = format.data_body(symbol);
        for (slot, &user) in burst.active.iter().enumerate() {
            let gains = &mut combs.gains[slot][..format.carriers];
            let offset_subcarriers = match told {
                Some(hints) => {
                    let (first_cycles, step_cycles) = format.frequencies(user);
                    hints.response(user, body as f64, first_cycles, step_cycles, gains);
                    hints.cfo_cycles(user).unwrap_or(0.0) * format.fft_size as f64
                }
                None => {
                    self.trackers[slot].predict(format, &self.settings, body, burst.advance_samples, gains)
                }
            };
            combs.thetas[slot] = format.first_subcarrier(user) + offset_subcarriers;
            if let Some(priors) = priors.get(user) {
                let bits = format.carriers * combs.modulation.bits_per_symbol();
                let (signs, magnitudes) = (&mut combs.sign_priors[slot], &mut combs.magnitude_priors[slot]);
                combs.modulation.sort_priors(&priors[symbol * bits..][..bits], signs, magnitudes);
            }
        }
        self.predicted.copy_from_slice(&combs.thetas);
        combs.load(&burst.symbols[symbol * format.fft_size..][..format.fft_size]);
    }

    /// Alternates detection and offset filtering on the loaded symbol, and ends on a detection.
    fn detect(&mut self, noise_power: f32) {
        self.combs.tune();
        self.soft.restart();
        self.filter.restart();
        let mut offset_error = ROUGH_OFFSET_ERROR * self.combs.signal_power();
        for round in 0..=self.settings.iterations {
            let last = round == self.settings.iterations;
            match self.settings.detector {
                DetectorKind::Soft if last => self.soft.detect(
                    &mut self.combs,
                    noise_power,
                    self.effort.passes,
                    self.effort.enough_sinr,
                ),
                DetectorKind::Soft => self.soft.detect(&mut self.combs, noise_power + offset_error, 1, 0.0),
                DetectorKind::Successive => self.successive.detect(&mut self.combs, noise_power),
            }
            if !last {
                self.filter.refine(&mut self.combs, noise_power);
                offset_error *= ERROR_DECAY;
            }
        }
    }

    /// Adds to the subcarriers' misfits, and returns the disturbance in `slot`, raised if the
    /// decisions fit worse than the model expects: an impulse then makes its symbol count for less.
    fn measure_misfit(&mut self, slot: usize) -> f32 {
        let (Combs { gains, observed, symbols, disturbances, .. }, carriers) =
            (&self.combs, self.format.carriers);
        let (gains, observed, symbols) =
            (&gains[slot][..carriers], &observed[slot][..carriers], &symbols[slot][..carriers]);
        let misfits = &mut self.misfits[slot];
        let misfit = vectorised!(|simd| {
            let mut total = Reals::splat(simd, 0.0);
            for at in steps(carriers) {
                let expected = Lanes::load(simd, gains, at) * Lanes::load(simd, symbols, at);
                let misfit = (Lanes::load(simd, observed, at) - expected).norm_sqr();
                store_reals(load_reals(simd, misfits, at) + misfit, misfits, at);
                total += misfit;
            }
            total.reduce_sum()
        });
        disturbances[slot].max(misfit / carriers as f32)
    }

    /// Writes the soft bits of `slot`, whose gains lacked the rotation `lacking`.
    fn demap(&mut self, slot: usize, lacking: Tone, disturbance: f32, symbol: usize, user: &mut UserFrame) {
        let Self { combs, matched, snrs, .. } = self;
        let carriers = matched.len();
        vectorised!(|simd| {
            let mut rotation = lacking.lanes(simd);
            for at in steps(carriers) {
                let gain = Lanes::load(simd, &combs.gains[slot], at) * rotation.advance();
                Lanes::load(simd, &combs.observed[slot], at)
                    .mul_conj(gain)
                    .scale(disturbance.recip())
                    .store(matched, at);
                store_reals(gain.norm_sqr() * disturbance.recip(), snrs, at);
            }
        });
        combs.modulation.demap(
            matched,
            snrs,
            &mut user.llrs[symbol * carriers * combs.modulation.bits_per_symbol()..],
        );
        user.note_symbols(self.matched.iter().zip(&self.snrs).map(|(matched, snr)| matched / snr));
        if (self.format.symbols - 1 - symbol) * carriers < CONSTELLATION_POINTS {
            user.constellation
                .extend(self.matched.iter().zip(&self.snrs).map(|(matched, snr)| matched / snr));
        }
    }

    /// Detects the whole frame. `priors` is empty, or holds by user what is known of each bit.
    pub(super) fn run(&mut self, frame: &mut Frame, burst: &Burst, priors: &[Vec<f32>]) {
        let format = self.format.clone();
        if burst.active.is_empty() {
            return;
        }
        let told = frame.hints.as_ref().filter(|hints| hints.knows_channel());
        let blind = told.is_some_and(|hints| hints.cfo_cycles(burst.active[0]).is_none());
        (self.combs.count, self.combs.has_priors) = (burst.active.len(), !priors.is_empty());
        for (slot, &index) in burst.active.iter().enumerate() {
            let user = &mut frame.users[index];
            if told.is_none() {
                self.trackers[slot].start(&format, &self.settings, burst, index);
            }
            user.llrs.resize(format.layout.codec.coded_bits(), 0.0);
            user.constellation.clear();
            user.forget_symbols();
            *user.iterations.get_or_insert(0) += 1;
            self.misfits[slot].fill(0.0);
            (self.offset_sums[slot], self.power_sums[slot]) = (0.0, 0.0);
        }

        for symbol in 0..format.symbols {
            self.predict(burst, told, priors, symbol);
            let model_error = if told.is_some() { ROUNDING_ERROR } else { TRACKING_ERROR };
            let noise_power = burst.noise_power + model_error * self.combs.signal_power();
            if blind && self.settings.start == Start::Grid {
                self.grid.search(&mut self.combs, noise_power);
            }
            self.detect(noise_power);
            for (slot, &index) in burst.active.iter().enumerate() {
                let (theta, disturbance) = (self.combs.thetas[slot], self.measure_misfit(slot));
                let mut lacking = Tone::new(0.0, 0.0);
                if told.is_none() {
                    let tracker = &mut self.trackers[slot];
                    lacking = tracker.update(
                        &self.combs,
                        slot,
                        theta - self.predicted[slot],
                        disturbance,
                        self.settings.gamma(),
                    );
                    if let Some(smoother) = self.smoother.as_mut().filter(|_| symbol + 1 < format.symbols) {
                        tracker.refresh(smoother, self.effort.longest_refresh);
                    }
                }
                self.demap(slot, lacking, disturbance, symbol, &mut frame.users[index]);
                let offset_subcarriers = theta - format.first_subcarrier(index);
                frame.users[index].note_trajectory("offset_subcarriers", [offset_subcarriers]);
                self.offset_sums[slot] += offset_subcarriers;
                self.power_sums[slot] += self.combs.powers[slot];
            }
        }

        for (slot, &index) in burst.active.iter().enumerate() {
            let user = &mut frame.users[index];
            self.erasure.apply(&self.misfits[slot], format.symbols, &mut user.llrs);
            let power =
                self.power_sums[slot] * format.period as f32 / (format.carriers * format.symbols) as f32;
            user.snr_db = Some(to_db((power / burst.noise_power).into()) as f32).filter(|db| db.is_finite());
            if told.is_some() {
                user.cfo_cycles = Some(self.offset_sums[slot] / (format.symbols * format.fft_size) as f64);
            } else {
                user.cfo_cycles = Some(self.trackers[slot].mean_cfo_cycles());
                self.trackers[slot].report(&mut user.response);
            }
        }
    }
}

impl Stage for Detection {
    type Input = Windows;
    type Output = SoftBits<Windows>;

    fn process(&mut self, Windows(mut work): Windows) -> SoftBits<Windows> {
        self.run(&mut work.frame, &work.state, &[]);
        SoftBits(Windows(work))
    }
}
