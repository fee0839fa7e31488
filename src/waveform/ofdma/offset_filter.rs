//! The paper's offset estimator, section 3.2, a block of samples at a time. Its plain form is
//! [`HInfinityFilter`], whose table of symbols holds here too.
//!
//! Offsets are held for `block_samples`, so that blocks vectorise; 1 is the paper's form. The
//! samples' terms `Re(χ*·error)` and `|χ|²` are summed over a block, and make one update.

use super::combs::Combs;
use super::rows::Rows;
use super::settings::{FilterKind, Settings};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, HInfinityFilter, ZERO, vector};
use std::f32::consts::TAU;
use std::ops::Range;

/// The paper's weight `V` for a signal of unit power.
const WEIGHT: f32 = 1.0;
const FIRST_UNCERTAINTY: f32 = HInfinityFilter::FIRST_UNCERTAINTY as f32;
const MIN_DIVISOR: f32 = HInfinityFilter::MIN_DIVISOR as f32;
const MAX_UNCERTAINTY: f32 = HInfinityFilter::MAX_UNCERTAINTY as f32;

pub struct OffsetFilter {
    settings: Settings,
    /// Per slot.
    thetas: Vec<f64>,
    uncertainties: Vec<f32>,
    /// Per slot, its signal without the offset, over the whole window.
    references: Rows<Complex32>,
    /// One block: per slot its signal, and what all of those leave of the window.
    estimates: Rows<Complex32>,
    errors: Vec<Complex32>,
    fft: Fft,
}

impl OffsetFilter {
    pub fn new(settings: Settings, users: usize, combs: usize, period: usize) -> Self {
        let block = settings.block_samples.min(combs * period).next_multiple_of(LANES);
        Self {
            settings,
            thetas: Vec::new(),
            uncertainties: vec![FIRST_UNCERTAINTY; users],
            references: Rows::new(users, combs * period + LANES),
            estimates: Rows::new(users, block),
            errors: vec![ZERO; block],
            fft: Fft::new(period),
        }
    }

    /// Step 1: starts a new symbol.
    pub fn restart(&mut self) {
        self.uncertainties.fill(FIRST_UNCERTAINTY);
    }

    /// Runs once along `window`, and retunes `combs` towards the signal that was detected.
    /// `watch` sees every slot's `θ` after each block.
    pub fn refine(
        &mut self,
        combs: &mut Combs,
        window: &[Complex32],
        noise_power: f32,
        watch: &mut dyn FnMut(&[f64]),
    ) {
        if self.settings.reset_gain {
            self.restart();
        }
        self.make_references(combs);
        self.thetas.clear();
        self.thetas.extend_from_slice(combs.thetas());
        let weight = match self.settings.filter {
            FilterKind::HInfinity => WEIGHT * combs.signal_power(),
            FilterKind::Ekf => noise_power * self.settings.noise_error as f32,
        }
        .max(f32::MIN_POSITIVE);
        let attenuation = self.settings.gamma().powi(-2) as f32;
        let block_samples = self.settings.block_samples;

        vectorised!(|simd| for start in (0..window.len()).step_by(block_samples) {
            let block = start..window.len().min(start + block_samples);
            self.subtract_estimates(simd, combs, window, block.clone());
            for slot in combs.slots() {
                let Sums { pull, stiffness } = self.sums(simd, slot, block.clone(), window.len());
                let uncertainty = self.uncertainties[slot];
                // Steps 2 and 4.
                self.thetas[slot] += f64::from(uncertainty * pull / (stiffness * uncertainty + weight));
                let divisor =
                    1.0 - block.len() as f32 * uncertainty * attenuation + stiffness * uncertainty / weight;
                self.uncertainties[slot] = (uncertainty / divisor.max(MIN_DIVISOR)).min(MAX_UNCERTAINTY);
            }
            watch(&self.thetas);
        });
        combs.tune(&self.thetas);
    }

    /// Equation 14, which on a comb repeats with each period.
    fn make_references(&mut self, combs: &Combs) {
        let period = combs.period;
        let size = combs.combs * period;
        for slot in combs.slots() {
            let reference = &mut self.references[slot];
            vector::product(&mut reference[..period], &combs.gains[slot], &combs.symbols[slot]);
            self.fft.inverse(&mut reference[..period]);
            vector::scale(&mut reference[..period], (size as f32).sqrt().recip());
            (period..size).step_by(period).for_each(|at| reference.copy_within(..period, at));
        }
    }

