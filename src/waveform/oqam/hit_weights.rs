//! How far a symbol's cells can be trusted where the front end has removed interference.
//!
//! A cell that has lost the share `L` of its pulse gets leakage of about `L` times the power
//! around it. Its weight is the noise's power over that of noise and leakage together.

use super::format::Format;
use super::values::Burst;
use crate::dsp::simd::LANES;
use crate::waveform::stage::Hits;
use std::sync::Arc;

/// The energy of a symbol's two pulses, as two boxes: each one's length in symbols, and its share.
const PULSE_BOXES: [(f64, f32); 2] = [(1.2, 0.9), (2.6, 0.1)];
/// A removed band's neighbours are hit by their own width, and by the filter's slope.
const EDGE_SUBCARRIERS: [f64; 2] = [-3.0, 3.0];

pub struct HitWeights {
    format: Arc<Format>,
    losses: Vec<f32>,
    weights: Vec<f32>,
}

impl HitWeights {
    pub fn new(format: Arc<Format>) -> Self {
        let len = format.carriers.next_multiple_of(LANES);
        Self { format, losses: vec![0.0; len], weights: vec![0.0; len] }
    }

    /// The weights of `user`'s symbol whose middle is sample `centre` of the frame's samples; None
    /// if nothing has hit it.
    pub fn of_symbol(
        &mut self,
        hits: &Hits,
        centre: f64,
        user: usize,
        burst: &Burst,
        snrs: &[f32],
    ) -> Option<&[f32]> {
        if hits.is_empty() {
            return None;
        }
        let spacing = self.format.spacing_cycles();
        let mut is_hit = false;
        self.weights.fill(0.0);
        for (symbols, share) in PULSE_BOXES {
            let reach = symbols / spacing / 2.0;
            for shift in EDGE_SUBCARRIERS {
                let first_cycles = self.format.first_cycles(user) + burst.cfo_cycles + shift * spacing;
                let window = (centre - reach) as usize..(centre + reach) as usize;
                is_hit |= hits.losses(window, first_cycles, spacing, &mut self.losses);
                let share = share / EDGE_SUBCARRIERS.len() as f32;
                self.weights.iter_mut().zip(&self.losses).for_each(|(total, loss)| *total += share * loss);
            }
        }
        // Frames have unit power, and a gap's edges spread all users' share of it.
        let mean_snr = burst.noise_power.recip();
        for (weight, snr) in self.weights.iter_mut().zip(snrs) {
            let loss = *weight;
            *weight = (1.0 - loss).max(0.0) / (1.0 + loss * snr.max(mean_snr));
        }
        is_hit.then_some(&self.weights)
    }
}
