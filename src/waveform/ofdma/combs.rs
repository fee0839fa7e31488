//! One symbol's cells, and the steps that every detector takes on them: observe, decide, cancel.
//!
//! Users are numbered by slot: their place among those present.

use super::format::Format;
use super::mixture::Mixture;
use super::rows::Rows;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, Tone, vector};
use crate::link::{Modulation, Priors};
use std::f64::consts::PI;
use std::ops::Range;

/// The filter stays tuned to a user while the error of its `θ` leaks less than this share of the
/// noise's power: 0.02 dB.
const TOLERATED_LEAK: f64 = 0.005;

pub struct Combs {
    pub combs: usize,
    pub period: usize,
    /// A user's subcarriers, and as much of the guard behind them as fills the last vector.
    pub padded_carriers: usize,
    pub modulation: Modulation,
    /// Per slot, `θ`: its first subcarrier plus its offset.
    thetas: Vec<f64>,
    /// Per slot and subcarrier, with the phase of the window's first sample; zero in the guard.
    pub gains: Rows<Complex32>,
    /// Per slot, the mean of `|gains|²` over the period.
    pub powers: [f32; LANES],
    /// Per slot and subcarrier: gain times symbol, plus a disturbance.
    pub observed: Rows<Complex32>,
    /// Per slot, that disturbance's power.
    pub disturbances: [f32; LANES],
    /// Per slot and subcarrier, the symbol's posterior mean and mean square.
    pub symbols: Rows<Complex32>,
    pub energies: Rows<f32>,
    /// Whether the decoders have had their say, and per slot what they say: see [`Priors`].
    pub has_priors: bool,
    pub sign_priors: Rows<Complex32>,
    pub magnitude_priors: Rows<Complex32>,
    pub fine_priors: Rows<Complex32>,
    /// Per slot, the cells that [`Self::cancel`] subtracts from the others, and the variance of what
    /// that leaves of its signal.
    pub estimates: Rows<Complex32>,
    pub variances: [f32; LANES],
    mixture: Mixture,
    fft: Fft,
}

impl Combs {
    pub fn new(format: &Format) -> Self {
        let Format { combs, period, .. } = *format;
        let users = format.link.users;
        Self {
            combs,
            period,
            padded_carriers: format.padded_carriers(),
            modulation: format.link.modulation,
            thetas: Vec::new(),
            gains: Rows::new(users, period),
            powers: [0.0; LANES],
            observed: Rows::new(users, period),
            disturbances: [0.0; LANES],
            symbols: Rows::new(users, period),
            energies: Rows::new(users, period),
            has_priors: false,
            sign_priors: Rows::new(users, period),
            magnitude_priors: Rows::new(users, period),
            fine_priors: Rows::new(users, period),
            estimates: Rows::new(users, period),
            variances: [0.0; LANES],
            mixture: Mixture::new(users, combs, period),
            fft: Fft::new(period),
        }
    }

    /// The slots in use.
    pub fn slots(&self) -> Range<usize> {
        0..self.thetas.len()
    }

    pub fn thetas(&self) -> &[f64] {
        &self.thetas
    }

    /// Sets each slot's `θ`, and so their number.
    pub fn tune(&mut self, thetas: &[f64]) {
        self.thetas.clear();
        self.thetas.extend_from_slice(thetas);
        self.mixture.tune(thetas);
    }

    /// Like [`Self::tune`], unless the last symbol's values are close enough.
    pub fn retune(&mut self, thetas: &[f64], noise_power: f32) {
        let leak = |slot: usize| (PI * (thetas[slot] - self.thetas[slot])).powi(2) / 3.0;
        let tolerated = TOLERATED_LEAK * f64::from(noise_power);
        if !self.slots().all(|slot| leak(slot) * f64::from(self.powers[slot]) < tolerated) {
            self.tune(thetas);
        }
    }

    /// Takes a symbol's window.
    pub fn load(&mut self, window: &[Complex32]) {
        self.mixture.load(window);
    }

