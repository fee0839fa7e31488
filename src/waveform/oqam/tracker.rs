//! Carries the phase, the clock's slip and the channel from the preamble through the data.
//!
//! A cell behind its tap is `snr·(a + ju)`. A phase error `θ` moves its real part by `-snr·θ·u`,
//! and the imaginary part tells `u`, so the interference that OQAM is known for serves as a pilot.
//! The mean of these errors drives the phase, their slope across the band the slip, and what is
//! left on each subcarrier the channel.
//!
//! Only what a soft decision knows beyond a linear estimate tells the phase, since a Gaussian signal
//! looks alike at every phase. At the SNR where an LDPC code works, that is a fifth of what sure
//! decisions would tell, and the filters are told so.

use super::fading::FadingFilter;
use super::format::Format;
use super::multitone::HALVES;
use super::settings::{Settings, Tracking};
use super::values::{Burst, Rows};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, DelaySmoother, DelayWindow, Tone, ZERO, phasor, vector};
use crate::waveform::common::tracking::{
    Band, CLOCK_ERROR, CarrierTracker, PhaseLoop, RampFilter, Reading, Wander,
};
use std::f64::consts::TAU;
use std::sync::Arc;

/// What is allowed for the sample clock's error after the preamble's measurement, which fading can mislead.
const CLOCK_ERROR_LEFT: f64 = 20e-6;
/// The random walk allowed for the offset, in subcarriers per root symbol.
const OFFSET_WALK: f64 = 3e-4;
/// Symbols between updates of the channel.
const REFRESH_SYMBOLS: usize = 4;
/// The share of an update that is taken while noise explains it. A moving channel's is taken
/// whole, and the excess over this share adds to its drift.
const STILL_SHARE: f32 = 0.4;
/// An update with this many times the energy that noise gives it begins to show movement.
const MOVEMENT_THRESHOLD: f32 = 1.5;
/// An update of which more than this share is taken, six times the noise, proves movement.
const MOVING_SHARE: f32 = 0.75;
/// The share of the drift that is kept from one update to the next.
const DRIFT_MEMORY: f32 = 0.9;
/// One symbol's estimate of what its decisions tell is noisy, and is taken to be at least this
/// share of what sure ones would.
const LEAST_SHARE: f64 = 0.1;

/// A symbol's phase errors summed over the band, with and without their distance from the pivot,
/// and the weights that turn them into radians.
struct Torques {
    common: f64,
    common_weight: f64,
    slope: f64,
    slope_weight: f64,
}

/// Vectors have zeros behind the last subcarrier, up to whole [`LANES`].
pub struct Tracker {
    format: Arc<Format>,
    settings: Settings,
    smoother: Option<DelaySmoother>,
    window: DelayWindow,
    noise_power: f32,
    /// Its band is counted from the first subcarrier.
    carrier: CarrierTracker,
    /// The whole samples of the slip that the windows follow.
    shift_samples: isize,
    gains: Vec<Complex32>,
    snrs: Vec<f32>,
    /// Per subcarrier, the gain's relative error times its SNR, summed over `pending` symbols.
    errors: Vec<Complex32>,
    pending: usize,
    /// How far the gains are expected to move from one update to the next.
    drift: Vec<Complex32>,
    /// Per subcarrier, the squared decision errors so far, over what noise would give.
    misfits: Vec<f32>,
    /// In place of the carrier's loops and the slow updates.
    fading: Option<FadingFilter>,
    has_moved: bool,
}

impl Tracker {
    pub fn new(format: Arc<Format>, settings: Settings) -> Self {
        let len = format.carriers.next_multiple_of(LANES);
        Self {
            smoother: (settings.tracking() == Tracking::Channel).then(|| DelaySmoother::new(format.carriers)),
            format,
            settings,
            window: DelayWindow::default(),
            noise_power: 1.0,
            carrier: CarrierTracker::default(),
            shift_samples: 0,
            gains: vec![ZERO; len],
            snrs: vec![0.0; len],
            errors: vec![ZERO; len],
            pending: 0,
            misfits: vec![0.0; len],
            drift: vec![ZERO; len],
            fading: None,
            has_moved: false,
        }
    }

