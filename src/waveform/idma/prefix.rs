//! Prefix removal: keeps of each symbol the window that all users' paths share.

use super::settings::Design;
use super::values::{Acquired, Windows};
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
        let Work { frame, format, state: burst } = &mut work;
        let symbols = if burst.active.is_empty() { 0 } else { format.preamble_symbols + format.symbols };
        format.cut(&frame.samples, symbols, burst.advance_samples, &mut burst.windows);
        Windows(work)
    }
}
