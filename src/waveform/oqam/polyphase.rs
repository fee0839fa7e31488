//! The analysis bank as a stage of its own, with its windows where acquisition put them.

use super::demodulator::Demodulator;
use super::settings::{Design, Equaliser};
use super::values::{Cells, Estimated};
use crate::dsp::ZERO;
use crate::dsp::simd::LANES;
use crate::waveform::Stage;

/// The stage `polyphase`. In a CP-OFDM frame it is prefix removal and an FFT.
pub struct Polyphase(Demodulator);

impl Polyphase {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        Self(Demodulator::new(design.format.clone(), Equaliser::OneTap))
    }
}

impl Stage for Polyphase {
    type Input = Estimated;
    type Output = Cells;

    fn process(&mut self, Estimated(mut work): Estimated) -> Cells {
        let burst = &mut *work.state;
        if work.frame.users.iter().any(|user| user.present) {
            let row = || vec![ZERO; work.format.carriers.next_multiple_of(LANES)];
            burst.cells.resize_with(work.format.symbols, || [row(), row()]);
            for (symbol, rows) in burst.cells.iter_mut().enumerate() {
                self.0.symbol(&burst.baseband, symbol, 0, rows);
            }
        }
        Cells(work)
    }
}