    pub fn start(&mut self, burst: &Burst) {
        self.window = burst.window;
        self.noise_power = burst.noise_power + self.jitter_power(burst);
        self.change_gains(|gains| gains.copy_from_slice(&burst.gains));
        let total_snr = f64::from(self.snrs.iter().sum::<f32>()).max(1e-6);
        // The offset was measured from one half of the multitone to the other, phase noise included.
        let lag = (HALVES / 2 * self.format.hop_samples()) as f64;
        let turns_noise = 4.0 / (HALVES as f64 * total_snr * TAU * TAU);
        let turns_variance = turns_noise + self.settings.linewidth_cycles * lag / TAU;
        let phase = RampFilter::new(0.0, turns_noise / 4.0, 0.0, turns_variance / (lag * lag));
        // So was the slip, from phases that lie about this far apart on the band.
        let spread_cycles = self.format.layout.user_power / 12f64.sqrt();
        let measured_variance = turns_noise / (spread_cycles * lag).powi(2);
        let trust = CLOCK_ERROR.powi(2) / (CLOCK_ERROR.powi(2) + measured_variance);
        let slip_rate =
            if self.settings.tracking() == Tracking::None { 0.0 } else { trust * burst.slip_rate };
        let slip_variance = turns_noise / 4.0 / spread_cycles.powi(2);
        let slip = RampFilter::new(
            0.0,
            slip_variance,
            slip_rate,
            trust * measured_variance + CLOCK_ERROR_LEFT.powi(2),
        );
        let spacing = self.format.spacing_cycles();
        let wander = Wander::new(self.settings.linewidth_cycles, (OFFSET_WALK * spacing).powi(2) * spacing);
        let band = Band::around(&burst.gains, 0.0, spacing);
        self.carrier =
            CarrierTracker::new(band, PhaseLoop::new(phase, wander), slip, self.format.reference_sample());
        self.drift.fill(ZERO);
        self.misfits.fill(0.0);
        self.pending = 0;
        self.errors.fill(ZERO);
        self.fading = None;
        self.has_moved = false;
    }

    /// Whether the channel changed in a way that [`Self::follow_fading`] could follow better.
    pub fn has_moved(&self) -> bool {
        self.has_moved && self.settings.doppler_cycles > 0.0
    }

    /// After [`Self::start`]: updates the gains in every symbol, and leaves phase and slip to them. Through
    /// a fade a gain moves on a straight line, while its phase swings round.
    pub fn follow_fading(&mut self) {
        let symbol_samples = self.format.fft_size as f64;
        let power = vector::energy(&self.gains) / self.format.carriers as f32;
        let filter = FadingFilter::new(
            power.into(),
            f64::from(self.noise_power) / HALVES as f64,
            self.settings.doppler_cycles * symbol_samples,
            self.settings.linewidth_cycles * symbol_samples,
        );
        self.fading = Some(filter);
    }

    /// What the phase noise of one symbol leaks into its real parts. QAM's decisions must allow for it:
    /// at a high SNR they would be sure and wrong, and lose the phase.
    fn jitter_power(&self, burst: &Burst) -> f32 {
        if self.format.link.modulation.bits_per_symbol() <= 2 || self.settings.tracking() == Tracking::None {
            return 0.0;
        }
        let half_symbol_variance = TAU * self.settings.linewidth_cycles * self.format.hop_samples() as f64;
        half_symbol_variance as f32 * vector::energy(&burst.gains) / self.format.carriers as f32
    }

    pub fn change_gains(&mut self, change: impl FnOnce(&mut [Complex32])) {
        change(&mut self.gains[..self.format.carriers]);
        self.measure_snrs();
    }

    pub fn measure_snrs(&mut self) {
        vector::powers(&mut self.snrs, &self.gains);
        let precision = self.noise_power.recip();
        self.snrs.iter_mut().for_each(|snr| *snr *= precision);
    }

    /// Takes each subcarrier of `rows` to be noisier, by the reciprocal of its weight, until
    /// [`Self::measure_snrs`].
    pub fn discount(&mut self, [first, second]: &mut Rows, weights: impl Iterator<Item = f32>) {
        for (((first, second), snr), weight) in first.iter_mut().zip(second).zip(&mut self.snrs).zip(weights)
        {
            *first *= weight;
            *second *= weight;
            *snr *= weight;
        }
    }

