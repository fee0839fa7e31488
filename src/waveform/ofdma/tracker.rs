//! Carries one user's phase, offset, clock slip and channel from the preamble through the data.
//!
//! Phase and slip each have a two-state filter, measured against the soft decisions. The channel
//! is a running average that is smoothed now and then, and forgets faster when it finds that the
//! channel moves.

use super::combs::Combs;
use super::format::Format;
use super::settings::Settings;
use super::values::Burst;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, DelaySmoother, Tone, ZERO, vector};
use crate::waveform::Response;
use crate::waveform::common::tracking::RampFilter;
use std::f64::consts::TAU;

/// The standard deviation allowed for the sample clock's error.
const CLOCK_ERROR: f64 = 50e-6;
/// An update that moves the channel this many times more than noise would shows fading.
const MOVEMENT_THRESHOLD: f32 = 1.6;
/// Symbols between updates of a channel that is new or moving.
pub const SHORTEST_REFRESH: usize = 2;

#[derive(Default)]
pub struct Tracker {
    first_cycles: f64,
    step_cycles: f64,
    /// The user's centre of power, in carriers: slip turns the channel around it.
    pivot: f64,
    /// In turns, at the middle of the window; steps are samples.
    phase: RampFilter,
    /// In samples.
    slip: RampFilter,
    /// Where the filters stand, and where they began, in samples from the frame's start.
    now: f64,
    began: f64,
    /// What turned `gains` into the current symbol's.
    rotation: Option<Tone>,
    gains: Vec<Complex32>,
    raw_gains: Vec<Complex32>,
    raw_noise_power: f32,
    /// Since the last refresh: the sum of the symbols' corrections to `gains`, weighted by their
    /// precision; the sum of those weights; their count.
    corrections: Vec<Complex32>,
    weight: f32,
    pending: usize,
    interval: usize,
}

impl Tracker {
    pub fn start(&mut self, format: &Format, settings: &Settings, burst: &Burst, user: usize) {
        let (estimate, size) = (&burst.estimates[user], format.fft_size as f64);
        (self.first_cycles, self.step_cycles) = format.frequencies(user);
        let energy = vector::energy(&estimate.gains).max(f32::MIN_POSITIVE);
        let moment: f32 =
            estimate.gains.iter().enumerate().map(|(carrier, gain)| carrier as f32 * gain.norm_sqr()).sum();
        self.pivot = f64::from(moment / energy);
        // Phase noise within the preamble passes for an offset.
        let preamble_samples = (format.preamble_symbols * format.preamble_symbol_samples()) as f64;
        let rate_variance = estimate.offset_variance / (size * size)
            + 2.0 * settings.linewidth_cycles / TAU / preamble_samples;
        self.phase = RampFilter::new(0.0, 0.0, estimate.offset_subcarriers / size, rate_variance);
        self.slip = RampFilter::new(0.0, 0.0, 0.0, CLOCK_ERROR * CLOCK_ERROR);
        (self.now, self.began) = (burst.reference_sample, burst.reference_sample);
        self.gains.clone_from(&estimate.gains);
        self.raw_gains.clone_from(&estimate.raw_gains);
        self.raw_noise_power = estimate.raw_noise_power;
        self.corrections.clear();
        self.corrections.resize(self.gains.len(), ZERO);
        (self.weight, self.pending, self.interval) = (0.0, 0, SHORTEST_REFRESH);
    }

    /// Moves to the window that opens `advance` before `body`; writes the gains at its first
    /// sample and returns the offset in subcarriers.
    pub fn predict(
        &mut self,
        format: &Format,
        settings: &Settings,
        body: usize,
        advance: isize,
        gains: &mut [Complex32],
    ) -> f64 {
        let (size, half) = (format.fft_size as f64, (format.fft_size - 1) as f64 / 2.0);
        let steps = body as f64 - advance as f64 + half - self.now;
        self.now += steps;
        let rate_walk = (settings.walk_subcarriers / size).powi(2) / format.symbol_samples() as f64;
        self.phase.predict(steps, settings.linewidth_cycles / TAU, rate_walk);
        self.slip.predict(steps, 0.0, 0.0);

        let slip = self.slip_rotation();
        let rotation = Tone::new(
            self.phase.value - self.phase.rate * half + slip.start_turns - self.first_cycles * advance as f64,
            slip.step_turns - self.step_cycles * advance as f64,
        );
        rotation.rotate_from(gains, &self.gains);
        self.rotation = Some(rotation);
        self.phase.rate * size
    }

    fn slip_rotation(&self) -> Tone {
        let step_turns = -self.step_cycles * self.slip.value;
        Tone::new(-step_turns * self.pivot, step_turns)
    }

