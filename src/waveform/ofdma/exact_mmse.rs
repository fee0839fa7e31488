//! Equation 12 at its full size, without ever forming the matrix.

use super::combs::Combs;
use super::rows::Rows;
use crate::dsp::{Complex32, Fft, ZERO, vector};

/// Keeps the removal of the filter's bias finite on a subcarrier with no gain.
const LEAST_SNR: f32 = 1e-6;

/// Solves `(GᴴG + noise·I)·s = Gᴴ·residual` for the remaining users' symbols, by conjugate
/// gradients with the diagonal as preconditioner. `G` is applied with FFTs and never formed.
pub struct ExactMmse {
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
    /// The factor that makes a transform over the window unitary.
    fn unit(&self) -> f32 {
        (self.window.len() as f32).sqrt().recip()
    }

    /// Adds `sign` times the signal that `symbols` make in `slot` to the window.
    fn add(&mut self, combs: &Combs, slot: usize, symbols: &[Complex32], sign: f32) {
        let carrier = combs.carrier(combs.thetas()[slot]);
        let unit = self.unit();
        vector::product(&mut self.row, symbols, &combs.gains[slot]);
        self.fft.inverse(&mut self.row);
        self.spread.chunks_exact_mut(combs.period).for_each(|copy| copy.copy_from_slice(&self.row));
        carrier.rotate(&mut self.spread);
        vector::add_scaled(&mut self.window, &self.spread, (sign * unit).into());
    }

    /// The matched filter for `slot` on the window.
    fn matched(&mut self, combs: &Combs, slot: usize, output: &mut [Complex32]) {
        let carrier = combs.carrier(combs.thetas()[slot]);
        let unit = self.unit();
        carrier.conj().rotate_from(&mut self.spread, &self.window);
        output.fill(ZERO);
        self.spread.chunks_exact(combs.period).for_each(|row| vector::add_scaled(output, row, unit.into()));
        self.fft.forward(output);
        vector::multiply_conj(output, &combs.gains[slot]);
    }
}

impl ExactMmse {
    pub fn new(users: usize, combs: usize, period: usize) -> Self {
        let rows = Rows::new(users, period);
        let window = vec![ZERO; combs * period];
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
    pub fn observe_last(
        &mut self,
        combs: &mut Combs,
        window: &[Complex32],
        remaining: &[usize],
        noise_power: f32,
        steps: usize,
    ) {
        let Self { solution, residual, direction, image, operator } = self;
        operator.window.copy_from_slice(window);
        for slot in combs.slots() {
            if remaining.contains(&slot) {
                combs.observe(slot..slot + 1);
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
            *observed = symbol
                * gain
                * (1.0 + combs.disturbances[slot] / gain.norm_sqr().max(LEAST_SNR * noise_power));
        }
    }
}
