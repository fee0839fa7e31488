//! A receiver's keys.

use super::format::Format;
use crate::Result;
use crate::settings::{Section, choices};
use crate::waveform::Knowledge;
use std::sync::Arc;

/// Enough for users at three levels of power.
pub const DEFAULT_RETRIES: usize = 2;

choices! {
    pub enum DetectorKind {
        /// Channel tracking with soft interference cancellation.
        Cancellation = "cancellation",
        /// The paper's bank of decision-directed filters.
        Nlms = "nlms",
        Despreading = "despreading",
    }
}

choices! {
    /// What the NLMS filters take for each data symbol in equation 12.
    pub enum Decisions {
        Own = "own",
        /// The paper's "perfect adaptive detection".
        Sent = "sent",
    }
}

#[derive(Clone, Copy)]
pub struct Tracking {
    pub passes: usize,
    /// Over the root of the load: the share of the smoothed error that goes into a channel estimate.
    pub gain: f32,
    pub smoothing_subcarriers: f32,
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub detector: DetectorKind,
    pub nlms_step: f32,
    pub decisions: Decisions,
    pub tracking: Tracking,
    /// The phase noise that the tracker allows for, in cycles per sample.
    pub linewidth_cycles: f64,
    pub retries: usize,
}

/// One receiver of an OFCDM link: the frame's format and the receiver's keys. It comes from
/// [`Flowgraph::design_of`](crate::Flowgraph::design_of).
#[derive(Clone)]
pub struct Design {
    pub(super) format: Arc<Format>,
    pub(super) settings: Settings,
}

impl Design {
    pub(super) fn read(section: &mut Section, format: Arc<Format>) -> Result<Self> {
        let detector = section.choice("detector", DetectorKind::Cancellation)?;
        let nlms_step = section.number("nlms_step", 0.0..=1.0, 0.3)? as f32;
        let decisions = section.choice("decisions", Decisions::Own)?;
        let tracking = Tracking {
            passes: section.count("passes", 1..=16, 2)?,
            gain: section.number("tracking_gain", 0.0..=8.0, 1.4)? as f32,
            smoothing_subcarriers: section.number("smoothing_subcarriers", 4.0..=256.0, 8.0)? as f32,
        };
        let linewidth_cycles = format.link.read_linewidth_cycles(section, 10.0)?;
        // The paper's receivers stay as published.
        let retries = section.count(
            "retries",
            0..=8,
            if detector == DetectorKind::Cancellation { DEFAULT_RETRIES } else { 0 },
        )?;
        Ok(Self {
            format,
            settings: Settings { detector, nlms_step, decisions, tracking, linewidth_cycles, retries },
        })
    }

    /// Refuses keys that need more than the receiver will be told.
    pub(super) fn within(self, known: Knowledge, section: &Section) -> Result<Self> {
        if self.settings.decisions == Decisions::Sent && known < Knowledge::Everything {
            return Err(
                section.error("decisions", "only a receiver named genie or genie-... is told what was sent")
            );
        }
        Ok(self)
    }
}

#[cfg(test)]
impl Design {
    /// With `frame_keys` for the format, and `keys` for the receiver.
    pub(super) fn example(frame_keys: &str, keys: &str) -> Self {
        Self::read(&mut Section::root(keys.parse().unwrap()), Arc::new(Format::example(frame_keys))).unwrap()
    }
}
