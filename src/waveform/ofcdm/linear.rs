//! The paper's detectors: plain despreading, and a decision-directed NLMS filter for each user and
//! group that starts every slot as the despreader.
//!
//! With `z = uᵀr`, the update is `u += step · (slice(z) - z) · conj(r) / ‖r‖²`. The paper prints it
//! for the conjugate of `u`, and leaves the division implicit.

use super::cells::code;
use super::format::Format;
use super::settings::Design;
use super::soft_output::{HARD, SoftOutput, describe, pilot_blocks};
use super::values::{Aligned, Level, Slot};
use crate::dsp::Complex32;
use crate::dsp::simd::*;
use crate::waveform::{Frame, SoftBits, Stage};
use std::sync::Arc;

/// The stage `nlms` or `despreading`.
pub struct LinearDetection {
    format: Arc<Format>,
    /// None for plain despreading.
    nlms_step: Option<f32>,
    pilots: Vec<Vec<Block>>,
    /// `step / ‖r‖²` for each column of each symbol, which all users share.
    steps: Vec<[f32; LANES]>,
    /// One user's filters, laid out like a symbol.
    filters: Vec<Block>,
    /// Each column's output for the symbol in hand.
    outputs: Vec<Block>,
    soft: SoftOutput,
}

impl LinearDetection {
    /// The paper's bank of decision-directed filters.
    pub fn nlms(design: &Design) -> Self {
        Self::new(design.format.clone(), Some(design.settings.nlms_step))
    }

    /// Each user's code as its filter.
    pub fn despreading(design: &Design) -> Self {
        Self::new(design.format.clone(), None)
    }

    fn new(format: Arc<Format>, nlms_step: Option<f32>) -> Self {
        Self {
            nlms_step,
            pilots: pilot_blocks(&format),
            steps: vec![[0.0; LANES]; format.symbols * format.grid.columns()],
            filters: vec![Block::default(); format.grid.blocks()],
            outputs: vec![Block::default(); format.grid.columns()],
            soft: SoftOutput::new(&format),
            format,
        }
    }

    fn normalise_steps(&mut self, cells: &[Block], step: f32) {
        let grid = self.format.grid;
        vectorised!(|simd| for (index, steps) in self.steps.iter_mut().enumerate() {
            // Far below any signal in a frame of unit power, and keeps the idle lanes finite.
            let mut energy = Reals::splat(simd, 1e-6);
            for cell in grid.column(cells, index) {
                energy += cell.get(simd).norm_sqr();
            }
            (Reals::splat(simd, step) / energy).store_array(steps);
        })
    }

    fn despread(&mut self, slot: &Slot, user: usize) {
        let (grid, level) = (self.format.grid, &slot.levels[user]);
        vectorised!(|simd| for (symbol, &phasor) in level.phasors.iter().enumerate() {
            let gain = Lanes::splat(simd, phasor).scale(1.0 / level.amplitude);
            for column in 0..grid.columns() {
                let z = grid.column(&slot.despread, symbol * grid.columns() + column)[user]
                    .get(simd)
                    .mul_conj(gain);
                self.soft.put(symbol * grid.groups + column * LANES, z, Reals::splat(simd, 1.0));
            }
        })
    }

    fn adapt(&mut self, slot: &Slot, user: usize) {
        let (grid, modulation) = (self.format.grid, self.format.link.modulation);
        let Level { amplitude, ref phasors, .. } = slot.levels[user];
        vectorised!(|simd| {
            for column in 0..grid.columns() {
                for (chip, filter) in grid.column_mut(&mut self.filters, column).iter_mut().enumerate() {
                    let weight = code(user, chip) / (amplitude * grid.spreading as f32);
                    filter.set(Lanes::splat(simd, Complex32::new(weight, 0.0)));
                }
                self.outputs[column]
                    .set(slot.despread[column * grid.spreading + user].get(simd).scale(1.0 / amplitude));
            }
            for (symbol, &phasor) in phasors.iter().enumerate() {
                let turn = Lanes::splat(simd, phasor);
                for column in 0..grid.columns() {
                    let (index, z) =
                        (symbol * grid.columns() + column, self.outputs[column].get(simd).mul_conj(turn));
                    self.soft.put(symbol * grid.groups + column * LANES, z, Reals::splat(simd, 1.0));
                    if symbol + 1 == phasors.len() {
                        continue;
                    }
                    let decision = match self.pilots[user].get(index) {
                        Some(pilot) => pilot.get(simd),
                        None => modulation.soften(z.scale(HARD), Reals::splat(simd, HARD)).mean,
                    };
                    let error =
                        ((decision - z) * turn).scale(Reals::load_array_ref(simd, &self.steps[index]));
                    // The update and the next symbol's output share one pass over the filter.
                    let (cells, next) =
                        (grid.column(&slot.cells, index), grid.column(&slot.cells, index + grid.columns()));
                    let (filters, mut output) =
                        (grid.column_mut(&mut self.filters, column), Lanes::zero(simd));
                    for chip in 0..grid.spreading {
                        let updated = filters[chip].get(simd) + error.mul_conj(cells[chip].get(simd));
                        filters[chip].set(updated);
                        output += updated * next[chip].get(simd);
                    }
                    self.outputs[column].set(output);
                }
            }
        })
    }

