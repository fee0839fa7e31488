//! A receiver's keys.

use super::format::Format;
use crate::settings::{Section, choices};
use crate::waveform::Knowledge;
use crate::{Error, Result};
use std::sync::Arc;

/// The sigma-point filter's work grows with the square of all users' taps together.
const MAX_SPKF_TAPS: usize = 512;
const USUAL_SPKF_TAPS: usize = 12;
/// About 130 km/h at 2.45 GHz.
const USUAL_DOPPLER_HZ: f64 = 300.0;

choices! {
    pub enum EstimatorKind {
        Sage = "sage",
        /// The central-difference Kalman filter.
        Cdkf = "cdkf",
        /// The unscented Kalman filter.
        Ukf = "ukf",
    }
}

choices! {
    pub enum DetectorKind {
        /// Each user is rebuilt in time, at its own offset, and subtracted.
        Resynthesis = "resynthesis",
        /// The paper's elementary signal estimator, after one FFT for all.
        Ese = "ese",
    }
}

choices! {
    pub enum TrackerKind {
        /// The likeliest path of the phase through the whole frame.
        Frame = "frame",
        /// A Kalman filter from symbol to symbol.
        Causal = "causal",
        /// As published: every symbol is taken to have the preamble's phase.
        None = "none",
    }
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub known: Knowledge,
    pub estimator: EstimatorKind,
    /// Of a user's offset from the common one, in subcarriers squared.
    pub offset_variance: f64,
    /// How many delays of each user the sigma-point filter estimates.
    pub spkf_taps: usize,
    pub sweeps: usize,
    pub detector: DetectorKind,
    pub iterations: usize,
    pub early_stop: bool,
    pub tracker: TrackerKind,
    pub track_channel: bool,
    /// The phase noise that the tracker allows for, in cycles per sample.
    pub linewidth_cycles: f64,
    /// The standard deviation allowed for the sample clock's error, as a ratio.
    pub clock_error: f64,
    /// The largest Doppler shift that is allowed for, in cycles per sample.
    pub doppler_cycles: f64,
}

/// One receiver of an IDMA link: the frame's format and the receiver's keys. It comes from
/// [`Flowgraph::design_of`](crate::Flowgraph::design_of).
#[derive(Clone)]
pub struct Design {
    pub(super) format: Arc<Format>,
    pub(super) settings: Settings,
}

impl Design {
    pub(super) fn read(section: &mut Section, format: Arc<Format>, known: Knowledge) -> Result<Self> {
        let usual_taps = USUAL_SPKF_TAPS.min(MAX_SPKF_TAPS / format.link.users);
        let spkf_taps = section.count("spkf_taps", 1..=64, usual_taps)?;
        let settings = Settings {
            known,
            estimator: section.choice("estimator", EstimatorKind::Sage)?,
            offset_variance: section.number("cfo_variance", 1e-6..=1.0, 0.1)?,
            spkf_taps: format.taps.unwrap_or(spkf_taps),
            sweeps: section.count("sweeps", 1..=32, 8)?,
            detector: section.choice("detector", DetectorKind::Resynthesis)?,
            iterations: section.count("iterations", 1..=100, 20)?,
            early_stop: section.flag("early_stop", true)?,
            tracker: section.choice("tracker", TrackerKind::Frame)?,
            track_channel: section.flag("track_channel", true)?,
            linewidth_cycles: format.link.read_linewidth_cycles(section, 10.0)?,
            clock_error: section.number("clock_ppm", 0.0..=1000.0, 40.0)? * 1e-6,
            doppler_cycles: section.number("doppler_hz", 0.0..=1e5, USUAL_DOPPLER_HZ)?
                / format.link.sample_rate,
        };
        Ok(Self { format, settings })
    }

    /// Refuses a sigma-point filter that would be too large.
    pub(super) fn check_filter_size(&self, section: &Section) -> Result<()> {
        let Self { format, settings } = self;
        if settings.estimator != EstimatorKind::Sage && settings.spkf_taps * format.link.users > MAX_SPKF_TAPS
        {
            let each = settings.spkf_taps;
            let users = format.link.users;
            let problem =
                format!("{each} for each of {users} users are more than the filter's {MAX_SPKF_TAPS}");
            return Err(if format.taps.is_some() {
                Error::setting("frame.taps", problem)
            } else {
                section.error("spkf_taps", problem)
            });
        }
        Ok(())
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// Those of a receiver with these keys.
    pub fn settings(format: &Arc<Format>, keys: &str) -> Settings {
        let mut section = Section::root(keys.parse().unwrap());
        Design::read(&mut section, format.clone(), Knowledge::Nothing).unwrap().settings
    }
}
