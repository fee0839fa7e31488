//! The preamble's windows, less the users fitted so far.
//!
//! A window is `combs` rows of `period`, and a user's signal in it is one row times a phasor for
//! each, so only that row is ever stored or transformed.

use super::format::MAX_COMBS;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Tone, ZERO};
use std::ops::Range;

/// One user's signal in all windows.
#[derive(Clone)]
pub struct Signal {
    /// One for each row.
    phasors: [Complex32; MAX_COMBS],
    /// Each window's first row.
    first_rows: Vec<Block>,
}

/// A user's carrier in the windows.
#[derive(Clone, Copy)]
pub struct Carrier {
    /// Along the first window.
    pub tone: Tone,
    /// From one window to the next.
    pub window_turns: f64,
}

impl Carrier {
    /// Its phase in each of `rows` of `period` samples, against the first.
    fn row_phasors(self, rows: usize, period: usize) -> [Complex32; MAX_COMBS] {
        let mut phasors = [ZERO; MAX_COMBS];
        let tone = Tone::new(0.0, self.tone.step_turns * period as f64);
        tone.add_to(&mut phasors[..rows.next_multiple_of(LANES)], Complex32::ONE);
        phasors
    }

    #[inline(always)]
    fn in_window(self, window: usize) -> Tone {
        Tone { start_turns: self.tone.start_turns + window as f64 * self.window_turns, ..self.tone }
    }
}

pub struct Residual {
    windows: usize,
    combs: usize,
    period: usize,
    /// Window after window, and vector after vector along the period: one block for each row.
    columns: Vec<Block>,
}

impl Residual {
    pub fn new(windows: usize, combs: usize, period: usize) -> Self {
        Self {
            windows,
            combs,
            period,
            columns: vec![Block::default(); windows * period.div_ceil(LANES) * combs],
        }
    }

    pub fn silence(&self) -> Signal {
        let phasors = [ZERO; MAX_COMBS];
        Signal { phasors, first_rows: vec![Block::default(); self.columns.len() / self.combs] }
    }

    pub fn samples(&self) -> usize {
        self.windows * self.combs * self.period
    }

    pub fn load(&mut self, window: usize, samples: &[Complex32]) {
        let Self { combs, period, .. } = *self;
        let columns = &mut self.columns[window * period.div_ceil(LANES) * combs..];
        vectorised!(|simd| for (row, samples) in samples.chunks_exact(period).enumerate() {
            for (vector, at) in steps(period).enumerate() {
                columns[vector * combs + row].set(Lanes::load(simd, samples, at));
            }
        })
    }

    /// Writes all windows, one after another.
    pub fn store(&self, windows: &mut [Complex32]) {
        let Self { combs, period, .. } = *self;
        let columns = self.columns.chunks_exact(period.div_ceil(LANES) * combs);
        vectorised!(|simd| for (samples, columns) in windows.chunks_exact_mut(combs * period).zip(columns) {
            for (row, samples) in samples.chunks_exact_mut(period).enumerate() {
                for (vector, at) in steps(period).enumerate() {
                    columns[vector * combs + row].get(simd).store(samples, at);
                }
            }
        })
    }

    /// Zeroes the samples of `run`, counted through the windows.
    pub fn blank(&mut self, run: Range<usize>) {
        let Self { combs, period, .. } = *self;
        let vectors = period.div_ceil(LANES);
        vectorised!(|simd| for row in run.start / period..run.end.div_ceil(period) {
            for (vector, at) in steps(period).enumerate() {
                let lanes_before = |sample: usize| sample.saturating_sub(row * period + at);
                let inside =
                    first_lanes(simd, lanes_before(run.end)) - first_lanes(simd, lanes_before(run.start));
                let block = &mut self.columns[(row / combs * vectors + vector) * combs + row % combs];
                block.set(block.get(simd) - block.get(simd).scale(inside));
            }
        })
    }

    pub fn energy(&self) -> f32 {
        vectorised!(|simd| {
            let mut total = Reals::splat(simd, 0.0);
            for block in &self.columns {
                total += block.get(simd).norm_sqr();
            }
            total.reduce_sum()
        })
    }

    /// Takes `carrier` out and adds up each window's rows, into one period of `periods` for each.
    pub fn fold(&self, carrier: Carrier, periods: &mut [Complex32]) {
        let Self { combs, period, .. } = *self;
        let phasors = carrier.row_phasors(combs, period);
        vectorised!(|simd| {
            let mut columns = self.columns.chunks_exact(combs);
            for (window, folded) in periods.chunks_exact_mut(period).enumerate() {
                let mut tone = carrier.in_window(window).lanes(simd);
                for (at, column) in steps(period).zip(&mut columns) {
                    let mut sum = Lanes::zero(simd);
                    for (block, &phasor) in column.iter().zip(&phasors) {
                        sum += block.get(simd).mul_conj(Lanes::splat(simd, phasor));
                    }
                    sum.mul_conj(tone.advance()).store(folded, at);
                }
            }
        })
    }

