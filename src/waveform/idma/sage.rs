//! Offsets and channels from the preamble by SAGE: one user at a time, with all others subtracted.
//!
//! Pilots of constant magnitude make a channel's estimate a correlation, and with time counted
//! from the preamble's middle it hardly depends on the offset's.

use super::delays::ChannelFit;
use super::format::Format;
use super::residual::Residual;
use super::values::{Belief, Estimate, MIN_NOISE_POWER};
use crate::dsp::{Complex32, Tone, ZERO, vector};
use std::sync::Arc;

/// Newton's method holds within about this share of what the preamble can resolve.
const MAX_STEP: f64 = 0.3;

/// About what is subtracted for one user.
#[derive(Clone, Copy, Default)]
struct Share {
    offset_subcarriers: f64,
    /// The mean power of a cell.
    power: f32,
    /// How many complex numbers' worth of noise it took from the residual.
    freedom: f32,
}

pub struct Sage {
    format: Arc<Format>,
    residual: Residual,
    fit: ChannelFit,
    cells: Vec<Complex32>,
    shares: Vec<Share>,
}

impl Sage {
    pub fn new(format: Arc<Format>) -> Self {
        Self {
            residual: Residual::new(&format),
            fit: ChannelFit::new(&format),
            cells: vec![ZERO; format.carriers],
            shares: vec![Share::default(); format.link.users],
            format,
        }
    }

    /// Takes the preamble's windows.
    pub fn load(&mut self, windows: &[Complex32]) {
        self.residual.load(windows);
        self.shares.fill(Share::default());
    }

    pub fn residual(&self) -> &[Complex32] {
        self.residual.samples()
    }

    /// The power of all that is not explained yet.
    pub fn noise_power(&self) -> f32 {
        let samples = self.residual.samples().len() as f32;
        let free_samples =
            (samples - self.shares.iter().map(|share| share.freedom).sum::<f32>()).max(samples / 4.0);
        (self.residual.energies().iter().sum::<f32>() / free_samples).max(MIN_NOISE_POWER)
    }

    /// Subtracts an `estimate` that was made before [`Self::load`], to go on from there.
    pub fn resume(&mut self, user: usize, estimate: &Estimate) {
        self.shares[user].power = estimate.power();
        self.subtract(user, estimate);
    }

    /// Improves `user`'s offset and its channel, from its present offset.
    pub fn refine(&mut self, user: usize, prior: Belief, estimate: &mut Estimate) {
        let noise_power = self.noise_power();
        if self.residual.has_share(user) {
            self.step_offset(user, prior, noise_power, estimate);
            self.fit_channel(user, noise_power, estimate);
            self.subtract(user, estimate);
        } else {
            // The offset's step is taken from what is subtracted, so that comes first.
            self.fit_channel(user, noise_power, estimate);
            self.subtract(user, estimate);
            self.step_offset(user, prior, noise_power, estimate);
        }
    }

    fn fit_channel(&mut self, user: usize, noise_power: f32, estimate: &mut Estimate) {
        let format = &*self.format;
        let share = (format.preamble_symbols as f32).recip();
        let raw = &mut estimate.preamble;
        raw.gains.clear();
        raw.gains.resize(format.carriers, ZERO);
        for symbol in 0..format.preamble_symbols {
            let carrier = carrier(format, estimate.offset_subcarriers, symbol);
            self.residual.observe(user, symbol, carrier, &mut self.cells);
            vector::multiply_conj(&mut self.cells, format.pilots(user, symbol));
            vector::add_scaled(&mut raw.gains, &self.cells, share.into());
        }
        raw.noise_power = noise_power * share;
        estimate.gains.clone_from(&raw.gains);
        let fitted = self.fit.smooth(&mut estimate.gains, raw.noise_power);
        estimate.paths_samples = fitted.paths_samples;
        self.shares[user].freedom = fitted.freedom;
        self.shares[user].power =
            vector::correlate(&raw.gains, &estimate.gains).re.max(0.0) / format.carriers as f32;
    }

    /// One step of Newton's method on the offset's log-likelihood and its prior.
    fn step_offset(&self, user: usize, prior: Belief, noise_power: f32, estimate: &mut Estimate) {
        let format = &*self.format;
        let snr = f64::from(self.shares[user].power / noise_power);
        let information = format.offset_information(snr) + prior.variance.recip();
        let offset = self.shares[user].offset_subcarriers;
        let slope =
            self.likelihood_slope(user) / f64::from(noise_power) - (offset - prior.centre) / prior.variance;
        let longest_step = MAX_STEP / (format.preamble_symbols as f64 * format.symbol_turns());
        estimate.offset_subcarriers = offset + (slope / information).clamp(-longest_step, longest_step);
        estimate.preamble.offset =
            Belief { centre: estimate.offset_subcarriers, variance: information.recip() };
    }

    fn subtract(&mut self, user: usize, estimate: &Estimate) {
        self.shares[user].offset_subcarriers = estimate.offset_subcarriers;
        for symbol in 0..self.format.preamble_symbols {
            let carrier = carrier(&self.format, estimate.offset_subcarriers, symbol);
            self.residual.replace(user, symbol, carrier, &estimate.gains, self.format.pilots(user, symbol));
        }
    }

    /// How fast the residual's energy falls as `user`'s offset rises, by the subcarrier.
    fn likelihood_slope(&self, user: usize) -> f64 {
        let format = &self.format;
        let pivot =
            |symbol| format.window_middle() - format.since_reference(symbol) * format.symbol_samples() as f64;
        (0..format.preamble_symbols)
            .map(|symbol| self.residual.offset_slope(user, symbol, pivot(symbol)))
            .sum()
    }
}

fn carrier(format: &Format, offset_subcarriers: f64, symbol: usize) -> Tone {
    let turns = offset_subcarriers * format.symbol_turns() * format.since_reference(symbol);
    format.carrier(offset_subcarriers, turns)
}
