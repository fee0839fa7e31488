//! A receiver's settings, its stages, and what they hand to each other.

use super::acquisition::Acquisition;
use super::alignment::Alignment;
use super::cancellation::Cancellation;
use super::demodulation::{PrefixRemoval, Transform};
use super::format::Format;
use super::linear::LinearDetection;
use crate::Result;
use crate::dsp::Complex32;
use crate::dsp::simd::Block;
use crate::settings::{Section, choices};
use crate::waveform::decoding::Decoding;
use crate::waveform::{Stage, StageFactory};
use std::sync::Arc;

choices! {
    enum DetectorKind {
        /// Channel tracking with soft interference cancellation.
        Cancellation = "cancellation",
        /// The paper's bank of decision-directed filters.
        Nlms = "nlms",
        Despreading = "despreading",
    }
}

#[derive(Clone, Copy)]
pub struct Tracking {
    pub passes: usize,
    /// Over the root of the load: the share of the smoothed error that goes into a channel estimate.
    pub gain: f32,
    pub smoothing_subcarriers: f32,
}

pub fn read(section: &mut Section, format: Arc<Format>) -> Result<StageFactory> {
    let detector = section.choice("detector", DetectorKind::Cancellation)?;
    let nlms_step = section.number("nlms_step", 0.0..=1.0, 0.3)? as f32;
    let tracking = Tracking {
        passes: section.count("passes", 1..=16, 2)?,
        gain: section.number("tracking_gain", 0.0..=8.0, 1.4)? as f32,
        smoothing_subcarriers: section.number("smoothing_subcarriers", 4.0..=256.0, 8.0)? as f32,
    };
    let linewidth_cycles = format.link.read_linewidth_cycles(section, 10.0)?;
    Ok(Arc::new(move || {
        let detection: Box<dyn Stage> = match detector {
            DetectorKind::Cancellation => Box::new(Cancellation::new(format.clone(), tracking)),
            DetectorKind::Nlms => Box::new(LinearDetection::new(format.clone(), Some(nlms_step))),
            DetectorKind::Despreading => Box::new(LinearDetection::new(format.clone(), None)),
        };
        vec![
            Box::new(Acquisition::new(format.clone())),
            Box::new(PrefixRemoval(format.clone())),
            Box::new(Transform::new(format.clone())),
            Box::new(Alignment::new(format.clone(), linewidth_cycles)),
            detection,
            Box::new(Decoding::new(format.layout.codec.clone())),
        ]
    }))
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
    /// One for each symbol.
    pub phasors: Vec<Complex32>,
}
