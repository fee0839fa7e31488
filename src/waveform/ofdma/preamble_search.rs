//! Finds users and their carrier offsets in the preamble, on a grid.
//!
//! A subcarrier times its own conjugate one symbol earlier has lost the channel and the timing,
//! and keeps the product of the user's two pilots and the phase that its offset adds in between.
//! Correlating with those products peaks at the user's offset; the peak's phase refines it.
//!
//! If a symbol has been blanked, each subcarrier is paired with the user's next one in the same symbol,
//! whose channel is nearly the same. That peak's phase holds the delay, so the offset stays coarse.

use super::format::Format;
use super::residual::Residual;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, Tone, ZERO, vector};
use std::sync::Arc;

/// A user is then at most an eighth of a subcarrier off a point, which costs 0.2 dB.
const STEPS_PER_SUBCARRIER: usize = 4;

/// Which two cells make a product.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pairing {
    /// One subcarrier in neighbouring symbols.
    InTime,
    /// A user's neighbouring subcarriers in one symbol.
    InFrequency,
}

/// A user's best point on the grid.
#[derive(Clone, Copy)]
pub struct Sighting {
    pub user: usize,
    pub offset_subcarriers: f64,
    /// Proportional to the user's power.
    pub strength: f32,
}

pub struct PreambleSearch {
    format: Arc<Format>,
    pairing: Pairing,
    /// For each pairing and user: each pilot times the conjugate of the next, or zero if there is none.
    pilot_products: [Vec<Vec<Complex32>>; 2],
    fft: Fft,
    windows: Vec<Complex32>,
    spectra: Vec<Complex32>,
    /// Per symbol, from the lowest frequency searched, wrapping past the band's end.
    products: Vec<Complex32>,
    row_len: usize,
    grid_len: usize,
}

impl PreambleSearch {
    pub fn new(format: Arc<Format>) -> Self {
        let bins = STEPS_PER_SUBCARRIER * format.fft_size;
        let grid_len = 2 * STEPS_PER_SUBCARRIER * format.search_subcarriers + 1;
        let row_len = bins + grid_len.next_multiple_of(LANES);
        let products_of = |pairing: Pairing, pilots: &[Complex32]| {
            let next = |at: usize| match pairing {
                Pairing::InTime => pilots.get(at + format.carriers),
                Pairing::InFrequency => {
                    pilots.get(at + 1).filter(|_| !(at + 1).is_multiple_of(format.carriers))
                }
            };
            let symbols = format.preamble_symbols.saturating_sub(usize::from(pairing == Pairing::InTime));
            (0..symbols * format.carriers)
                .map(|at| next(at).map_or(ZERO, |next| pilots[at] * next.conj()))
                .collect()
        };
        Self {
            pairing: Pairing::InTime,
            pilot_products: [Pairing::InTime, Pairing::InFrequency]
                .map(|pairing| format.pilots.iter().map(|pilots| products_of(pairing, pilots)).collect()),
            fft: Fft::new(bins),
            windows: vec![ZERO; format.preamble_symbols * format.fft_size],
            spectra: vec![ZERO; format.preamble_symbols * bins],
            products: vec![ZERO; format.preamble_symbols * row_len],
            row_len,
            grid_len,
            format,
        }
    }

    /// Takes the preamble's windows, or what is left of them, for [`Self::look_for`].
    pub fn load(&mut self, residual: &Residual, pairing: Pairing) {
        self.pairing = pairing;
        residual.store(&mut self.windows);
        let size = self.format.fft_size;
        let bins = STEPS_PER_SUBCARRIER * size;
        let lowest = self.format.first_subcarrier(0) - self.format.search_subcarriers as f64;
        for (spectrum, window) in self.spectra.chunks_exact_mut(bins).zip(self.windows.chunks_exact(size)) {
            spectrum[size..].fill(ZERO);
            Tone::new(0.0, -lowest / size as f64).rotate_from(&mut spectrum[..size], window);
        }
        self.fft.forward(&mut self.spectra);
        let distance = match pairing {
            Pairing::InTime => bins,
            Pairing::InFrequency => STEPS_PER_SUBCARRIER * self.format.combs,
        };
        let starts = (0..self.spectra.len() - distance).step_by(bins);
        for (row, start) in self.products.chunks_exact_mut(self.row_len).zip(starts) {
            let later = &self.spectra[start + distance..];
            let len = bins.min(later.len());
            row[..len].copy_from_slice(&later[..len]);
            row[len..bins].fill(ZERO);
            vector::multiply_conj(&mut row[..bins], &self.spectra[start..]);
            row.copy_within(..self.row_len - bins, bins);
        }
    }

