//! Seeded randomness for simulation, and the fixed sequences of the air interface.

use super::Complex32;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

pub type Rng = rand_xoshiro::Xoshiro256PlusPlus;

/// A seed of its own for each `path` under `seed`, such as a frame index and a purpose, so that
/// no draw depends on the order in which others were made.
pub fn derive_seed(seed: u64, path: &[u64]) -> u64 {
    path.iter().fold(Sequence(seed).word(), |seed, &step| Sequence(seed ^ step).word())
}

/// The generator for [`derive_seed`]`(seed, path)`.
pub fn stream(seed: u64, path: &[u64]) -> Rng {
    Rng::seed_from_u64(derive_seed(seed, path))
}

/// Uniform within `±limit`.
pub fn within(rng: &mut Rng, limit: f64) -> f64 {
    limit * (2.0 * rng.random::<f64>() - 1.0)
}

/// Real Gaussian of unit variance.
pub fn normal(rng: &mut Rng) -> f64 {
    rng.sample(StandardNormal)
}

/// Circular Gaussian of unit power.
pub fn gaussian(rng: &mut Rng) -> Complex32 {
    Complex32::new(normal(rng) as f32, normal(rng) as f32) * std::f32::consts::FRAC_1_SQRT_2
}

/// `len` samples of white noise of unit power.
#[cfg(test)]
pub fn noise(rng: &mut Rng, len: usize) -> Vec<Complex32> {
    (0..len).map(|_| gaussian(rng)).collect()
}

/// What a [`Sequence`] is for. The numbers are part of the air interface.
#[derive(Clone, Copy)]
pub enum Purpose {
    Scrambler = 1,
    Interleaver = 2,
    TestPattern = 3,
    Preamble = 4,
    ChipInterleaver = 16,
    Multitone = 32,
    Cover = 48,
    Downlink = 49,
    Sounding = 50,
}

/// SplitMix64: the one generator behind every pseudo-random sequence on the air.
pub struct Sequence(u64);

impl Sequence {
    pub fn new(purpose: Purpose, index: usize) -> Self {
        Self(((purpose as u64) << 32) + index as u64)
    }

    pub fn word(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    /// The top eight bits of the next word.
    pub fn byte(&mut self) -> u8 {
        (self.word() >> 56) as u8
    }

    /// Unit-energy QPSK from the top two bits of the next word.
    pub fn qpsk(&mut self) -> Complex32 {
        let byte = self.byte();
        let axis = |bit: u8| if byte & bit == 0 { 1.0 } else { -1.0 };
        Complex32::new(axis(0x80), axis(0x40)) * std::f32::consts::FRAC_1_SQRT_2
    }

    /// A Fisher-Yates shuffle of `0..len`.
    pub fn permutation(&mut self, len: usize) -> Vec<u32> {
        let mut order: Vec<u32> = (0..len as u32).collect();
        for last in (1..len).rev() {
            order.swap(last, (self.word() % (last as u64 + 1)) as usize);
        }
        order
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sequence_is_splitmix64() {
        use rand::Rng as _;
        let mut theirs = rand_xoshiro::SplitMix64::seed_from_u64((4 << 32) + 7);
        let mut ours = Sequence::new(Purpose::Preamble, 7);
        assert!((0..100).all(|_| ours.word() == theirs.next_u64()));
    }
}
