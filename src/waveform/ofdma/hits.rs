//! Weighs down the cells from which the front end has removed interference, and signal with it.

use super::combs::Combs;
use super::format::Format;
use crate::waveform::stage::Hits;
use std::ops::Range;

/// The power that blanking the share `blanked` of a window scatters over every cell.
pub fn scattered_power(format: &Format, combs: &Combs, blanked: f32) -> f32 {
    blanked * cell_power(format, combs)
}

/// The mean power of an occupied cell.
fn cell_power(format: &Format, combs: &Combs) -> f32 {
    combs.signal_power() / format.layout.bandwidth as f32
}

#[derive(Default)]
pub struct HitWeights {
    losses: Vec<f32>,
}

impl HitWeights {
    /// Rescales the observed cells and gains of the symbol in `window`, so that every cell again is gain
    /// times symbol plus its slot's disturbance. Trackers and soft bits then need know of no hit.
    ///
    /// The disturbances must already hold the [`scattered_power`] of what was blanked.
    pub fn apply(&mut self, format: &Format, hits: &Hits, window: Range<usize>, combs: &mut Combs) {
        let blanked = hits.blanked_share(window.clone());
        let cell_power = cell_power(format, combs);
        self.losses.resize(format.carriers, 0.0);
        for slot in combs.slots() {
            let first_cycles = combs.thetas()[slot] / format.fft_size as f64;
            if !hits.losses(window.clone(), first_cycles, 1.0 / format.period as f64, &mut self.losses) {
                return;
            }
            let disturbance = combs.disturbances[slot];
            let cells = combs.observed[slot].iter_mut().zip(&mut combs.gains[slot]);
            for ((observed, gain), &loss) in cells.zip(&self.losses) {
                let kept = 1.0 - loss;
                let leak = (loss - blanked) * kept * cell_power;
                // The further factor of `kept` distrusts what a filter has left of the interferer.
                let trust = (kept * disturbance / (disturbance + leak)).sqrt();
                *observed *= trust;
                *gain *= trust * kept;
            }
        }
    }
}
