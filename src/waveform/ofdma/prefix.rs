//! Prefix removal: keeps of each data symbol the window that all users' paths share.

use super::format::Format;
use super::receiver::Burst;
use crate::dsp::vector;
use crate::waveform::{Frame, Stage};
use std::sync::Arc;

pub struct PrefixRemoval(pub Arc<Format>);

impl Stage for PrefixRemoval {
    fn name(&self) -> &'static str {
        "prefix removal"
    }

    fn process(&mut self, frame: &mut Frame) {
        let (format, burst) = (&self.0, frame.work.get::<Burst>());
        burst.symbols.clear();
        if !burst.active.is_empty() {
            for body in (0..format.symbols).map(|symbol| format.data_body(symbol)) {
                vector::append(
                    &mut burst.symbols,
                    format.window(&frame.samples, body, burst.advance_samples),
                );
            }
        }
    }
}
