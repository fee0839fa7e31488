//! A frame with a damaged packet, and whether it is worth another attempt.

use super::rebuilder::{has_drowned_user, holds_every_user};
use super::rules::Rules;
use crate::dsp::vector;
use crate::waveform::stage::Effort;
use crate::waveform::{Frame, FrameSync};

/// A frame's energy is noted in this many parts, since neighbours overlap only some of it.
const PARTS: usize = 32;
/// The least rise of its signal-to-interference ratio that earns another attempt: 0.2 dB.
const MIN_GAIN: f32 = 1.05;

pub struct Retry {
    pub start_sample: i64,
    /// What the failed attempt had to deal with, at the stream's scale.
    energies: [f32; PARTS],
}

impl Retry {
    /// None if nothing in `frame` has failed, or if no other frame can overlap it.
    ///
    /// The users that were decoded beside a failed one do not count as in its way: removing them
    /// was the detector's own job, and doing that for it would hide how good it is. They count only
    /// if they are so strong that no detector's model is fine enough.
    pub fn of(frame: &Frame) -> Option<Self> {
        let has_failed = frame.users.iter().any(|user| user.present && !user.packet.is_intact());
        let is_drowned = has_drowned_user(frame);
        if !has_failed || frame.effort != Effort::Full || (holds_every_user(frame) && !is_drowned) {
            return None;
        }
        let part_samples = frame.samples.len() / PARTS;
        let energy = |part: usize| {
            let range = part * part_samples..(part + 1) * part_samples;
            let heard = &frame.samples[range.clone()];
            let energy = match frame.rebuilt.get(range).filter(|_| !is_drowned) {
                Some(rebuilt) => heard.iter().zip(rebuilt).map(|(heard, own)| (heard - own).norm_sqr()).sum(),
                None => vector::energy(heard),
            };
            energy / frame.gain.powi(2)
        };
        Some(Self { start_sample: frame.start_sample, energies: std::array::from_fn(energy) })
    }

    pub fn has_become_cleaner(&self, sync: &FrameSync, rules: &Rules) -> bool {
        let extent = rules.extent(self.start_sample);
        let part_samples = (extent.end - extent.start) / PARTS as i64;
        let gain = |(part, before): (i64, &f32)| {
            let first = extent.start + part * part_samples;
            let gain = before / vector::energy(sync.held(first..first + part_samples).1);
            if gain.is_normal() { gain } else { 1.0 }
        };
        (0..).zip(&self.energies).map(gain).sum::<f32>() > MIN_GAIN * PARTS as f32
    }
}
