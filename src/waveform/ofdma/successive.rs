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
    /// The slots, detected from the last to the first.
    order: Vec<usize>,
    disturbances: Vec<f32>,
    cells: Vec<Complex32>,
    exact: ExactMmse,
}

impl SuccessiveDetector {
    pub fn new(users: usize, combs: usize, period: usize, cg_steps: usize) -> Self {
        let exact = ExactMmse::new(users, combs, period);
        Self { cg_steps, order: Vec::new(), disturbances: vec![0.0; users], cells: vec![ZERO; period], exact }
    }

    pub fn detect(&mut self, combs: &mut Combs, noise_power: f32) {
        combs.restart();
        self.order.clear();
        self.order.extend(0..combs.count);
        for last in (0..combs.count).rev() {
            combs.design(noise_power);
            let sinr = |slot: usize| combs.powers[slot] / combs.disturbances[slot];
            let remaining = &mut self.order[..=last];
            remaining.sort_unstable_by(|&a, &b| sinr(a).total_cmp(&sinr(b)));
            let slot = remaining[last];
            if self.cg_steps > 0 && last > 0 {
                self.exact.observe_last(combs, remaining, noise_power, self.cg_steps);
            } else {
                combs.observe(slot);
            }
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
        vector::product(&mut self.row, symbols, &combs.gains[slot]);
        self.fft.inverse(&mut self.row);
        self.spread.chunks_exact_mut(combs.period).for_each(|copy| copy.copy_from_slice(&self.row));
        carrier.rotate(&mut self.spread);
        vector::add_scaled(&mut self.window, &self.spread, (sign * unit).into());
    }

    /// The matched filter for `slot` on the window.
    fn matched(&mut self, combs: &Combs, slot: usize, output: &mut [Complex32]) {
        let (carrier, unit) = Self::carrier(combs, slot);
        carrier.conj().rotate_from(&mut self.spread, &self.window);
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

#[cfg(test)]
mod tests {
    use super::super::format::Format;
    use super::*;
    use crate::dsp::matrix::Complex64;
    use crate::dsp::random;
    use crate::link::{Code, Modulation};
    use crate::settings::Section;
    use crate::waveform::{Knowledge, Link};
    use nalgebra::{DMatrix, DVector};
    use std::f64::consts::{FRAC_1_SQRT_2, TAU};

    const SIZE: usize = 64;
    const USERS: usize = 4;
    const PERIOD: usize = SIZE / USERS;
    const NOISE_POWER: f64 = 0.03;

    fn slice(value: Complex64) -> Complex64 {
        Complex64::new(value.re.signum(), value.im.signum()) * FRAC_1_SQRT_2
    }

    /// The paper's equations 10 to 13 on the whole matrix, detecting users in `order`.
    fn dense_detection(
        mut matrix: DMatrix<Complex64>,
        mut residual: DVector<Complex64>,
        order: &[usize],
    ) -> Vec<Complex64> {
        let mut symbols = vec![Complex64::ZERO; SIZE];
        for &user in order {
            let system =
                matrix.adjoint() * &matrix + DMatrix::identity(SIZE, SIZE) * Complex64::from(NOISE_POWER);
            let estimate = system.lu().solve(&(matrix.adjoint() * &residual)).unwrap();
            for column in user * PERIOD..(user + 1) * PERIOD {
                symbols[column] = slice(estimate[column]);
                residual -= matrix.column(column) * symbols[column];
                matrix.column_mut(column).fill(Complex64::ZERO);
            }
        }
        symbols
    }

    /// Of 200 symbols' cells: how many the dense detector gets wrong, and how many differ from it.
    fn compare_with_dense(cg_steps: usize) -> (usize, usize) {
        let (modulation, code, known) = (Modulation::Qpsk, Code::None, Knowledge::Channel);
        let link = Link { sample_rate: 1e6, users: USERS, modulation, code, max_offset_hz: 0.0, known };
        let mut frame =
            Section::root(format!("fft_size = {SIZE}\nactive_subcarriers = {SIZE}").parse().unwrap());
        let mut combs = Combs::new(&Format::read(&mut frame, &link).unwrap());
        let mut detector = SuccessiveDetector::new(USERS, USERS, PERIOD, cg_steps);
        let mut rng = random::stream(1, &[]);
        let wide = |value: Complex32| Complex64::new(value.re.into(), value.im.into());
        let (mut wrong, mut different) = (0, 0);
        combs.count = USERS;
        for _ in 0..200 {
            for user in 0..USERS {
                combs.thetas[user] = user as f64 + random::within(&mut rng, 0.45);
                combs.gains[user].copy_from_slice(&random::noise(&mut rng, PERIOD));
            }
            let matrix = DMatrix::from_fn(SIZE, SIZE, |n, column| {
                let (user, carrier) = (column / PERIOD, column % PERIOD);
                let subcarrier = combs.thetas[user] + (USERS * carrier) as f64;
                wide(combs.gains[user][carrier]) * Complex64::cis(TAU * subcarrier * n as f64 / SIZE as f64)
                    / (SIZE as f64).sqrt()
            });
            let sent = DVector::from_fn(SIZE, |_, _| slice(wide(random::gaussian(&mut rng))));
            let received = &matrix * &sent
                + DVector::from_fn(SIZE, |_, _| wide(random::gaussian(&mut rng)) * NOISE_POWER.sqrt());
            combs
                .load(&received.iter().map(|x| Complex32::new(x.re as f32, x.im as f32)).collect::<Vec<_>>());
            combs.tune();
            detector.detect(&mut combs, NOISE_POWER as f32);

            let order: Vec<_> = detector.order.iter().rev().copied().collect();
            for (column, dense) in dense_detection(matrix, received, &order).into_iter().enumerate() {
                wrong += usize::from(dense != sent[column]);
                different +=
                    usize::from(dense != slice(wide(combs.symbols[column / PERIOD][column % PERIOD])));
            }
        }
        (wrong, different)
    }

    #[test]
    fn conjugate_gradients_reach_the_papers_dense_detector() {
        let ((wrong, flat), (_, exact)) = (compare_with_dense(0), compare_with_dense(24));
        assert!(wrong > 200 && flat < wrong, "{flat} differ where {wrong} are wrong");
        assert!(exact <= 2, "{exact} of 12800 differ");
    }
}
