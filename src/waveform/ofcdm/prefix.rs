//! Prefix removal: keeps each symbol's window, without the common offset and with the lowest
//! subcarrier at zero.

use super::settings::Design;
use super::values::{Acquired, Windows};
use crate::dsp::{Tone, ZERO};
use crate::waveform::Stage;
use crate::waveform::stage::Work;

/// The stage `prefix-removal`.
#[non_exhaustive]
pub struct PrefixRemoval;

impl PrefixRemoval {
    /// For the receiver that `design` describes.
    pub fn new(_design: &Design) -> Self {
        Self
    }
}

impl Stage for PrefixRemoval {
    type Input = Acquired;
    type Output = Windows;

    fn process(&mut self, Acquired(mut work): Acquired) -> Windows {
        let Work { frame, format, state: slot } = &mut work;
        let Some(arrival) = slot.arrival else { return Windows(work) };
        slot.windows.resize(format.symbols * format.fft_size, ZERO);
        for (symbol, window) in slot.windows.chunks_exact_mut(format.fft_size).enumerate() {
            let start = format.window_start(symbol) as isize + arrival.whole_samples();
            let from = format.layout.margin_samples.saturating_add_signed(start);
            Tone::new(-arrival.cfo_cycles * start as f64, -arrival.cfo_cycles - format.frequencies().0)
                .rotate_from(window, &frame.samples[from..]);
        }
        Windows(work)
    }
}
