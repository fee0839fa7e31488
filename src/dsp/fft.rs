//! A planned FFT that owns its scratch space.

use super::{Complex32, ZERO};
use std::sync::Arc;

/// Unscaled transforms of one size, in place. A slice that holds several blocks gets each
/// transformed. Subcarrier `k`, which may be negative, is bin `k mod len`.
#[derive(Clone)]
pub struct Fft {
    forward: Arc<dyn rustfft::Fft<f32>>,
    inverse: Arc<dyn rustfft::Fft<f32>>,
    scratch: Vec<Complex32>,
}

impl Fft {
    pub fn new(len: usize) -> Self {
        let mut planner = rustfft::FftPlanner::new();
        let forward = planner.plan_fft_forward(len);
        let inverse = planner.plan_fft_inverse(len);
        let scratch = vec![ZERO; forward.get_inplace_scratch_len().max(inverse.get_inplace_scratch_len())];
        Self { forward, inverse, scratch }
    }

    /// `X[k] = Σ x[n]·exp(-j2πkn/len)`.
    pub fn forward(&mut self, blocks: &mut [Complex32]) {
        self.forward.process_with_scratch(blocks, &mut self.scratch);
    }

    /// `x[n] = Σ X[k]·exp(j2πkn/len)`.
    pub fn inverse(&mut self, blocks: &mut [Complex32]) {
        self.inverse.process_with_scratch(blocks, &mut self.scratch);
    }
}
