//! A frame's soft bits on their way into the convolutional code's two decoders, and out again.

use super::bcjr::Bcjr;
use super::convolutional::TAIL_BITS;
use super::soft_bits::{mean_magnitude, quantise};
use super::viterbi::{MAX_SOFT, Viterbi};

/// Soft bits are scaled to this mean magnitude for the decoder: fine enough for the weak ones,
/// with room for those four times the mean.
const MEAN_SOFT: f32 = 32.0;

/// Max-log decoding is surer than it should be, by about the inverse of this.
const EXTRINSIC_TRUST: f32 = 0.75;

/// Its `sources` are, for each soft bit, the position in the encoder's output.
pub struct TrellisDecoder {
    steps: usize,
    viterbi: Viterbi,
    bcjr: Bcjr,
    /// For each position in the encoder's output, its soft bit; if it is punctured, the one past the last.
    places: Vec<u32>,
    levels: Vec<i32>,
    /// In the encoder's order.
    soft: Vec<i16>,
}

impl TrellisDecoder {
    pub fn new(packet_bytes: usize, output_bits: usize, sources: &[u32]) -> Self {
        let mut places = vec![sources.len() as u32; output_bits];
        (0..).zip(sources).for_each(|(place, &source)| places[source as usize] = place);
        let steps = 8 * packet_bytes + TAIL_BITS;
        let viterbi = Viterbi::new(steps);
        Self { steps, viterbi, bcjr: Bcjr::default(), places, levels: Vec::new(), soft: vec![0; output_bits] }
    }

    pub fn decode(&mut self, llrs: &[f32], bytes: &mut [u8]) {
        self.load(llrs);
        self.viterbi.decode(&self.soft.as_chunks().0[..self.steps], bytes);
    }

    pub fn extrinsic(&mut self, sources: &[u32], llrs: &mut [f32]) {
        let unit = EXTRINSIC_TRUST / self.load(llrs);
        let unit = if unit.is_finite() { unit } else { 0.0 };
        let soft = self.soft.as_mut_slice();
        let (trellis, padding) = soft.split_at_mut(2 * self.steps);
        self.bcjr.extrinsic(trellis.as_chunks_mut().0);
        // What follows the tail is always 0.
        padding.fill(4 * MAX_SOFT);
        llrs.iter_mut()
            .zip(sources)
            .for_each(|(llr, &source)| *llr = unit * f32::from(soft[source as usize]));
    }

    /// Puts `llrs` in the encoder's order, and returns the factor by which they were scaled.
    fn load(&mut self, llrs: &[f32]) -> f32 {
        let scale = MEAN_SOFT / mean_magnitude(llrs);
        quantise(llrs, scale, MAX_SOFT.into(), &mut self.levels);
        self.levels.truncate(llrs.len());
        self.levels.push(0);
        // Reading out of order is quicker than writing out of order.
        let levels = self.levels.as_slice();
        self.soft
            .iter_mut()
            .zip(&self.places)
            .for_each(|(soft, &place)| *soft = levels[place as usize] as i16);
        scale
    }
}