    /// The strongest point for `user` among those that stand `threshold` times above chance.
    /// Where the user is absent, a point does so with probability `exp(-threshold)` at most.
    pub fn look_for(&self, user: usize, threshold: f32) -> Option<Sighting> {
        let format = &self.format;
        let pilot_products = &self.pilot_products[self.pairing as usize][user];
        let mut best: Option<(usize, Complex32)> = None;
        for first_point in steps(self.grid_len) {
            let mut sums = [ZERO; LANES];
            let mut energies = [0.0; LANES];
            vectorised!(|simd| {
                let mut sum = Lanes::zero(simd);
                let mut energy = Reals::splat(simd, 0.0);
                let rows = self.products.chunks_exact(self.row_len);
                for (row, pilots) in rows.zip(pilot_products.chunks_exact(format.carriers)) {
                    for (carrier, &pilot) in pilots.iter().enumerate() {
                        let product = Lanes::load_jumbled(
                            simd,
                            row,
                            first_point + STEPS_PER_SUBCARRIER * (user + format.combs * carrier),
                        );
                        sum += product * Lanes::splat(simd, pilot);
                        energy += product.norm_sqr();
                    }
                }
                sum.store_jumbled(&mut sums, 0);
                store_jumbled_reals(energy, &mut energies, 0);
            });
            for (point, (sum, energy)) in (first_point..self.grid_len).zip(sums.into_iter().zip(energies)) {
                if sum.norm_sqr() > (threshold * energy).max(best.map_or(0.0, |(_, best)| best.norm_sqr())) {
                    best = Some((point, sum));
                }
            }
        }
        let (point, sum) = best?;
        let coarse = point as f64 / STEPS_PER_SUBCARRIER as f64 - format.search_subcarriers as f64;
        if self.pairing == Pairing::InFrequency {
            return Some(Sighting { user, offset_subcarriers: coarse, strength: sum.norm() });
        }
        let turns_per_subcarrier = format.preamble_symbol_samples() as f64 / format.fft_size as f64;
        let turns = f64::from(sum.arg()) / std::f64::consts::TAU - coarse * turns_per_subcarrier;
        let offset_subcarriers = coarse + (turns - turns.round()) / turns_per_subcarrier;
        Some(Sighting { user, offset_subcarriers, strength: sum.norm() })
    }
}

#[cfg(test)]
mod tests {
    use super::super::preamble_fit::PreambleFit;
    use super::*;
    use crate::dsp::random;

    #[test]
    fn a_user_is_sighted_at_its_offset_and_nobody_else_anywhere() {
        let format = Arc::new(Format::example(""));
        let mut search = PreambleSearch::new(format.clone());
        let mut fit = PreambleFit::new(format.clone());
        let mut rng = random::stream(1, &[]);
        for (user, offset_subcarriers) in [(0, -5.6), (1, 0.13), (3, 4.87)] {
            let (samples, _) = format.example_preamble(user, offset_subcarriers, 0.1, &mut rng);
            fit.load(&samples, &Default::default(), 0.0);
            for (pairing, tolerance) in [(Pairing::InTime, 0.02), (Pairing::InFrequency, 0.15)] {
                search.load(fit.residual(), pairing);
                let sightings: Vec<_> = (0..4).filter_map(|user| search.look_for(user, 14.0)).collect();
                assert_eq!(sightings.iter().map(|it| it.user).collect::<Vec<_>>(), [user]);
                assert!((sightings[0].offset_subcarriers - offset_subcarriers).abs() < tolerance);
            }
        }
    }
}
