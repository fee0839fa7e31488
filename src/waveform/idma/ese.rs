//! The paper's modified elementary signal estimator: one FFT with no user's offset corrected.
//!
//! An offset of `ε` leaves `sin(πε)/(K·sin(πε/K))` of a user's amplitude on its own subcarriers.
//! The rest is counted as noise and never cancelled.

use super::canceller::Canceller;
use super::format::Format;
use super::values::{Burst, Estimate};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Tone, ZERO, vector};
use std::f64::consts::PI;
use std::sync::Arc;

/// The mean and the variance of some part of every data cell.
#[derive(Clone, Default)]
struct Moments {
    means: Vec<Complex32>,
    variances: Vec<f32>,
}

pub struct Ese {
    format: Arc<Format>,
    /// Of noise and inter-carrier interference.
    floor_power: f32,
    /// The cells less all users' means, and the sum of their variances.
    rest: Moments,
    shares: Vec<Moments>,
    user: usize,
}

impl Ese {
    pub fn new(format: Arc<Format>) -> Self {
        let shares = vec![Moments::default(); format.link.users];
        Self { floor_power: 0.0, rest: Moments::default(), shares, user: 0, format }
    }

    fn kept_amplitude(&self, burst: &Burst, user: usize) -> f32 {
        let angle = PI * (burst.estimates[user].offset_subcarriers - burst.common_subcarriers);
        let size = self.format.fft_size as f64;
        if angle == 0.0 { 1.0 } else { (angle.sin() / (size * (angle / size).sin())) as f32 }
    }

    fn cells(&self, symbol: usize) -> std::ops::Range<usize> {
        symbol * self.format.carriers..(symbol + 1) * self.format.carriers
    }

    fn rotation(&self, estimate: &Estimate, symbol: usize) -> Tone {
        let delay = self.format.delay(estimate.slips_samples[symbol]);
        Tone::new(delay.start_turns + estimate.turns[symbol], delay.step_turns)
    }
}

impl Canceller for Ese {
    fn start(&mut self, burst: &Burst) {
        let (format, carriers) = (&*self.format, self.format.carriers);
        self.rest.means.clone_from(&burst.cells);
        self.rest.variances.clear();
        self.rest.variances.resize(self.rest.means.len(), 0.0);
        self.floor_power = burst.noise_power;
        for &user in &burst.active {
            let (estimate, kept) = (&burst.estimates[user], self.kept_amplitude(burst, user).powi(2));
            self.floor_power += estimate.power() * (1.0 - kept);
            let Moments { means, variances } = &mut self.shares[user];
            means.clear();
            means.resize(self.rest.means.len(), ZERO);
            variances.clear();
            variances.extend(estimate.gains.iter().map(|gain| kept * gain.norm_sqr()));
            (1..format.symbols).for_each(|_| variances.extend_from_within(..carriers));
            self.rest.variances.iter_mut().zip(variances).for_each(|(sum, own)| *sum += *own);
        }
    }

    fn select(&mut self, burst: &Burst, user: usize) -> f32 {
        self.user = user;
        self.kept_amplitude(burst, user)
    }

    fn observe(&mut self, estimate: &Estimate, symbol: usize, cells: &mut [Complex32]) {
        cells.copy_from_slice(&self.rest.means[self.cells(symbol)]);
        vector::add_scaled(cells, &self.shares[self.user].means[self.cells(symbol)], Complex32::ONE);
        self.rotation(estimate, symbol).conj().rotate(cells);
    }

    fn precisions(&self, symbol: usize, precisions: &mut [f32]) -> f32 {
        let (all, own) =
            (&self.rest.variances[self.cells(symbol)], &self.shares[self.user].variances[self.cells(symbol)]);
        let total = vectorised!(|simd| {
            let mut total = Reals::splat(simd, 0.0);
            for at in steps(precisions.len()) {
                let others = (load_reals(simd, all, at) - load_reals(simd, own, at)).max(0.0);
                store_reals(Reals::splat(simd, 1.0) / (others + self.floor_power), precisions, at);
                total += others;
            }
            total.reduce_sum()
        });
        (total / precisions.len() as f32 + self.floor_power).recip()
    }

    fn replace(&mut self, estimate: &Estimate, symbol: usize, gains: &[Complex32], chips: &[Complex32]) {
        let (rotation, cells, share) =
            (self.rotation(estimate, symbol), self.cells(symbol), &mut self.shares[self.user]);
        let (rest, own_means) = (&mut self.rest.means[cells.clone()], &mut share.means[cells.clone()]);
        let (all, own_variances) = (&mut self.rest.variances[cells.clone()], &mut share.variances[cells]);
        vectorised!(|simd| {
            let mut rotation = rotation.lanes(simd);
            for at in steps(gains.len()) {
                let gain = Lanes::load(simd, gains, at);
                let mean = gain * Lanes::load(simd, chips, at) * rotation.advance();
                let variance = (gain.norm_sqr() - mean.norm_sqr()).max(0.0);
                (Lanes::load(simd, rest, at) + Lanes::load(simd, own_means, at) - mean).store(rest, at);
                store_reals(
                    load_reals(simd, all, at) - load_reals(simd, own_variances, at) + variance,
                    all,
                    at,
                );
                mean.store(own_means, at);
                store_reals(variance, own_variances, at);
            }
        })
    }

    fn unexplained(&self) -> f32 {
        vector::energy(&self.rest.means)
    }
}