    /// The reverse of [`Self::fold`]: repeats each of `periods` on `carrier`, keeps that as `signal`,
    /// and subtracts it.
    pub fn subtract(&mut self, carrier: Carrier, signal: &mut Signal, periods: &[Complex32]) {
        let Self { combs, period, .. } = *self;
        signal.phasors = carrier.row_phasors(combs, period);
        vectorised!(|simd| {
            let mut columns = self.columns.chunks_exact_mut(combs).zip(&mut signal.first_rows);
            for (window, row) in periods.chunks_exact(period).enumerate() {
                let mut tone = carrier.in_window(window).lanes(simd);
                for (at, (column, first_row)) in steps(period).zip(&mut columns) {
                    let first = Lanes::load(simd, row, at) * tone.advance();
                    first_row.set(first);
                    let negated = first.scale(-1.0);
                    for (block, &phasor) in column.iter_mut().zip(&signal.phasors) {
                        block.set(block.get(simd).add_product(negated, Lanes::splat(simd, phasor)));
                    }
                }
            }
        })
    }

    /// Puts `signal` back. Returns how the residual had leaned against a change of its frequency:
    /// `Σ t·Im(residual·conj(signal))`, where windows begin at the times `t = first_time`,
    /// `first_time + window_step` and so on.
    pub fn restore(&mut self, signal: &Signal, first_time: f32, window_step: f32) -> f32 {
        let Self { windows, combs, period, .. } = *self;
        let row_step = period as f32;
        vectorised!(|simd| {
            let mut moment = Reals::splat(simd, 0.0);
            let mut columns = self.columns.chunks_exact_mut(combs).zip(&signal.first_rows);
            for window in 0..windows {
                for (at, (column, first_row)) in steps(period).zip(&mut columns) {
                    let first = first_row.get(simd);
                    let mut times =
                        lane_indices(simd) + (first_time + window as f32 * window_step + at as f32);
                    let mut timed_sum = Lanes::zero(simd);
                    for (block, &phasor) in column.iter_mut().zip(&signal.phasors) {
                        let phasor = Lanes::splat(simd, phasor);
                        timed_sum = timed_sum.add_scaled(block.get(simd).mul_conj(phasor), times);
                        block.set(block.get(simd).add_product(first, phasor));
                        times += row_step;
                    }
                    moment += timed_sum.mul_conj(first).im;
                }
            }
            moment.reduce_sum()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, phasor, random, vector};

    #[test]
    fn the_kernels_match_sums_over_whole_windows() {
        const WINDOWS: usize = 2;
        let mut rng = random::stream(1, &[]);
        for (combs, period) in [(4, 32), (18, 21)] {
            let size = combs * period;
            let carrier = Carrier { tone: Tone::new(0.1, -0.4321), window_turns: 0.27 };
            let tone = |n: usize| phasor(0.1 - 0.4321 * (n % size) as f64 + 0.27 * (n / size) as f64);
            let place = |n: usize| n / size * period + n % period;
            let samples = random::noise(&mut rng, WINDOWS * size);
            let mut residual = Residual::new(WINDOWS, combs, period);
            samples.chunks(size).enumerate().for_each(|(window, samples)| residual.load(window, samples));
            let mut signal = residual.silence();

            let mut folded = vec![ZERO; WINDOWS * period];
            let mut expected = folded.clone();
            residual.fold(carrier, &mut folded);
            samples.iter().enumerate().for_each(|(n, sample)| expected[place(n)] += sample / tone(n));
            assert!(error_db(&folded, &expected) < -95.0);

            let periods = random::noise(&mut rng, WINDOWS * period);
            let whole: Vec<_> = (0..samples.len()).map(|n| periods[place(n)] * tone(n)).collect();
            let left: Vec<_> = samples.iter().zip(&whole).map(|(sample, signal)| sample - signal).collect();
            let mut actual = vec![ZERO; samples.len()];
            residual.subtract(carrier, &mut signal, &periods);
            residual.store(&mut actual);
            assert!(error_db(&actual, &left) < -95.0);
            assert!((residual.energy() / vector::energy(&left) - 1.0).abs() < 1e-4);

            let time = |n: usize| -50.0 + 500.0 * (n / size) as f32 + (n % size) as f32;
            let moment: f32 = (0..left.len()).map(|n| time(n) * (left[n] * whole[n].conj()).im).sum();
            let inertia: f32 = (0..left.len()).map(|n| time(n).powi(2) * whole[n].norm_sqr()).sum();
            let lean = residual.restore(&signal, -50.0, 500.0);
            assert!((lean - moment).abs() < 1e-3 * inertia.sqrt());
            residual.store(&mut actual);
            assert!(error_db(&actual, &samples) < -95.0);

            residual.blank(size - 25..size + 3);
            residual.store(&mut actual);
            assert!((0..actual.len()).filter(|&n| actual[n] == ZERO).eq(size - 25..size + 3));
        }
    }
}