    pub fn snrs(&self) -> &[f32] {
        &self.snrs
    }

    /// All zero without tracking.
    pub fn misfits(&self) -> &[f32] {
        &self.misfits[..self.format.carriers]
    }

    /// Moves to the moment `sample`, and returns how many samples late its windows should open.
    pub fn predict(&mut self, sample: f64) -> isize {
        if let Some(filter) = &mut self.fading {
            let symbols = (sample - self.carrier.now()) * self.format.spacing_cycles();
            filter.predict(symbols);
            vector::add_scaled(&mut self.gains, &self.drift, (symbols as f32).into());
            self.measure_snrs();
        }
        self.carrier.predict(sample);
        let limit = self.format.max_slip_samples as isize;
        self.shift_samples = (self.carrier.slip_samples().round() as isize).clamp(-limit, limit);
        self.shift_samples
    }

    /// Learns from `rows`, which are behind their taps, and writes the symbol's matched-filter outputs.
    pub fn learn(&mut self, rows: &Rows, matched: &mut [Complex32]) {
        let mut lacking = Tone::new(0.0, 0.0);
        if self.settings.tracking() != Tracking::None {
            let torques = self.measure(rows);
            if self.fading.is_none() {
                lacking = self.update(torques);
            }
        }
        let [first, second] = rows;
        let [start, slope] = [lacking.start_turns, lacking.step_turns].map(|turns| (turns * TAU) as f32);
        vectorised!(|simd| for at in steps(matched.len()) {
            let radians = (jumbled_indices(simd) + at as f32).mul_add(slope, start);
            let first = Lanes::load_jumbled(simd, first, at);
            let second = Lanes::load_jumbled(simd, second, at);
            Lanes { re: first.im.mul_add(radians, first.re), im: second.im.mul_add(radians, second.re) }
                .store_jumbled(matched, at);
        });
    }

    /// Equalises `rows`, which lie `row_lag_samples` apart.
    pub fn apply_taps(&self, [first, second]: &mut Rows, row_lag_samples: usize) {
        let at_middle = self.carrier.rotation();
        let lag_turns = self.carrier.phase().cfo_cycles() * row_lag_samples as f64;
        let rotation = Tone::new(
            at_middle.start_turns - lag_turns / 2.0,
            at_middle.step_turns + self.shift_samples as f64 * self.format.spacing_cycles(),
        );
        let gains = &self.gains;
        let precision = self.noise_power.recip();
        let lag = phasor(lag_turns);
        vectorised!(|simd| {
            let mut rotation = rotation.jumbled_lanes(simd);
            for at in steps(gains.len()) {
                let tap = (Lanes::load_jumbled(simd, gains, at) * rotation.advance()).scale(precision);
                Lanes::load_jumbled(simd, first, at).mul_conj(tap).store_jumbled(first, at);
                Lanes::load_jumbled(simd, second, at)
                    .mul_conj(tap * Lanes::splat(simd, lag))
                    .store_jumbled(second, at);
            }
        })
    }

    fn measure(&mut self, [first, second]: &Rows) -> Torques {
        let modulation = self.format.link.modulation;
        let pivot = self.carrier.band().pivot as f32;
        let snrs = &self.snrs;
        let errors = &mut self.errors;
        let misfits = &mut self.misfits;
        let [common, sure_weight, slope, sure_slope_weight, doubt] = vectorised!(|simd| {
            let mut sums = [Reals::splat(simd, 0.0); 5];
            for at in steps(snrs.len()) {
                let first = Lanes::load_jumbled(simd, first, at);
                let second = Lanes::load_jumbled(simd, second, at);
                let snr = load_jumbled_reals(simd, snrs, at);
                let axes = Lanes { re: first.re, im: second.re };
                let shrink = Reals::splat(simd, 1.0) / (snr + 1.0);
                let soft = modulation.soften(axes, snr);
                let interference = Lanes { re: first.im, im: second.im };
                let misfit = soft.mean.scale(snr) - axes;
                store_jumbled_reals(
                    misfit.norm_sqr().mul_add(shrink, load_jumbled_reals(simd, misfits, at)),
                    misfits,
                    at,
                );
                let torque = (soft.mean - axes.scale(shrink)).mul_conj(interference).re;
                let stretch = axes.mul_conj(soft.mean).re - snr * soft.energy;
                (Lanes::load_jumbled(simd, errors, at) + Lanes { re: stretch, im: torque })
                    .store_jumbled(errors, at);
                let weight = interference.norm_sqr() * shrink;
                let arm = jumbled_indices(simd) + (at as f32 - pivot);
                let variance = soft.energy - soft.mean.norm_sqr();
                sums = [
                    sums[0] + torque,
                    sums[1] + weight,
                    sums[2] + arm * torque,
                    sums[3] + arm * arm * weight,
                    sums[4] + variance * interference.norm_sqr(),
                ];
            }
            let [a, b, c, d, e] = sums;
            [a.reduce_sum(), b.reduce_sum(), c.reduce_sum(), d.reduce_sum(), e.reduce_sum()]
        })
        .map(f64::from);
        self.pending += 1;
        let share = (1.0 - doubt / sure_weight).max(LEAST_SHARE);
        Torques { common, common_weight: share * sure_weight, slope, slope_weight: share * sure_slope_weight }
    }

