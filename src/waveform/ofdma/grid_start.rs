//! A blind start for the offsets: the likeliest point of a grid, user by user, strongest first.
//!
//! The paper's loop starts from zero and locks only within about ±0.22 subcarrier, where the mean
//! rotation reaches QPSK's decision boundary. Here each user's symbols are summed out exactly and
//! the other users are taken as Gaussian, which covers the whole range.

use super::combs::Combs;
use super::settings::Settings;
use crate::dsp::matrix::{self, Complex64};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, ZERO, vector};
use crate::link::Modulation;
use std::f32::consts::SQRT_2;
use std::f64::consts::{PI, TAU};

pub struct GridStart {
    settings: Settings,
    order: Vec<usize>,
    /// Per slot, the best so far.
    thetas: Vec<f64>,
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
            thetas: Vec::new(),
            covariance: matrix.clone(),
            precision: matrix,
            weights: vec![ZERO; combs],
            matched: vec![ZERO; period],
            fft: Fft::new(period),
        }
    }

    /// Retunes `combs` from its values without offset to the best points of the grid for `window`.
    pub fn search(&mut self, combs: &mut Combs, window: &[Complex32], noise_power: f32) {
        self.thetas.clear();
        self.thetas.extend_from_slice(combs.thetas());
        self.order.clear();
        self.order.extend(combs.slots());
        self.order.sort_unstable_by(|&a, &b| combs.powers[b].total_cmp(&combs.powers[a]));
        let step = self.settings.grid_step_subcarriers;
        let reach = (self.settings.grid_max_subcarriers / step).round() as i32;
        for turn in 0..self.settings.grid_sweeps * self.order.len() {
            let slot = self.order[turn % self.order.len()];
            // A user up to half a step off leaks this much of its own power.
            let leak = (PI * step).powi(2) as f32 / 3.0;
            self.whiten(combs, slot, turn, noise_power + leak * combs.powers[slot]);
            let nominal = combs.thetas()[slot];
            let points = (-reach..=reach).map(|point| nominal + f64::from(point) * step);
            let scored = points.map(|theta| (self.log_likelihood(combs, window, slot, theta), theta));
            let best = scored.max_by(|a, b| a.0.total_cmp(&b.0));
            self.thetas[slot] = best.map_or(nominal, |(_, theta)| theta);
        }
        combs.tune(&self.thetas);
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
            for (lag, steered) in steering(size, self.thetas[other]).enumerate() {
                let angle = PI * doubt_subcarriers * lag as f64 / size as f64;
                let spread = if angle == 0.0 { 1.0 } else { angle.sin() / angle };
                let entry = steered * (f64::from(combs.powers[other]) * spread / (size as f64).sqrt());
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

    fn log_likelihood(&mut self, combs: &Combs, window: &[Complex32], slot: usize, theta: f64) -> f32 {
        let unit = (combs.period as f64).sqrt().recip();
        let mut snr_factor = 0.0;
        for ((weight, row), entry) in self
            .weights
            .iter_mut()
            .zip(self.precision.chunks_exact(combs.combs))
            .zip(steering(combs.combs, theta))
        {
            let whitened =
                row.iter().zip(steering(combs.combs, theta)).map(|(a, b)| a * b).sum::<Complex64>().conj();
            snr_factor += (whitened * entry).re as f32;
            *weight = matrix::narrow(whitened * unit);
        }
        let matched = &mut self.matched;
        let gains = &combs.gains[slot];
        combine(matched, &self.weights, window);
        combs.carrier(theta).conj().rotate(matched);
        self.fft.forward(matched);
        vector::multiply_conj(matched, gains);
        vectorised!(|simd| {
            let mut total = Reals::splat(simd, 0.0);
            for at in steps(gains.len()) {
                let snr = Lanes::load_jumbled(simd, gains, at).norm_sqr() * snr_factor;
                total += evidence(combs.modulation, Lanes::load_jumbled(simd, matched, at), snr);
            }
            total.reduce_sum()
        })
    }
}

/// The column of the mixture's `V` for `theta`.
fn steering(combs: usize, theta: f64) -> impl Iterator<Item = Complex64> {
    let turn = Complex64::cis(TAU * theta / combs as f64);
    let first = Complex64::from((combs as f64).sqrt().recip());
    std::iter::successors(Some(first), move |entry| Some(entry * turn)).take(combs)
}

/// `sum = Σ weights[i] · row i`, for rows as long as `sum`.
fn combine(sum: &mut [Complex32], weights: &[Complex32], rows: &[Complex32]) {
    let len = sum.len();
    vectorised!(move |simd| for at in steps(len) {
        let mut total = Lanes::zero(simd);
        for (index, &weight) in weights.iter().enumerate() {
            let row = Lanes::load_jumbled(simd, &rows[index * len..][..len], at);
            total = total.add_product(row, Lanes::splat(simd, weight));
        }
        total.store_jumbled(sum, at);
    })
}

/// The log-likelihood of a subcarrier with its symbol summed out, but for a constant. For QAM,
/// the sum is replaced by the posterior mean of its terms.
#[inline(always)]
fn evidence<S: Simd>(modulation: Modulation, matched: Lanes<S>, snr: Reals<S>) -> Reals<S> {
    match modulation {
        Modulation::Bpsk => log_cosh(matched.re * 2.0) - snr,
        Modulation::Qpsk => log_cosh(matched.re * SQRT_2) + log_cosh(matched.im * SQRT_2) - snr,
        _ => {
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

#[cfg(test)]
mod tests {
    use super::super::combs::Example;
    use super::*;
    use crate::dsp::random;

    #[test]
    fn log_cosh_keeps_its_stated_error() {
        let inputs: Vec<f32> = (-800..=800).map(|step| step as f32 / 40.0).collect();
        let mut outputs = vec![0.0; inputs.len()];
        vectorised!(|simd| for at in steps(inputs.len()) {
            store_reals(log_cosh(load_reals(simd, &inputs, at)), &mut outputs, at);
        });
        for (x, output) in inputs.iter().zip(outputs) {
            assert!((output - x.cosh().ln()).abs() < 2e-4, "{x}");
        }
    }

    #[test]
    fn the_search_ends_within_a_step_of_every_offset() {
        let mut rng = random::stream(1, &[]);
        let settings = Settings::example("");
        for _ in 0..3 {
            let Example { mut combs, window, thetas, .. } = Example::new(256, 0.45, 0.01, &mut rng);
            combs.tune(&[0.0, 1.0, 2.0, 3.0]);
            GridStart::new(settings, combs.combs, combs.period).search(&mut combs, &window, 0.01);
            for (found, theta) in combs.thetas().iter().zip(thetas) {
                assert!((found - theta).abs() < settings.grid_step_subcarriers, "{found} for {theta}");
            }
        }
    }
}
