//! The paper's detectors: plain despreading, and a decision-directed NLMS filter for each user and
//! group that starts every slot as the despreader. The filter's plain form is [`crate::dsp::Nlms`].
//!
//! The bank keeps `u = conj(g)`, for which equation 11 holds as printed. Neither detector estimates a
//! channel, so neither reports one.

use super::cells::code;
use super::format::Format;
use super::settings::{Decisions, Design};
use super::soft_output::{HARD, SoftOutput, chip_snr_db, pilot_blocks};
use super::values::{Aligned, Slot};
use crate::dsp::simd::*;
use crate::waveform::{Frame, SoftBits, Stage};
use std::sync::Arc;

/// Far below any signal in a frame of unit power, and keeps the idle lanes finite.
const LEAST_ENERGY: f32 = 1e-6;

/// The stage `nlms` or `despreading`.
pub struct LinearDetection {
    format: Arc<Format>,
    /// None for plain despreading.
    nlms_step: Option<f32>,
    decisions: Decisions,
    /// By user, the symbols that are known, from the slot's first on: a block for each column.
    references: Vec<Vec<Block>>,
    /// `step / ‖r‖²` for each column of each symbol, which all users share.
    steps: Vec<[f32; LANES]>,
    /// One user's filters, laid out like a symbol.
    filters: Vec<Block>,
    /// Each column's output for the symbol in hand.
    outputs: Vec<Block>,
    /// One user's mean square error in each symbol but the last.
    square_errors: Vec<f32>,
    soft: SoftOutput,
}

impl LinearDetection {
    /// The paper's bank of decision-directed filters.
    pub fn nlms(design: &Design) -> Self {
        let decisions = design.settings.decisions;
        Self { decisions, ..Self::new(design.format.clone(), Some(design.settings.nlms_step)) }
    }

    /// Each user's code as its filter.
    pub fn despreading(design: &Design) -> Self {
        Self::new(design.format.clone(), None)
    }

    fn new(format: Arc<Format>, nlms_step: Option<f32>) -> Self {
        Self {
            nlms_step,
            decisions: Decisions::Own,
            references: pilot_blocks(&format),
            steps: vec![[0.0; LANES]; format.symbols * format.grid.columns()],
            filters: vec![Block::default(); format.grid.blocks()],
            outputs: vec![Block::default(); format.grid.columns()],
            square_errors: vec![0.0; format.symbols - 1],
            soft: SoftOutput::new(&format),
            format,
        }
    }

    fn normalise_steps(&mut self, cells: &[Block], step: f32) {
        let grid = self.format.grid;
        vectorised!(|simd| for (index, steps) in self.steps.iter_mut().enumerate() {
            let mut energy = Reals::splat(simd, LEAST_ENERGY);
            for cell in grid.column(cells, index) {
                energy += cell.get(simd).norm_sqr();
            }
            (Reals::splat(simd, step) / energy).store_array(steps);
        })
    }

    /// Equation 11 for `n = 1`, scaled to the user's level, and its first output.
    fn start_filters(&mut self, slot: &Slot, user: usize) {
        let grid = self.format.grid;
        let amplitude = slot.levels[user].amplitude;
        vectorised!(|simd| for column in 0..grid.columns() {
            for (chip, filter) in grid.column_mut(&mut self.filters, column).iter_mut().enumerate() {
                filter
                    .set(Lanes::splat(simd, (code(user, chip) / (amplitude * grid.spreading as f32)).into()));
            }
            let despread = grid.column(&slot.despread, column)[user].get(simd);
            self.outputs[column].set(despread.scale(amplitude.recip()));
        })
    }

    fn adapt(&mut self, slot: &Slot, user: usize) {
        let grid = self.format.grid;
        let modulation = self.format.link.modulation;
        let level = &slot.levels[user];
        vectorised!(|simd| for (symbol, &phasor) in level.phasors.iter().enumerate() {
            let turn = Lanes::splat(simd, phasor);
            let snr = Reals::splat(simd, level.amplitude * level.amplitude / level.variances[symbol]);
            let mut square_error = Reals::splat(simd, 0.0);
            for column in 0..grid.columns() {
                let index = symbol * grid.columns() + column;
                let output = self.outputs[column].get(simd).mul_conj(turn);
                self.soft.put(symbol * grid.groups + column * LANES, output.scale(snr), snr);
                if symbol + 1 == level.phasors.len() {
                    continue;
                }
                let reference = match self.references[user].get(index) {
                    Some(known) => known.get(simd),
                    None => modulation.soften(output.scale(HARD), Reals::splat(simd, HARD)).mean,
                };
                let error = reference - output; // (12)
                square_error += error.norm_sqr();
                let step = (error * turn).scale(Reals::load_array_ref(simd, &self.steps[index]));

                // The update and the next symbol's output share one pass over the filter.
                let cells = grid.column(&slot.cells, index);
                let next_cells = grid.column(&slot.cells, index + grid.columns());
                let filters = grid.column_mut(&mut self.filters, column);
                let mut next_output = Lanes::zero(simd);
                for chip in 0..grid.spreading {
                    let updated = filters[chip].get(simd) + step.mul_conj(cells[chip].get(simd)); // (11)
                    filters[chip].set(updated);
                    next_output += updated * next_cells[chip].get(simd); // (2)
                }
                self.outputs[column].set(next_output);
            }
            if let Some(mean) = self.square_errors.get_mut(symbol) {
                *mean = square_error.reduce_sum() / grid.groups as f32;
            }
        })
    }

