//! The unit of work after frame sync: one frame's samples, and each user's results.

use super::{Hints, Hits, Tapped};
use crate::dsp::Complex32;
use crate::link::Packet;

/// One frame's samples, and what has been found out about each user in it.
// Frames are recycled, so their buffers grow once.
#[derive(Default)]
pub struct Frame {
    pub(crate) start_sample: i64,
    /// The frame, with the layout's margin on each side, scaled to unit power.
    pub(crate) samples: Vec<Complex32>,
    pub(crate) margin_samples: usize,
    /// The factor by which `samples` were scaled.
    pub(crate) gain: f32,
    /// The one user that the search found, where users have no common timing.
    pub(crate) only_user: Option<usize>,
    /// The carrier offset in cycles per sample, if the search measured it.
    pub(crate) coarse_cfo_cycles: Option<f64>,
    /// The stream has a break inside this frame.
    pub(crate) spans_gap: bool,
    pub(crate) hits: Hits,
    /// None unless the receiver is told something.
    pub(crate) hints: Option<Hints>,
    /// For each user.
    pub(crate) coded_bits: usize,
    pub(crate) effort: Effort,
    pub(crate) users: Vec<UserFrame>,
    /// Empty unless stages are tapped.
    pub(crate) taps: Vec<Tapped>,
    /// The decoded users' part of `samples`, if that is to be subtracted from the stream.
    pub(crate) rebuilt: Vec<Complex32>,
}

/// How much work a frame may get. Only a receiver that cannot keep up with a radio gives less.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Effort {
    /// All that the settings ask for.
    #[default]
    Full,
    /// No second attempts, and few iterations.
    Reduced,
}

impl Frame {
    /// Where in the front end's output the search puts the frame's start.
    pub fn start_sample(&self) -> i64 {
        self.start_sample
    }

    /// The first antenna's samples, scaled to unit power, with [`Self::margin_samples`] more on
    /// each side of the frame.
    pub fn samples(&self) -> &[Complex32] {
        &self.samples
    }

    /// The same, for a stage that cleans them.
    pub fn samples_mut(&mut self) -> &mut [Complex32] {
        &mut self.samples
    }

    /// Where in [`Self::samples`] the frame starts.
    pub fn margin_samples(&self) -> usize {
        self.margin_samples
    }

    /// The factor by which the samples were scaled.
    pub fn gain(&self) -> f32 {
        self.gain
    }

    /// What the front end has removed from the samples, because interference had hit it.
    pub fn hits(&self) -> &Hits {
        &self.hits
    }

    /// How much work this frame may get.
    pub fn effort(&self) -> Effort {
        self.effort
    }

    /// One for each user of the link, present or not.
    pub fn users(&self) -> &[UserFrame] {
        &self.users
    }

    /// Where a detector writes `user`'s soft bits: one for each coded bit, in the order in which
    /// the frame carries them, positive for 0. They begin as zeros.
    ///
    /// # Panics
    ///
    /// If the link has no such user.
    pub fn soft_bits_mut(&mut self, user: usize) -> &mut [f32] {
        let llrs = &mut self.users[user].llrs;
        llrs.resize(self.coded_bits, 0.0);
        llrs
    }
}

/// One user's part of a frame.
// The rest means nothing unless `present` is set.
#[derive(Clone, Default)]
pub struct UserFrame {
    pub(crate) present: bool,
    /// It is known to be sending another frame, and need not be looked for.
    pub(crate) ruled_out: bool,
    /// How long after the frame's `start_sample` this user's frame arrives.
    pub(crate) delay_samples: f64,
    pub(crate) snr_db: Option<f32>,
    pub(crate) cfo_cycles: Option<f64>,
    pub(crate) response: Response,
    /// A few hundred equalised symbols, for display.
    pub(crate) constellation: Vec<Complex32>,
    /// How many times a detector has gone over this user's data; None where it does so only once.
    pub(crate) iterations: Option<usize>,
    /// None unless somebody wants it.
    pub(crate) detail: Option<Detail>,
    /// One soft bit for each coded bit.
    pub(crate) llrs: Vec<f32>,
    pub(crate) packet: Packet,
}

/// What a receiver keeps only for those who look inside it.
#[derive(Clone, Default)]
pub struct Detail {
    /// Every equalised data symbol, at the constellation's own scale, in the order of the soft bits.
    pub symbols: Vec<Complex32>,
    /// The filters' states, step by step, under names that carry their units.
    pub trajectories: Vec<(&'static str, Vec<f32>)>,
}

/// A channel estimate on evenly spaced frequencies, at the level of the frame's samples, with
/// delays counted from the frame's `start_sample`. Its common phase is arbitrary.
#[derive(Clone, Default)]
pub struct Response {
    /// The moment that it holds for, in samples from the frame's start.
    pub at_sample: f64,
    pub first_cycles: f64,
    pub step_cycles: f64,
    /// Empty if there is no estimate.
    pub gains: Vec<Complex32>,
}

impl UserFrame {
    /// Whether the user has been found in this frame.
    pub fn is_present(&self) -> bool {
        self.present
    }

    /// Its energy per subcarrier over the noise's, once measured.
    pub fn snr_db(&self) -> Option<f32> {
        self.snr_db
    }

    /// Its whole carrier offset in cycles per sample, once measured.
    pub fn cfo_cycles(&self) -> Option<f64> {
        self.cfo_cycles
    }

    /// Empty before detection.
    pub fn soft_bits(&self) -> &[f32] {
        &self.llrs
    }

    /// The packet's payload, once its CRC has passed.
    pub fn payload(&self) -> Option<&[u8]> {
        self.packet.contents().map(|(_, payload)| payload)
    }

    /// Begins a pass over the data: forgets the equalised symbols of an earlier one.
    pub(crate) fn forget_symbols(&mut self) {
        self.detail.iter_mut().for_each(|detail| detail.symbols.clear());
    }

    /// Adds to [`Detail::symbols`]. `symbols` is not run unless they are wanted.
    pub(crate) fn note_symbols(&mut self, symbols: impl IntoIterator<Item = Complex32>) {
        if let Some(detail) = &mut self.detail {
            detail.symbols.extend(symbols);
        }
    }

    /// Adds to the trajectory called `name`. `steps` is not run unless they are wanted.
    pub(crate) fn note_trajectory(&mut self, name: &'static str, steps: impl IntoIterator<Item = f64>) {
        let Some(Detail { trajectories, .. }) = &mut self.detail else { return };
        let index = trajectories.iter().position(|(known, _)| *known == name).unwrap_or_else(|| {
            trajectories.push((name, Vec::new()));
            trajectories.len() - 1
        });
        trajectories[index].1.extend(steps.into_iter().map(|step| step as f32));
    }

    /// Forgets the last frame but keeps its buffers.
    pub(crate) fn reset(&mut self, detailed: bool) {
        self.present = false;
        self.ruled_out = false;
        self.delay_samples = 0.0;
        self.snr_db = None;
        self.cfo_cycles = None;
        self.iterations = None;
        self.detail = detailed.then(Detail::default);
        self.response.gains.clear();
        self.constellation.clear();
        self.llrs.clear();
        self.packet.clear();
    }
}
