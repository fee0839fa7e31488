//! The soft Viterbi decoder: all 64 states in two vectors of 16-bit metrics.
//!
//! Each step waits for the one before, so the search runs from both ends of the packet at once, and
//! the two halves meet in the middle. Read backwards, the code is one with mirrored generators.

use super::convolutional::outputs;
use crate::dsp::simd::*;
use fearless_simd::{i8x64, i16x32, i64x8, mask16x32, u8x64};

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

/// Forwards and backwards, for that same branch: the bytes of its metric among [`branch_metrics`].
const BRANCH_BYTES: [[u8; 2 * BUTTERFLIES]; 2] = {
    let (mut bytes, mut at) = ([[0; 2 * BUTTERFLIES]; 2], 0);
    while at < 2 * BUTTERFLIES {
        let register = at as u8 & !1;
        let forward = outputs(register);
        let backward = outputs(register.reverse_bits() >> 1);
        bytes[0][at] = 4 * forward[0] + 2 * forward[1] + at as u8 % 2;
        bytes[1][at] = 4 * backward[0] + 2 * backward[1] + at as u8 % 2;
        at += 1;
    }
    bytes
};

/// The metrics of the outputs 00, 01, 10 and 11.
#[inline(always)]
fn branch_metrics([first, second]: [i16; 2]) -> [i16; 4] {
    [first + second, first - second, second - first, -first - second]
}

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
        // A constant: once a lane is set on its own, the compiler keeps it apart in every step.
        const LOWER: [i16; BUTTERFLIES] = {
            let mut lower = [UNREACHABLE; BUTTERFLIES];
            lower[0] = 0;
            lower
        };
        let simd = self.signs[0].simd;
        (i16x32::load_array(simd, LOWER), i16x32::splat(simd, UNREACHABLE))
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

/// A bit for each state: whether it came from the upper half.
type Survivors = u64;

pub struct Viterbi {
    branches: Vec<[i16; 4]>,
    /// Per step from the ends: forwards, then backwards.
    survivors: Vec<[Survivors; 2]>,
}

impl Viterbi {
    pub fn new(steps: usize) -> Self {
        Self { branches: vec![[0; 4]; steps], survivors: vec![Default::default(); steps / 2] }
    }

    /// Finds the likeliest path from state 0 to state 0 through `soft`, a pair for each bit of
    /// `bytes` and of the tail, and writes its bits, the earliest highest.
    pub fn decode(&mut self, soft: &[[i16; 2]], bytes: &mut [u8]) {
        let [forward, backward] = self.search(soft);
        let mirrored = |state: u32| state.reverse_bits() >> 26;
        let total = |&state: &u32| forward[state as usize] + backward[mirrored(state) as usize];
        let state = (0..64).max_by_key(total).unwrap_or(0);
        let mut states = [state, mirrored(state)];

        // Each half has half a byte for every byte, and then half the tail's steps.
        let (body, overlap) = self.survivors.split_at(4 * bytes.len());
        overlap.iter().rev().for_each(|survivors| step_back(&mut states, survivors));
        bytes.fill(0);
        for (index, survivors) in body.as_chunks::<4>().0.iter().enumerate().rev() {
            let mut nibbles = [0; 2];
            for step in (0..4).rev() {
                nibbles = [nibbles[0] | (states[0] & 1) << (3 - step), nibbles[1] | (states[1] & 1) << step];
                step_back(&mut states, &survivors[step]);
            }
            let shift = 4 * (index % 2);
            bytes[index / 2] |= (nibbles[0] << (4 - shift)) as u8;
            bytes[bytes.len() - 1 - index / 2] |= (nibbles[1] << shift) as u8;
        }
    }

