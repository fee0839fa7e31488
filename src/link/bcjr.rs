//! The soft-output decoder: max-log BCJR on the Viterbi decoder's trellis, for receivers that
//! feed what the code knows back into detection.

use super::viterbi::{BUTTERFLIES, Trellis};
use crate::dsp::simd::*;
use fearless_simd::i16x32;

/// Forward and backward metrics are added, so each is kept smaller than Viterbi's.
const RENORMALISE_STEPS: usize = 16;

#[derive(Default)]
pub struct Bcjr {
    /// Before each step: the metrics of the lower and of the upper 32 states. The backward
    /// pass leaves the step's best paths in place of the former.
    forward: Vec<[[i16; BUTTERFLIES]; 2]>,
}

impl Bcjr {
    /// Replaces each of `soft` by what all the others say of that bit, on the same scale, for a
    /// path from state 0 to state 0.
    pub fn extrinsic(&mut self, soft: &mut [[i16; 2]]) {
        self.forward.resize(soft.len(), [[0; BUTTERFLIES]; 2]);
        let forward = &mut self.forward;
        vectorised!(|simd| {
            let trellis = Trellis::new(simd);
            let (mut lower, mut upper) = trellis.start();
            for (step, (&pair, stored)) in soft.iter().zip(forward.iter_mut()).enumerate() {
                *stored = [lower.to_array(), upper.to_array()];
                let branch = trellis.branch(pair);
                (lower, upper) =
                    (lower + branch).max(upper - branch).interleave((lower - branch).max(upper + branch));
                if step % RENORMALISE_STEPS == 0 {
                    (lower, upper) = Trellis::renormalised(lower, upper);
                }
            }

            (lower, upper) = trellis.start();
            for (step, (pair, stored)) in soft.iter().zip(forward.iter_mut()).enumerate().rev() {
                let branch = trellis.branch(*pair);
                let (even, odd) = lower.deinterleave(upper);
                let from_lower = i16x32::load_array(simd, stored[0]);
                let from_upper = i16x32::load_array(simd, stored[1]);
                // Per butterfly, the best whole path through a branch with its signs, or against them.
                let along = (from_lower + even).max(from_upper + odd) + branch;
                let against = (from_lower + odd).max(from_upper + even) - branch;
                stored[0] = thin_out(along, against).to_array();
                (lower, upper) = ((even + branch).max(odd - branch), (even - branch).max(odd + branch));
                if step % RENORMALISE_STEPS == 0 {
                    (lower, upper) = Trellis::renormalised(lower, upper);
                }
            }
        });
        for (pair, [candidates, _]) in soft.iter_mut().zip(&self.forward) {
            let [[best_00, best_01], [best_10, best_11]] = best_by_output(candidates);
            pair[0] = best_00.max(best_01).saturating_sub(best_10.max(best_11)) / 2 - pair[0];
            pair[1] = best_00.max(best_10).saturating_sub(best_01.max(best_11)) / 2 - pair[1];
        }
    }
}

/// Merges branches of equal output, for [`best_by_output`]. By the generators, bit 0 of a
/// butterfly's number flips its second output, bits 1 and 2 flip both, bit 3 neither and bit 4 the
/// first. A branch against the signs has both flipped.
#[inline(always)]
fn thin_out<S: Simd>(along: i16x32<S>, against: i16x32<S>) -> i16x32<S> {
    let merged = along.max(against.slide_within_blocks::<4>(against));
    // Of every eight lanes, 2 and 3 take in 4 and 5, and 6 and 7 take in 0 and 1.
    merged.max(merged.slide_within_blocks::<2>(merged))
}

/// The best path for each value of a step's first and second output.
fn best_by_output(candidates: &[i16; BUTTERFLIES]) -> [[i16; 2]; 2] {
    let over_bit_3: [i16; 8] = std::array::from_fn(|lane| candidates[lane].max(candidates[lane + 8]));
    let flipped: [i16; 8] = std::array::from_fn(|lane| candidates[lane + 16].max(candidates[lane + 24]));
    let best = |lane: usize, flipped_lane: usize| over_bit_3[lane].max(flipped[flipped_lane]);
    [[best(6, 3), best(7, 2)], [best(3, 6), best(2, 7)]]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;
    use crate::link::convolutional::{TAIL_BITS, encode};
    use crate::link::viterbi::MAX_SOFT;
    use rand::RngExt;

    #[test]
    fn the_output_is_that_of_a_search_of_all_codewords() {
        const BITS: usize = 13;
        let mut rng = random::stream(1, &[]);
        let soft: Vec<i16> =
            (0..2 * (BITS + TAIL_BITS)).map(|_| rng.random_range(-MAX_SOFT..=MAX_SOFT)).collect();
        let mut best = vec![[i16::MIN; 2]; soft.len()];
        for message in 0..1u32 << BITS {
            let word: Vec<u8> =
                encode((0..BITS + TAIL_BITS).map(|bit| (message >> bit & 1) as u8)).flatten().collect();
            let metric: i16 =
                word.iter().zip(&soft).map(|(&bit, soft)| (1 - 2 * i16::from(bit)) * soft).sum();
            best.iter_mut()
                .zip(word)
                .for_each(|(best, bit)| best[usize::from(bit)] = best[usize::from(bit)].max(metric));
        }
        let expected: Vec<i16> =
            best.iter().zip(&soft).map(|([zero, one], soft)| (zero - one) / 2 - soft).collect();
        let mut actual = soft;
        Bcjr::default().extrinsic(actual.as_chunks_mut().0);
        assert_eq!(actual, expected);
    }
}