    /// Returns the rotation that the symbol's taps turn out to have lacked.
    fn update(&mut self, Torques { common, common_weight, slope, slope_weight }: Torques) -> Tone {
        let phase = Reading { error: common / common_weight, information: 2.0 * common_weight };
        let tilt = Reading { error: slope / slope_weight, information: 2.0 * slope_weight };
        if !(phase.error + tilt.error).is_finite() {
            return Tone::new(0.0, 0.0);
        }
        self.carrier.update(phase, tilt, f64::INFINITY)
    }

    /// Folds the latest symbols into the channel, when that is due.
    pub fn refresh(&mut self) {
        let symbols = if self.fading.is_some() { 1 } else { REFRESH_SYMBOLS };
        let Some(smoother) = self.smoother.as_mut().filter(|_| self.pending == symbols) else { return };
        let gains = &self.gains;
        let snrs = &self.snrs;
        let errors = &mut self.errors;
        vectorised!(|simd| for at in steps(errors.len()) {
            let share =
                Reals::splat(simd, 1.0 / symbols as f32) / (load_jumbled_reals(simd, snrs, at) + 1e-6);
            (Lanes::load_jumbled(simd, errors, at) * Lanes::load_jumbled(simd, gains, at))
                .scale(share)
                .store_jumbled(errors, at);
        });
        let change = &mut errors[..self.format.carriers];
        let noise_power = self.noise_power / symbols as f32;
        let noise_left = smoother.smooth(change, self.window, noise_power) * noise_power;
        if let Some(filter) = &mut self.fading {
            let shares = filter.update(noise_left.into());
            vector::add_scaled(&mut self.gains, errors, shares.gain.into());
            vector::add_scaled(&mut self.drift, errors, shares.drift.into());
        } else {
            let noise_energy = noise_left * change.len() as f32;
            let share = (1.0 - MOVEMENT_THRESHOLD * noise_energy / vector::energy(change)).max(STILL_SHARE);
            self.has_moved |= share > MOVING_SHARE;
            vector::scale(&mut self.drift, DRIFT_MEMORY);
            vector::add_scaled(&mut self.drift, errors, (share - STILL_SHARE).into());
            vector::add_scaled(&mut self.gains, errors, share.into());
            vector::add_scaled(&mut self.gains, &self.drift, Complex32::ONE);
        }
        self.measure_snrs();
        self.errors.fill(ZERO);
        self.pending = 0;
    }

    /// The mean offset that was left after the preamble, for a band that begins at `first_cycles`.
    pub fn mean_cfo_cycles(&self, first_cycles: f64) -> f64 {
        self.carrier.mean_cfo_cycles()
            + first_cycles * self.carrier.slip_samples()
                / (self.carrier.now() - self.format.reference_sample())
    }

    /// Replaces `gains` with the channel of the last symbol, but for its common phase.
    pub fn report(&self, gains: &mut Vec<Complex32>) {
        gains.clear();
        gains.extend_from_slice(&self.gains[..self.format.carriers]);
        self.carrier.slip_rotation().rotate(gains);
    }
}
