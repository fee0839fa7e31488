//! A link's constellation, for detectors outside tutti.

use crate::dsp::Complex32;
use crate::link::Modulation;

/// Gray-mapped points of unit mean energy.
#[derive(Clone, Debug)]
pub struct Constellation {
    modulation: Modulation,
    points: Vec<Complex32>,
}

impl Constellation {
    pub(crate) fn new(modulation: Modulation) -> Self {
        let width = modulation.bits_per_symbol();
        let label = |index: usize| (0..width).rev().map(move |bit| (index >> bit & 1) as u8);
        let labels: Vec<u8> = (0..1 << width).flat_map(label).collect();
        Self { modulation, points: modulation.map(&labels).collect() }
    }

    /// Coded bits in one symbol.
    pub fn bits_per_symbol(&self) -> usize {
        self.modulation.bits_per_symbol()
    }

    /// Point `i` carries the bits of `i`, the highest first.
    pub fn points(&self) -> &[Complex32] {
        &self.points
    }

    /// The point that is closest to an equalised `symbol`.
    pub fn nearest(&self, symbol: Complex32) -> Complex32 {
        let distance = |point: &Complex32| (point - symbol).norm_sqr();
        self.points.iter().copied().min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(symbol)
    }

    /// Appends the soft bits of `received = gain · symbol + noise`.
    pub fn demap(&self, received: Complex32, gain: Complex32, noise_power: f32, soft_bits: &mut Vec<f32>) {
        let matched = received * gain.conj() / noise_power;
        let snr = gain.norm_sqr() / noise_power;
        let first = soft_bits.len();
        soft_bits.resize(first + self.bits_per_symbol(), 0.0);
        self.modulation.demap(&[matched], &[snr], &mut soft_bits[first..]);
    }
}