    /// The mean power of all users' samples.
    pub fn signal_power(&self) -> f32 {
        self.powers[self.slots()].iter().sum::<f32>() / self.combs as f32
    }

    /// `exp(j2πθn/fft_size)` along the window.
    pub fn carrier(&self, theta: f64) -> Tone {
        Tone::new(0.0, theta / (self.combs * self.period) as f64)
    }

    /// Forgets all that was cancelled.
    pub fn restart(&mut self) {
        self.variances = self.powers;
        self.mixture.forget();
    }

    /// Sets the `estimates` of `slot` to gain times symbol.
    pub fn estimate(&mut self, slot: usize) {
        vector::product(&mut self.estimates[slot], &self.gains[slot], &self.symbols[slot]);
    }

    /// From now on subtracts the `estimates` of `slots` from the others, and uses those up.
    pub fn cancel(&mut self, slots: Range<usize>) {
        self.fft.inverse(self.estimates.span_mut(slots.clone()));
        slots.for_each(|slot| self.mixture.know(slot, &self.estimates[slot]));
    }

    /// Designs the MMSE filter for what is not cancelled, and sets every slot's `disturbances`.
    pub fn design(&mut self, noise_power: f32) {
        self.disturbances = *self.mixture.design(&self.variances, noise_power);
    }

    /// Sets `observed` for `slots`: the designed filter, then the FFT.
    pub fn observe(&mut self, slots: Range<usize>) {
        slots.clone().for_each(|slot| self.mixture.separate(slot, &mut self.observed[slot]));
        self.fft.forward(self.observed.span_mut(slots));
    }

    /// Sets `symbols` and `energies` for `slot` from `observed`, taking its disturbance to be
    /// `noise_power`, and returns the variance that is left in gain times symbol.
    pub fn decide(&mut self, slot: usize, noise_power: f32) -> f32 {
        let Self { modulation, has_priors, padded_carriers: len, period, .. } = *self;
        let signs = &self.sign_priors[slot][..len];
        let magnitudes = &self.magnitude_priors[slot][..len];
        let fine = &self.fine_priors[slot][..len];
        let gains = &self.gains[slot][..len];
        let observed = &self.observed[slot][..len];
        let symbols = &mut self.symbols[slot][..len];
        let energies = &mut self.energies[slot][..len];
        let precision = noise_power.recip();
        vectorised!(move |simd| {
            let mut variance = Reals::splat(simd, 0.0);
            for at in steps(len) {
                let gain = Lanes::load_jumbled(simd, gains, at);
                let matched = Lanes::load_jumbled(simd, observed, at).mul_conj(gain).scale(precision);
                let snr = gain.norm_sqr() * precision;
                let soft = if has_priors {
                    let priors = Priors {
                        signs: Lanes::load_jumbled(simd, signs, at),
                        magnitudes: Lanes::load_jumbled(simd, magnitudes, at),
                        fine: Lanes::load_jumbled(simd, fine, at),
                    };
                    modulation.soften_with(matched, snr, priors)
                } else {
                    modulation.soften(matched, snr)
                };
                soft.mean.store_jumbled(symbols, at);
                store_jumbled_reals(soft.energy, energies, at);
                variance += gain.norm_sqr() * (soft.energy - soft.mean.norm_sqr());
            }
            variance.reduce_sum().max(0.0) / period as f32
        })
    }
}

/// One symbol by the paper's equations 3 and 4, for the tests of every part that works on [`Combs`].
#[cfg(test)]
pub struct Example {
    pub format: Format,
    pub thetas: Vec<f64>,
    /// The columns of `G`, user after user.
    pub columns: Vec<Vec<Complex32>>,
    pub sent: Vec<Complex32>,
    pub window: Vec<Complex32>,
    /// Loaded, and tuned to `thetas`.
    pub combs: Combs,
}

#[cfg(test)]
impl Example {
    pub const USERS: usize = 4;