    /// Fills `survivors`, and returns each state's metric in the middle, from either end.
    fn search(&mut self, soft: &[[i16; 2]]) -> [[i16; 2 * BUTTERFLIES]; 2] {
        let Self { branches, survivors } = self;
        vectorised!(|simd| {
            branches.iter_mut().zip(soft).for_each(|(branch, &pair)| *branch = branch_metrics(pair));
            let (early, late) = branches.split_at(survivors.len());
            let picks = [u8x64::load_array(simd, BRANCH_BYTES[0]), u8x64::load_array(simd, BRANCH_BYTES[1])];
            let [mut forward, mut backward] = [Trellis::new(simd).start(); 2];
            let runs = early.chunks(RENORMALISE_STEPS).zip(late.rchunks(RENORMALISE_STEPS));
            for ((early, late), survivors) in runs.zip(survivors.chunks_mut(RENORMALISE_STEPS)) {
                for ((early, late), survivors) in early.iter().zip(late.iter().rev()).zip(survivors) {
                    survivors[0] = advance(&mut forward, early, picks[0]);
                    survivors[1] = advance(&mut backward, late, picks[1]);
                }
                forward = Trellis::renormalised(forward.0, forward.1);
                backward = Trellis::renormalised(backward.0, backward.1);
            }
            bytemuck::cast([
                [forward.0.to_array(), forward.1.to_array()],
                [backward.0.to_array(), backward.1.to_array()],
            ])
        })
    }
}

#[inline(always)]
fn advance<S: Simd>(metrics: &mut Metrics<S>, branches: &[i16; 4], picks: u8x64<S>) -> Survivors {
    let all: u8x64<S> = i64x8::splat(picks.simd, bytemuck::cast(*branches)).bitcast();
    let ((lower, upper), branch): (_, i16x32<S>) = (*metrics, all.swizzle_dyn_within_blocks(picks).bitcast());
    let even = (lower + branch, upper - branch);
    let odd = (lower - branch, upper + branch);
    *metrics = even.0.max(even.1).interleave(odd.0.max(odd.1));
    interleaved_bits(picks.simd, even.1.simd_gt(even.0), odd.1.simd_gt(odd.0))
}

/// Bit `2j` is lane `j` of `even`, and bit `2j + 1` that of `odd`. They are read as a mask of bytes:
/// on AVX2 one of 16-bit lanes takes `pext`, which costs AMD's Zen 1 and 2 over a hundred cycles.
#[inline(always)]
fn interleaved_bits<S: Simd>(simd: S, even: mask16x32<S>, odd: mask16x32<S>) -> u64 {
    const FIRST_BYTE: i16 = i16::from_ne_bytes([0xff, 0]);
    let zero = i16x32::splat(simd, 0);
    let first_bytes = even.select(i16x32::splat(simd, FIRST_BYTE), zero);
    let second_bytes = odd.select(i16x32::splat(simd, !FIRST_BYTE), zero);
    (first_bytes | second_bytes).bitcast::<i8x64<S>>().simd_lt(0).to_bitmask()
}

/// From a state to the one before it, in both halves.
#[inline(always)]
fn step_back(states: &mut [u32; 2], survivors: &[Survivors; 2]) {
    for (state, survivors) in states.iter_mut().zip(survivors) {
        let came_from_upper = (survivors >> *state) as u32 & 1;
        *state = *state >> 1 | came_from_upper << 5;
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
        let levels: [&[i16]; 3] = [&[-90, -7, -1, 0, 2, 30, 101], &[-MAX_SOFT, MAX_SOFT], &[MAX_SOFT]];
        for (len, levels) in [1, 8, 99, 100].into_iter().flat_map(|len| levels.map(|levels| (len, levels))) {
            let (mut bytes, steps) = (vec![0xff; len], 8 * len + TAIL_BITS);
            let mut level = || levels[rng.random_range(0..levels.len())];
            let soft: Vec<_> = (0..steps).map(|_| [level(), level()]).collect();
            Viterbi::new(steps).decode(&soft, &mut bytes);
            let bits = (0..steps).map(|bit| bytes.get(bit / 8).map_or(0, |byte| byte >> (7 - bit % 8) & 1));
            let metric: i64 = encode(bits).zip(&soft).map(|(pair, &soft)| correlation(pair, soft)).sum();
            assert_eq!(metric, plain_best_metric(&soft));
        }
    }
}
