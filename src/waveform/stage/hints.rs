//! The only way from the simulator's truth into a receiver.

use crate::channel::Truth;
use crate::dsp::{Complex32, Tone, vector};
use crate::settings::choices;
use std::sync::Arc;

choices! {
    /// What a receiver is told; each level includes those before it.
    #[derive(PartialOrd, Ord)]
    pub enum Knowledge {
        Nothing = "nothing",
        /// Where frames start, who is sending and the noise's power: what papers take for granted.
        Timing = "timing",
        /// Also each user's channel.
        Channel = "channel",
        /// Also each user's carrier offset: the genie.
        Everything = "everything",
    }
}

impl Knowledge {
    /// Completes "the receiver is told ...".
    pub fn description(self) -> &'static str {
        match self {
            Self::Nothing => "nothing",
            Self::Timing => "the timing, users and noise level",
            Self::Channel => "the timing, users, noise level and channels",
            Self::Everything => {
                "the true timing, users, noise level, channels and offsets, and symbols if its keys say so"
            }
        }
    }
}

/// What a receiver is told about one frame, at the level of that frame's samples.
pub struct Hints {
    pub(in crate::waveform) truth: Arc<Truth>,
    pub(in crate::waveform) known: Knowledge,
    pub(in crate::waveform) gain: f32,
    /// How long after the truth's start the frame was cut.
    pub(in crate::waveform) late_samples: f64,
}

impl Hints {
    pub fn is_active(&self, user: usize) -> bool {
        self.truth.is_active(user)
    }

    pub fn noise_power(&self) -> f32 {
        self.truth.noise_power * self.gain * self.gain
    }

    pub fn knows_channel(&self) -> bool {
        self.known >= Knowledge::Channel
    }

    /// Writes [`Truth::response`] as seen from the frame's start, or zeros unless [`Self::knows_channel`].
    pub fn response(
        &self,
        user: usize,
        at: f64,
        first_cycles: f64,
        step_cycles: f64,
        gains: &mut [Complex32],
    ) {
        let late = self.late_samples;
        self.truth.response(user, at + late, first_cycles, step_cycles, gains);
        if late != 0.0 {
            Tone::new(first_cycles * late, step_cycles * late).rotate(gains);
        }
        vector::scale(gains, if self.knows_channel() { self.gain } else { 0.0 });
    }

    /// The points that a pre-equalising user sent, pilots included, for the genie alone.
    pub fn sent_points(&self, user: usize) -> Option<&[Complex32]> {
        self.truth.precoded_points(user).filter(|_| self.known == Knowledge::Everything)
    }

    /// The user's whole carrier offset in cycles per sample, if offsets are known.
    pub fn cfo_cycles(&self, user: usize) -> Option<f64> {
        self.truth.cfo_cycles(user).filter(|_| self.known == Knowledge::Everything)
    }
}
