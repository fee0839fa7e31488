//! Prefix removal: keeps of each symbol the window that all users' paths share.

use super::burst::Burst;
use super::format::Format;
use crate::waveform::{Frame, Stage};
use std::sync::Arc;

pub struct PrefixRemoval(pub Arc<Format>);

impl Stage for PrefixRemoval {
    fn name(&self) -> &'static str {
        "prefix removal"
    }

    fn process(&mut self, frame: &mut Frame) {
        let (format, burst) = (&self.0, frame.work.get::<Burst>());
        let symbols = if burst.active.is_empty() { 0 } else { format.preamble_symbols + format.symbols };
        format.cut(&frame.samples, symbols, burst.advance_samples, &mut burst.windows);
    }
}
