//! The soft-output decoder: max-log BCJR on the Viterbi decoder's trellis, for receivers that
//! feed what the code knows back into detection.

use super::viterbi::{BUTTERFLIES, Trellis};
use crate::dsp::simd::*;
use fearless_simd::i16x32;

/// Forward and backward metrics are added, so each is kept smaller than Viterbi's.
const RENORMALISE_STEPS: usize = 16;

#[derive(Default)]
pub struct Bcjr {
    /// Before each step: the metrics of the lower and of the upper 32 states.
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
            for (step, (pair, stored)) in soft.iter_mut().zip(forward.iter()).enumerate().rev() {
                let (branch, (even, odd)) = (trellis.branch(*pair), lower.deinterleave(upper));
                let (from_lower, from_upper) =
                    (i16x32::load_array(simd, stored[0]), i16x32::load_array(simd, stored[1]));
                // Per butterfly, the best whole path through a branch with its signs, or against them.
                let along = (from_lower + even).max(from_upper + odd) + branch;
                let against = (from_lower + odd).max(from_upper + even) - branch;
                for (soft, signs) in pair.iter_mut().zip(trellis.signs) {
                    let zero = signs.simd_gt(0);
                    let (best_zero, best_one) =
                        (zero.select(along, against).reduce_max(), zero.select(against, along).reduce_max());
                    *soft = best_zero.saturating_sub(best_one) / 2 - *soft;
                }
                (lower, upper) = ((even + branch).max(odd - branch), (even - branch).max(odd + branch));
                if step % RENORMALISE_STEPS == 0 {
                    (lower, upper) = Trellis::renormalised(lower, upper);
                }
            }
        })
    }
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
