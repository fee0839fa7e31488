//! Takes a delay out of a symbol's cells, and despreads them for all codes at once.

use super::cells::{Grid, hadamard};
use super::format::Format;
use crate::dsp::Complex32;
use crate::dsp::simd::*;
use std::f64::consts::TAU;

pub struct Despreader {
    grid: Grid,
    /// Each cell's frequency in cycles per sample, as its real part.
    frequencies: Vec<Block>,
    /// From one chip of a group to the next.
    chip_cycles: f64,
}

impl Despreader {
    pub fn new(format: &Format) -> Self {
        let grid = format.grid;
        let (first, step) = format.frequencies();
        let frequencies: Vec<Complex32> =
            (0..grid.carriers()).map(|carrier| ((first + step * carrier as f64) as f32).into()).collect();
        Self {
            grid,
            frequencies: grid.arrange(&frequencies).collect(),
            chip_cycles: step * grid.groups as f64,
        }
    }

    /// Makes one symbol's `cells` earlier by `delay_samples`, and writes each code's mean chip.
    pub fn despread(&self, cells: &mut [Block], delay_samples: f64, despread: &mut [Block]) {
        let grid = self.grid;
        vectorised!(|simd| {
            let to_next_chip = Lanes::phasors(Reals::splat(simd, (self.chip_cycles * delay_samples) as f32));
            for column in 0..grid.columns() {
                let frequencies = grid.column(&self.frequencies, column)[0].get(simd).re;
                let mut turn = Lanes::phasors(frequencies * delay_samples as f32);
                for (cell, chip) in
                    grid.column_mut(cells, column).iter_mut().zip(grid.column_mut(despread, column))
                {
                    let aligned = cell.get(simd) * turn;
                    cell.set(aligned);
                    chip.set(aligned.scale(1.0 / grid.spreading as f32));
                    turn = turn * to_next_chip;
                }
            }
            hadamard(simd, grid, despread);
        })
    }

    /// How late `cells` are against `decisions`, which are laid out like despread cells and are used
    /// up; and the energy of the slope that shows it.
    pub fn delay_error(&self, cells: &[Block], decisions: &mut [Block]) -> (f64, f64) {
        vectorised!(|simd| {
            hadamard(simd, self.grid, decisions);
            let [mut lag, mut energy] = [Reals::splat(simd, 0.0); 2];
            for ((cell, expected), frequencies) in cells.iter().zip(&*decisions).zip(&self.frequencies) {
                let slope = expected.get(simd).scale(frequencies.get(simd).re);
                lag -= cell.get(simd).mul_conj(slope).im;
                energy += slope.norm_sqr();
            }
            let energy = TAU * TAU * f64::from(energy.reduce_sum() + f32::MIN_POSITIVE);
            (TAU * f64::from(lag.reduce_sum()) / energy, energy)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{ZERO, error_db, random};

    #[test]
    fn a_delay_is_measured_and_taken_out() {
        const USER: usize = 3;
        const DELAY_SAMPLES: f64 = 0.07;
        let format = Format::example("fft_size = 256\nactive_subcarriers = 184");
        let grid = format.grid;
        let symbols: Vec<_> =
            random::noise(&mut random::stream(1, &[]), grid.groups).iter().map(|x| x / x.norm()).collect();
        let mut chips = Vec::new();
        grid.spread(USER, &symbols, &mut chips);
        format.advance_by(-DELAY_SAMPLES).rotate(&mut chips);
        let mut cells: Vec<_> = grid.arrange(&chips).collect();
        let mut by_code = vec![ZERO; grid.carriers()];
        by_code[USER * grid.groups..][..grid.groups].copy_from_slice(&symbols);

        let despreader = Despreader::new(&format);
        let mut blocks: Vec<_> = grid.arrange(&by_code).collect();
        assert!((despreader.delay_error(&cells, &mut blocks).0 / DELAY_SAMPLES - 1.0).abs() < 0.01);
        despreader.despread(&mut cells, DELAY_SAMPLES, &mut blocks);
        grid.by_carrier(&blocks, &mut chips);
        assert!(error_db(&chips, &by_code) < -100.0);
    }
}
