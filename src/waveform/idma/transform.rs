//! The paper's one FFT for all users, with only their common offset corrected.

use super::settings::Design;
use super::values::{Estimated, Spectra};
use crate::dsp::{Complex32, Fft, ZERO, vector};
use crate::waveform::Stage;

/// The stage `fft`.
pub struct Transform {
    fft: Fft,
    spectrum: Vec<Complex32>,
}

impl Transform {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let size = design.format.fft_size;
        Self { fft: Fft::new(size), spectrum: vec![ZERO; size] }
    }
}

impl Stage for Transform {
    type Input = Estimated;
    type Output = Spectra;

    fn process(&mut self, Estimated(mut work): Estimated) -> Spectra {
        let format = &*work.format;
        let burst = &mut *work.state;
        if burst.active.is_empty() {
            burst.cells.clear();
            return Spectra(work);
        }
        let carrier = format.carrier(burst.common_subcarriers, 0.0);
        let unitary = (format.fft_size as f32).sqrt().recip();
        let windows = burst.windows.chunks_exact(format.fft_size).skip(format.preamble_symbols);
        burst.cells.resize(format.symbols * format.carriers, ZERO);
        for (window, cells) in windows.zip(burst.cells.chunks_exact_mut(format.carriers)) {
            carrier.conj().rotate_from(&mut self.spectrum, window);
            self.fft.forward(&mut self.spectrum);
            vector::scale_from(cells, &self.spectrum, unitary); // r(k) of (9)
        }
        Spectra(work)
    }
}
