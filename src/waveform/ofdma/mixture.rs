//! The users' mixture in one symbol, and the MMSE filter that parts it: equations 6 and 12, at the
//! size of users × users.
//!
//! Laid out as `combs` rows of `period`, the symbol is `y = V·(D∘x) + noise`. Row `u` of `x` is the
//! unitary inverse FFT of that user's gains times its symbols, `V[l,u] = exp(j2πlθ/combs)/√combs`
//! and `D[u,p] = exp(j2πpθ/fft_size)`, with `θ` the user's first subcarrier plus its offset.
//! Here users are numbered by slot: their place among those present. A vector has a lane for each.

use super::rows::Rows;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Tone};

/// A filter is kept while no user's variance, with the noise, has changed by more than this factor.
/// The SINR is at its peak there, so the loss is of second order.
const KEEP_WITHIN: f32 = 1.1;

/// Two vectors are filtered side by side, since each one's sum is a chain that cannot be hurried.
type Pair = [Block; 2];
const PAIR_SAMPLES: usize = 2 * LANES;

/// The filter `(VᴴV·diag(variances) + noise·I)⁻¹·Vᴴ`, without its bias.
#[derive(Clone)]
struct Design {
    /// What it was made for; None once the offsets have changed.
    made_for: Option<([f32; LANES], f32)>,
    /// Per slot: a weight for each row of the symbol, then one for each slot's known signal.
    weights: Rows<Complex32>,
    disturbances: [f32; LANES],
}

pub struct Mixture {
    combs: usize,
    period: usize,
    count: usize,
    /// Per slot, its row of `Vᴴ`.
    adjoint: Rows<Block>,
    /// Per slot, its row of `D`, with the scale that makes an FFT unitary.
    twiddles: Rows<Pair>,
    /// The rows of `VᴴV`.
    gram: [Block; LANES],
    /// For each pair of vectors along the period: the symbol's rows, then per slot `D∘x` as far as
    /// it is known.
    columns: Rows<Pair>,
    has_known_signals: bool,
    /// With nothing known, and with something.
    designs: [Design; 2],
}

impl Mixture {
    pub fn new(users: usize, combs: usize, period: usize) -> Self {
        let pairs = period.div_ceil(PAIR_SAMPLES);
        let weights = Rows::new(users, combs.next_multiple_of(LANES) + LANES);
        let design = Design { made_for: None, weights, disturbances: [0.0; LANES] };
        Self {
            combs,
            period,
            count: 0,
            adjoint: Rows::new(users, combs.div_ceil(LANES)),
            twiddles: Rows::new(users, pairs),
            gram: Default::default(),
            columns: Rows::new(pairs, combs + users),
            has_known_signals: false,
            designs: [design.clone(), design],
        }
    }

    /// Sets each slot's `θ`, in subcarriers.
    pub fn tune(&mut self, thetas: &[f64]) {
        let Self { combs, period, .. } = *self;
        self.count = thetas.len();
        self.designs.iter_mut().for_each(|design| design.made_for = None);
        let steering_scale = (combs as f32).sqrt().recip();
        let fft_scale = (period as f32).sqrt().recip();
        vectorised!(|simd| {
            let mut row_turns = [0.0; LANES];
            for (slot, theta) in thetas.iter().enumerate() {
                let turns = theta / combs as f64;
                row_turns[slot] = (turns - turns.round_ties_even()) as f32;
                let mut steering = Tone::new(0.0, -turns).lanes(simd);
                for block in &mut self.adjoint[slot] {
                    block.set(steering.advance().scale(steering_scale));
                }
                let mut twiddle = Tone::new(0.0, turns / period as f64).jumbled_lanes(simd);
                for block in self.twiddles[slot].as_flattened_mut() {
                    block.set(twiddle.advance().scale(fft_scale));
                }
                self.gram[slot].set(Lanes::zero(simd));
            }
            let to_next_row = Lanes::phasors(Reals::load_array(simd, row_turns));
            let mut steering_row = Lanes::splat(simd, steering_scale.into());
            for row in 0..combs {
                for (slot, gram) in self.gram[..thetas.len()].iter_mut().enumerate() {
                    let entry = Lanes::splat(simd, self.adjoint[slot][row / LANES].lane(row % LANES));
                    gram.set(gram.get(simd).add_product(entry, steering_row));
                }
                steering_row = steering_row * to_next_row;
            }
        })
    }

    /// Takes a symbol's window.
    pub fn load(&mut self, window: &[Complex32]) {
        let period = self.period;
        vectorised!(|simd| for (row, samples) in window.chunks_exact(period).enumerate() {
            for (vector, at) in steps(period).enumerate() {
                self.columns[vector / 2][row][vector % 2].set(Lanes::load_jumbled(simd, samples, at));
            }
        })
    }

