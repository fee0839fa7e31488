//! How phase and timing run off through a frame, found before the channel is known.
//!
//! One block's cross-spectrum times the conjugate of an earlier one's has lost the channel's phase.
//! Its own phase is what the carrier has gained between them, and its tilt is the clock's slip.
//! Blocks ever further apart measure both more finely, and each result unwraps the next.

use super::blocks::{Blocks, Drift, GROUP_BINS};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, ZERO};
use std::f64::consts::TAU;

const LAG_RATIO: usize = 4;
/// A tilt is read off a straight line, which holds for about this slip.
const MAX_STEP_SAMPLES: f64 = 0.5;

#[derive(Default)]
pub struct DriftEstimator {
    /// Block after block.
    groups: Vec<Complex32>,
    products: Vec<Complex32>,
}

impl DriftEstimator {
    pub fn estimate(&mut self, blocks: &Blocks) -> Drift {
        let width = blocks.shape().size / GROUP_BINS;
        self.groups.clear();
        for block in blocks.iter() {
            let scale = block.weight / blocks.shape().size.pow(2) as f32;
            self.groups.extend(block.groups.iter().map(|group| group * scale));
        }
        self.products.resize(width, ZERO);

        let longest_lag = self.groups.len() / width * 2 / 3;
        let lags = std::iter::successors(Some(1), |lag| Some(lag * LAG_RATIO));
        let mut drift = Drift::default();
        for lag in lags.take_while(|&lag| lag <= longest_lag) {
            self.compare(lag);
            drift.ramp(lag as f64, width).conj().rotate(&mut self.products);
            let error = phase_and_tilt(&self.products);
            drift.turns += error.turns / lag as f64;
            drift.slip_samples += error.slip_samples / lag as f64;
        }
        drift
    }

    /// Sums the products of all pairs of blocks that are `lag` apart.
    fn compare(&mut self, lag: usize) {
        let products = &mut self.products[..];
        let groups = &self.groups[..];
        let width = products.len();
        products.fill(ZERO);
        vectorised!(|simd| for (later, earlier) in
            groups[lag * width..].chunks_exact(width).zip(groups.chunks_exact(width))
        {
            for at in steps(width) {
                let product =
                    Lanes::load_jumbled(simd, later, at).mul_conj(Lanes::load_jumbled(simd, earlier, at));
                (Lanes::load_jumbled(simd, products, at) + product).store_jumbled(products, at);
            }
        })
    }
}

/// The drift in one step that explains `products`: a weighted straight line through their phases.
fn phase_and_tilt(products: &[Complex32]) -> Drift {
    let phase = products.iter().sum::<Complex32>().arg();
    let unturn = Complex32::cis(-phase);
    let cycles = |index: usize| index as f64 / products.len() as f64 - 0.5;
    let points = || products.iter().enumerate().map(|(index, product)| (cycles(index), product * unturn));

    let weight: f64 = points().map(|(_, product)| f64::from(product.re)).sum();
    let centre = points().map(|(cycles, product)| f64::from(product.re) * cycles).sum::<f64>() / weight;
    let inertia: f64 =
        points().map(|(cycles, product)| f64::from(product.re) * (cycles - centre).powi(2)).sum();
    let torque: f64 = points().map(|(cycles, product)| f64::from(product.im) * (cycles - centre)).sum();
    if !(weight > 0.0 && inertia > 0.0) {
        return Drift::default();
    }
    let slip_samples = (-torque / inertia / TAU).clamp(-MAX_STEP_SAMPLES, MAX_STEP_SAMPLES);
    Drift { turns: f64::from(phase) / TAU + centre * slip_samples, slip_samples }
}
