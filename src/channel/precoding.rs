//! The weights that a terminal puts on its subcarriers, which a receiver cannot tell from its paths.

use crate::dsp::Complex32;

/// One frame's weights, each held for a symbol in time and a subcarrier in frequency.
#[derive(Clone, Debug)]
pub struct Precoding {
    /// Where in the frame the first symbol starts.
    pub first_sample: usize,
    pub symbol_samples: usize,
    pub first_cycles: f64,
    pub step_cycles: f64,
    pub carriers: usize,
    /// Symbol after symbol; never empty.
    pub weights: Vec<Complex32>,
    /// The points of the constellation that were spread and weighted, pilots included.
    pub points: Vec<Complex32>,
}

impl Precoding {
    /// Multiplies each item of `response` by the weight nearest to it, `at` samples into the frame.
    pub(super) fn apply(&self, at: f64, first_cycles: f64, step_cycles: f64, response: &mut [Complex32]) {
        let symbol = (at as usize).saturating_sub(self.first_sample) / self.symbol_samples;
        let start = (symbol * self.carriers).min(self.weights.len() - self.carriers);
        let first = (first_cycles - self.first_cycles) / self.step_cycles;
        let step = step_cycles / self.step_cycles;
        for (index, gain) in response.iter_mut().enumerate() {
            let carrier = (first + step * index as f64 + 0.5) as usize;
            *gain *= self.weights[start + carrier.min(self.carriers - 1)];
        }
    }
}