    /// QPSK on every subcarrier, with Rayleigh gains and offsets within `±max_offset`.
    pub fn new(size: usize, max_offset: f64, noise_power: f32, rng: &mut crate::dsp::random::Rng) -> Self {
        use crate::dsp::{phasor, random};
        let format = Format::example(&format!("fft_size = {size}\nactive_subcarriers = {size}"));
        let mut combs = Combs::new(&format);
        let thetas: Vec<_> =
            (0..Self::USERS).map(|user| user as f64 + random::within(rng, max_offset)).collect();
        let mut columns: Vec<Vec<Complex32>> = Vec::new();
        for (user, theta) in thetas.iter().enumerate() {
            combs.gains[user].copy_from_slice(&random::noise(rng, format.period));
            combs.powers[user] = vector::energy(&combs.gains[user]) / format.period as f32;
            for (carrier, gain) in combs.gains[user].iter().enumerate() {
                let cycles = (theta + (Self::USERS * carrier) as f64) / size as f64;
                columns.push(
                    (0..size).map(|n| gain * phasor(cycles * n as f64) / (size as f32).sqrt()).collect(),
                );
            }
        }
        let sent: Vec<_> = random::noise(rng, size).into_iter().map(Self::slice).collect();
        let mut window = random::noise(rng, size);
        vector::scale(&mut window, noise_power.sqrt());
        columns
            .iter()
            .zip(&sent)
            .for_each(|(column, &symbol)| vector::add_scaled(&mut window, column, symbol));
        combs.tune(&thetas);
        combs.load(&window);
        Self { format, thetas, columns, sent, window, combs }
    }

    pub fn slice(value: Complex32) -> Complex32 {
        Complex32::new(value.re.signum(), value.im.signum()) * std::f32::consts::FRAC_1_SQRT_2
    }

    /// The hard decisions, in the order of `sent`.
    pub fn decisions(&self) -> Vec<Complex32> {
        self.combs
            .slots()
            .flat_map(|slot| self.combs.symbols[slot].iter().copied().map(Self::slice))
            .collect()
    }

    /// Takes what was sent for the decisions.
    pub fn decide_rightly(&mut self) {
        self.combs.symbols.span_mut(0..Self::USERS).copy_from_slice(&self.sent);
        self.combs.energies.span_mut(0..Self::USERS).fill(1.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, random};

    #[test]
    fn a_user_stands_alone_once_the_others_are_cancelled() {
        let mut example = Example::new(96, 0.45, 0.0, &mut random::stream(1, &[]));
        example.decide_rightly();
        let combs = &mut example.combs;
        combs.restart();
        combs.slots().for_each(|slot| combs.estimate(slot));
        let expected = combs.estimates[0].to_vec();
        combs.variances[1..].fill(0.0);
        combs.cancel(1..Example::USERS);
        combs.design(0.1);
        combs.observe(0..1);
        assert!(error_db(&combs.observed[0], &expected) < -90.0);
        assert!((combs.disturbances[0] - 0.1).abs() < 1e-5);
    }

    #[test]
    fn soft_decisions_are_the_posterior_means() {
        let Example { mut combs, .. } = Example::new(96, 0.0, 0.5, &mut random::stream(1, &[]));
        combs.restart();
        combs.design(0.5);
        combs.observe(combs.slots());
        combs.decide(2, 0.5);
        let mean = |(observed, gain): (&Complex32, &Complex32)| {
            let points = combs.modulation.map(&[0, 0, 0, 1, 1, 0, 1, 1]);
            let weighed: Vec<_> =
                points.map(|x| (x, (-(observed - gain * x).norm_sqr() / 0.5).exp())).collect();
            weighed.iter().map(|(x, weight)| x * weight).sum::<Complex32>()
                / weighed.iter().map(|(_, weight)| weight).sum::<f32>()
        };
        let expected: Vec<_> = combs.observed[2].iter().zip(&combs.gains[2]).map(mean).collect();
        assert!(error_db(&combs.symbols[2], &expected) < -70.0);
    }
}
