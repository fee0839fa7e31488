//! What the detectors share: known pilots going in, and soft bits and measurements coming out.

use super::format::Format;
use super::values::Slot;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, ZERO, to_db};
use crate::waveform::UserFrame;

/// About this many of a slot's symbols are kept for display.
const CONSTELLATION_POINTS: usize = 200;
/// At this SNR, soft decisions are hard.
pub const HARD: f32 = 1e8;

/// Each user's pilots, one block for each column of each preamble symbol.
pub fn pilot_blocks(format: &Format) -> Vec<Vec<Block>> {
    format.pilots.iter().map(|pilots| format.grid.columns_of(pilots).collect()).collect()
}

/// One user's detected symbols, as [`crate::link::Modulation::demap`] takes them.
#[derive(Clone)]
pub struct SoftOutput {
    matched: Vec<Complex32>,
    snrs: Vec<f32>,
}

impl SoftOutput {
    pub fn new(format: &Format) -> Self {
        let len = format.symbols * format.grid.groups + LANES;
        Self { matched: vec![ZERO; len], snrs: vec![0.0; len] }
    }

    /// Keeps one column's symbols, the first of which is number `at` of the slot. Idle lanes spill
    /// into the next symbol, so columns and symbols must come in order.
    #[inline(always)]
    pub fn put<S: Simd>(&mut self, at: usize, matched: Lanes<S>, snr: Reals<S>) {
        matched.store(&mut self.matched, at);
        store_reals(snr, &mut self.snrs, at);
    }

    /// Keeps `user`'s despread symbols as they are: equation 2 with the code as the filter.
    pub fn put_despread(&mut self, format: &Format, slot: &Slot, user: usize) {
        let grid = format.grid;
        let level = &slot.levels[user];
        vectorised!(|simd| for symbol in format.preamble_symbols..format.symbols {
            let weight = level.amplitude / level.variances[symbol];
            let gain = Lanes::splat(simd, level.phasors[symbol] * weight);
            let snr = Reals::splat(simd, level.amplitude * weight);
            for column in 0..grid.columns() {
                let z = grid.column(&slot.despread, symbol * grid.columns() + column)[user].get(simd);
                self.put(symbol * grid.groups + column * LANES, z.mul_conj(gain), snr);
            }
        })
    }

    /// Gives `user` its soft bits and its constellation, in place of any earlier ones.
    pub fn deliver(&self, format: &Format, user: &mut UserFrame) {
        let data = format.preamble_symbols * format.grid.groups..format.symbols * format.grid.groups;
        let matched = &self.matched[data.clone()];
        let snrs = &self.snrs[data];
        user.llrs.resize(format.layout.codec.coded_bits(), 0.0);
        format.link.modulation.demap(matched, snrs, &mut user.llrs);

        let equalised = |at: usize| matched[at] * snrs[at].max(f32::MIN_POSITIVE).recip();
        user.forget_symbols();
        user.note_symbols((0..matched.len()).map(equalised));
        let shown = (0..matched.len()).step_by(matched.len().div_ceil(CONSTELLATION_POINTS));
        user.constellation.clear();
        user.constellation.extend(shown.map(equalised));
    }
}

/// A chip's `power` over `noise_power` of noise and interference in each cell.
pub fn chip_snr_db(power: f32, noise_power: f32) -> Option<f32> {
    Some(to_db((power / noise_power).into()) as f32).filter(|db| db.is_finite())
}

#[cfg(test)]
mod tests {
    use super::super::values::Level;
    use super::*;
    use crate::dsp::{error_db, phasor};

    /// QPSK's soft bits are `2√2·conj(h)·z/σ²`; 23 groups leave idle lanes.
    #[test]
    fn despread_symbols_give_the_soft_bits_of_theory() {
        let format = Format::example("fft_size = 256\nactive_subcarriers = 184");
        let grid = format.grid;
        let symbols = format.example_symbols(0);
        let level = Level {
            amplitude: 0.5,
            variance: 0.1,
            phasors: (0..format.symbols).map(|symbol| phasor(0.1 * symbol as f64)).collect(),
            variances: vec![0.1; format.symbols],
        };
        let mut slot = Slot::default();
        for (symbols, phasor) in symbols.chunks(grid.groups).zip(&level.phasors) {
            let despread: Vec<_> = symbols.iter().map(|x| x * phasor * level.amplitude).collect();
            slot.despread.extend(grid.arrange(&despread.repeat(grid.spreading)));
        }
        slot.levels.push(level);
        let mut soft = SoftOutput::new(&format);
        let mut user = UserFrame::default();
        soft.put_despread(&format, &slot, 0);
        soft.deliver(&format, &mut user);
        let data = &symbols[format.pilots[0].len()..];
        let expected: Vec<_> = data.iter().map(|x| x * 8f32.sqrt() * 0.25 / 0.1).collect();
        assert!(error_db(bytemuck::cast_slice(&user.llrs), &expected) < -110.0);
        assert!((user.constellation[0] - data[0]).norm() < 1e-5);
    }
}
