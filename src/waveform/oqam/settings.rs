//! A receiver's keys.

use super::format::Format;
use crate::Result;
use crate::settings::{Section, choices};
use crate::waveform::Knowledge;
use std::sync::Arc;

/// The widest window of delays for equation 8, whose work grows as its cube.
const MAX_WINDOW_SAMPLES: f64 = 128.0;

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
        /// Equation 12.
        Mmse = "mmse",
        /// Equation 8, which also knows the intrinsic interference.
        FullMmse = "full-mmse",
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
    pub known: Knowledge,
    pub wanted_tracking: Tracking,
    pub equaliser: Equaliser,
    /// Whether frequency spreading is kept for the packets that one tap loses.
    pub one_tap_first: bool,
    pub erases_spurs: bool,
    /// The phase noise that the tracker allows for, in cycles per sample.
    pub linewidth_cycles: f64,
    /// The largest Doppler shift that a retry follows, in cycles per sample.
    pub doppler_cycles: f64,
}

/// One receiver of an OQAM link: the frame's format and the receiver's keys. It comes from
/// [`Flowgraph::design_of`](crate::Flowgraph::design_of).
#[derive(Clone)]
pub struct Design {
    pub(super) format: Arc<Format>,
    pub(super) settings: Settings,
}

impl Design {
    pub(super) fn read(section: &mut Section, format: Arc<Format>, known: Knowledge) -> Result<Self> {
        let settings = Settings {
            pilots: section.choice("pilots", Pilots::Multitone)?,
            estimator: section.choice("estimator", Estimator::Mmse)?,
            window_samples: section.optional_number("window_samples", 1.0..=format.hop_samples() as f64)?,
            known,
            wanted_tracking: section.choice("tracking", Tracking::Channel)?,
            equaliser: section.choice("equaliser", Equaliser::FrequencySpreading)?,
            one_tap_first: section.flag("one_tap_first", true)?,
            erases_spurs: section.flag("erase_spurs", true)?,
            linewidth_cycles: format.link.read_linewidth_cycles(section, 20.0)?,
            doppler_cycles: section.number("doppler_hz", 0.0..=1e5, 300.0)? / format.link.sample_rate,
        };
        if settings.pilots == Pilots::Icm && !format.icm_pilot {
            return Err(section.error("pilots", "\"icm\" needs frame.icm_pilot = true"));
        }
        Ok(Self { format, settings })
    }

    /// Refuses an estimator that cannot work with the other settings.
    pub(super) fn check_estimator(&self, section: &Section) -> Result<()> {
        let Settings { estimator, pilots, window_samples, .. } = self.settings;
        let has_window = window_samples.is_some_and(|width| width <= MAX_WINDOW_SAMPLES);
        if estimator == Estimator::FullMmse && !(pilots == Pilots::Icm && has_window) {
            let problem = format!(
                "\"full-mmse\" needs pilots = \"icm\", and window_samples of at most {MAX_WINDOW_SAMPLES}"
            );
            return Err(section.error("estimator", problem));
        }
        Ok(())
    }
}

impl Settings {
    /// A receiver that is told the channel has nothing to track.
    pub fn tracking(&self) -> Tracking {
        if self.known >= Knowledge::Channel { Tracking::None } else { self.wanted_tracking }
    }

    /// Whether the carrier is taken to be exact, as in the paper.
    pub fn trusts_carrier(&self) -> bool {
        self.known > Knowledge::Nothing && self.wanted_tracking == Tracking::None
    }
}
