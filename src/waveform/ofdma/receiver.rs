//! A receiver's settings, its stages, and what they hand to each other.

use super::acquisition::Acquisition;
use super::detection::Detection;
use super::format::Format;
use super::prefix::PrefixRemoval;
use super::retry::Retry;
use crate::Result;
use crate::dsp::{Complex32, DelayWindow, from_db};
use crate::settings::{Section, choices};
use crate::waveform::decoding::Decoding;
use crate::waveform::{Knowledge, Stage, StageFactory};
use std::sync::Arc;

choices! {
    pub enum DetectorKind {
        /// Expectation propagation, all users at once.
        Soft = "soft",
        /// The paper's ordered MMSE successive detection.
        Successive = "successive",
    }
}

choices! {
    pub enum FilterKind {
        HInfinity = "h-infinity",
        Ekf = "ekf",
    }
}

choices! {
    /// Where the offsets start when there is no preamble to take them from.
    pub enum Start {
        Zero = "zero",
        Grid = "grid",
    }
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub detector: DetectorKind,
    pub passes: usize,
    pub cg_steps: usize,
    pub filter: FilterKind,
    /// Rounds of detection and offset filtering before a symbol's last detection.
    pub iterations: usize,
    pub block_samples: usize,
    /// The H-infinity filter's attenuation level; infinite for the EKF.
    pub gamma: f64,
    /// The factor by which the noise power that the EKF is given is wrong.
    pub noise_error: f64,
    pub reset_gain: bool,
    pub start: Start,
    pub grid_max_subcarriers: f64,
    pub grid_step_subcarriers: f64,
    pub grid_sweeps: usize,
    pub track_channel: bool,
    /// The phase noise that the tracker allows for, in cycles per sample.
    pub linewidth_cycles: f64,
    /// The step from symbol to symbol that it allows the offset, as a standard deviation.
    pub walk_subcarriers: f64,
    pub retries: usize,
}

pub fn read(section: &mut Section, format: Arc<Format>, known: Knowledge) -> Result<StageFactory> {
    let filter = section.choice("cfo", FilterKind::HInfinity)?;
    let gamma = section.number("gamma", 2.0..=1e9, 1e3)?;
    let iterations = section.count("iterations", 0..=50, 0)?;
    let settings = Settings {
        detector: section.choice("detector", DetectorKind::Soft)?,
        passes: section.count("passes", 1..=16, 2)?,
        cg_steps: section.count("cg_steps", 0..=64, 0)?,
        filter,
        iterations: if known == Knowledge::Everything { 0 } else { iterations },
        block_samples: section.count("block_samples", 1..=8192, 16)?,
        gamma: if filter == FilterKind::Ekf { f64::INFINITY } else { gamma },
        noise_error: from_db(section.number("noise_error_db", -30.0..=30.0, 0.0)?),
        reset_gain: section.flag("reset_gain", true)?,
        start: section.choice("start", Start::Grid)?,
        grid_max_subcarriers: section.number("grid_max_subcarriers", 0.0..=4.0, 0.5)?,
        grid_step_subcarriers: section.number("grid_step_subcarriers", 0.01..=0.5, 0.03125)?,
        grid_sweeps: section.count("grid_sweeps", 1..=8, 2)?,
        track_channel: section.flag("track_channel", true)?,
        linewidth_cycles: format.link.read_linewidth_cycles(section, 20.0)?,
        walk_subcarriers: section.number("cfo_walk_subcarriers", 0.0..=1.0, 1e-3)?,
        retries: section.count("retries", 0..=50, 8)?,
    };
    Ok(Arc::new(move || {
        let mut stages: Vec<Box<dyn Stage>> = vec![
            Box::new(Acquisition::new(format.clone())),
            Box::new(PrefixRemoval(format.clone())),
            Box::new(Detection::new(format.clone(), settings)),
            Box::new(Decoding::new(format.layout.codec.clone())),
        ];
        if settings.retries > 0 {
            stages.push(Box::new(Retry::new(format.clone(), settings)));
        }
        stages
    }))
}

/// A frame's state between stages.
#[derive(Default)]
pub struct Burst {
    /// The users that are present.
    pub active: Vec<usize>,
    /// By user; meaningful for the active ones, unless the channel is known.
    pub estimates: Vec<Estimate>,
    /// The moment, in samples from the frame's start, at which the estimates' phases hold.
    pub reference_sample: f64,
    pub noise_power: f32,
    /// How far before each data symbol's body its window opens.
    pub advance_samples: isize,
    /// The data symbols' windows, one after another.
    pub symbols: Vec<Complex32>,
}

/// What the preamble tells about one user.
#[derive(Default)]
pub struct Estimate {
    pub offset_subcarriers: f64,
    pub offset_variance: f64,
    /// Per subcarrier, before smoothing, with delays counted from the frame's start.
    pub raw_gains: Vec<Complex32>,
    pub raw_noise_power: f32,
    pub gains: Vec<Complex32>,
    pub window: DelayWindow,
}
