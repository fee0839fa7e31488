//! What the stages hand to each other.

use super::format::Format;
use crate::dsp::Complex32;
use crate::dsp::simd::Block;
use crate::waveform::stage::{Work, values};

values! {
    Work<Format, Slot>;
    /// A slot whose common offset and delay have been found.
    Acquired = "an acquired slot";
    /// The same with its symbols cut out, without their prefixes and the common offset.
    Windows = "symbol windows";
    /// The same with the symbols' cells.
    Spectra = "spectra";
    /// The same without the common delay, and with each present user's level and phases.
    Aligned = "aligned cells";
}

/// A slot's state between stages.
#[derive(Default)]
pub struct Slot {
    /// None if the frame is a false alarm.
    pub arrival: Option<Arrival>,
    /// The symbols' windows, one after another, and then their spectra.
    pub windows: Vec<Complex32>,
    /// Symbol after symbol, without the cover; once aligned, without the common delay.
    pub cells: Vec<Block>,
    /// The same with codes in place of chips.
    pub despread: Vec<Block>,
    /// The common delay taken out of each symbol, in samples from the frame's start.
    pub delays_samples: Vec<f64>,
    /// The users that are present.
    pub active: Vec<usize>,
    /// By user; meaningful for the active ones.
    pub levels: Vec<Level>,
    /// Despreading seemed enough, so the users were not cancelled from each other.
    pub was_spared: bool,
}

/// What all users have in common.
#[derive(Clone, Copy, Default)]
pub struct Arrival {
    pub cfo_cycles: f64,
    /// How long after the frame's start the slot's first symbols arrive.
    pub delay_samples: f64,
}

impl Arrival {
    /// By how much the windows are moved.
    pub fn whole_samples(self) -> isize {
        self.delay_samples.round() as isize
    }
}

/// One user's despread symbols: `amplitude · phasor · symbol`, plus errors of power `variance`.
#[derive(Default)]
pub struct Level {
    pub amplitude: f32,
    /// At the start of the slot.
    pub variance: f32,
    /// One of each for each symbol.
    pub phasors: Vec<Complex32>,
    pub variances: Vec<f32>,
}

impl Level {
    /// Behind the despreader, over the whole slot.
    pub fn sinr(&self) -> f32 {
        self.amplitude * self.amplitude * self.variances.len() as f32 / self.variances.iter().sum::<f32>()
    }
}