    fn detect_users(&mut self, frame: &mut Frame, slot: &Slot) {
        if let Some(step) = self.nlms_step.filter(|_| !slot.active.is_empty()) {
            self.normalise_steps(&slot.cells, step);
        }
        for &index in &slot.active {
            let user = &mut frame.users[index];
            if self.decisions == Decisions::Sent {
                let sent = frame.hints.as_ref().and_then(|hints| hints.sent_points(index));
                self.references[index].clear();
                self.references[index]
                    .extend(self.format.grid.columns_of(sent.unwrap_or(&self.format.pilots[index])));
            }
            if self.nlms_step.is_some() {
                self.start_filters(slot, index);
                self.adapt(slot, index);
                user.note_trajectory("nlms_square_error", self.square_errors.iter().map(|&it| it.into()));
                tracing::trace!(user = index, last_square_error = self.square_errors.last(), "adapted");
            } else {
                self.soft.put_despread(&self.format, slot, index);
            }
            self.soft.deliver(&self.format, user);
            let level = &slot.levels[index];
            user.snr_db =
                chip_snr_db(level.amplitude.powi(2), level.variance * self.format.grid.spreading as f32);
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
    use super::super::despreader::Despreader;
    use super::super::values::Level;
    use super::*;
    use crate::dsp::{Complex32, Nlms, ZERO, error_db, phasor, random};
    use crate::waveform::UserFrame;

    #[test]
    fn the_bank_matches_the_plain_filter_and_reports_no_channel() {
        const USER: usize = 5;
        const STEP: f32 = 0.3;
        const AMPLITUDE: f32 = 0.8;
        let format =
            Arc::new(Format::example("fft_size = 256\nactive_subcarriers = 184\npreamble_symbols = 0"));
        let grid = format.grid;
        let cells = random::noise(&mut random::stream(1, &[]), format.symbols * grid.carriers());
        let phasors: Vec<_> = (0..format.symbols).map(|symbol| phasor(0.01 * symbol as f64)).collect();
        let variances = vec![AMPLITUDE * AMPLITUDE; format.symbols];
        let level = |_| Level {
            amplitude: AMPLITUDE,
            variance: 1.0,
            phasors: phasors.clone(),
            variances: variances.clone(),
        };
        let mut slot = Slot {
            cells: cells.chunks(grid.carriers()).flat_map(|cells| grid.arrange(cells)).collect(),
            despread: vec![Block::default(); grid.blocks()],
            levels: (0..=USER).map(level).collect(),
            active: vec![USER],
            ..Slot::default()
        };
        Despreader::new(&format).despread(&mut slot.cells[..grid.blocks()], 0.0, &mut slot.despread);
        let mut frame = Frame { users: vec![UserFrame::default(); USER + 1], ..Frame::default() };
        LinearDetection::new(format.clone(), Some(STEP)).detect_users(&mut frame, &slot);

        let qpsk: Vec<_> = format.link.modulation.map(&[0, 0, 0, 1, 1, 0, 1, 1]).collect();
        let start = |chip| Complex32::from(code(USER, chip) / (AMPLITUDE * grid.spreading as f32));
        let mut expected = vec![ZERO; format.symbols * grid.groups];
        for group in 0..grid.groups {
            let mut plain = Nlms::new(&(0..grid.spreading).map(start).collect::<Vec<_>>(), STEP).unwrap();
            for (symbol, cells) in cells.chunks(grid.carriers()).enumerate() {
                let chips: Vec<_> =
                    cells[group..].iter().step_by(grid.groups).map(|r| r / phasors[symbol]).collect();
                expected[symbol * grid.groups + group] = plain.detect(&chips, &qpsk).unwrap() * 8f32.sqrt();
            }
        }
        // The slicer's tanh is within 2e-4 of a sign.
        assert!(error_db(bytemuck::cast_slice(&frame.users[USER].llrs), &expected) < -60.0);
        assert!(frame.users[USER].response.gains.is_empty());
    }
}
