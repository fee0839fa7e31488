//! The paper's detector: ordered MMSE successive detection.
//!
//! The user with the best SINR is filtered out, sliced and subtracted, then the next. The filter
//! takes each user's power as flat across its subcarriers, which makes it users × users. Steps
//! of conjugate gradients from there reach the paper's full `fft_size × fft_size` MMSE solution.

use super::combs::{Combs, Rows};
use crate::dsp::{Complex32, Fft, Tone, ZERO, vector};

/// Slicing is a soft decision with this share of the real disturbance.
const SLICING: f32 = 1e-6;

pub struct SuccessiveDetector {
    cg_steps: usize,
    /// The slots not yet detected.
    remaining: Vec<usize>,
    disturbances: Vec<f32>,
    cells: Vec<Complex32>,
    exact: ExactMmse,
}

impl SuccessiveDetector {
    pub fn new(users: usize, combs: usize, period: usize, cg_steps: usize) -> Self {
        let exact = ExactMmse::new(users, combs, period);
        Self {
            cg_steps,
            remaining: Vec::new(),
            disturbances: vec![0.0; users],
            cells: vec![ZERO; period],
            exact,
        }
    }

    pub fn detect(&mut self, combs: &mut Combs, noise_power: f32) {
        combs.restart();
        self.remaining.clear();
        self.remaining.extend(0..combs.count);
        while !self.remaining.is_empty() {
            combs.design(noise_power);
            let sinr = |slot: usize| {
                if combs.given[slot] { f32::MAX } else { combs.powers[slot] / combs.disturbances[slot] }
            };
            self.remaining.sort_unstable_by(|&a, &b| sinr(a).total_cmp(&sinr(b)));
            let slot = self.remaining[self.remaining.len() - 1];
            if self.cg_steps > 0 && self.remaining.len() > 1 {
                self.exact.observe_last(combs, &self.remaining, noise_power, self.cg_steps);
            } else {
                combs.observe(slot);
            }
            self.remaining.pop();
            self.disturbances[slot] = combs.disturbances[slot];
            combs.decide(slot, SLICING * combs.disturbances[slot]);
            combs.cells(slot, &mut self.cells);
            combs.cancel(slot, &self.cells, 0.0);
        }
        combs.disturbances.copy_from_slice(&self.disturbances);
    }
}

/// Solves `(GᴴG + noise·I)·s = Gᴴ·residual` for the remaining users' symbols, by conjugate
/// gradients with the diagonal as preconditioner. `G` is applied with FFTs and never formed.
struct ExactMmse {
    solution: Rows<Complex32>,
    residual: Rows<Complex32>,
    direction: Rows<Complex32>,
    image: Rows<Complex32>,
    operator: Operator,
}

/// `G` and its adjoint, one user at a time, on a window of samples.
struct Operator {
    window: Vec<Complex32>,
    row: Vec<Complex32>,
    spread: Vec<Complex32>,
    fft: Fft,
}

impl Operator {
    fn carrier(combs: &Combs, slot: usize) -> (Tone, f32) {
        (combs.twiddle_for(combs.thetas[slot]), ((combs.combs * combs.period) as f32).sqrt().recip())
    }

    /// Adds `sign` times the signal that `symbols` make in `slot` to the window.
    fn add(&mut self, combs: &Combs, slot: usize, symbols: &[Complex32], sign: f32) {
        let (carrier, unit) = Self::carrier(combs, slot);
        self.row.copy_from_slice(symbols);
        vector::multiply(&mut self.row, &combs.gains[slot]);
        self.fft.inverse(&mut self.row);
        self.spread.chunks_exact_mut(combs.period).for_each(|copy| copy.copy_from_slice(&self.row));
        carrier.rotate(&mut self.spread);
        vector::add_scaled(&mut self.window, &self.spread, (sign * unit).into());
    }

    /// The matched filter for `slot` on the window.
    fn matched(&mut self, combs: &Combs, slot: usize, output: &mut [Complex32]) {
        let (carrier, unit) = Self::carrier(combs, slot);
        self.spread.copy_from_slice(&self.window);
        carrier.conj().rotate(&mut self.spread);
        output.fill(ZERO);
        self.spread.chunks_exact(combs.period).for_each(|row| vector::add_scaled(output, row, unit.into()));
        self.fft.forward(output);
        vector::multiply_conj(output, &combs.gains[slot]);
    }
}

impl ExactMmse {
    fn new(users: usize, combs: usize, period: usize) -> Self {
        let (rows, window) = (Rows::new(users, period), vec![ZERO; combs * period]);
        let operator =
            Operator { spread: window.clone(), window, row: vec![ZERO; period], fft: Fft::new(period) };
        Self {
            solution: rows.clone(),
            residual: rows.clone(),
            direction: rows.clone(),
            image: rows,
            operator,
        }
    }

    /// Sets `observed` for the last of `remaining` so that it slices as the MMSE solution does.
    fn observe_last(&mut self, combs: &mut Combs, remaining: &[usize], noise_power: f32, steps: usize) {
        let Self { solution, residual, direction, image, operator } = self;
        operator.window.copy_from_slice(combs.window());
        for slot in 0..combs.count {
            if remaining.contains(&slot) {
                combs.observe(slot);
                for ((symbol, observed), gain) in
                    solution[slot].iter_mut().zip(&combs.observed[slot]).zip(&combs.gains[slot])
                {
                    *symbol = observed * gain.conj() / (gain.norm_sqr() + combs.disturbances[slot]);
                }
                operator.add(combs, slot, &solution[slot], -1.0);
            } else {
                operator.add(combs, slot, &combs.symbols[slot], -1.0);
            }
        }
        for &slot in remaining {
            operator.matched(combs, slot, &mut residual[slot]);
            vector::add_scaled(&mut residual[slot], &solution[slot], (-noise_power).into());
            direction[slot].fill(ZERO);
        }

        let inner = |a: &Rows<_>, b: &Rows<_>| {
            remaining.iter().map(|&slot| vector::correlate(&a[slot], &b[slot]).re).sum::<f32>()
        };
        let mut last_error = f32::INFINITY;
        for _ in 0..steps {
            for &slot in remaining {
                for ((scaled, residual), gain) in
                    image[slot].iter_mut().zip(&residual[slot]).zip(&combs.gains[slot])
                {
                    *scaled = residual / (gain.norm_sqr() + noise_power);
                }
            }
            let error = inner(residual, image);
            if !error.is_normal() {
                break;
            }
            operator.window.fill(ZERO);
            for &slot in remaining {
                vector::scale(&mut direction[slot], error / last_error);
                vector::add_scaled(&mut direction[slot], &image[slot], Complex32::ONE);
                operator.add(combs, slot, &direction[slot], 1.0);
            }
            for &slot in remaining {
                operator.matched(combs, slot, &mut image[slot]);
                vector::add_scaled(&mut image[slot], &direction[slot], noise_power.into());
            }
            let length = error / inner(direction, image);
            for &slot in remaining {
                vector::add_scaled(&mut solution[slot], &direction[slot], length.into());
                vector::add_scaled(&mut residual[slot], &image[slot], (-length).into());
            }
            last_error = error;
        }

        let slot = remaining[remaining.len() - 1];
        for ((observed, symbol), gain) in
            combs.observed[slot].iter_mut().zip(&solution[slot]).zip(&combs.gains[slot])
        {
            *observed =
                symbol * gain * (1.0 + combs.disturbances[slot] / gain.norm_sqr().max(SLICING * noise_power));
        }
    }
}
