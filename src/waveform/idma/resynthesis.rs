//! Cancellation in time: each user is rebuilt at its own offset, so its inter-carrier interference
//! goes with it, and each is seen through an FFT of its own.
//!
//! Offsets smear one user's doubt about a chip over another's subcarriers. The interference is
//! therefore given one shape across the band for the frame, and one level for each symbol.

use super::canceller::Canceller;
use super::format::Format;
use super::residual::Residual;
use super::values::{Belief, Burst, Estimate};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, vector};
use std::f64::consts::TAU;
use std::sync::Arc;

/// Soft chips are worse pilots than their energy says, and one Newton step is not exact.
const DISTRUST: f64 = 2.0;

pub struct Resynthesis {
    format: Arc<Format>,
    residual: Residual,
    noise_power: f32,
    /// By user and symbol, the mean variance of its chips.
    doubts: Vec<Vec<f32>>,
    user: usize,
    /// For the selected user: the precision of each subcarrier at a level of 1, and each symbol's
    /// level of interference and noise.
    shape: Vec<f32>,
    levels: Vec<f32>,
}

impl Resynthesis {
    pub fn new(format: Arc<Format>) -> Self {
        Self {
            residual: Residual::new(&format),
            noise_power: 0.0,
            doubts: vec![vec![1.0; format.symbols]; format.link.users],
            user: 0,
            shape: vec![0.0; format.carriers],
            levels: vec![0.0; format.symbols],
            format,
        }
    }
}

impl Canceller for Resynthesis {
    fn start(&mut self, burst: &Burst) {
        self.residual.load(burst.split_windows(&self.format).1);
        self.noise_power = burst.noise_power;
        self.doubts.iter_mut().for_each(|doubts| doubts.fill(1.0));
    }

    fn select(&mut self, burst: &Burst, user: usize) -> f32 {
        let (carriers, shape) = (self.format.carriers as f32, &mut self.shape[..]);
        self.user = user;
        shape.fill(self.noise_power);
        self.levels.fill(self.noise_power);
        for &other in burst.active.iter().filter(|&&other| other != user) {
            let (estimate, doubts) = (&burst.estimates[other], &self.doubts[other]);
            let (power, mean_doubt) = (estimate.power(), doubts.iter().sum::<f32>() / doubts.len() as f32);
            self.levels.iter_mut().zip(doubts).for_each(|(level, doubt)| *level += power * doubt);
            vectorised!(|simd| for at in steps(shape.len()) {
                let powers = Lanes::load(simd, &estimate.gains, at).norm_sqr();
                store_reals(powers.mul_add(mean_doubt, load_reals(simd, shape, at)), shape, at);
            });
        }
        let mean = shape.iter().sum::<f32>() / carriers;
        shape.iter_mut().for_each(|value| *value = mean / *value);

        // Wrong estimates, unseen users and bursts of noise show only in what is really left.
        let guard_energy = (self.format.fft_size as f32 - carriers) * self.noise_power;
        let own_power = burst.estimates[user].power();
        for ((level, energy), doubt) in
            self.levels.iter_mut().zip(self.residual.energies()).zip(&self.doubts[user])
        {
            *level = level.max((energy - guard_energy) / carriers - own_power * doubt);
        }
        1.0
    }

    fn observe(&mut self, estimate: &Estimate, symbol: usize, cells: &mut [Complex32]) {
        self.residual.observe(self.user, symbol, estimate.alignment(&self.format, symbol), cells);
    }

    fn precisions(&self, symbol: usize, precisions: &mut [f32]) -> f32 {
        let precision = self.levels[symbol].recip();
        vectorised!(|simd| for at in steps(precisions.len()) {
            store_reals(load_reals(simd, &self.shape, at) * precision, precisions, at);
        });
        precision
    }

    fn replace(&mut self, estimate: &Estimate, symbol: usize, gains: &[Complex32], chips: &[Complex32]) {
        self.doubts[self.user][symbol] = (1.0 - vector::energy(chips) / chips.len() as f32).max(0.0);
        self.residual.replace(self.user, symbol, estimate.alignment(&self.format, symbol), gains, chips);
    }

    fn offset_within_symbols(&self, estimate: &Estimate) -> Option<Belief> {
        let (mut slope, mut snr) = (0.0, 0.0);
        for (symbol, (&level, doubt)) in self.levels.iter().zip(&self.doubts[self.user]).enumerate() {
            slope +=
                self.residual.offset_slope(self.user, symbol, self.format.window_middle()) / f64::from(level);
            snr += f64::from((1.0 - doubt) / level);
        }
        let information = snr * f64::from(vector::energy(&estimate.gains)) * TAU * TAU / 6.0;
        let centre = estimate.offset_subcarriers + slope / information;
        centre.is_finite().then_some(Belief { centre, variance: DISTRUST / information })
    }

    fn unexplained(&self) -> f32 {
        self.residual.energies().iter().sum()
    }
}
