//! The FFT: from windows to cells, without the cover.

use super::format::Format;
use super::settings::Design;
use super::values::{Slot, Spectra, Windows};
use crate::dsp::simd::*;
use crate::dsp::{Complex32, Fft, vector};
use crate::waveform::Stage;
use std::sync::Arc;

/// The stage `fft`.
pub struct Transform {
    format: Arc<Format>,
    fft: Fft,
    /// Undoes the cover, the windows' advance and the FFT's gain, and clears the idle lanes.
    factors: Vec<Block>,
}

impl Transform {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let format = design.format.clone();
        let mut factors: Vec<_> = format.cover.iter().map(Complex32::conj).collect();
        format.advance_by(format.advance_samples() as f64).rotate(&mut factors);
        vector::scale(&mut factors, (format.fft_size as f32).sqrt().recip());
        Self { fft: Fft::new(format.fft_size), factors: format.grid.arrange(&factors).collect(), format }
    }

    fn transform(&mut self, slot: &mut Slot) {
        let format = &self.format;
        let grid = format.grid;
        if slot.arrival.is_none() {
            return;
        }
        slot.cells.resize(format.symbols * grid.blocks(), Block::default());
        for (window, cells) in
            slot.windows.chunks_exact_mut(format.fft_size).zip(slot.cells.chunks_exact_mut(grid.blocks()))
        {
            self.fft.forward(window);
            vectorised!(|simd| for column in 0..grid.columns() {
                let cells = grid.column_mut(cells, column);
                let factors = grid.column(&self.factors, column);
                for chip in 0..grid.spreading {
                    let bins = Lanes::load(simd, window, grid.first_carrier(column, chip));
                    cells[chip].set(bins * factors[chip].get(simd));
                }
            })
        }
    }
}

impl Stage for Transform {
    type Input = Windows;
    type Output = Spectra;

    fn process(&mut self, Windows(mut work): Windows) -> Spectra {
        self.transform(&mut work.state);
        Spectra(work)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, phasor, random};

    #[test]
    fn the_cells_are_those_of_a_plain_transform() {
        let design = Design::example("fft_size = 128\nactive_subcarriers = 80\nsymbols = 8", "");
        let format = &design.format;
        let windows = random::noise(&mut random::stream(1, &[]), format.symbols * format.fft_size);
        let mut slot =
            Slot { arrival: Some(Default::default()), windows: windows.clone(), ..Slot::default() };
        Transform::new(&design).transform(&mut slot);

        let (first_cycles, step_cycles) = format.frequencies();
        let plain = |carrier: usize| {
            let last_window = windows[windows.len() - format.fft_size..].iter().zip(0u32..);
            let bin: Complex32 =
                last_window.map(|(x, n)| x * phasor(-step_cycles * carrier as f64 * f64::from(n))).sum();
            let advance =
                phasor((first_cycles + step_cycles * carrier as f64) * format.advance_samples() as f64);
            bin * advance / format.cover[carrier] / (format.fft_size as f32).sqrt()
        };
        let mut actual = Vec::new();
        format.grid.by_carrier(&slot.cells[slot.cells.len() - format.grid.blocks()..], &mut actual);
        assert!(error_db(&actual, &(0..format.grid.carriers()).map(plain).collect::<Vec<_>>()) < -100.0);
    }
}
