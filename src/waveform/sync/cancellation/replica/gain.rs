//! The last of the fit: one complex gain that wanders through the frame, for phase noise.
//!
//! Each segment measures it, and Rauch, Tung and Striebel's smoother joins the measurements. A
//! strong user's gain is thus followed closely, and a weak one's is averaged over many segments.

use crate::dsp::simd::*;
use crate::dsp::{Complex32, vector};
use std::f64::consts::TAU;

/// Of a segment's power. Below it rounding, not noise, is what a segment leaves unexplained.
const MIN_UNEXPLAINED: f32 = 1e-5;

pub struct GainTrack {
    segment_samples: usize,
    /// The variance that the gain takes on from one segment to the next.
    walk: f32,
    /// In each segment's middle.
    gains: Vec<Complex32>,
    variances: Vec<f32>,
}

impl GainTrack {
    pub fn new(segment_samples: usize, linewidth_cycles: f64) -> Self {
        let walk = (TAU * linewidth_cycles * segment_samples as f64) as f32;
        Self { segment_samples, walk, gains: Vec::new(), variances: Vec::new() }
    }

    /// Finds the gain that makes `copy` most like `heard`. Returns the copy's power over that of
    /// all else, in a typical segment.
    pub fn follow(&mut self, copy: &[Complex32], heard: &[Complex32]) -> f32 {
        self.gains.clear();
        self.variances.clear();
        let mut gain = Complex32::ONE;
        let mut variance = 1.0;
        let mut log_snr = 0.0;
        for (copy, heard) in copy.chunks(self.segment_samples).zip(heard.chunks(self.segment_samples)) {
            variance += self.walk;
            let energy = vector::energy(copy);
            let heard_energy = vector::energy(heard);
            let measured = vector::correlate(heard, copy) / energy;
            let unexplained = heard_energy - measured.norm_sqr() * energy;
            let noise_power = unexplained.max(MIN_UNEXPLAINED * heard_energy.max(energy)) / copy.len() as f32;
            let information = energy / noise_power;
            if information.is_normal() && measured.is_finite() {
                log_snr += (information / copy.len() as f32).ln();
                variance /= 1.0 + variance * information;
                gain += (measured - gain) * (variance * information);
            }
            self.gains.push(gain);
            self.variances.push(variance);
        }
        for (filtered, variance) in self.gains.iter_mut().zip(&self.variances).rev().skip(1) {
            *filtered += (gain - *filtered) * (variance / (variance + self.walk));
            gain = *filtered;
        }
        (log_snr / self.gains.len() as f32).exp()
    }

    /// Gives `copy` a gain that runs straight from middle to middle.
    pub fn apply(&self, copy: &mut [Complex32]) {
        let half = self.segment_samples / 2;
        for (index, copy) in copy.chunks_mut(half).enumerate() {
            let before = self.gains[index.saturating_sub(1) / 2];
            let after = self.gains[index.div_ceil(2).min(self.gains.len() - 1)];
            let step = (after - before) / self.segment_samples as f32;
            let first = if index % 2 == 1 { before } else { (before + after) / 2.0 };
            vectorised!(move |simd| for at in steps(copy.len()) {
                let offsets = jumbled_indices(simd) + at as f32;
                let gain = Lanes::splat(simd, first).add_scaled(Lanes::splat(simd, step), offsets);
                (Lanes::load_jumbled(simd, copy, at) * gain).store_jumbled(copy, at);
            })
        }
    }
}
