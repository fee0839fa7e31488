//! The paper's offset estimator: a scalar H-infinity filter per user, run along a symbol with the
//! detected signal as its reference and the other users' signals subtracted.
//!
//! Its measurement is the sample, linearised in the offset. With no attenuation level (`gamma`
//! infinite) and the noise's power as weight, the same recursion is the extended Kalman filter.
//! Offsets are held for `block_samples` at a time, so that blocks vectorise; 1 is the paper's form.

use super::combs::{Combs, Rows};
use super::settings::{FilterKind, Settings};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, ZERO, vector};
use std::f32::consts::TAU;

/// The paper's weight `V` for a signal of unit power, and its first gain `P`.
const WEIGHT: f32 = 1.0;
const FIRST_GAIN: f32 = 1.0;
/// Keeps the gain positive and finite where `gamma` is too small for a filter to exist.
const MIN_DIVISOR: f32 = 0.5;
const MAX_GAIN: f32 = 100.0;

pub struct OffsetFilter {
    settings: Settings,
    gains: Vec<f32>,
    /// Per slot, its signal without the offset, over the whole window.
    references: Rows<Complex32>,
    /// Per slot, one block of its signal.
    signals: Rows<Complex32>,
    errors: Vec<Complex32>,
    fft: Fft,
}

impl OffsetFilter {
    pub fn new(settings: Settings, users: usize, combs: usize, period: usize) -> Self {
        let block = settings.block_samples.min(combs * period);
        Self {
            settings,
            gains: vec![FIRST_GAIN; users],
            references: Rows::new(users, combs * period + LANES),
            signals: Rows::new(users, block.next_multiple_of(LANES)),
            errors: vec![ZERO; block.next_multiple_of(LANES)],
            fft: Fft::new(period),
        }
    }

    /// Starts a new symbol.
    pub fn restart(&mut self) {
        self.gains.fill(FIRST_GAIN);
    }

    /// Runs once along the symbol, moving `thetas` towards the signal that was detected.
    pub fn refine(&mut self, combs: &mut Combs, noise_power: f32) {
        if self.settings.reset_gain {
            self.restart();
        }
        let (period, size) = (combs.period, combs.combs * combs.period);
        for slot in 0..combs.count {
            let reference = &mut self.references[slot];
            combs.cells(slot, &mut reference[..period]);
            self.fft.inverse(&mut reference[..period]);
            vector::scale(&mut reference[..period], (size as f32).sqrt().recip());
            (period..size).step_by(period).for_each(|at| reference.copy_within(..period, at));
        }
        let weight = match self.settings.filter {
            FilterKind::HInfinity => WEIGHT * combs.signal_power(),
            FilterKind::Ekf => noise_power * self.settings.noise_error as f32,
        }
        .max(f32::MIN_POSITIVE);
        let attenuation = self.settings.gamma().powi(-2) as f32;

        let Self { gains, references, signals, errors, settings, .. } = self;
        vectorised!(|simd| for start in (0..size).step_by(settings.block_samples) {
            let len = settings.block_samples.min(size - start);
            for at in steps(len) {
                let mut error = Lanes::load(simd, combs.window(), start + at);
                let inside = lane_indices(simd)
                    .simd_lt((len - at) as f32)
                    .select(Reals::splat(simd, 1.0), Reals::splat(simd, 0.0));
                for slot in 0..combs.count {
                    let carrier =
                        combs.twiddle_for(combs.thetas[slot]).skip(start + at).lanes(simd).advance();
                    let signal = (Lanes::load(simd, &references[slot], start + at) * carrier).scale(inside);
                    signal.store(&mut signals[slot], at);
                    error = error - signal;
                }
                error.store(errors, at);
            }
            for (slot, gain) in gains.iter_mut().enumerate().take(combs.count) {
                let (mut slope, mut curvature) = (Reals::splat(simd, 0.0), Reals::splat(simd, 0.0));
                for at in steps(len) {
                    let signal = Lanes::load(simd, &signals[slot], at);
                    let time = (lane_indices(simd) + (start + at) as f32) * (TAU / size as f32);
                    slope += time * Lanes::load(simd, errors, at).mul_conj(signal).im;
                    curvature += time * time * signal.norm_sqr();
                }
                let (slope, curvature) = (slope.reduce_sum(), curvature.reduce_sum());
                combs.thetas[slot] += f64::from(*gain * slope / (curvature * *gain + weight));
                let divisor = 1.0 - len as f32 * *gain * attenuation + curvature * *gain / weight;
                *gain = (*gain / divisor.max(MIN_DIVISOR)).min(MAX_GAIN);
            }
        });
        combs.tune();
    }
}
