//! From samples to cells, in two stages: prefix removal and the FFT.

use super::format::Format;
use super::receiver::Slot;
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, Tone, ZERO, vector};
use crate::waveform::{Frame, Stage};
use std::sync::Arc;

/// Keeps each symbol's window, without the common offset and with the lowest subcarrier at zero.
pub struct PrefixRemoval(pub Arc<Format>);

impl Stage for PrefixRemoval {
    fn name(&self) -> &'static str {
        "prefix removal"
    }

    fn process(&mut self, frame: &mut Frame) {
        let (format, slot) = (&self.0, frame.work.get::<Slot>());
        let Some(arrival) = slot.arrival else { return };
        slot.windows.resize(format.symbols * format.fft_size, ZERO);
        for (symbol, window) in slot.windows.chunks_exact_mut(format.fft_size).enumerate() {
            let start = format.window_start(symbol) as isize + arrival.whole_samples();
            let from = format.layout.margin_samples.saturating_add_signed(start);
            Tone::new(-arrival.cfo_cycles * start as f64, -arrival.cfo_cycles - format.frequencies().0)
                .rotate_from(window, &frame.samples[from..]);
        }
    }
}

pub struct Transform {
    format: Arc<Format>,
    fft: Fft,
    /// Undoes the cover, the windows' advance and the FFT's gain, and clears the idle lanes.
    factors: Vec<Block>,
}

impl Transform {
    pub fn new(format: Arc<Format>) -> Self {
        let mut factors: Vec<_> = format.cover.iter().map(Complex32::conj).collect();
        format.advance_by(format.advance_samples() as f64).rotate(&mut factors);
        vector::scale(&mut factors, (format.fft_size as f32).sqrt().recip());
        Self { fft: Fft::new(format.fft_size), factors: format.grid.arrange(&factors).collect(), format }
    }
}

impl Stage for Transform {
    fn name(&self) -> &'static str {
        "FFT"
    }

    fn process(&mut self, frame: &mut Frame) {
        let (format, grid, slot) = (&self.format, self.format.grid, frame.work.get::<Slot>());
        if slot.arrival.is_none() {
            return;
        }
        slot.cells.resize(format.symbols * grid.blocks(), Block::default());
        for (window, cells) in
            slot.windows.chunks_exact_mut(format.fft_size).zip(slot.cells.chunks_exact_mut(grid.blocks()))
        {
            self.fft.forward(window);
            vectorised!(|simd| for column in 0..grid.columns() {
                let (cells, factors) = (grid.column_mut(cells, column), grid.column(&self.factors, column));
                for chip in 0..grid.spreading {
                    let bins = Lanes::load(simd, window, grid.first_carrier(column, chip));
                    cells[chip].set(bins * factors[chip].get(simd));
                }
            })
        }
    }
}
