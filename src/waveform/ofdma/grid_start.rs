//! A blind start for the offsets: the likeliest point of a grid, user by user, strongest first.
//!
//! The paper's loop starts from zero and locks only within about ±0.22 subcarrier, where the mean
//! rotation reaches QPSK's decision boundary. Here each user's symbols are summed out exactly and
//! the other users are taken as Gaussian, which covers the whole range.

use super::combs::{Combs, combine};
use super::settings::Settings;
use crate::dsp::matrix::{self, Complex64};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, ZERO, vector};
use crate::link::Modulation;
use std::f32::consts::SQRT_2;
use std::f64::consts::PI;

pub struct GridStart {
    settings: Settings,
    order: Vec<usize>,
    nominal_thetas: Vec<f64>,
    covariance: Vec<Complex64>,
    precision: Vec<Complex64>,
    weights: Vec<Complex32>,
    matched: Vec<Complex32>,
    fft: Fft,
}

impl GridStart {
    pub fn new(settings: Settings, combs: usize, period: usize) -> Self {
        let matrix = vec![Complex64::ZERO; combs * combs];
        Self {
            settings,
            order: Vec::new(),
            nominal_thetas: Vec::new(),
            covariance: matrix.clone(),
            precision: matrix,
            weights: vec![ZERO; combs],
            matched: vec![ZERO; period],
            fft: Fft::new(period),
        }
    }

    /// Moves `thetas` from their values without offset to the best points of the grid.
    pub fn search(&mut self, combs: &mut Combs, noise_power: f32) {
        self.nominal_thetas.clone_from(&combs.thetas);
        self.order.clear();
        self.order.extend(0..combs.count);
        self.order.sort_unstable_by(|&a, &b| combs.powers[b].total_cmp(&combs.powers[a]));
        let step = self.settings.grid_step_subcarriers;
        let reach = (self.settings.grid_max_subcarriers / step).round() as i32;
        for turn in 0..self.settings.grid_sweeps * combs.count {
            let slot = self.order[turn % combs.count];
            // A user up to half a step off leaks this much of its own power.
            let leak = (PI * step).powi(2) as f32 / 3.0;
            self.whiten(combs, slot, turn, noise_power + leak * combs.powers[slot]);
            let nominal = self.nominal_thetas[slot];
            let points = (-reach..=reach).map(|point| nominal + f64::from(point) * step);
            let scored = points.map(|theta| (self.log_likelihood(combs, slot, theta), theta));
            combs.thetas[slot] =
                scored.max_by(|a, b| a.0.total_cmp(&b.0)).map_or(nominal, |(_, theta)| theta);
        }
    }

    /// Inverts the covariance of all but `slot`, when the first `searched` users have offsets.
    /// Each offset is taken as spread evenly over its doubt, so that what a strong user leaks
    /// beside its point of the grid is not mistaken for a weak one.
    fn whiten(&mut self, combs: &Combs, slot: usize, searched: usize, noise_power: f32) {
        let size = combs.combs;
        for (index, (covariance, precision)) in
            self.covariance.iter_mut().zip(&mut self.precision).enumerate()
        {
            *precision = f64::from(index % (size + 1) == 0).into();
            *covariance = *precision * f64::from(noise_power);
        }
        for (rank, &other) in self.order.iter().enumerate().filter(|&(_, &other)| other != slot) {
            let doubt_subcarriers =
                if rank < searched { 2.0 * self.settings.grid_step_subcarriers } else { 1.0 };
            // The covariance depends only on the distance between rows.
            for (lag, steering) in combs.steering_for(combs.thetas[other]).enumerate() {
                let angle = PI * doubt_subcarriers * lag as f64 / size as f64;
                let spread = if angle == 0.0 { 1.0 } else { angle.sin() / angle };
                let entry = steering * (f64::from(combs.powers[other]) * spread / (size as f64).sqrt());
                for row in lag..size {
                    self.covariance[row * size + row - lag] += entry;
                    if lag > 0 {
                        self.covariance[(row - lag) * size + row] += entry.conj();
                    }
                }
            }
        }
        matrix::solve(&mut self.covariance, &mut self.precision, size);
    }

    fn log_likelihood(&mut self, combs: &Combs, slot: usize, theta: f64) -> f32 {
        let unit = (combs.period as f64).sqrt().recip();
        let mut snr_factor = 0.0;
        for ((weight, row), steering) in self
            .weights
            .iter_mut()
            .zip(self.precision.chunks_exact(combs.combs))
            .zip(combs.steering_for(theta))
        {
            let whitened =
                row.iter().zip(combs.steering_for(theta)).map(|(a, b)| a * b).sum::<Complex64>().conj();
            snr_factor += (whitened * steering).re as f32;
            *weight = Complex32::new((whitened.re * unit) as f32, (whitened.im * unit) as f32);
        }
        let (matched, gains) = (&mut self.matched, &combs.gains[slot]);
        combine(matched, &self.weights, combs.window());
        combs.twiddle_for(theta).conj().rotate(matched);
        self.fft.forward(matched);
        vector::multiply_conj(matched, gains);
        vectorised!(|simd| {
            let mut total = Reals::splat(simd, 0.0);
            for at in steps(gains.len()) {
                let snr = Lanes::load(simd, gains, at).norm_sqr() * snr_factor;
                total += evidence(combs.modulation, Lanes::load(simd, matched, at), snr);
            }
            total.reduce_sum()
        })
    }
}

/// The log-likelihood of a subcarrier with its symbol summed out, but for a constant. For 16-QAM,
/// the sum is replaced by the posterior mean of its terms.
#[inline(always)]
fn evidence<S: Simd>(modulation: Modulation, matched: Lanes<S>, snr: Reals<S>) -> Reals<S> {
    match modulation {
        Modulation::Bpsk => log_cosh(matched.re * 2.0) - snr,
        Modulation::Qpsk => log_cosh(matched.re * SQRT_2) + log_cosh(matched.im * SQRT_2) - snr,
        Modulation::Qam16 => {
            let soft = modulation.soften(matched, snr);
            matched.mul_conj(soft.mean).re * 2.0 - soft.energy * snr
        }
    }
}

/// `|x| - ln(1 + tanh|x|)`, with the logarithm's series in `t/(2+t)`, good to 2e-4.
#[inline(always)]
fn log_cosh<S: Simd>(x: Reals<S>) -> Reals<S> {
    let tangent = tanh(x.abs());
    let ratio = tangent / (tangent + 2.0);
    let square = ratio * ratio;
    x.abs() - ratio * square.mul_add(0.4, 2.0 / 3.0).mul_add(square, 2.0)
}
