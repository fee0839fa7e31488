//! Lowers the soft bits of subcarriers that something other than white noise has spoilt: a spur,
//! what is left of DC, or a neighbour that has drifted over the guard.

use crate::dsp::simd::*;

/// A subcarrier is spoilt if its misfit passes the median by this many standard deviations.
const THRESHOLD_DEVIATIONS: f32 = 6.0;

#[derive(Default)]
pub struct Erasure {
    sorted: Vec<f32>,
    /// One for each soft bit of a symbol.
    weights: Vec<f32>,
}

impl Erasure {
    /// `misfits` holds each subcarrier's squared decision errors, summed over the `symbols` whose
    /// soft bits are `llrs`.
    pub fn apply(&mut self, misfits: &[f32], symbols: usize, llrs: &mut [f32]) {
        self.sorted.clear();
        self.sorted.extend_from_slice(misfits);
        let median = *self.sorted.select_nth_unstable_by(misfits.len() / 2, f32::total_cmp).1;
        let limit = median * (1.0 + THRESHOLD_DEVIATIONS / (symbols as f32).sqrt());
        if !(limit > 0.0 && misfits.iter().any(|&misfit| misfit > limit)) {
            return;
        }
        let cell_bits = llrs.len() / (symbols * misfits.len());
        // A spur also spoils the estimate of its subcarrier's gain, which the square allows for.
        let weight = |misfit: &f32| std::iter::repeat_n((limit / misfit).min(1.0).powi(2), cell_bits);
        self.weights.clear();
        self.weights.extend(misfits.iter().flat_map(weight));
        let weights = &self.weights;
        vectorised!(|simd| for symbol in llrs.chunks_exact_mut(weights.len()) {
            for at in steps(weights.len()) {
                store_reals(load_reals(simd, symbol, at) * load_reals(simd, weights, at), symbol, at);
            }
        })
    }
}