    /// Step 3: fills `estimates` and `errors` for the samples of `block`.
    #[inline(always)]
    fn subtract_estimates<S: Simd>(
        &mut self,
        simd: S,
        combs: &Combs,
        window: &[Complex32],
        block: Range<usize>,
    ) {
        for at in steps(block.len()) {
            let inside = jumble(first_lanes(simd, block.len() - at));
            let mut error = Lanes::load_jumbled(simd, window, block.start + at);
            for (slot, &theta) in self.thetas.iter().enumerate() {
                let carrier = combs.carrier(theta).skip(block.start + at).jumbled_lanes(simd).advance();
                let reference = Lanes::load_jumbled(simd, &self.references[slot], block.start + at);
                let estimate = (reference * carrier).scale(inside);
                estimate.store_jumbled(&mut self.estimates[slot], at);
                error = error - estimate;
            }
            error.store_jumbled(&mut self.errors, at);
        }
    }

    #[inline(always)]
    fn sums<S: Simd>(&self, simd: S, slot: usize, block: Range<usize>, fft_size: usize) -> Sums {
        let mut pull = Reals::splat(simd, 0.0);
        let mut stiffness = Reals::splat(simd, 0.0);
        for at in steps(block.len()) {
            // χ = j · radians_per_subcarrier · estimate
            let radians_per_subcarrier =
                (jumbled_indices(simd) + (block.start + at) as f32) * (TAU / fft_size as f32);
            let estimate = Lanes::load_jumbled(simd, &self.estimates[slot], at);
            pull +=
                radians_per_subcarrier * Lanes::load_jumbled(simd, &self.errors, at).mul_conj(estimate).im;
            stiffness += radians_per_subcarrier * radians_per_subcarrier * estimate.norm_sqr();
        }
        Sums { pull: pull.reduce_sum(), stiffness: stiffness.reduce_sum() }
    }
}

/// Over one block.
struct Sums {
    /// `Σ Re(χ*·error)`.
    pull: f32,
    /// `Σ |χ|²`.
    stiffness: f32,
}

#[cfg(test)]
mod tests {
    use super::super::combs::Example;
    use super::*;
    use crate::dsp::{Tone, random};

    const SIZE: usize = 256;
    const NOISE_POWER: f32 = 0.05;

    /// Runs two iterations of the kernel and of `plain`, and returns how far apart their offsets are:
    /// at the end, and at worst after any block.
    fn distances(keys: &str, plain: impl Fn(f64) -> HInfinityFilter) -> [f64; 2] {
        let settings = Settings::example(&format!("reset_gain = false\n{keys}"));
        let mut example = Example::new(SIZE, 0.15, NOISE_POWER, &mut random::stream(1, &[]));
        example.decide_rightly();
        let Example { mut combs, window, thetas, columns, sent, .. } = example;
        let reference = |user: usize| {
            let mut signal = vec![ZERO; SIZE];
            for column in user * combs.period..(user + 1) * combs.period {
                vector::add_scaled(&mut signal, &columns[column], sent[column]);
            }
            Tone::new(0.0, (user as f64 - thetas[user]) / SIZE as f64).rotate(&mut signal);
            signal
        };
        let references: Vec<_> = combs.slots().map(reference).collect();
        let mut plain = plain(combs.signal_power().into());
        let mut kernel = OffsetFilter::new(settings, Example::USERS, combs.combs, combs.period);
        combs.tune(&[0.0, 1.0, 2.0, 3.0]);
        let mut latest = 0.0;
        let mut worst = 0.0f64;
        for _ in 0..2 {
            plain.run(&window, &references).unwrap();
            let mut samples = 0;
            kernel.refine(&mut combs, &window, NOISE_POWER, &mut |thetas| {
                samples = SIZE.min(samples + settings.block_samples);
                let offset = |user: usize| plain.trajectory(user).unwrap()[samples - 1];
                let distances =
                    (0..thetas.len()).map(|user| (thetas[user] - user as f64 - offset(user)).abs());
                latest = distances.fold(0.0, f64::max);
                worst = worst.max(latest);
            });
        }
        [latest, worst]
    }

    #[test]
    fn sample_by_sample_the_kernel_is_the_plain_filter() {
        for gamma in [1e3, 20.0] {
            let plain = |weight| HInfinityFilter::new(Example::USERS, SIZE, gamma, weight).unwrap();
            let [_, worst] = distances(&format!("block_samples = 1\ngamma = {gamma}"), plain);
            assert!(worst < 1e-5, "{gamma}: {worst}");
        }
        let plain = |_| HInfinityFilter::extended_kalman(Example::USERS, SIZE, NOISE_POWER.into()).unwrap();
        assert!(distances("block_samples = 1\ncfo = \"ekf\"", plain)[1] < 1e-5);
    }

    /// The estimate's own error is about 0.006.
    #[test]
    fn blocks_end_where_the_plain_filter_does() {
        for block_samples in [16, 37] {
            let plain = |weight| HInfinityFilter::new(Example::USERS, SIZE, 1e3, weight).unwrap();
            let [last, _] = distances(&format!("block_samples = {block_samples}"), plain);
            assert!(last < 2e-3, "{block_samples}: {last}");
        }
    }
}
