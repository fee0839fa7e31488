//! What the front end has removed of a symbol's cells, because interference had hit them.

use super::super::format::Format;
use super::super::values::Slot;
use crate::dsp::Complex32;
use crate::dsp::simd::*;
use crate::waveform::Frame;

#[derive(Default)]
pub struct Losses {
    by_carrier: Vec<f32>,
    kept_by_carrier: Vec<Complex32>,
    /// Laid out like a symbol: the share of its signal that each cell has kept, as its real part.
    kept: Vec<Block>,
}

impl Losses {
    /// Looks at `symbol`, and returns whether it was hit.
    pub fn look(&mut self, format: &Format, frame: &Frame, slot: &Slot, symbol: usize) -> bool {
        if frame.hits.is_empty() {
            return false;
        }
        let arrival = slot.arrival.unwrap_or_default();
        let start = (format.layout.margin_samples + format.window_start(symbol))
            .saturating_add_signed(arrival.whole_samples());
        let (first_cycles, step_cycles) = format.frequencies();
        self.by_carrier.resize(format.grid.carriers(), 0.0);
        let window = start..start + format.fft_size;
        if !frame.hits.losses(window, first_cycles + arrival.cfo_cycles, step_cycles, &mut self.by_carrier) {
            return false;
        }
        self.kept_by_carrier.clear();
        self.kept_by_carrier.extend(self.by_carrier.iter().map(|loss| Complex32::from(1.0 - loss)));
        self.kept.clear();
        self.kept.extend(format.grid.arrange(&self.kept_by_carrier));
        true
    }

    /// Multiplies each of a symbol's `cells` by the share that it has kept.
    pub fn apply(&self, cells: &mut [Block]) {
        vectorised!(|simd| for (cell, kept) in cells.iter_mut().zip(&self.kept) {
            cell.set(cell.get(simd).scale(kept.get(simd).re));
        })
    }
}