    /// Learns from the symbol detected in `slot`, whose offset the detector has moved by
    /// `moved_subcarriers`. Returns the rotation that its gains turn out to have lacked.
    pub fn update(
        &mut self,
        combs: &Combs,
        slot: usize,
        moved_subcarriers: f64,
        noise_power: f32,
        gamma: f64,
    ) -> Tone {
        let carriers = self.gains.len();
        let (gains, observed) = (&combs.gains[slot][..carriers], &combs.observed[slot][..carriers]);
        let (symbols, energies, pivot) =
            (&combs.symbols[slot][..carriers], &combs.energies[slot][..carriers], self.pivot as f32);
        let (sum, moment, inertia) = vectorised!(move |simd| {
            let (mut sum, mut moment, mut inertia) =
                (Lanes::zero(simd), Reals::splat(simd, 0.0), Reals::splat(simd, 0.0));
            for at in steps(carriers) {
                let expected = Lanes::load(simd, gains, at) * Lanes::load(simd, symbols, at);
                let (product, arm) = (
                    Lanes::load(simd, observed, at).mul_conj(expected),
                    lane_indices(simd) + (at as f32 - pivot),
                );
                (sum, moment, inertia) = (
                    sum + product,
                    arm.mul_add(product.im, moment),
                    (arm * arm).mul_add(product.re, inertia),
                );
            }
            (sum.sum(), f64::from(moment.reduce_sum()), f64::from(inertia.reduce_sum()))
        });
        if !(sum.re > 0.0 && inertia > 0.0 && sum.is_finite()) {
            return Tone::new(0.0, 0.0);
        }

        let precision = 2.0 * TAU * TAU / f64::from(noise_power);
        let moved_turns = moved_subcarriers / 2.0;
        let phase_error = f64::from(sum.arg()) / TAU + moved_turns;
        let turns = self.phase.update(phase_error, precision * f64::from(sum.re), gamma) - moved_turns;
        let slip_error = -moment / inertia / TAU / self.step_cycles;
        let step_turns = -self.step_cycles
            * self.slip.update(slip_error, precision * inertia * self.step_cycles.powi(2), gamma);
        let lacking = Tone::new(turns - step_turns * self.pivot, step_turns);

        if let Some(rotation) = self.rotation.take() {
            let whole = Tone::new(
                rotation.start_turns + lacking.start_turns,
                rotation.step_turns + lacking.step_turns,
            );
            let (corrections, own_gains, weight) = (&mut self.corrections, &self.gains, noise_power.recip());
            vectorised!(move |simd| {
                let mut unturn = whole.conj().lanes(simd);
                for at in steps(carriers) {
                    let seen = Lanes::load(simd, observed, at).mul_conj(Lanes::load(simd, symbols, at))
                        * unturn.advance();
                    let correction =
                        seen - Lanes::load(simd, own_gains, at).scale(load_reals(simd, energies, at));
                    (Lanes::load(simd, corrections, at) + correction.scale(weight)).store(corrections, at);
                }
            });
            self.weight += weight;
            self.pending += 1;
        }
        lacking
    }

    /// Folds the latest symbols into the channel when that is due: at intervals that double up to
    /// `longest_interval` while the channel holds still.
    pub fn refresh(&mut self, smoother: &mut DelaySmoother, longest_interval: usize) {
        if self.pending < self.interval {
            return;
        }
        let innovation_power = self.raw_noise_power + self.weight.recip();
        let share_of_new = self.raw_noise_power / innovation_power;
        vector::scale(&mut self.raw_gains, 1.0 - share_of_new);
        vector::add_scaled(&mut self.raw_gains, &self.gains, share_of_new.into());
        vector::add_scaled(&mut self.raw_gains, &self.corrections, (share_of_new / self.weight).into());
        self.raw_noise_power *= 1.0 - share_of_new;

        let change = &mut self.corrections;
        change.copy_from_slice(&self.gains);
        self.gains.copy_from_slice(&self.raw_gains);
        let window = smoother.find_window(&self.gains, self.raw_noise_power);
        let kept = smoother.smooth(&mut self.gains, window, self.raw_noise_power);
        vector::add_scaled(change, &self.gains, -Complex32::ONE);
        let movement =
            vector::energy(change) / (change.len() as f32 * kept.max(1e-3) * share_of_new * share_of_new);
        let excess = movement - MOVEMENT_THRESHOLD * innovation_power;
        self.raw_noise_power += excess.max(0.0);
        self.interval = if excess > 0.0 { SHORTEST_REFRESH } else { longest_interval.min(2 * self.interval) };
        change.fill(ZERO);
        (self.weight, self.pending) = (0.0, 0);
    }

    /// The mean offset since the preamble, in cycles per sample.
    pub fn mean_cfo_cycles(&self) -> f64 {
        let pivot_cycles = self.first_cycles + self.pivot * self.step_cycles;
        (self.phase.value + pivot_cycles * self.slip.value) / (self.now - self.began)
    }

    pub fn report(&self, response: &mut Response) {
        (response.at_sample, response.first_cycles, response.step_cycles) =
            (self.now, self.first_cycles, self.step_cycles);
        response.gains.clone_from(&self.gains);
        self.slip_rotation().rotate(&mut response.gains);
    }
}
