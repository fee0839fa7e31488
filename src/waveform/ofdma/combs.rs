//! One symbol's model, and the linear algebra that every detector shares.
//!
//! Laid out as `combs` rows of `period`, the symbol is `y = V·(D∘x) + noise`. Row `u` of `x` is the
//! unitary inverse FFT of that user's gains times its symbols, `V[l,u] = exp(j2πlθ/combs)/√combs`
//! and `D[u,p] = exp(j2πpθ/fft_size)`, with `θ` the user's first subcarrier plus its offset.
//! Here users are numbered by slot: their place among those present.

use super::format::Format;
use crate::dsp::matrix::{self, Complex64};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, Tone, ZERO, vector};
use crate::link::{Modulation, Priors};
use std::f64::consts::TAU;
use std::ops::{Index, IndexMut};

/// Equal rows in one buffer, so that one FFT call transforms them all.
#[derive(Clone)]
pub struct Rows<T> {
    items: Vec<T>,
    width: usize,
}

impl<T: Clone + Default> Rows<T> {
    pub fn new(count: usize, width: usize) -> Self {
        Self { items: vec![T::default(); count * width], width }
    }

    pub fn first_mut(&mut self, count: usize) -> &mut [T] {
        &mut self.items[..count * self.width]
    }

    pub fn first(&self, count: usize) -> &[T] {
        &self.items[..count * self.width]
    }
}

impl<T> Index<usize> for Rows<T> {
    type Output = [T];
    #[inline(always)]
    fn index(&self, row: usize) -> &[T] {
        &self.items[row * self.width..][..self.width]
    }
}

impl<T> IndexMut<usize> for Rows<T> {
    #[inline(always)]
    fn index_mut(&mut self, row: usize) -> &mut [T] {
        &mut self.items[row * self.width..][..self.width]
    }
}

pub struct Combs {
    pub combs: usize,
    pub period: usize,
    pub modulation: Modulation,
    /// How many slots are in use.
    pub count: usize,
    /// Per slot, `θ` in subcarriers. Call [`Self::tune`] after a change.
    pub thetas: Vec<f64>,
    /// Per slot and subcarrier, with the phase of the window's first sample; zero in the guard.
    pub gains: Rows<Complex32>,
    /// Per slot, the mean of `|gains|²` over the period.
    pub powers: Vec<f32>,
    /// Per slot and subcarrier: gain times symbol, plus a disturbance.
    pub observed: Rows<Complex32>,
    /// Per slot, that disturbance's power.
    pub disturbances: Vec<f32>,
    /// Per slot and subcarrier, the symbol's posterior mean and mean square.
    pub symbols: Rows<Complex32>,
    pub energies: Rows<f32>,
    /// Whether the decoders have had their say, and per slot what they say: see [`Priors`].
    pub has_priors: bool,
    pub sign_priors: Rows<Complex32>,
    pub magnitude_priors: Rows<Complex32>,
    /// Per slot, the variance of what [`Self::cancel`] has left of its signal.
    pub variances: Vec<f32>,
    /// The symbol's `combs` rows, then per slot `D∘x` as far as it is known.
    rows: Rows<Complex32>,
    cancelled: bool,
    steering: Rows<Complex64>,
    twiddles: Rows<Complex32>,
    gram: Vec<Complex64>,
    system: Vec<Complex64>,
    /// `(VᴴV·diag(variances) + noise·I)⁻¹ Vᴴ`.
    filter: Rows<Complex64>,
    weights: Vec<Complex32>,
    fft: Fft,
}

impl Combs {
    pub fn new(format: &Format) -> Self {
        let (users, combs, period) = (format.link.users, format.combs, format.period);
        Self {
            combs,
            period,
            modulation: format.link.modulation,
            count: 0,
            thetas: vec![0.0; users],
            gains: Rows::new(users, period),
            powers: vec![0.0; users],
            observed: Rows::new(users, period),
            disturbances: vec![0.0; users],
            symbols: Rows::new(users, period),
            energies: Rows::new(users, period),
            has_priors: false,
            sign_priors: Rows::new(users, period),
            magnitude_priors: Rows::new(users, period),
            variances: vec![0.0; users],
            rows: Rows::new(combs + users, period),
            cancelled: false,
            steering: Rows::new(users, combs),
            twiddles: Rows::new(users, period),
            gram: vec![Complex64::ZERO; users * users],
            system: vec![Complex64::ZERO; users * users],
            filter: Rows::new(users, combs),
            weights: vec![ZERO; combs + users],
            fft: Fft::new(period),
        }
    }

    /// Takes a symbol's window, once `gains` are set.
    pub fn load(&mut self, window: &[Complex32]) {
        self.rows.first_mut(self.combs).copy_from_slice(window);
        for slot in 0..self.count {
            self.powers[slot] = vector::energy(&self.gains[slot]) / self.period as f32;
        }
    }

    pub fn window(&self) -> &[Complex32] {
        self.rows.first(self.combs)
    }

    /// The mean power of all users' samples.
    pub fn signal_power(&self) -> f32 {
        self.powers[..self.count].iter().sum::<f32>() / self.combs as f32
    }

    /// The column of `V` for `theta`.
    pub fn steering_for(&self, theta: f64) -> impl Iterator<Item = Complex64> + use<> {
        let turn = Complex64::cis(TAU * theta / self.combs as f64);
        let first = Complex64::from((self.combs as f64).sqrt().recip());
        std::iter::successors(Some(first), move |entry| Some(entry * turn)).take(self.combs)
    }

    /// The row of `D` for `theta`.
    pub fn twiddle_for(&self, theta: f64) -> Tone {
        Tone::new(0.0, theta / (self.combs * self.period) as f64)
    }

