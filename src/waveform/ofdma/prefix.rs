//! Prefix removal: keeps of each data symbol the window that all users' paths share.

use super::settings::Design;
use super::values::{Acquired, Windows};
use crate::dsp::vector;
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
        burst.symbols.clear();
        if !burst.active.is_empty() {
            for body in (0..format.symbols).map(|symbol| format.data_body(symbol)) {
                let window = format.window(&frame.samples, body, burst.advance_samples);
                vector::append(&mut burst.symbols, window);
            }
        }
        Windows(work)
    }
}
