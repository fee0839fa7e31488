//! The soft Viterbi decoder: all 64 states in two vectors of 16-bit metrics.

use super::convolutional::outputs;
use crate::dsp::simd::*;
use fearless_simd::i16x32;

const BUTTERFLIES: usize = 32;

/// Soft inputs lie within this limit.
pub const MAX_SOFT: i16 = 127;

/// Metrics grow by at most `2·MAX_SOFT` a step and differ by at most twelve times that, so they
/// stay inside 16 bits if brought back to zero this often.
const RENORMALISE_STEPS: usize = 64;

/// Per output, +1 or -1 for the branch from state `j` to state `2j`. Both generators tap the
/// newest and the oldest bit, so the other three branches of a butterfly follow by sign.
const BRANCH_SIGNS: [[i16; BUTTERFLIES]; 2] = {
    let (mut signs, mut state) = ([[0; BUTTERFLIES]; 2], 0);
    while state < BUTTERFLIES {
        let [first, second] = outputs(2 * state as u8);
        (signs[0][state], signs[1][state]) = (1 - 2 * first as i16, 1 - 2 * second as i16);
        state += 1;
    }
    signs
};

pub struct Viterbi {
    /// Per step, for even and for odd states: which came from the upper half.
    survivors: Vec<[u32; 2]>,
}

impl Viterbi {
    pub fn new(steps: usize) -> Self {
        Self { survivors: vec![[0; 2]; steps] }
    }

    /// Finds the likeliest path from state 0 to state 0 through `soft`, a pair for each step, and
    /// writes its first bits to `bytes`, the earliest highest.
    pub fn decode(&mut self, soft: &[[i16; 2]], bytes: &mut [u8]) {
        let survivors = &mut self.survivors;
        vectorised!(|simd| {
            const UNREACHABLE: i16 = -8000;
            let signs =
                [i16x32::load_array(simd, BRANCH_SIGNS[0]), i16x32::load_array(simd, BRANCH_SIGNS[1])];
            let mut upper = i16x32::splat(simd, UNREACHABLE);
            let mut lower = upper;
            lower[0] = 0;
            for (soft, survivors) in
                soft.chunks(RENORMALISE_STEPS).zip(survivors.chunks_mut(RENORMALISE_STEPS))
            {
                for (&[first, second], survivor) in soft.iter().zip(survivors) {
                    let branch = signs[0] * first + signs[1] * second;
                    let (even, odd) = ((lower + branch, upper - branch), (lower - branch, upper + branch));
                    *survivor = [
                        even.1.simd_gt(even.0).to_bitmask() as u32,
                        odd.1.simd_gt(odd.0).to_bitmask() as u32,
                    ];
                    (lower, upper) = even.0.max(even.1).interleave(odd.0.max(odd.1));
                }
                let best = lower.reduce_max();
                (lower, upper) = (lower - best, upper - best);
            }
        });

        let mut state = 0u32;
        let mut step_back = |[even, odd]: [u32; 2]| {
            let bit = state & 1;
            let from_upper = std::hint::select_unpredictable(bit == 0, even, odd) >> (state >> 1) & 1;
            state = state >> 1 | from_upper << 5;
            bit as u8
        };
        let (body, tail) = survivors.split_at(8 * bytes.len());
        for &survivor in tail.iter().rev() {
            step_back(survivor);
        }
        for (byte, survivors) in bytes.iter_mut().zip(body.as_chunks::<8>().0).rev() {
            *byte = survivors.iter().rev().fold(0, |byte, &survivor| byte >> 1 | step_back(survivor) << 7);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;
    use crate::link::convolutional::{TAIL_BITS, encode};
    use rand::RngExt;

    fn correlation(pair: [u8; 2], soft: [i16; 2]) -> i64 {
        (0..2).map(|output| (1 - 2 * i64::from(pair[output])) * i64::from(soft[output])).sum()
    }

    /// The best metric of any path, by the textbook recursion in wide integers.
    fn plain_best_metric(soft: &[[i16; 2]]) -> i64 {
        let mut metrics = [i64::MIN / 2; 64];
        metrics[0] = 0;
        for &pair in soft {
            let extend =
                |register: usize| metrics[register >> 1] + correlation(outputs(register as u8), pair);
            metrics = std::array::from_fn(|state| extend(state).max(extend(state + 64)));
        }
        metrics[0]
    }

    #[test]
    fn the_path_found_is_the_likeliest_even_at_the_limits_of_the_input() {
        let mut rng = random::stream(1, &[]);
        let mut bytes = [0; 100];
        let steps = 8 * bytes.len() + TAIL_BITS;
        let levels: [&[i16]; 3] = [&[-90, -7, -1, 0, 2, 30, 101], &[-MAX_SOFT, MAX_SOFT], &[MAX_SOFT]];
        for levels in levels {
            let mut level = || levels[rng.random_range(0..levels.len())];
            let soft: Vec<_> = (0..steps).map(|_| [level(), level()]).collect();
            Viterbi::new(steps).decode(&soft, &mut bytes);
            let bits = (0..steps).map(|bit| bytes.get(bit / 8).map_or(0, |byte| byte >> (7 - bit % 8) & 1));
            let metric: i64 = encode(bits).zip(&soft).map(|(pair, &soft)| correlation(pair, soft)).sum();
            assert_eq!(metric, plain_best_metric(&soft));
        }
    }
}