    /// Forgets every signal that was known.
    pub fn forget(&mut self) {
        if std::mem::take(&mut self.has_known_signals) {
            for pair in 0..self.period.div_ceil(PAIR_SAMPLES) {
                self.columns[pair][self.combs..].fill(Pair::default());
            }
        }
    }

    /// From now on subtracts from the others the signal of `slot` whose unscaled `x` is `samples`.
    pub fn know(&mut self, slot: usize, samples: &[Complex32]) {
        self.has_known_signals = true;
        let twiddles = self.twiddles[slot].as_flattened();
        let columns = &mut self.columns;
        let row = self.combs + slot;
        vectorised!(move |simd| for (vector, at) in steps(samples.len()).enumerate() {
            columns[vector / 2][row][vector % 2]
                .set(Lanes::load_jumbled(simd, samples, at) * twiddles[vector].get(simd));
        })
    }

    /// Designs the filter for slots whose unknown parts have `variances`. Returns for each slot the
    /// power of what the filter lets through of the noise and the other users.
    pub fn design(&mut self, variances: &[f32; LANES], noise_power: f32) -> &[f32; LANES] {
        let which = usize::from(self.has_known_signals);
        let close = |a: f32, b: f32| a < KEEP_WITHIN * b && b < KEEP_WITHIN * a;
        let still_fits = self.designs[which].made_for.is_some_and(|(old, old_noise)| {
            close(old_noise, noise_power)
                && (0..self.count).all(|slot| close(old[slot] + noise_power, variances[slot] + noise_power))
        });
        if !still_fits {
            self.redesign(which, variances, noise_power);
        }
        &self.designs[which].disturbances
    }

    fn redesign(&mut self, which: usize, variances: &[f32; LANES], noise_power: f32) {
        let Self { combs, count, ref gram, ref adjoint, .. } = *self;
        let design = &mut self.designs[which];
        design.made_for = Some((*variances, noise_power));
        vectorised!(|simd| {
            let inverse = invert(simd, &gram[..count], variances, noise_power);
            for (slot, inverse) in inverse[..count].iter().enumerate() {
                // How much of each user the filter lets through.
                let mut passed = Lanes::zero(simd);
                for (other, gram) in gram[..count].iter().enumerate() {
                    passed = passed.add_product(Lanes::splat(simd, inverse.lane(other)), gram.get(simd));
                }
                let unbias = passed.re.to_array()[slot].recip();
                // This is `unbias - variance`, which would cancel to nothing for a strong user.
                design.disturbances[slot] = noise_power * (inverse.lane(slot).re * unbias).max(1.0);

                let weights = &mut design.weights[slot];
                for (vector, at) in steps(combs).enumerate() {
                    let mut filter = Lanes::zero(simd);
                    for other in 0..count {
                        let entry = Lanes::splat(simd, inverse.lane(other));
                        filter = filter.add_product(entry, adjoint[other][vector].get(simd));
                    }
                    filter.scale(unbias).store(weights, at);
                }
                passed.scale(-unbias).store(weights, combs);
                weights[combs + slot] = Complex32::ZERO;
            }
        })
    }

    /// Writes the estimate of `slot`'s row of `x`, scaled so that a plain FFT gives its cells: the
    /// designed filter on what the others' known signals leave.
    pub fn separate(&self, slot: usize, samples: &mut [Complex32]) {
        let terms = self.combs + if self.has_known_signals { self.count } else { 0 };
        let weights = &self.designs[usize::from(self.has_known_signals)].weights[slot][..terms];
        vectorised!(move |simd| for (pair, twiddles) in self.twiddles[slot].iter().enumerate() {
            let mut first = Lanes::zero(simd);
            let mut second = Lanes::zero(simd);
            for (&weight, row) in weights.iter().zip(&self.columns[pair]) {
                let weight = Lanes::splat(simd, weight);
                first = first.add_product(row[0].get(simd), weight);
                second = second.add_product(row[1].get(simd), weight);
            }
            let at = pair * PAIR_SAMPLES;
            first.mul_conj(twiddles[0].get(simd)).store_jumbled(samples, at);
            if at + LANES < samples.len() {
                second.mul_conj(twiddles[1].get(simd)).store_jumbled(samples, at + LANES);
            }
        })
    }
}

