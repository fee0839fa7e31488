//! Takes a user whose packet has passed out of the slot's cells.
//!
//! Pre-equalisation leaves a user's gains uneven, so about a hundredth of its power falls on each
//! other code, and a strong user hides weak ones. With its symbols known, its gain on each subcarrier
//! can be fitted over the slot, as a polynomial in time.

use super::cells::Grid;
use super::format::Format;
use super::values::Slot;
use crate::dsp::Complex32;
use crate::dsp::simd::*;
use crate::link::Modulation;

/// A parabola. Each term takes one symbol's worth of the other users with it.
const TERMS: usize = 3;
/// A longer slot is fitted in pieces of at most this many symbols.
const MAX_PIECE_SYMBOLS: usize = 48;
/// Symbols of unequal energy make the polynomials only nearly orthogonal, so the fit is repeated.
const QAM_ROUNDS: usize = 4;

pub struct Removal {
    grid: Grid,
    rounds: usize,
    /// The first symbol of each piece, and its orthonormal polynomials' values in each symbol.
    pieces: Vec<(usize, Vec<[f32; TERMS]>)>,
    /// For each column of each symbol: what the user sent, times the phase that it arrived with.
    sent: Vec<Block>,
}

impl Removal {
    pub fn new(format: &Format) -> Self {
        let count = format.symbols.div_ceil(MAX_PIECE_SYMBOLS);
        let start = |piece: usize| piece * format.symbols / count;
        let has_equal_energies = matches!(format.link.modulation, Modulation::Bpsk | Modulation::Qpsk);
        Self {
            grid: format.grid,
            rounds: if has_equal_energies { 1 } else { QAM_ROUNDS },
            pieces: (0..count)
                .map(|piece| (start(piece), polynomials(start(piece + 1) - start(piece))))
                .collect(),
            sent: Vec::new(),
        }
    }

    /// Subtracts `user`, which has sent `symbols`, pilots included.
    pub fn remove(&mut self, slot: &mut Slot, user: usize, symbols: &[Complex32]) {
        self.sent.clear();
        self.sent.extend(self.grid.columns_of(symbols));
        self.turn_to_arrival(&slot.despread, user);
        (0..self.rounds).for_each(|_| self.subtract_fit(&mut slot.cells));
    }

    /// Gives each symbol the phase that it has on the user's code: no polynomial follows phase noise.
    fn turn_to_arrival(&mut self, despread: &[Block], user: usize) {
        let grid = self.grid;
        let symbols = self.sent.chunks_exact_mut(grid.columns()).zip(despread.chunks_exact(grid.blocks()));
        vectorised!(|simd| for (sent, despread) in symbols {
            let mut sum = Lanes::zero(simd);
            for (column, sent) in sent.iter().enumerate() {
                sum += grid.column(despread, column)[user].get(simd).mul_conj(sent.get(simd));
            }
            let sum = sum.sum();
            let turn = Lanes::splat(simd, sum / sum.norm_sqr().sqrt().max(f32::MIN_POSITIVE));
            for sent in sent {
                sent.set(sent.get(simd) * turn);
            }
        })
    }

    /// The code is left out: it is a constant sign on each subcarrier, which the fit takes in.
    fn subtract_fit(&self, cells: &mut [Block]) {
        let grid = self.grid;
        vectorised!(|simd| for (first_symbol, polynomials) in &self.pieces {
            for block in 0..grid.blocks() {
                let cell_at = |symbol: usize| (first_symbol + symbol) * grid.blocks() + block;
                let sent_at =
                    |symbol: usize| (first_symbol + symbol) * grid.columns() + block / grid.spreading;
                let mut coefficients = [Lanes::zero(simd); TERMS];
                for (symbol, values) in polynomials.iter().enumerate() {
                    let gain =
                        cells[cell_at(symbol)].get(simd).mul_conj(self.sent[sent_at(symbol)].get(simd));
                    for (coefficient, &value) in coefficients.iter_mut().zip(values) {
                        *coefficient = coefficient.add_scaled(gain, Reals::splat(simd, value));
                    }
                }
                for (symbol, values) in polynomials.iter().enumerate() {
                    let mut gain = Lanes::zero(simd);
                    for (&coefficient, &value) in coefficients.iter().zip(values) {
                        gain = gain.add_scaled(coefficient, Reals::splat(simd, value));
                    }
                    let cell = &mut cells[cell_at(symbol)];
                    cell.set(cell.get(simd) - gain * self.sent[sent_at(symbol)].get(simd));
                }
            }
        })
    }
}

/// Gram's polynomials of degree 0 to 2 on `len` points, of unit energy.
fn polynomials(len: usize) -> Vec<[f32; TERMS]> {
    let mean_square = (len * len - 1) as f32 / 12.0;
    let times = (0..len).map(|point| point as f32 - (len - 1) as f32 / 2.0);
    let mut values: Vec<_> = times.map(|time| [1.0, time, time * time - mean_square]).collect();
    for term in 0..TERMS {
        let norm = values.iter().map(|it| it[term] * it[term]).sum::<f32>().sqrt();
        values.iter_mut().for_each(|it| it[term] /= norm.max(f32::MIN_POSITIVE));
    }
    values
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{from_db, phasor, random, vector};

    /// A projection on three dimensions of each piece takes that share of the noise, and no more.
    #[test]
    fn a_user_sixty_decibels_above_the_noise_leaves_nothing() {
        const USER: usize = 2;
        let format = Format::example("fft_size = 128\nsymbols = 52");
        let grid = format.grid;
        let mut rng = random::stream(1, &[]);
        let [first_gains, drifts] = [(); 2].map(|_| random::noise(&mut rng, grid.carriers()));
        let symbols = format.example_symbols(USER);
        let mut slot = Slot::default();
        for (symbol, symbols) in symbols.chunks(grid.groups).enumerate() {
            let turned: Vec<_> =
                symbols.iter().map(|x| x * phasor(0.013 * (symbol * symbol) as f64)).collect();
            let mut gains = first_gains.clone();
            vector::add_scaled(&mut gains, &drifts, (1e-4 * (symbol * symbol) as f32).into());
            let mut cells = Vec::new();
            grid.spread(USER, &turned, &mut cells);
            slot.despread.extend(grid.arrange(&turned.repeat(grid.spreading)));
            vector::multiply(&mut cells, &gains);
            vector::add_scaled(&mut cells, &random::noise(&mut rng, grid.carriers()), 1e-3.into());
            slot.cells.extend(grid.arrange(&cells));
        }
        Removal::new(&format).remove(&mut slot, USER, &symbols);
        let lanes = slot.cells.iter().flat_map(|block| (0..LANES).map(|lane| block.lane(lane).norm_sqr()));
        let left = f64::from(lanes.sum::<f32>()) / (grid.carriers() * (format.symbols - 2 * TERMS)) as f64;
        assert!((left / from_db(-60.0) - 1.0).abs() < 0.05, "{left}");
    }
}
