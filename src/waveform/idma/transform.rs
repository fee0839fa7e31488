//! The paper's one FFT for all users, with only their common offset corrected.

use super::residual::Residual;
use super::settings::Design;
use super::values::{Alignment, Estimated, Spectra};
use crate::dsp::ZERO;
use crate::waveform::Stage;

/// The stage `fft`.
pub struct Transform(Residual);

impl Transform {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        Self(Residual::new(&design.format))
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
        let common =
            Alignment { carrier: format.carrier(burst.common_subcarriers, 0.0), delay: format.delay(0.0) };
        self.0.load(burst.split_windows(format).1);
        burst.cells.resize(format.symbols * format.carriers, ZERO);
        for (symbol, cells) in burst.cells.chunks_exact_mut(format.carriers).enumerate() {
            self.0.observe(0, symbol, common, cells);
        }
        Spectra(work)
    }
}
