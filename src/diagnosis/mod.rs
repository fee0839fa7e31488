//! Why few or no packets arrive.
//!
//! A [`Watch`] keeps a few snippets of the stream. Only when a run goes badly are they measured, and
//! decoded again in other ways: mirrored, shifted, at other rates, as other presets. A packet that
//! passes its CRC under another [`Reading`] is proof; every other cause needs a measurement that
//! could explain the loss. A simulation is run again without the keys that may be to blame, and a
//! link that worked for a while is judged by its worst stretch. `docs/troubleshooting.md` is the user's view.

mod bytes;
mod course;
mod examiner;
mod experiment;
mod findings;
mod floor;
mod levels;
mod measured;
mod probe;
mod reading;
mod remedies;
mod search;
mod spectrum;
mod suspects;
mod watch;

pub use course::{Course, Mean, Totals};
pub use examiner::Examiner;
pub use probe::{Probe, Probed};
pub use reading::{Reading, any_accepted};
pub use spectrum::Spectrum;
pub use watch::Watch;

use crate::settings::choices;

/// A run is examined if a smaller share of its packets arrives.
const HEALTHY_SHARE: f64 = 0.8;
/// A smaller share of packets may arrive although the samples are misread.
const CHANCE_SHARE: f64 = 0.1;
/// The two ends of a recording may each cut a frame, which is no fault.
const CUT_FRAMES: u64 = 2;

choices! {
    /// Where most packets were lost.
    pub enum Stage {
        FrameSync = "frame_sync",
        Acquisition = "acquisition",
        Decoding = "decoding",
    }
}

choices! {
    pub enum Cause {
        Mirrored = "mirrored",
        Offset = "offset",
        Rate = "rate",
        Format = "format",
        Preset = "preset",
        Settings = "settings",
        Receiver = "receiver",
        Overflows = "overflows",
        Clipping = "clipping",
        LowLevel = "low_level",
        LowSnr = "low_snr",
        TooShort = "too_short",
        NoSignal = "no_signal",
        UnknownSignal = "unknown_signal",
        SelfInterference = "self_interference",
        Echoes = "echoes",
        OutOfStep = "out_of_step",
        PhaseNoise = "phase_noise",
        Drift = "drift",
        Motion = "motion",
        Fading = "fading",
        NearFar = "near_far",
        Distortion = "distortion",
        Interference = "interference",
        GainSteps = "gain_steps",
    }
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub cause: Cause,
    /// What was seen.
    pub evidence: String,
    /// What to do.
    pub advice: String,
    /// The arguments that the advice names, where they are exact.
    pub flags: Vec<String>,
}

impl Finding {
    fn new(cause: Cause, evidence: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { cause, evidence: evidence.into(), advice: advice.into(), flags: Vec::new() }
    }

    fn with_flags(cause: Cause, evidence: impl Into<String>, flags: Vec<String>) -> Self {
        Self { cause, evidence: evidence.into(), advice: format!("give {}", flags.join(" ")), flags }
    }
}

#[derive(Clone, Debug)]
pub struct Diagnosis {
    /// Of the bad stretch, if there is one.
    pub counts: Counts,
    /// None if the run was bad throughout.
    pub stretch: Option<BadStretch>,
    /// Empty if nothing that was measured explains the loss.
    pub findings: Vec<Finding>,
    /// The preset that decodes the signal, if it is not the one that ran.
    pub preset: Option<String>,
    /// What was looked for in vain, if there is no finding.
    pub ruled_out: Vec<&'static str>,
}

/// The part of a run in which a link that otherwise worked did not.
#[derive(Clone, Copy, Debug)]
pub struct BadStretch {
    pub from_seconds: f64,
    /// None if the link did not recover.
    pub until_seconds: Option<f64>,
    /// All of the run before and after it.
    pub rest: Totals,
}

/// How a run has gone so far. Packets are counted over all users.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// At the source's rate, as are `lost_samples`.
    pub samples: u64,
    pub gaps: u64,
    pub lost_samples: u64,
    pub detections: u64,
    /// Users that were found at least once.
    pub users: u64,
    pub intact: u64,
    /// Found, but with a failed CRC.
    pub damaged: u64,
    /// Damaged, or known to have been sent and never found.
    pub missing: u64,
    /// The mean over the damaged packets that no gap touched.
    pub damaged_snr_db: Option<f64>,
    pub intact_snr_db: Option<f64>,
    /// The share of the intact packets that came from users whose last packet is yet to come.
    pub unfinished_share: f64,
    /// It is known what was sent, so no frame was cut by the ends of a recording.
    pub knows_sent: bool,
    pub course: Course,
}

impl Counts {
    /// With the packets of one part of the run.
    fn with(self, part: &Totals) -> Self {
        Self {
            detections: part.detections,
            intact: part.intact,
            damaged: part.damaged,
            missing: part.missing,
            damaged_snr_db: part.damaged_snr_db.get(),
            intact_snr_db: part.intact_snr_db.get(),
            ..self
        }
    }

    /// Whether too many packets are intact for the samples to have been misread.
    fn shows_a_link(&self) -> bool {
        self.intact > 0 && self.intact as f64 >= CHANCE_SHARE * (self.intact + self.missing) as f64
    }

    pub fn is_healthy(&self) -> bool {
        let enough = self.intact as f64 >= HEALTHY_SHARE * (self.intact + self.missing) as f64;
        let only_the_ends = !self.knows_sent && self.missing <= (CUT_FRAMES * self.users).min(self.intact);
        self.intact > 0 && (enough || only_the_ends)
    }

    pub fn stage(&self) -> Stage {
        // Among many false detections, a user is now and then found by chance.
        let are_real = self.intact > 0 || 2 * self.damaged >= self.detections;
        if self.damaged > 0 && are_real && 2 * self.damaged >= self.missing {
            Stage::Decoding
        } else if self.detections > 2 * (self.intact + self.damaged) / self.users.max(1)
            && 2 * self.detections * self.users.max(1) >= self.missing
        {
            Stage::Acquisition
        } else {
            Stage::FrameSync
        }
    }
}

/// Where the samples come from, which decides what can be wrong and which flags mend it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Supply {
    File,
    Pipe,
    Radio { signal_hz: f64 },
    RadioLoopback,
    Simulation,
}

impl Supply {
    /// Whether we are the transmitter too, so that both ends agree on the link.
    fn is_loopback(self) -> bool {
        matches!(self, Self::RadioLoopback | Self::Simulation)
    }
}