/// The rows of `(gram·diag(variances) + noise·I)⁻¹`, by Gauss-Jordan elimination. The matrix is a
/// positive definite one with scaled columns, so its pivots are real and at least the noise.
#[inline(always)]
fn invert<S: Simd>(simd: S, gram: &[Block], variances: &[f32; LANES], noise_power: f32) -> [Block; LANES] {
    let zero = Reals::splat(simd, 0.0);
    let mut system = [Block::default(); LANES];
    let mut inverse = [Block::default(); LANES];
    for (row, gram) in gram.iter().enumerate() {
        let one = lane_indices(simd).simd_eq(row as f32).select(Reals::splat(simd, 1.0), zero);
        let identity = Lanes { re: one, im: zero };
        system[row]
            .set(gram.get(simd).scale(Reals::load_array_ref(simd, variances)) + identity.scale(noise_power));
        inverse[row].set(identity);
    }
    for pivot in 0..gram.len() {
        let reciprocal = system[pivot].lane(pivot).re.max(noise_power).recip();
        let system_row = system[pivot].get(simd).scale(reciprocal);
        let inverse_row = inverse[pivot].get(simd).scale(reciprocal);
        for (system, inverse) in system.iter_mut().zip(&mut inverse).take(gram.len()) {
            let factor = Lanes::splat(simd, -system.lane(pivot));
            system.set(system.get(simd).add_product(system_row, factor));
            inverse.set(inverse.get(simd).add_product(inverse_row, factor));
        }
        system[pivot].set(system_row);
        inverse[pivot].set(inverse_row);
    }
    inverse
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::matrix::{Complex64, narrow, widen};
    use crate::dsp::{ZERO, error_db, random};
    use nalgebra::DMatrix;
    use std::f64::consts::TAU;

    /// With powers 40 dB apart, and the first user's signal known in part.
    #[test]
    fn the_filter_is_the_formula_in_double_precision() {
        const NOISE_POWER: f64 = 0.01;
        let mut rng = random::stream(1, &[]);
        for (users, combs, period) in [(1, 1, 64), (3, 4, 40), (16, 16, 32), (13, 20, 5)] {
            let thetas: Vec<_> =
                (0..users).map(|user| user as f64 - 99.0 + random::within(&mut rng, 0.45)).collect();
            let variances: [f32; LANES] = std::array::from_fn(|slot| [0.02, 200.0, 1.0][slot % 3]);
            let window = random::noise(&mut rng, combs * period);
            let known = random::noise(&mut rng, period);
            let mut mixture = Mixture::new(users, combs, period);
            mixture.tune(&thetas);
            mixture.load(&window);
            mixture.know(0, &known);
            let disturbances = *mixture.design(&variances, NOISE_POWER as f32);

            let steering = DMatrix::from_fn(combs, users, |row, user| {
                Complex64::cis(TAU * row as f64 * thetas[user] / combs as f64) / (combs as f64).sqrt()
            });
            let twiddle = |user: usize, at: usize| {
                Complex64::cis(TAU * at as f64 * thetas[user] / (combs * period) as f64)
                    / (period as f64).sqrt()
            };
            let system = DMatrix::from_fn(users, users, |row, column| {
                steering.column(row).dotc(&steering.column(column)) * f64::from(variances[column])
                    + f64::from(row == column) * NOISE_POWER
            });
            let filter = system.try_inverse().unwrap() * steering.adjoint();
            let passed = &filter * &steering;
            let filtered =
                filter * DMatrix::from_fn(combs, period, |row, at| widen(window[row * period + at]));
            for slot in 0..users {
                let plain = |at: usize| {
                    let leak = passed[(slot, 0)] * twiddle(0, at) * widen(known[at]) * f64::from(slot != 0);
                    narrow((filtered[(slot, at)] - leak) / passed[(slot, slot)] * twiddle(slot, at).conj())
                };
                let mut actual = vec![ZERO; period];
                mixture.separate(slot, &mut actual);
                assert!(error_db(&actual, &(0..period).map(plain).collect::<Vec<_>>()) < -75.0, "{users}");
                let disturbance = passed[(slot, slot)].re.recip() - f64::from(variances[slot]);
                assert!((f64::from(disturbances[slot]) / disturbance - 1.0).abs() < 1e-3, "{users}");
            }
        }
    }

    #[test]
    fn a_filter_is_kept_only_while_it_fits() {
        let mut mixture = Mixture::new(2, 2, 16);
        mixture.tune(&[0.3, 0.7]);
        let first = mixture.design(&[1.0; LANES], 0.5)[0];
        assert_eq!(mixture.design(&[1.01; LANES], 0.5)[0], first);
        assert!(mixture.design(&[2.0; LANES], 0.5)[0] > first);
        mixture.tune(&[0.0, 1.0]);
        assert!((mixture.design(&[2.0; LANES], 0.5)[0] - 0.5).abs() < 1e-5);
    }
}