    fn detect_users(&mut self, frame: &mut Frame, slot: &Slot) {
        if let Some(step) = self.nlms_step.filter(|_| !slot.active.is_empty()) {
            self.normalise_steps(&slot.cells, step);
        }
        for &index in &slot.active {
            match self.nlms_step {
                Some(_) => self.adapt(slot, index),
                None => self.despread(slot, index),
            }
            let (format, user, level) = (&*self.format, &mut frame.users[index], &slot.levels[index]);
            self.soft.deliver(format, user);
            user.response.gains.resize(format.grid.carriers(), Complex32::from(level.amplitude));
            describe(format, slot, 0, level.variance * format.grid.spreading as f32, user);
        }
    }
}

impl Stage for LinearDetection {
    type Input = Aligned;
    type Output = SoftBits<Aligned>;

    fn process(&mut self, Aligned(mut work): Aligned) -> SoftBits<Aligned> {
        self.detect_users(&mut work.frame, &work.state);
        SoftBits(Aligned(work))
    }
}

#[cfg(test)]
mod tests {
    use super::super::cells::hadamard;
    use super::*;
    use crate::dsp::{error_db, phasor, random};
    use crate::waveform::UserFrame;

    #[test]
    fn the_bank_matches_the_update_rule_written_out() {
        const USER: usize = 5;
        let format =
            Arc::new(Format::example("fft_size = 256\nactive_subcarriers = 184\npreamble_symbols = 0"));
        let (grid, step, amplitude) = (format.grid, 0.3, 0.8);
        let cells = random::noise(&mut random::stream(1, &[]), format.symbols * grid.carriers());
        let phasors: Vec<_> = (0..format.symbols).map(|symbol| phasor(0.01 * symbol as f64)).collect();
        let mut slot = Slot {
            cells: cells.chunks(grid.carriers()).flat_map(|cells| grid.arrange(cells)).collect(),
            levels: (0..=USER)
                .map(|_| Level { amplitude, variance: 1.0, phasors: phasors.clone() })
                .collect(),
            ..Slot::default()
        };
        let scaled: Vec<_> =
            cells[..grid.carriers()].iter().map(|cell| cell / grid.spreading as f32).collect();
        slot.despread.extend(grid.arrange(&scaled));
        vectorised!(|simd| hadamard(simd, grid, &mut slot.despread));
        let (mut bank, mut user) = (LinearDetection::new(format.clone(), Some(step)), UserFrame::default());
        bank.normalise_steps(&slot.cells, step);
        bank.adapt(&slot, USER);
        bank.soft.deliver(&format, &mut user);

        let mut expected = vec![Complex32::ZERO; format.symbols * grid.groups];
        for group in 0..grid.groups {
            let start = |chip| Complex32::from(code(USER, chip) / (amplitude * grid.spreading as f32));
            let mut filter: Vec<_> = (0..grid.spreading).map(start).collect();
            for (symbol, cells) in cells.chunks(grid.carriers()).enumerate() {
                let r: Vec<_> =
                    cells[group..].iter().step_by(grid.groups).map(|r| r / phasors[symbol]).collect();
                let z: Complex32 = filter.iter().zip(&r).map(|(u, r)| u * r).sum();
                let error = Complex32::new(z.re.signum(), z.im.signum()) / 2f32.sqrt() - z;
                let energy: f32 = r.iter().map(Complex32::norm_sqr).sum();
                filter.iter_mut().zip(&r).for_each(|(u, r)| *u += error * r.conj() * step / energy);
                expected[symbol * grid.groups + group] = z * 8f32.sqrt();
            }
        }
        // The slicer's tanh is within 2e-4 of a sign.
        assert!(error_db(bytemuck::cast_slice(&user.llrs), &expected) < -60.0);
    }
}
