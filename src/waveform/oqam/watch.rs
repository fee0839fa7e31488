//! Watches the equalised symbols for what the tracker cannot follow and the front end has missed.
//!
//! A symbol that suddenly fits the constellation badly has either been hit, and is weighed down, or
//! the radio has switched: then one complex factor makes it fit again, and holds from there on. That
//! factor's sign cannot be seen, so the caller tries both.

use super::values::Rows;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, phasor};
use crate::link::Modulation;

/// A symbol fits badly if its squared error passes this many times the usual one, and a little more.
const BAD_RATIO: f32 = 3.0;
const BAD_EXCESS: f32 = 0.02;
/// The phases that are tried within half a turn.
const PHASES: usize = 16;
/// The right factor leaves this share of the error that the phases leave on average.
const FIT_SHARE: f32 = 0.35;
/// A change of power within this factor is left to the tracker.
const POWER_SCATTER: f32 = 1.6;
/// The usual error follows a good symbol's by this share, and grows by this factor after a bad one.
const FOLLOWING: f32 = 0.25;
const GROWTH: f32 = 1.3;
/// At this SNR soft decisions are hard.
const SURE_SNR: f32 = 1e3;

pub struct Watch {
    modulation: Modulation,
    /// Bit `n` turns jump `n` by half a turn more than the least.
    flips: u32,
    correction: Complex32,
    usual_error: Option<f32>,
    pub jumps: u32,
    pub has_intervened: bool,
}

impl Watch {
    pub fn new(modulation: Modulation, flips: u32) -> Self {
        Self {
            modulation,
            flips,
            correction: Complex32::ONE,
            usual_error: None,
            jumps: 0,
            has_intervened: false,
        }
    }

    /// Undoes the jumps so far in `rows`, which are behind their taps.
    pub fn correct(&self, rows: &mut Rows) {
        multiply(rows, self.correction);
    }

    /// Looks at corrected `rows`. Returns their weight, if they are to be weighed down.
    pub fn judge(&mut self, rows: &mut Rows, snrs: &[f32]) -> Option<f32> {
        let carriers = snrs.iter().filter(|&&snr| snr > 0.0).count() as f32;
        let total_snr: f32 = snrs.iter().sum();
        let usual = self.usual_error.unwrap_or(carriers / total_snr);
        let error = self.error(rows, snrs, Complex32::ONE);
        if error <= BAD_RATIO * usual + BAD_EXCESS || error.is_nan() {
            self.usual_error = Some(usual + FOLLOWING * (error - usual));
            return None;
        }
        self.has_intervened = true;
        let energy = |row: &[Complex32]| -> f32 {
            row.iter().zip(snrs).map(|(cell, snr)| cell.norm_sqr() / snr.max(1e-6)).sum()
        };
        let power = ((energy(&rows[0]) + energy(&rows[1])) / 2.0 - carriers) / total_snr;
        let Some(least) = self.fitting_factor(rows, snrs, power) else {
            self.usual_error = Some(GROWTH * usual);
            // Decisions hide most of a large error, which the square allows for.
            return Some((usual / error).powi(2));
        };
        let is_flipped = self.flips.checked_shr(self.jumps).is_some_and(|flips| flips & 1 == 1);
        let factor = if is_flipped { -least } else { least };
        multiply(rows, factor);
        self.correction *= factor;
        self.jumps += 1;
        None
    }

    /// The factor of least phase that puts `rows`, at `power` times the expected, on the constellation.
    fn fitting_factor(&self, rows: &Rows, snrs: &[f32], power: f32) -> Option<Complex32> {
        let is_level = (POWER_SCATTER.recip()..POWER_SCATTER).contains(&power);
        let gain = if is_level { 1.0 } else { power.sqrt().recip() };
        let factor = |index: usize| phasor((index as f64 / PHASES as f64 - 0.5) / 2.0) * gain;
        let errors: [f32; PHASES] = std::array::from_fn(|index| self.error(rows, snrs, factor(index)));
        let best = (0..PHASES).min_by(|&a, &b| errors[a].total_cmp(&errors[b]))?;
        let is_new = !is_level || best != PHASES / 2;
        (is_new && errors[best] < FIT_SHARE * errors.iter().sum::<f32>() / PHASES as f32)
            .then(|| factor(best))
    }

    /// The squared distance of `rows` times `factor` from the constellation, as a mean weighted by SNR.
    fn error(&self, [first, second]: &Rows, snrs: &[f32], factor: Complex32) -> f32 {
        let modulation = self.modulation;
        vectorised!(|simd| {
            let factor = Lanes::splat(simd, factor);
            let mut error = Reals::splat(simd, 0.0);
            let mut total = Reals::splat(simd, 0.0);
            for at in steps(snrs.len()) {
                let snr = load_reals(simd, snrs, at);
                let re = (Lanes::load(simd, first, at) * factor).re;
                let im = (Lanes::load(simd, second, at) * factor).re;
                let symbols = Lanes { re, im }.scale(Reals::splat(simd, 1.0) / (snr + 1e-6));
                let decided = modulation.soften(symbols.scale(SURE_SNR), Reals::splat(simd, SURE_SNR)).mean;
                error = (symbols - decided).norm_sqr().mul_add(snr, error);
                total += snr;
            }
            error.reduce_sum() / total.reduce_sum()
        })
    }
}

fn multiply(rows: &mut Rows, factor: Complex32) {
    if factor != Complex32::ONE {
        rows.iter_mut().flatten().for_each(|cell| *cell *= factor);
    }
}
