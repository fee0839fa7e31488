//! A receiver's settings, its stages, and what they hand to each other.

use super::acquisition::Acquisition;
use super::equalisation::Equalisation;
use super::estimation::Estimation;
use super::format::Format;
use crate::Result;
use crate::dsp::{Complex32, DelayWindow};
use crate::settings::{Section, choices};
use crate::waveform::decoding::Decoding;
use crate::waveform::{Knowledge, Stage, StageFactory};
use std::sync::Arc;

choices! {
    /// What the channel is estimated from.
    pub enum Pilots {
        Multitone = "multitone",
        /// The paper's interference cancellation method: equal pilots between empty half-symbols.
        Icm = "icm",
    }
}

impl Pilots {
    pub fn step_subcarriers(self) -> usize {
        match self {
            Self::Multitone => 2,
            Self::Icm => 1,
        }
    }
}

choices! {
    pub enum Estimator {
        Mmse = "mmse",
        LeastSquares = "least-squares",
    }
}

choices! {
    pub enum Equaliser {
        FrequencySpreading = "frequency-spreading",
        OneTap = "one-tap",
    }
}

choices! {
    /// What follows the data's decisions; each level includes those before it.
    pub enum Tracking {
        None = "none",
        /// The carrier's phase and the sample clock.
        Phase = "phase",
        Channel = "channel",
    }
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub pilots: Pilots,
    pub estimator: Estimator,
    /// The width of the delay window; None to find it in each frame.
    pub window_samples: Option<f64>,
    pub tracking: Tracking,
    /// The carrier is taken to be exact, as in the paper.
    pub trusts_carrier: bool,
    pub erases_spurs: bool,
    /// The phase noise that the tracker allows for, in cycles per sample.
    pub linewidth_cycles: f64,
}

pub fn read(section: &mut Section, format: Arc<Format>, known: Knowledge) -> Result<StageFactory> {
    let tracking = section.choice("tracking", Tracking::Channel)?;
    let settings = Settings {
        pilots: section.choice("pilots", Pilots::Multitone)?,
        estimator: section.choice("estimator", Estimator::Mmse)?,
        window_samples: section.optional_number("window_samples", 1.0..=format.hop_samples() as f64)?,
        tracking: if known >= Knowledge::Channel { Tracking::None } else { tracking },
        trusts_carrier: known > Knowledge::Nothing && tracking == Tracking::None,
        erases_spurs: section.flag("erase_spurs", true)?,
        linewidth_cycles: format.link.read_linewidth_cycles(section, 20.0)?,
    };
    if settings.pilots == Pilots::Icm && !format.icm_pilot {
        return Err(section.error("pilots", "\"icm\" needs frame.icm_pilot = true"));
    }
    let equaliser = section.choice("equaliser", Equaliser::FrequencySpreading)?;
    let mut attempts = vec![if format.ofdm_prefix_samples.is_some() { Equaliser::OneTap } else { equaliser }];
    if section.flag("one_tap_first", true)? && attempts != [Equaliser::OneTap] {
        attempts.insert(0, Equaliser::OneTap);
    }
    Ok(Arc::new(move || {
        let mut stages: Vec<Box<dyn Stage>> = vec![
            Box::new(Acquisition::new(format.clone(), settings)),
            Box::new(Estimation::new(format.clone(), settings)),
        ];
        for &equaliser in &attempts {
            stages.push(Box::new(Equalisation::new(format.clone(), settings, equaliser)));
            stages.push(Box::new(Decoding::new(format.layout.codec.clone())));
        }
        stages
    }))
}

/// One user's frame between stages.
#[derive(Default)]
pub struct Burst {
    /// The frame with [`Format::max_slip_samples`] on each side, mixed by [`Format::mixer`].
    pub baseband: Vec<Complex32>,
    pub cfo_cycles: f64,
    /// How fast the frame slips against the receiver's clock, in samples per sample.
    pub slip_rate: f64,
    pub noise_power: f32,
    /// The gains at the multitone's tones.
    pub tones: Vec<Complex32>,
    /// The gains at the subcarriers.
    pub gains: Vec<Complex32>,
    /// The delays that `gains` hold.
    pub window: DelayWindow,
}
