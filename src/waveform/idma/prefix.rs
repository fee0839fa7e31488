//! Prefix removal: keeps of each symbol the window that all users' paths share.

use super::format::Format;
use super::settings::Design;
use super::values::{Acquired, Burst, TILE_CARRIERS, Windows};
use crate::dsp::simd::LANES;
use crate::waveform::stage::Work;
use crate::waveform::{Frame, Stage};

/// The stage `prefix-removal`.
pub struct PrefixRemoval {
    /// By tile of one symbol.
    losses: Vec<f32>,
}

impl PrefixRemoval {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        Self { losses: vec![0.0; design.format.carriers.div_ceil(TILE_CARRIERS)] }
    }

    /// Notes what the front end has taken out of the data's tiles. A cell that has lost some share
    /// of its signal is off by that share of all users' power.
    fn note_damage(&mut self, format: &Format, frame: &Frame, burst: &mut Burst) {
        burst.damage.clear();
        if frame.hits.is_empty() {
            return;
        }
        let tiles = self.losses.len();
        // Of a cell, in a frame of unit power.
        let power = (1.0 - burst.noise_power).max(0.0) / format.layout.bandwidth as f32;
        let (first_cycles, step_cycles) = format.frequencies();
        let middle_cycles =
            first_cycles + step_cycles * (burst.common_subcarriers + (TILE_CARRIERS / 2) as f64);
        burst.damage.resize(format.strips() * tiles, [0.0; LANES]);
        for symbol in 0..format.symbols {
            let window = format.window(format.preamble_symbols + symbol, burst.advance_samples);
            frame.hits.losses(window, middle_cycles, step_cycles * TILE_CARRIERS as f64, &mut self.losses);
            for (damage, loss) in burst.damage[symbol / LANES * tiles..].iter_mut().zip(&self.losses) {
                damage[symbol % LANES] = loss * power;
            }
        }
    }
}

impl Stage for PrefixRemoval {
    type Input = Acquired;
    type Output = Windows;

    fn process(&mut self, Acquired(mut work): Acquired) -> Windows {
        let Work { frame, format, state: burst } = &mut work;
        let symbols = if burst.active.is_empty() { 0 } else { format.preamble_symbols + format.symbols };
        format.cut(&frame.samples, symbols, burst.advance_samples, &mut burst.windows);
        self.note_damage(format, frame, burst);
        Windows(work)
    }
}