    /// Recomputes what depends on `thetas`.
    pub fn tune(&mut self) {
        let (count, unit) = (self.count, (self.period as f32).sqrt().recip());
        for slot in 0..count {
            let (column, twiddle) =
                (self.steering_for(self.thetas[slot]), self.twiddle_for(self.thetas[slot]));
            self.steering[slot].iter_mut().zip(column).for_each(|(entry, value)| *entry = value);
            // The FFT's scale rides along.
            self.twiddles[slot].fill(ZERO);
            twiddle.add_to(&mut self.twiddles[slot], unit.into());
            for other in 0..=slot {
                let product: Complex64 =
                    self.steering[slot].iter().zip(&self.steering[other]).map(|(a, b)| a.conj() * b).sum();
                (self.gram[slot * count + other], self.gram[other * count + slot]) =
                    (product, product.conj());
            }
        }
    }

    /// Forgets all that was cancelled.
    pub fn restart(&mut self) {
        self.variances.copy_from_slice(&self.powers);
        self.rows.items[self.combs * self.period..].fill(ZERO);
        self.cancelled = false;
    }

    /// From now on subtracts from the others the signal whose subcarriers are `cells`.
    pub fn cancel(&mut self, slot: usize, cells: &[Complex32], variance: f32) {
        let row = &mut self.rows[self.combs + slot];
        row.copy_from_slice(cells);
        self.fft.inverse(row);
        vector::multiply(row, &self.twiddles[slot]);
        self.variances[slot] = variance;
        self.cancelled = true;
    }

    /// Designs the MMSE filter for what is not cancelled, and sets every slot's `disturbances`.
    pub fn design(&mut self, noise_power: f32) {
        let count = self.count;
        for row in 0..count {
            for column in 0..count {
                self.system[row * count + column] =
                    self.gram[row * count + column] * f64::from(self.variances[column]);
            }
            self.system[row * count + row] += f64::from(noise_power);
            self.filter[row]
                .iter_mut()
                .zip(&self.steering[row])
                .for_each(|(entry, steering)| *entry = steering.conj());
        }
        matrix::solve(&mut self.system[..count * count], self.filter.first_mut(count), count);
        for slot in 0..count {
            let disturbance = self.passed(slot, slot).re.recip() - f64::from(self.variances[slot]);
            self.disturbances[slot] = (disturbance as f32).max(noise_power);
        }
    }

    /// How much of `other` the filter for `slot` lets through.
    fn passed(&self, slot: usize, other: usize) -> Complex64 {
        self.filter[slot].iter().zip(&self.steering[other]).map(|(filter, steering)| filter * steering).sum()
    }

    /// Sets `observed` for `slot`: the designed filter, unbiased, on what the others leave.
    pub fn observe(&mut self, slot: usize) {
        let unbias = self.passed(slot, slot).re.recip();
        let narrow = |value: Complex64| Complex32::new(value.re as f32, value.im as f32);
        for row in 0..self.combs {
            self.weights[row] = narrow(self.filter[slot][row] * unbias);
        }
        let others = if self.cancelled { self.count } else { 0 };
        for other in 0..others {
            self.weights[self.combs + other] =
                if other == slot { ZERO } else { narrow(self.passed(slot, other) * -unbias) };
        }
        combine(&mut self.observed[slot], &self.weights[..self.combs + others], &self.rows.items);
        vector::multiply_conj(&mut self.observed[slot], &self.twiddles[slot]);
        self.fft.forward(&mut self.observed[slot]);
    }

    /// Sets `symbols` and `energies` for `slot` from `observed`, taking its disturbance to be
    /// `noise_power`, and returns the variance that is left in gain times symbol.
    pub fn decide(&mut self, slot: usize, noise_power: f32) -> f32 {
        let (signs, magnitudes, has_priors) =
            (&self.sign_priors[slot], &self.magnitude_priors[slot], self.has_priors);
        let (gains, observed, modulation) = (&self.gains[slot], &self.observed[slot], self.modulation);
        let (symbols, energies, precision) =
            (&mut self.symbols[slot], &mut self.energies[slot], noise_power.recip());
        vectorised!(move |simd| {
            let mut variance = Reals::splat(simd, 0.0);
            for at in steps(gains.len()) {
                let gain = Lanes::load(simd, gains, at);
                let matched = Lanes::load(simd, observed, at).mul_conj(gain).scale(precision);
                let snr = gain.norm_sqr() * precision;
                let soft = if has_priors {
                    let priors = Priors {
                        signs: Lanes::load(simd, signs, at),
                        magnitudes: Lanes::load(simd, magnitudes, at),
                    };
                    modulation.soften_with(matched, snr, priors)
                } else {
                    modulation.soften(matched, snr)
                };
                soft.mean.store(symbols, at);
                store_reals(soft.energy, energies, at);
                variance += gain.norm_sqr() * (soft.energy - soft.mean.norm_sqr());
            }
            variance.reduce_sum().max(0.0) / gains.len() as f32
        })
    }

    /// Writes gain times symbol for `slot`.
    pub fn cells(&self, slot: usize, cells: &mut [Complex32]) {
        vector::product(cells, &self.gains[slot], &self.symbols[slot]);
    }
}

/// `sum = Σ weights[i] · row i`, for rows as long as `sum`.
pub fn combine(sum: &mut [Complex32], weights: &[Complex32], rows: &[Complex32]) {
    let len = sum.len();
    vectorised!(move |simd| for at in steps(len) {
        let mut total = Lanes::zero(simd);
        for (index, &weight) in weights.iter().enumerate() {
            total = total
                .add_product(Lanes::load(simd, &rows[index * len..][..len], at), Lanes::splat(simd, weight));
        }
        total.store(sum, at);
    })
}
