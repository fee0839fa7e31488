//! The soft Viterbi decoder: all 64 states in two vectors of 16-bit metrics.

use super::convolutional::outputs;
use crate::dsp::simd::*;
use fearless_simd::i16x32;

pub const BUTTERFLIES: usize = 32;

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

/// The metrics of the lower and of the upper 32 states.
type Metrics<S> = (i16x32<S>, i16x32<S>);

/// For kernels: states `j` and `j + 32` lead to states `2j` and `2j + 1`.
#[derive(Clone, Copy)]
pub struct Trellis<S: Simd> {
    pub signs: [i16x32<S>; 2],
}

impl<S: Simd> Trellis<S> {
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        Self { signs: [i16x32::load_array(simd, BRANCH_SIGNS[0]), i16x32::load_array(simd, BRANCH_SIGNS[1])] }
    }

    /// The metrics when the state is known to be 0.
    #[inline(always)]
    pub fn start(self) -> Metrics<S> {
        const UNREACHABLE: i16 = -8000;
        let upper = i16x32::splat(self.signs[0].simd, UNREACHABLE);
        let mut lower = upper;
        lower[0] = 0;
        (lower, upper)
    }

    /// The metric of each butterfly's first branch.
    #[inline(always)]
    pub fn branch(self, [first, second]: [i16; 2]) -> i16x32<S> {
        self.signs[0] * first + self.signs[1] * second
    }

    #[inline(always)]
    pub fn renormalised(lower: i16x32<S>, upper: i16x32<S>) -> Metrics<S> {
        let best = lower.max(upper).reduce_max();
        (lower - best, upper - best)
    }
}

pub struct Viterbi {
    /// Per step, for the even states and then the odd: which came from the upper half.
    survivors: Vec<u64>,
}

impl Viterbi {
    pub fn new(steps: usize) -> Self {
        Self { survivors: vec![0; steps] }
    }

    /// Finds the likeliest path from state 0 to state 0 through `soft`, a pair for each step, and
    /// writes its first bits to `bytes`, the earliest highest.
    pub fn decode(&mut self, soft: &[[i16; 2]], bytes: &mut [u8]) {
        let survivors = &mut self.survivors;
        vectorised!(|simd| {
            let trellis = Trellis::new(simd);
            let (mut lower, mut upper) = trellis.start();
            for (soft, survivors) in
                soft.chunks(RENORMALISE_STEPS).zip(survivors.chunks_mut(RENORMALISE_STEPS))
            {
                for (&pair, survivor) in soft.iter().zip(survivors) {
                    let branch = trellis.branch(pair);
                    let (even, odd) = ((lower + branch, upper - branch), (lower - branch, upper + branch));
                    *survivor = even.1.simd_gt(even.0).to_bitmask() | odd.1.simd_gt(odd.0).to_bitmask() << 32;
                    (lower, upper) = even.0.max(even.1).interleave(odd.0.max(odd.1));
                }
                (lower, upper) = Trellis::renormalised(lower, upper);
            }
        });

        let (body, tail) = survivors.split_at(8 * bytes.len());
        let mut place = tail.iter().rev().fold(0, |place, &survivor| step_back(place, survivor));
        for (byte, survivors) in bytes.iter_mut().zip(body.as_chunks::<8>().0).rev() {
            let mut bits = 0;
            for step in (0..8).rev() {
                bits |= (place >> 5) << (7 - step);
                place = step_back(place, survivors[step]);
            }
            *byte = bits as u8;
        }
    }
}

/// From a state's place among the survivors, which is the state with its newest bit moved to the
/// top, to the place of the state before it.
#[inline(always)]
fn step_back(place: u32, survivor: u64) -> u32 {
    (place & 1) << 5 | (place & 31) >> 1 | ((survivor >> place) as u32 & 1) << 4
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
